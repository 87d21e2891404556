"""The image of a disk in, its restored photos out."""

import warnings
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from jpegmend.carving.inventory import Inventory, chunks_of
from jpegmend.carving.photo import OtherFile, Photo
from jpegmend.carving.search import search_volume
from jpegmend.files import Source, distinct_paths
from jpegmend.jpeg.errors import JpegError
from jpegmend.report import Report
from jpegmend.restoring import (
    OtherReport,
    RecoveryReport,
    Restorer,
    describe_finding,
    describe_other,
    read_photo,
    with_origin,
)
from jpegmend.volumes.closing import closing_findings
from jpegmend.volumes.opening import open_disk
from jpegmend.volumes.secret import Passphrase, Secret
from jpegmend.volumes.volume import Volume

_Path = str | PathLike[str]


class Recovered(NamedTuple):
    name: Path  # relative, and safe to write under a folder
    modified: int | None  # in seconds since 1970
    jpeg: bytes | None  # None if the status is "failed"
    report: RecoveryReport


@dataclass(frozen=True)
class RecoveredOther:
    """A picture or video that is no JPEG. It has the fields of `Recovered`, and unpacks alike."""

    name: Path
    modified: int | None
    report: OtherReport
    _found: tuple[Volume, OtherFile] = field(repr=False)

    def chunks(self) -> Iterator[bytes]:
        """Its bytes, a few megabytes at a time: a video may be larger than the memory."""
        return chunks_of(*self._found)

    @cached_property
    def jpeg(self) -> bytes:
        """All of its bytes, so that one loop can save both kinds of file."""
        return b"".join(self.chunks())

    def __iter__(self) -> Iterator[Any]:
        return iter((self.name, self.modified, self.jpeg, self.report))


class Recovery(Iterator[Recovered | RecoveredOther]):
    """The files of a disk, and in `left_behind` what was seen on it and is not among them."""

    def __init__(
        self, files: Generator[Any, None, None], left_behind: list[dict[str, Any]]
    ) -> None:
        self._files, self.left_behind = files, left_behind

    def __next__(self) -> Recovered | RecoveredOther:
        return next(self._files)

    def close(self) -> None:
        self._files.close()


def recover(
    images: _Path | Sequence[_Path],
    *,
    passphrase: str | bytes | None = None,
    key: bytes | None = None,
    header: _Path | None = None,
    pim: int = 0,
    cipher: str | None = None,
    sector_size: int | None = None,
    data_offset: int | None = None,
    mapfile: _Path | Sequence[_Path] | None = None,
    other_files: bool = False,
    **options: Any,
) -> Recovery:
    """Find the photos of a disk. Each is read and restored when the iterator reaches it.

    The arguments mean what the options of `jpegmend recover` mean, and `options` are those of
    `restore`. With `other_files`, pictures and videos of other formats come too. Raises ValueError
    if the disk cannot be read or unlocked, and warns if only a part of it cannot.
    """
    if passphrase is not None and key is not None:
        raise ValueError("a passphrase and a key exclude each other")
    secret = Secret(
        None if passphrase is None else Passphrase.of(passphrase),
        key,
        None if header is None else Path(header),
        pim,
        cipher,
        sector_size,
        data_offset,
    )
    opened = open_disk(_paths(images), secret, _paths(mapfile or ()))
    searched = [(volume, search_volume(volume)) for volume in opened.volumes]
    inventory = Inventory(other_files)
    inventory.add_sound(searched)
    inventory.add_rest(searched)
    fruitful = [volume for volume, state in searched if state.sound or state.rest]
    findings = [*opened.findings, *closing_findings(opened, fruitful), *inventory.left_behind]
    for finding in findings:
        if finding.is_loss:
            warnings.warn(finding.message, stacklevel=2)
    restorer, numbers = Restorer(inventory), range(len(inventory.names))
    options["companions"] = _companions(options, restorer)
    files = (each for number in numbers for each in _recovered(restorer, number, options))
    return Recovery(files, list(map(describe_finding, findings)))


def _companions(options: dict[str, Any], restorer: Restorer) -> Any:
    """Those that were given, and all that the disk held."""
    from jpegmend.repair.companions.shelf import Shelf

    given = [Source.of(*file) for file in options.get("companions", ())]
    return Shelf(given + (restorer.sources() if options.get("thumbnail") is not False else []))


def _paths(given: _Path | Sequence[_Path]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | PathLike) else list(map(Path, given))


def _recovered(
    restorer: Restorer, number: int, options: dict[str, Any]
) -> Iterator[Recovered | RecoveredOther]:
    """A file may hold several photos."""
    from jpegmend.pipeline import MAX_BYTES

    inventory = restorer.inventory
    name, (volume, file) = inventory.names[number], inventory.found[number]
    if not isinstance(file, Photo):
        yield RecoveredOther(name, file.modified, describe_other(volume, file), (volume, file))
        return
    try:
        data = read_photo(volume, file, options.get("max_bytes", MAX_BYTES))
        restored = restorer.restore(number, data, **options)
    except JpegError as error:
        report = Report(status="failed", method=options.get("method", "auto"), message=str(error))
        yield Recovered(name, file.modified, None, with_origin(report, volume, file))
        return
    further = list(restorer.further(number, data, **options))
    names = [name, *(distinct_paths([name] * len(further), inventory.names) if further else ())]
    for its_name, (part, each) in zip(names, [(file, restored), *further], strict=True):
        yield Recovered(its_name, file.modified, each.jpeg, with_origin(each.report, volume, part))
