"""One run of `jpegmend recover`: sound photos first, then those to be joined, then other files."""

import getpass
import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from jpegmend.batch import reports, terminal
from jpegmend.batch.account import Account, lines_on_left_behind, summary_of_others
from jpegmend.batch.actions import Action, Outcome, Restore
from jpegmend.batch.compiling import compile_at_first_use, watch_compiler
from jpegmend.batch.disk_action import Recover
from jpegmend.batch.disk_origins import DiskOrigins
from jpegmend.batch.errors import FileError, UsageError
from jpegmend.batch.folder import ResultFolder
from jpegmend.batch.grades import needs_attention
from jpegmend.batch.joins import ParallelRunner
from jpegmend.batch.journal import Journal
from jpegmend.batch.keys import has_keyboard
from jpegmend.batch.outputs import DiskFullError, Saved
from jpegmend.batch.plan import FileIdentity, Plan, Task, check_is_folder
from jpegmend.batch.run import DONE, FAILED, Batch
from jpegmend.batch.stopping import INTERRUPTED
from jpegmend.carving.inventory import Inventory, chunks_of
from jpegmend.carving.photo import OtherFile, Photo
from jpegmend.carving.search import Search
from jpegmend.files import reachable
from jpegmend.report import Report
from jpegmend.restoring import Restorer, describe_finding, describe_other
from jpegmend.volumes.closing import closing_findings
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.findings import Finding
from jpegmend.volumes.opening import Opened, open_disk
from jpegmend.volumes.secret import Passphrase, Secret
from jpegmend.volumes.space import Spans, length_of
from jpegmend.volumes.volume import Volume


@dataclass
class _JournalledFolder(ResultFolder):
    journal: Journal = field(kw_only=True)

    def earlier(self, action: Action, task: Task, needs_report: bool) -> list[Saved] | None:
        if self.was_done_without_manifest(task) and not needs_report:
            return [Saved(None, Report(status="intact", method="", message=""), is_earlier=True)]
        return super().earlier(action, task, needs_report)

    def was_done_without_manifest(self, task: Task) -> bool:
        """By a stopped run of an earlier release, whose journal alone says so."""
        is_noted = self.journal.done.get(str(task.name_in_folder)) == _spans(task)
        is_there = task.output is not None and task.output.is_file()
        return is_noted and is_there and not self.manifest.owner_of(task.wanted)

    def save(self, action: Action, task: Task, outcome: Outcome) -> Saved:
        saved = super().save(action, task, outcome)
        if task.holder and task.wanted not in self.journal.further:
            self.journal.further.append(task.wanted)
        self.journal.save_now_and_then()
        return saved


def ask_on_terminal(question: str) -> Passphrase | None:
    try:
        answer = getpass.getpass(f"{question}: ") if has_keyboard() else ""
    except EOFError:
        answer = ""
    return Passphrase(answer) if answer else None


@dataclass
class DiskRun:
    images: list[Path]
    out: Path
    restore: Restore
    protected: set[FileIdentity]
    force: bool
    jobs: int
    report: Path | None
    only_jpeg: bool = False
    sort: bool = False

    def run(self, secret: Secret, mapfiles: Sequence[Path] = ()) -> int:
        check_is_folder(self.out)
        reports.check_can_create(self.out / "photo")
        if self.report:
            reports.check_destination(self.report, self.protected, self.force)
        opened = self._open(secret, mapfiles)
        journal = Journal(self.out, opened, fresh=self.force)
        outputs = _JournalledFolder(
            self.protected, self.force, True, out=self.out, sort=self.sort, journal=journal
        )
        plan = Plan(is_batch=True, weigh=_size, out=self.out)
        disk = DiskOrigins.of(self.images, mapfiles, secret, journal.path.name)
        batch = _DiskBatch(
            self.restore,
            plan,
            outputs,
            self.jobs,
            self.report,
            run_of=self,
            opened=opened,
            disk=disk,
        )
        try:
            compile_at_first_use()
            batch.take_sound()
            status = batch.run()
        except KeyboardInterrupt:
            terminal.warn("interrupted: the same command goes on from here")
            return INTERRUPTED
        except VolumeError as error:
            terminal.warn(f"{error}: the same command goes on from here")
            return FAILED
        finally:
            journal.remove() if batch.is_complete else journal.save()
        return status or (FAILED if batch.has_losses else DONE)

    def _open(self, secret: Secret, mapfiles: Sequence[Path]) -> Opened:
        try:
            with ExitStack() as stack:
                progress = stack.enter_context(terminal.Progress(in_bytes=True))

                def ask(question: str) -> Passphrase | None:
                    stack.close()  # or the bar would stand in the way
                    return ask_on_terminal(question)

                show = partial(progress.show, "looking for partitions")
                opened = open_disk(self.images, replace(secret, ask=ask), mapfiles, show)
        except VolumeError as error:
            raise UsageError(str(error)) from None
        for finding in opened.findings:
            terminal.warn(finding.message)
        return opened

    def task(self, inventory: Inventory, number: int) -> Task:
        name, (_, file) = inventory.names[number], inventory.found[number]
        output = self.out / name
        is_inside = output.parent.resolve().is_relative_to(self.out.resolve())
        return Task(
            Path(f"{self.images[0]}:{'/'.join(file.path) or name}"),
            reachable(output),
            name,
            problem=None if is_inside else f"{output.parent} is a link that leaves {self.out}",
            photo=file,
            number=number,
            wanted=name.as_posix(),
        )


@dataclass(kw_only=True)
class _DiskBatch(Batch):
    """A batch that grows as the search goes on."""

    outputs: _JournalledFolder = field(kw_only=False)
    run_of: DiskRun
    opened: Opened
    disk: DiskOrigins

    def __post_init__(self) -> None:
        self._journal = self.outputs.journal
        self._searched = list(zip(self.opened.volumes, self._journal.searches, strict=True))
        self._searches = [Search(volume, state) for volume, state in self._searched]
        self._inventory = Inventory(with_other_files=not self.run_of.only_jpeg)
        self._copied: list[dict[str, Any]] = []
        self._copied_earlier = 0
        self._closing: list[Finding] = []

    @property
    def has_losses(self) -> bool:
        has_failed = any(entry["status"] == "failed" for entry in self._copied)
        return (
            has_failed or any(finding.is_loss for finding in self._findings) or not self.is_complete
        )

    @property
    def _findings(self) -> list[Finding]:
        return [*self.opened.findings, *self._closing, *self._inventory.left_behind]

    def take_sound(self) -> None:
        with terminal.Progress(in_bytes=True) as progress, watch_compiler(progress.show_compiling):
            for search in self._searches:
                search.take_sound(partial(self._show, progress))

    def _show(self, progress: terminal.Progress, stage: str, done: int, total: int) -> None:
        progress.show(stage, done, total)
        self._journal.save_now_and_then()

    def _work_through(self) -> None:
        self._companions.is_complete = not self._companions.on_disk
        waiting = self._restore(self._inventory.add_sound(self._searched), [])
        with terminal.Progress() as progress, watch_compiler(progress.show_compiling):
            for search in self._searches:
                runner = ParallelRunner(self.jobs, progress.show_compiling)
                search.take_rest(partial(self._show, progress), runner)
        self._companions.is_complete = True
        rest = self._inventory.add_rest(self._searched, map(Path, self._journal.further))
        self._restore(rest, waiting)
        self._copy_other_files()
        fruitful = [volume for volume, state in self._searched if state.sound or state.rest]
        self._closing = closing_findings(self.opened, fruitful)

    def _restore(self, numbers: range, waiting: list[Task]) -> list[Task]:
        """Returns those that wait for the rest of the disk, which may hold their companions."""
        tasks = [self.run_of.task(self._inventory, number) for number in numbers]
        tasks = [task for task in tasks if isinstance(task.photo, Photo)]
        if not (tasks or waiting):
            return []
        restorer = Restorer(self._inventory)
        self.action = Recover(**vars(self.run_of.restore), restorer=restorer, disk=self.disk)
        self.plan.tasks += tasks
        return self._work([*waiting, *tasks])

    def _copy_other_files(self) -> None:
        """Last, so that videos take no room that the photos need."""
        others = [
            (self.run_of.task(self._inventory, number), volume, file)
            for number, (volume, file) in enumerate(self._inventory.found)
            if isinstance(file, OtherFile)
        ]
        done, total = 0, sum(file.size for _, _, file in others)
        with terminal.Progress(in_bytes=True) as progress:
            for task, volume, file in others:
                if self.outputs.was_done_without_manifest(task) and not self.report:
                    self._copied_earlier += 1
                else:
                    self._copy(task, volume, file, partial(_show_copying, progress, done, total))
                done += file.size

    def _copy(
        self, task: Task, volume: Volume, file: OtherFile, show: Callable[[int], None]
    ) -> None:
        report: Any = {}

        def chunks() -> Iterator[bytes]:
            digest, reached = hashlib.sha256(), 0
            for chunk in chunks_of(volume, file):
                digest.update(chunk)
                show(reached := reached + len(chunk))
                yield chunk
            report.update(describe_other(volume, file), sha256=digest.hexdigest())

        try:
            if task.problem:
                raise FileError(task.problem)
            report["format"] = file.format
            saved = self.outputs.copy(task, self.disk.origin(volume, file), report, chunks)
        except FileError as error:
            report = describe_other(volume, file) | {"status": "failed", "message": str(error)}
            self._note_copy(task, Saved(None, report))
            if isinstance(error, DiskFullError):
                raise
        else:
            self._note_copy(task, saved)

    def _note_copy(self, task: Task, saved: Saved) -> None:
        if self._counts_as_earlier(saved):
            self._copied_earlier += 1
            return
        names = {"input": str(task.input), "output": saved.path and str(saved.path)}
        self._copied.append(names | saved.report)
        if needs_attention(saved.report):
            terminal.show_file(task.input, saved.report)

    def _account(self) -> Account:
        return Account(self._copied, list(map(describe_finding, self._findings)))

    def _summarise(self) -> None:
        for finding in self._closing:
            terminal.warn(finding.message)
        super()._summarise()

    def _summary(self) -> list[str]:
        lines = super()._summary()
        if self._copied or self._copied_earlier:
            lines.append(summary_of_others(self._copied, self._copied_earlier))
        return [*lines, *lines_on_left_behind(self._inventory.left_behind)]


def _show_copying(progress: terminal.Progress, before: int, total: int, reached: int) -> None:
    progress.show("copying", before + reached, total)


def _spans(task: Task) -> Spans:
    return task.photo.spans if task.photo else ()


def _size(task: Task) -> int:
    return length_of(_spans(task))
