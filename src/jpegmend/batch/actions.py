"""What each command does with one file. Actions read, and never write: they may run in workers."""

import hashlib
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jpegmend
from jpegmend.batch import pictures
from jpegmend.batch.companions import Companions
from jpegmend.batch.decisions import decisions_shown
from jpegmend.batch.errors import FileError
from jpegmend.batch.neighbours import Folders
from jpegmend.batch.origins import Origin, digest_of
from jpegmend.batch.plan import Task
from jpegmend.carving.photo import Photo
from jpegmend.files import JPEG_SIGNATURE, Source, UnreadError
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.report import Report

if TYPE_CHECKING:
    from jpegmend.pipeline import OpenPhoto
    from jpegmend.repair.companions.shelf import Card, Shelf
    from jpegmend.repair.header.neighbours import Neighbour

MEBIBYTE = 2**20
_FEW_UNREAD = 16  # companions, which a worker reads sooner than it could be started again

_OF_THE_DISK = "key", "cipher", "first_sector", "sector_size"


class Outcome(NamedTuple):
    report: Report
    data: bytes | None = None  # what the output file is to hold
    digests: Sequence[str] = ()  # of what was read
    others: tuple["Outcome", ...] = ()  # of further photos in the file
    photo: Photo | None = None  # where on its disk such a photo lies
    companion: Mapping[str, str] | None = None  # as an `Origin` has it
    unread: UnreadError | None = None  # if it is to be done again once the companions are read
    card: "Card | None" = None  # of a companion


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
    companions: Companions = field(default_factory=Companions, kw_only=True, repr=False)

    def open(self, data: bytes, task: Task) -> "OpenPhoto":
        from jpegmend.pipeline import OpenPhoto  # loads numba

        return OpenPhoto(data, neighbours=self._neighbours(task), **self._opening)

    def sources(self) -> list[Source]:
        """Of the companions. Each keeps its number throughout a run."""
        return [place.source for place in self.companions.places]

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
            opened, edits = self.open(data, task), self.settings.get("edits")
            restored = opened.restore(edits)
        digests = self.digests(data, task)
        others = tuple(
            _outcome(other, task)._replace(digests=digests, photo=photo)
            for photo, other in self.further(data, restored, task)
        )
        companion = self._described(opened.companion(edits))
        return _outcome(restored, task)._replace(
            digests=digests, others=others, companion=companion
        )

    @cached_property
    def _shelf(self) -> "Shelf":
        """One for each process."""
        from jpegmend.repair.companions.shelf import Shelf

        def announce(count: int, timed_too: bool) -> None:
            if self.companions.defers and (count > _FEW_UNREAD or not self.companions.is_complete):
                raise UnreadError(timed_too)

        return Shelf(self.sources(), self.companions.cards, announce)

    @cached_property
    def _folders(self) -> Folders:
        return Folders()

    def _described(self, source: Source | None) -> dict[str, str] | None:
        number = next((n for n, one in enumerate(self._shelf.sources) if one is source), None)
        if source is None or number is None:  # one of the copies that were merged
            return None
        described = {"name": source.name, "sha256": digest_of(source.read(None))}
        if number < len(places := self.companions.places):
            described["path"] = str(places[number].path.absolute())
        return described

    @property
    def _opening(self) -> dict[str, Any]:
        """The arguments of an `OpenPhoto`."""
        from jpegmend.pipeline import disk_cipher

        options = {name: value for name, value in self.options.items() if name != "edits"}
        disk = {name: options.pop(name) for name in _OF_THE_DISK}
        cipher = disk_cipher(**disk, encrypted=options["encrypted"])
        return options | {"cipher": cipher, "companions": self._shelf}

    def _looks_around(self, task: Task) -> bool:
        """In a folder that was given. Edits must give one result, however their file is named."""
        return task.name_in_folder is not None or self.edits is not None

    def _neighbours(self, task: Task) -> Iterable["Neighbour"]:
        """Only read if the file has lost its beginning."""
        if not self._looks_around(task):
            return ()
        return self._folders.neighbours_of(task.input, self.limits.max_bytes)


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
    except UnreadError as error:
        return failure(action, "the companions were not read")._replace(unread=error)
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
