"""What each command does with one file. Actions read, and never write: they may run in workers."""

import hashlib
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jpegmend
from jpegmend.batch import pictures
from jpegmend.batch.decisions import decisions_shown
from jpegmend.batch.errors import FileError
from jpegmend.batch.origins import Origin, digest_of
from jpegmend.batch.plan import Task, neighbours_of
from jpegmend.carving.photo import Photo
from jpegmend.files import JPEG_SIGNATURE, Repeatable
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.report import Report

if TYPE_CHECKING:
    from jpegmend.pipeline import OpenPhoto

MEBIBYTE = 2**20

_OF_THE_DISK = "key", "cipher", "first_sector", "sector_size"


class Outcome(NamedTuple):
    report: Report
    data: bytes | None = None  # what the output file is to hold
    digests: Sequence[str] = ()  # of what was read
    others: tuple["Outcome", ...] = ()  # of further photos in the file
    photo: Photo | None = None  # where on its disk such a photo lies


class Limits(NamedTuple):
    max_pixels: int
    max_bytes: int


class Action(ABC):
    method: str
    limits: Limits
    stage: ClassVar[str] = ""  # beside the progress bar
    runs_kernels: ClassVar[bool] = True

    @property
    def runs_network(self) -> bool:
        return False

    @property
    def means(self) -> Mapping[str, Any]:
        """The options as a manifest holds them."""
        return {}

    @property
    def edits(self) -> Sequence[Any] | None:
        return None

    def read(self, task: Task) -> bytes:
        return read_file(task.input, self.limits.max_bytes)

    def origin(self, task: Task) -> Origin:
        """Without its digests, which take reading."""
        return Origin.of_files(task.copies or [task.input])

    def digests(self, data: bytes, task: Task) -> list[str]:
        return [digest_of(data)]

    @abstractmethod
    def __call__(self, data: bytes, task: Task) -> Outcome: ...

    def describe(self, report: Report, task: Task) -> Report:
        """Adds what is known without the file, and so also if it failed."""
        return report


@dataclass(frozen=True)
class Restore(Action):
    method: str
    limits: Limits
    settings: dict[str, Any] = field(repr=False)  # holds the key
    recorded: dict[str, Any] = field(default_factory=dict)  # the same, with files by name
    modules: tuple[str, ...] = field(default=(), kw_only=True)  # that define a user's network
    verbose: bool = field(default=False, kw_only=True)

    def open(self, data: bytes, task: Task) -> "OpenPhoto":
        from jpegmend.pipeline import OpenPhoto  # loads numba

        return OpenPhoto(data, neighbours=self._neighbours(task), **self._opening)

    def restore(self, data: bytes, task: Task) -> "jpegmend.Restoration":
        return self.open(data, task).restore(self.settings.get("edits"))

    def further(
        self, data: bytes, restored: "jpegmend.Restoration", task: Task
    ) -> Iterator[tuple[Photo | None, "jpegmend.Restoration"]]:
        return ((None, other) for other in restored.others)

    @property
    def options(self) -> dict[str, Any]:
        return {"method": self.method, **self.limits._asdict(), **self.settings}

    @property
    def means(self) -> Mapping[str, Any]:
        return {"method": self.method, **self.limits._asdict(), **self.recorded}

    @property
    def edits(self) -> Sequence[Any] | None:
        return self.settings["edits"]["edits"] if "edits" in self.settings else None

    @property
    def runs_network(self) -> bool:
        return self.method == "gca" or self.settings["refine"]

    def __call__(self, data: bytes, task: Task) -> Outcome:
        for name in self.modules:  # a worker has not loaded them yet
            import_module(name)
        with decisions_shown(task.input) if self.verbose else nullcontext():
            restored = self.restore(data, task)
        digests = self.digests(data, task)
        others = tuple(
            _outcome(other, task)._replace(digests=digests, photo=photo)
            for photo, other in self.further(data, restored, task)
        )
        return _outcome(restored, task)._replace(digests=digests, others=others)

    @property
    def _opening(self) -> dict[str, Any]:
        """The arguments of an `OpenPhoto`."""
        from jpegmend.pipeline import disk_cipher

        options = {name: value for name, value in self.options.items() if name != "edits"}
        disk = {name: options.pop(name) for name in _OF_THE_DISK}
        return options | {"cipher": disk_cipher(**disk, encrypted=options["encrypted"])}

    def _looks_around(self, task: Task) -> bool:
        """In a folder that was given. Edits must give one result, however their file is named."""
        return task.name_in_folder is not None or self.edits is not None

    def _neighbours(self, task: Task) -> Iterable[tuple[str, bytes]]:
        """Only read if the file needs a reference, which it may under each edit."""
        return Repeatable(partial(self._read_neighbours, task))

    def _read_neighbours(self, task: Task) -> Iterator[tuple[str, bytes]]:
        for path in neighbours_of(task.input) if self._looks_around(task) else ():
            with suppress(FileError):
                content = read_file(path, self.limits.max_bytes)
                if content.startswith(JPEG_SIGNATURE):
                    yield path.name, content


@dataclass(frozen=True)
class Merge(Restore):
    def read(self, task: Task) -> bytes:
        return next(iter(self._read_copies(task)[0].values()))

    def open(self, data: bytes, task: Task) -> "OpenPhoto":
        from jpegmend.pipeline import open_merged

        copies, problems = self._read_copies(task)
        names, neighbours = list(copies), self._neighbours(task)
        photo = open_merged([*copies.values()], names=names, neighbours=neighbours, **self._opening)
        with_copies = photo.amend

        def amend(report: Report) -> Report:
            report = with_copies(report)
            report["message"] = "; ".join([report["message"], *problems])
            return report

        photo.amend = amend
        return photo

    def digests(self, data: bytes, task: Task) -> list[str]:
        copies = self._read_copies(task)[0]
        return [digest_of(copies[str(p)]) if str(p) in copies else "" for p in task.copies]

    def _read_copies(self, task: Task) -> tuple[dict[str, bytes], list[str]]:
        """One that cannot be read is left out, unless none can."""
        copies, problems = {}, []
        for path in task.copies:
            try:
                copies[str(path)] = read_file(path, self.limits.max_bytes)
            except FileError as error:
                problems.append(f"{path}: {error}")
        if not copies:
            raise FileError("; ".join(problems))
        return copies, problems


@dataclass(frozen=True)
class Check(Action):
    limits: Limits
    method: str = "check"
    strict: bool = False

    def __call__(self, data: bytes, task: Task) -> Outcome:
        return Outcome(jpegmend.check(data, strict=self.strict, **self.limits._asdict()))


@dataclass(frozen=True)
class Corrupt(Action):
    method: str  # the kind of damage
    limits: Limits
    seed: int
    settings: dict[str, Any]
    runs_kernels = False

    def __call__(self, data: bytes, task: Task) -> Outcome:
        cipher = self.settings["cipher"]
        if self.settings["encrypted"] and not data.startswith(JPEG_SIGNATURE):
            data = cipher.decrypt(data)
        damaged = corrupt(data, self.method, seed=self._seed_for(task), **self.settings)
        if self.method in ("flips", "burst"):
            message = f"bits flipped: {len(damaged.flips)}, under the cipher {cipher.name}"
        elif len(damaged.spans) == 1:
            message = "{} at bytes {} to {}".format(self.method, *damaged.spans[0])
        else:
            message = f"{self.method} in {len(damaged.spans)} places"
        changed = len(damaged.flips) or damaged.spans
        report = Report(
            status="damaged" if changed else "intact", method=self.method, message=message
        )
        return Outcome(report, damaged.data)

    def _seed_for(self, task: Task) -> int:
        """The files of a folder get different damage, which doesn't depend on their neighbours."""
        if task.name_in_folder is None:
            return self.seed
        label = os.fsencode(f"{self.seed}/{task.name_in_folder.as_posix()}")
        return int.from_bytes(hashlib.sha256(label).digest()[:8])


def _outcome(restored: "jpegmend.Restoration", task: Task) -> Outcome:
    output = pictures.to_png(restored.pixels, restored.jpeg) if task.png else restored.jpeg
    report: Any = {**restored.report, "sha256": digest_of(output)}
    return Outcome(report, output)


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
