"""One run of a command: the work, the results, the report and the exit status."""

from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from jpegmend.batch import reports, terminal
from jpegmend.batch.account import Account
from jpegmend.batch.actions import Action, Outcome, Restore, failure
from jpegmend.batch.companions import Companions
from jpegmend.batch.compiling import compile_at_first_use
from jpegmend.batch.errors import FileError
from jpegmend.batch.grades import needs_attention
from jpegmend.batch.html_report import Run
from jpegmend.batch.indexing import read_cards
from jpegmend.batch.outputs import DiskFullError, Outputs, Saved
from jpegmend.batch.plan import Plan, Task
from jpegmend.batch.stopping import INTERRUPTED
from jpegmend.batch.workers import run_here, run_tasks
from jpegmend.files import UnreadError, distinct_paths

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
    # A task's own result comes first, and then those of further photos in its file.
    _results: dict[Task, list[Saved]] = field(default_factory=dict, init=False)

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
        finally:
            self.outputs.close()
        report_written = self._write_report()
        if self.plan.is_batch:
            self._summarise()
        if self.plan.out and any(s.path and needs_attention(s.report) for s in self._saved):
            terminal.hint(
                f"to look at the results, and correct them: jpegmend review {self.plan.out}"
            )
        if not report_written or any(s.report["status"] in self.failing for s in self._saved):
            return exit_status or FAILED
        return exit_status

    @property
    def _saved(self) -> list[Saved]:
        return [saved for own in self._results.values() for saved in own]

    def _work_through(self) -> None:
        self._work(self.plan.tasks)

    def _account(self) -> Account | None:
        """What a report says beside its files."""
        return None

    def _work(self, planned: list[Task]) -> list[Task]:
        """Returns those that wait for companions which a disk's search has yet to find."""
        progress = terminal.Progress(in_bytes=bool(self.plan.weigh))
        if not self.plan.is_batch:
            with progress:
                outcome = run_here(self.action, planned[0], progress.show_compiling)
            if outcome.unread:
                self._read_companions(outcome.unread)
                return self._work(planned)
            self._finish(planned[0], outcome)
            return []
        left, later = dict.fromkeys(task for task in planned if not self._was_done(task)), []
        weigh = self.plan.weigh or (lambda _: 1)
        done, total = 0, sum(map(weigh, left))
        while True:
            outcomes = run_tasks(self.action, list(left), self.jobs, progress.show_compiling)
            with closing(outcomes), progress:
                progress.show(self.action.stage, done, total)
                for task, outcome in outcomes:
                    if (unread := outcome.unread) and self._companions.is_complete:
                        break
                    later.append(task) if unread else self._finish(task, outcome)
                    done += weigh(task)
                    del left[task]
                    progress.show(self.action.stage, done, total)
                else:
                    return later
            assert unread is not None
            self._read_companions(unread)
            progress = terminal.Progress(in_bytes=bool(self.plan.weigh))

    @property
    def _companions(self) -> Companions:
        assert isinstance(self.action, Restore)
        return self.action.companions

    def _read_companions(self, wanted: UnreadError) -> None:
        assert isinstance(self.action, Restore)
        with terminal.Progress() as progress:
            read_cards(self.action, wanted, self.jobs, progress)

    def _was_done(self, task: Task) -> bool:
        try:
            earlier = self.outputs.earlier(self.action, task, needs_report=bool(self.report))
        except FileError:  # saving it anew will name the cause
            return False
        for saved in earlier or ():
            self._record(task, saved, is_further=True)
        return earlier is not None

    def _finish(self, task: Task, outcome: Outcome) -> None:
        # These first: once the file's own result is there, it counts as done.
        if outcome.others and task.output:
            taken = [each.output for each in self.plan.tasks if each.output]
            taken += [saved.path for saved in self._saved if saved.path and not saved.is_earlier]
            names = distinct_paths([task.output] * len(outcome.others), taken)
            for name, other in zip(names, outcome.others, strict=True):
                self._save(task, task.further(name, other.photo), other)
        self._save(task, task, outcome)

    def _save(self, planned: Task, task: Task, outcome: Outcome) -> None:
        outcome = outcome._replace(report=self.action.describe(outcome.report, task))
        is_further = task is not planned
        try:
            self._record(planned, self.outputs.save(self.action, task, outcome), is_further)
        except FileError as error:
            report = self.action.describe(failure(self.action, str(error)).report, task)
            self._record(planned, Saved(None, report), is_further)
            if isinstance(error, DiskFullError):
                raise

    def _record(self, task: Task, saved: Saved, is_further: bool) -> None:
        own = self._results.setdefault(task, [])
        own.insert(len(own) if is_further else 0, saved)
        is_news = saved.report["status"] != "intact" and not self._counts_as_earlier(saved)
        if (is_news or not self.plan.is_batch) and not (saved.remark and saved.is_earlier):
            terminal.show_file(task.input, saved.report)
        if saved.remark:
            terminal.say(f"{task.input}: {saved.path} {saved.remark}")
        is_new = not (is_further or saved.is_earlier)
        if is_new and saved.path and task.output and saved.path.name != task.output.name:
            terminal.say(f"{task.input}: saved as {saved.path}, since another photo has its name")

    def _counts_as_earlier(self, saved: Saved) -> bool:
        """A report describes every file, and the summary then does so too."""
        return saved.is_earlier and not self.report

    def _write_report(self) -> bool:
        if self.report:
            results = [(t, saved) for t in self.plan.tasks for saved in self._results.get(t, ())]
            run = Run(self.action, results, self.is_complete, self._summary(), self._account())
            try:
                reports.write_report(self.report, run)
            except OSError as error:
                terminal.warn(f"cannot write {self.report}: {error.strerror}")
                return False
        return True

    def _summarise(self) -> None:
        for line in self._summary():
            terminal.say(line)

    def _summary(self) -> list[str]:
        shown = [saved.report for saved in self._saved if not self._counts_as_earlier(saved)]
        statuses: Counter[str] = Counter(report["status"] for report in shown)
        others = {
            "done earlier (--force does them again)": len(self._saved) - len(shown),
            "not reached": len(self.plan.tasks) - len(self._results),
        }
        doubtful = sum(saved.is_doubtful for saved in self._saved)
        left_out = f"; left out as not JPEG: {self.plan.left_out}" if self.plan.left_out else ""
        return [terminal.summarise(statuses + Counter(others), doubtful) + left_out]
