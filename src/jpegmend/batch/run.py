"""One run of a command: the work, the results, the report and the exit status."""

from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from jpegmend.batch import reports, terminal
from jpegmend.batch.account import Account
from jpegmend.batch.actions import Action, Outcome, failure
from jpegmend.batch.compiling import compile_at_first_use
from jpegmend.batch.errors import FileError
from jpegmend.batch.outputs import DiskFullError, Outputs
from jpegmend.batch.plan import Plan, Task
from jpegmend.batch.stopping import INTERRUPTED
from jpegmend.batch.terminal import is_doubtful
from jpegmend.batch.workers import run_here, run_tasks
from jpegmend.files import distinct_paths

DONE, FAILED, WRONG_USAGE = 0, 1, 2


@dataclass
class Batch:
    action: Action
    plan: Plan
    outputs: Outputs
    jobs: int
    report: Path | None = None
    failing: tuple[str, ...] = ("failed",)  # the statuses that make the exit status 1
    is_complete: bool = field(default=False, init=False)  # whether every file was reached
    _skipped: int = field(default=0, init=False)
    _results: dict[Task, tuple[Task, Outcome]] = field(default_factory=dict, init=False)
    _further: dict[Task, list[Task]] = field(default_factory=dict, init=False)  # photos in a file

    def run(self) -> int:
        if self.report:
            reports.check_destination(self.report, self.outputs.protected, self.outputs.force)
        exit_status = DONE
        try:
            if self.action.runs_kernels and self.action.method != "check":
                compile_at_first_use()
            self._work_through()
            self.is_complete = True
        except KeyboardInterrupt:
            terminal.warn("interrupted: the same command goes on from here")
            exit_status = INTERRUPTED
        except DiskFullError:
            terminal.warn("the disk is full: make room, and the same command goes on from here")
        statuses: Counter[str] = Counter(
            outcome.report["status"] for _, outcome in self._results.values()
        )
        report_written = self._write_report(complete=self.is_complete)
        if self.plan.is_batch:
            self._summarise(statuses)
        if not report_written or any(statuses[status] for status in self.failing):
            return exit_status or FAILED
        return exit_status

    @property
    def _reached(self) -> int:
        return len(self._results) - sum(map(len, self._further.values()))

    def _work_through(self) -> None:
        self._work(self.plan.tasks)

    def _account(self) -> Account | None:
        """What a report says beside its files."""
        return None

    def _is_skipped(self, task: Task) -> bool:
        """A report describes every file, so for one the finished files are worked out again."""
        return self.plan.is_batch and not self.report and self.outputs.is_done(task)

    def _work(self, planned: list[Task]) -> None:
        tasks = [task for task in planned if not self._is_skipped(task)]
        self._skipped += len(planned) - len(tasks)
        progress = terminal.Progress(in_bytes=bool(self.plan.weigh))
        if not self.plan.is_batch:
            with progress:
                outcome = run_here(self.action, tasks[0], progress.show_compiling)
            self._finish(tasks[0], outcome)
            return
        outcomes = run_tasks(self.action, tasks, self.jobs, progress.show_compiling)
        weigh = self.plan.weigh or (lambda _: 1)
        done, total = 0, sum(map(weigh, tasks))
        with closing(outcomes), progress:
            progress.show(self.action.stage, done, total)
            for task, outcome in outcomes:
                self._finish(task, outcome)
                done += weigh(task)
                progress.show(self.action.stage, done, total)

    def _finish(self, task: Task, outcome: Outcome) -> None:
        # These first: once the file's own result is there, it counts as done.
        if outcome.others and task.output:
            taken = [each.output for each in (*self.plan.tasks, *self._results) if each.output]
            names = distinct_paths([task.output] * len(outcome.others), taken)
            for name, other in zip(names, outcome.others, strict=True):
                further = task._replace(output=name, alias=None, photo=other.photo)
                self._further.setdefault(task, []).append(further)
                self._finish(further, other)
        outcome = outcome._replace(others=())
        try:
            if outcome.data is not None:
                self.outputs.save(task, outcome)
        except FileError as error:
            self._record(task, failure(self.action, str(error)))
            if isinstance(error, DiskFullError):
                raise
        else:
            self._record(task, outcome)

    def _record(self, task: Task, outcome: Outcome) -> None:
        outcome = outcome._replace(report=self.action.describe(outcome.report, task))
        as_done = task._replace(output=None) if outcome.data is None else task
        self._results[task] = as_done, outcome._replace(data=None)
        if not self.plan.is_batch or outcome.report["status"] != "intact":
            terminal.show_file(task.input, outcome.report)

    def _write_report(self, complete: bool) -> bool:
        if self.report:
            tasks = [
                each for task in self.plan.tasks for each in (task, *self._further.get(task, ()))
            ]
            results = [self._results[task] for task in tasks if task in self._results]
            try:
                reports.write_report(self.report, results, complete, self._account())
            except OSError as error:
                terminal.warn(f"cannot write {self.report}: {error.strerror}")
                return False
        return True

    def _summarise(self, statuses: Counter[str]) -> None:
        others = {
            "done earlier (--force does them again)": self._skipped,
            "not reached": len(self.plan.tasks) - self._skipped - self._reached,
        }
        doubtful = sum(is_doubtful(outcome.report) for _, outcome in self._results.values())
        summary = terminal.summarise(statuses + Counter(others), doubtful)
        left_out = f"; left out as not JPEG: {self.plan.left_out}" if self.plan.left_out else ""
        terminal.say(summary + left_out)
