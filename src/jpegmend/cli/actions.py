"""What each command does with one file. Actions read, and never write: they may run in workers."""

import hashlib
import os
import stat
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jpegmend
from jpegmend.cli import pictures
from jpegmend.cli.errors import FileError
from jpegmend.cli.pictures import Previews
from jpegmend.cli.plan import Task
from jpegmend.files import JPEG_SIGNATURE
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.report import Report

MEBIBYTE = 2**20


class Outcome(NamedTuple):
    report: Report
    data: bytes | None = None  # what the output file is to hold
    input_size: int = 0
    previews: Previews | None = None


class Limits(NamedTuple):
    max_pixels: int
    max_bytes: int


class Action(ABC):
    method: str
    limits: Limits
    stage: ClassVar[str] = ""  # beside the progress bar

    def read(self, task: Task) -> bytes:
        return read_file(task.input, self.limits.max_bytes)

    @abstractmethod
    def __call__(self, data: bytes, task: Task) -> Outcome: ...

    def describe(self, report: Report, task: Task) -> Report:
        """Adds what is known without the file, and so also if it failed."""
        return report


@dataclass(frozen=True)
class Restore(Action):
    method: str
    limits: Limits
    with_previews: bool
    settings: dict[str, Any] = field(repr=False)  # holds the key

    def restore(self, data: bytes, task: Task, **options: Any) -> "jpegmend.Restoration":
        return jpegmend.restore(data, **options)

    def __call__(self, data: bytes, task: Task) -> Outcome:
        restored = self.restore(
            data, task, method=self.method, **self.limits._asdict(), **self.settings
        )
        output = pictures.to_png(restored.pixels, restored.jpeg) if task.png else restored.jpeg
        previews = None
        if self.with_previews:
            previews = pictures.previews(
                data, restored.jpeg, restored.report, self.limits.max_pixels
            )
        return Outcome(restored.report, output, len(data), previews)


@dataclass(frozen=True)
class Check(Action):
    limits: Limits
    with_previews: bool
    method: str = "check"

    def __call__(self, data: bytes, task: Task) -> Outcome:
        report = jpegmend.check(data, **self.limits._asdict())
        previews = None
        if self.with_previews and report["status"] != "failed":
            previews = pictures.previews(data, None, report, self.limits.max_pixels)
        return Outcome(report, None, len(data), previews)


@dataclass(frozen=True)
class Corrupt(Action):
    method: str  # the kind of damage
    limits: Limits
    seed: int
    settings: dict[str, Any]

    def __call__(self, data: bytes, task: Task) -> Outcome:
        cipher = self.settings["cipher"]
        if self.settings["encrypted"] and not data.startswith(JPEG_SIGNATURE):
            data = cipher.decrypt(data)
        damaged = corrupt(data, self.method, seed=self._seed_for(task), **self.settings)
        if self.method == "flips":
            message = f"bits flipped: {len(damaged.flips)}, under the cipher {cipher.name}"
        elif len(damaged.spans) == 1:
            message = "{} at bytes {} to {}".format(self.method, *damaged.spans[0])
        else:
            message = f"{self.method} in {len(damaged.spans)} places"
        changed = len(damaged.flips) or damaged.spans
        report = Report(
            status="damaged" if changed else "intact", method=self.method, message=message
        )
        return Outcome(report, damaged.data, len(data))

    def _seed_for(self, task: Task) -> int:
        """The files of a folder get different damage, which doesn't depend on their neighbours."""
        if task.name_in_folder is None:
            return self.seed
        label = os.fsencode(f"{self.seed}/{task.name_in_folder.as_posix()}")
        return int.from_bytes(hashlib.sha256(label).digest()[:8])


def attempt(action: Action, task: Task) -> Outcome:
    """Whatever goes wrong with the file becomes its outcome."""
    try:
        if task.problem:
            raise FileError(task.problem)
        return action(action.read(task), task)
    except (FileError, ValueError) as error:
        return failure(action, str(error))
    except MemoryError:
        return failure(action, "out of memory: try fewer --jobs")
    except Exception as error:
        return failure(action, f"unexpected {type(error).__name__}: {error}")


def failure(action: Action, message: str) -> Outcome:
    one_line = " ".join(message.split())
    return Outcome(Report(status="failed", method=action.method, message=one_line))


def read_file(path: Path, max_bytes: int) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise FileError("not a regular file")
        if status.st_size > max_bytes:
            raise FileError(
                f"the file's {status.st_size:,} bytes are over the limit of "
                f"{max_bytes / MEBIBYTE:g} MiB: see --max-file-mib"
            )
        return path.read_bytes()
    except OSError as error:
        raise FileError(f"cannot read the file: {error.strerror}") from None
