"""The image of a disk in, its restored photos out."""

import warnings
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jpegmend.files import distinct_paths
from jpegmend.jpeg.errors import JpegError, LimitError, MalformedError
from jpegmend.report import Report
from jpegmend.volumes.filesystems import read_by_inode
from jpegmend.volumes.names import name_photos
from jpegmend.volumes.opening import open_disk
from jpegmend.volumes.photo import Photo, Source
from jpegmend.volumes.search import find_photos
from jpegmend.volumes.secret import Passphrase, Secret
from jpegmend.volumes.space import length_of
from jpegmend.volumes.survey import Survey
from jpegmend.volumes.volume import NOWHERE, Volume

if TYPE_CHECKING:
    from jpegmend.pipeline import Restoration

_Path = str | PathLike[str]


class RecoveryReport(Report):
    source: Source
    extents: list[list[int]]  # [start, end) in the image, in the file's order


class Recovered(NamedTuple):
    name: Path  # relative, and safe to write under a folder
    modified: int | None  # in seconds since 1970
    jpeg: bytes | None  # None if the status is "failed"
    report: RecoveryReport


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
    **options: Any,
) -> Iterator[Recovered]:
    """Find the photos of a disk. Each is read and restored when the iterator reaches it.

    The arguments mean what the options of `jpegmend recover` mean, and `options` are those of
    `restore`. Raises ValueError if the disk cannot be read or unlocked, and warns if only some of
    its partitions stay locked.
    """
    if passphrase is not None and key is not None:
        raise ValueError("a passphrase and a key exclude each other")
    paths = [Path(images)] if isinstance(images, str | PathLike) else list(map(Path, images))
    secret = Secret(
        None if passphrase is None else Passphrase.of(passphrase),
        key,
        None if header is None else Path(header),
        pim,
        cipher,
        sector_size,
        data_offset,
    )
    opened = open_disk(paths, secret)
    for problem in opened.problems:
        warnings.warn(problem, stacklevel=2)
    found = [
        (volume, photo)
        for volume in opened.volumes
        for photo in find_photos(volume, Survey(), lambda *_: None)
    ]
    names = name_photos(found)
    named = zip(names, found, strict=True)
    return (each for name, at in named for each in _recovered(name, *at, options, names))


def _recovered(
    name: Path, volume: Volume, photo: Photo, options: dict[str, Any], reserved: list[Path]
) -> list[Recovered]:
    """A file may hold several photos."""
    from jpegmend.pipeline import MAX_BYTES

    results: list[tuple[bytes | None, Report]]
    try:
        data = read_photo(volume, photo, options.get("max_bytes", MAX_BYTES))
        restored = restore_photo(data, volume, photo, **options)
        results = [(each.jpeg, each.report) for each in (restored, *restored.others)]
    except JpegError as error:
        method = options.get("method", "auto")
        results = [(None, Report(status="failed", method=method, message=str(error)))]
    further = distinct_paths([name] * (len(results) - 1), reserved) if results[1:] else []
    return [
        Recovered(its_name, photo.modified, jpeg, with_origin(report, volume, photo))
        for its_name, (jpeg, report) in zip([name, *further], results, strict=True)
    ]


def read_photo(volume: Volume, photo: Photo, max_bytes: int) -> bytes:
    size = length_of(photo.spans) if photo.inode is None else photo.size or 0
    if size > max_bytes:
        raise LimitError(f"the file's {size:,} bytes are over the limit of {max_bytes:,}")
    if photo.inode is None:
        return volume.read_spans(photo.spans)
    try:
        return read_by_inode(volume, photo.inode, size)
    except OSError:
        raise MalformedError("the file system cannot read the file") from None


def restore_photo(data: bytes, volume: Volume, photo: Photo, **options: Any) -> "Restoration":
    from jpegmend.pipeline import restore_from_disk  # the search needs none of it

    cipher = volume.cipher_for(photo.spans) if photo.inode is None else None
    return restore_from_disk(data, cipher, **options)


def with_origin(report: Report, volume: Volume, photo: Photo) -> RecoveryReport:
    spans = [span for span in photo.spans if span[0] < NOWHERE]
    extents = [[volume.start + start, volume.start + end] for start, end in spans]
    whole: RecoveryReport = {**report, "source": photo.source, "extents": extents}
    if photo.joined:
        whole["message"] += f"; its {len(spans)} fragments were joined by their picture"
        # Only a scan that is sound in the end proves each join.
        if report["status"] in ("repaired", "partial"):
            whole["confidence"] = "doubtful"
    return whole
