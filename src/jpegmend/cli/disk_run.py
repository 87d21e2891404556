"""One run of `jpegmend recover`: the search of a disk, and then a batch of its photos."""

import getpass
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jpegmend.carving.search import find_photos
from jpegmend.cli import reports, terminal
from jpegmend.cli.actions import Outcome, Restore
from jpegmend.cli.batch import DONE, FAILED, Batch
from jpegmend.cli.errors import UsageError
from jpegmend.cli.journal import Journal
from jpegmend.cli.main import INTERRUPTED
from jpegmend.cli.outputs import Outputs
from jpegmend.cli.plan import FileIdentity, Plan, Task, check_is_folder
from jpegmend.cli.workers import watch_compiler
from jpegmend.recovery import Inventory, read_photo, with_origin
from jpegmend.report import Report
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.opening import Opened, open_disk
from jpegmend.volumes.photo import Photo
from jpegmend.volumes.secret import Passphrase, Secret
from jpegmend.volumes.space import length_of
from jpegmend.volumes.unlock import looks_encrypted


@dataclass(frozen=True)
class Recover(Restore):
    inventory: Inventory = field(repr=False)
    stage = "restoring"

    def read(self, task: Task) -> bytes:
        return read_photo(*self.inventory.found[task.number], self.limits.max_bytes)

    def restore(self, data: bytes, task: Task, **options: Any) -> Any:
        return self.inventory.restore(task.number, data, **options)

    def further(self, data: bytes, restored: Any, task: Task) -> Iterator[tuple[Photo, Any]]:
        return self.inventory.further(task.number, data, **self.options)

    def describe(self, report: Report, task: Task) -> Report:
        volume, whole = self.inventory.found[task.number]
        return with_origin(report, volume, task.photo or whole)


@dataclass
class _JournalledOutputs(Outputs):
    journal: Journal = field(kw_only=True)

    def is_done(self, task: Task) -> bool:
        is_there = task.output is not None and task.output.is_file()
        return is_there and str(task.name_in_folder) in self.journal.done

    def save(self, task: Task, outcome: Outcome) -> None:
        super().save(task, outcome)
        if outcome.photo is None:  # a file's further photos are saved before it
            self.journal.done.add(str(task.name_in_folder))
        self.journal.save_now_and_then()


def ask_on_terminal(question: str) -> Passphrase | None:
    try:
        answer = getpass.getpass(f"{question}: ") if sys.stdin and sys.stdin.isatty() else ""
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

    def run(self, secret: Secret) -> int:
        check_is_folder(self.out)
        reports.check_can_create(self.out / "photo")
        if self.report:
            reports.check_destination(self.report, self.protected, self.force)
        try:
            opened = open_disk(self.images, secret)
        except VolumeError as error:
            raise UsageError(str(error)) from None
        for problem in opened.problems:
            terminal.warn(problem)
        journal = Journal(self.out, opened, fresh=self.force)
        is_complete = False
        try:
            self._search(opened, journal)
            batch = self._batch(opened, journal)
            status = batch.run()
            is_complete = batch.is_complete
        except KeyboardInterrupt:
            terminal.warn("interrupted: the same command goes on from here")
            return INTERRUPTED
        except VolumeError as error:
            terminal.warn(f"{error}: the same command goes on from here")
            return FAILED
        finally:
            journal.remove() if is_complete else journal.save()
        _remark(opened, found_any=bool(batch.plan.tasks))
        return status or (FAILED if opened.problems else DONE)

    def _search(self, opened: Opened, journal: Journal) -> None:
        with terminal.Progress(in_bytes=True) as progress, watch_compiler(progress.show_compiling):

            def on_progress(stage: str, reached: int) -> None:
                start = opened.volumes[len(journal.photos)].start
                progress.show(stage, start + reached, opened.disk.size)
                journal.save_now_and_then()

            for index, volume in list(enumerate(opened.volumes))[len(journal.photos) :]:
                journal.photos.append(find_photos(volume, journal.surveys[index], on_progress))

    def _batch(self, opened: Opened, journal: Journal) -> Batch:
        by_volume = zip(opened.volumes, journal.photos, strict=True)
        inventory = Inventory((volume, photo) for volume, own in by_volume for photo in own)
        tasks = [self._task(inventory, number) for number in range(len(inventory.names))]
        action = Recover(**vars(self.restore), inventory=inventory)
        outputs = _JournalledOutputs(self.protected, self.force, keep_times=True, journal=journal)
        plan = Plan(tasks, is_batch=True, weigh=_size)
        return Batch(action, plan, outputs, self.jobs, self.report)

    def _task(self, inventory: Inventory, number: int) -> Task:
        name, (_, photo) = inventory.names[number], inventory.found[number]
        output = self.out / name
        is_inside = output.parent.resolve().is_relative_to(self.out.resolve())
        return Task(
            Path(f"{self.images[0]}:{'/'.join(photo.path) or name}"),
            output,
            name,
            problem=None if is_inside else f"{output.parent} is a link that leaves {self.out}",
            photo=photo,
            number=number,
        )


def _size(task: Task) -> int:
    return length_of(task.photo.spans) if task.photo else 0


def _remark(opened: Opened, found_any: bool) -> None:
    if holes := len(opened.disk.holes):
        terminal.warn(f"{holes:,} sectors could not be read, and were taken as zeros")
    if not found_any and any(map(looks_encrypted, opened.volumes)):
        terminal.warn(
            "the disk looks encrypted: give --passphrase-file for VeraCrypt, --header for a lost "
            "header, or --key-file with --cipher"
        )
