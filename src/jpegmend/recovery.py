"""The image of a disk in, its restored photos out."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jpegmend.carving.names import name_photos
from jpegmend.carving.search import find_photos
from jpegmend.carving.survey import Survey
from jpegmend.files import distinct_paths
from jpegmend.jpeg.errors import JpegError, LimitError, MalformedError
from jpegmend.jpeg.layout import find_layout
from jpegmend.report import Report
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.filesystems import read_by_inode
from jpegmend.volumes.opening import open_disk
from jpegmend.volumes.photo import Photo, Source
from jpegmend.volumes.secret import Passphrase, Secret
from jpegmend.volumes.space import cut, length_of
from jpegmend.volumes.volume import NOWHERE, Volume

if TYPE_CHECKING:
    from jpegmend.pipeline import Restoration

_Path = str | PathLike[str]
_LONGEST_NEIGHBOUR = 2**26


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
    inventory = Inventory(
        (volume, photo)
        for volume in opened.volumes
        for photo in find_photos(volume, Survey(), lambda *_: None)
    )
    numbers = range(len(inventory.names))
    return (each for number in numbers for each in _recovered(inventory, number, options))


class Inventory:
    """The photos that were found on a disk, by number. Each is restored in view of the others."""

    def __init__(self, found: Iterable[tuple[Volume, Photo]]) -> None:
        self.found = list(found)
        self.names = name_photos(self.found)
        self._starts = {volume.start + at.spans[0][0] for volume, at in self.found if at.spans}

    def restore(self, number: int, data: bytes, **options: Any) -> "Restoration":
        options.setdefault("neighbours", self._neighbours(number))
        return _restore(data, *self.found[number], **options)

    def further(
        self, number: int, data: bytes, **options: Any
    ) -> Iterator[tuple[Photo, "Restoration"]]:
        """The other photos in a file, but for those that the search found by themselves."""
        from jpegmend.repair.container.photos import further_photos

        (volume, photo), options = self.found[number], options | {"thumbnail": None}
        for start, end in further_photos(data, find_layout(data)):
            spans = cut(photo.spans, start, end) if photo.inode is None else photo.spans
            part = photo._replace(spans=spans, joined=photo.joined and len(spans) > 1)
            if photo.inode is None and volume.start + spans[0][0] in self._starts:
                continue
            with suppress(JpegError):  # an image of which nothing can be restored is no photo
                restored = _restore(data[start:end], volume, part, **options)
                restored.report["message"] += f"; found at byte {start} of the file"
                yield part, restored

    def _neighbours(self, number: int) -> Iterator[tuple[str, bytes]]:
        """Only read if the photo has lost its tables. The nearest by name come first."""
        ordered = sorted(range(len(self.names)), key=self.names.__getitem__)
        own = ordered.index(number)
        for _, other in sorted(enumerate(ordered), key=lambda pair: abs(pair[0] - own))[1:]:
            with suppress(JpegError):
                yield self.names[other].name, read_photo(*self.found[other], _LONGEST_NEIGHBOUR)


def _recovered(inventory: Inventory, number: int, options: dict[str, Any]) -> Iterator[Recovered]:
    """A file may hold several photos."""
    from jpegmend.pipeline import MAX_BYTES

    name, (volume, photo) = inventory.names[number], inventory.found[number]
    try:
        data = read_photo(volume, photo, options.get("max_bytes", MAX_BYTES))
        restored = inventory.restore(number, data, **options)
    except JpegError as error:
        report = Report(status="failed", method=options.get("method", "auto"), message=str(error))
        yield Recovered(name, photo.modified, None, with_origin(report, volume, photo))
        return
    further = list(inventory.further(number, data, **options))
    names = [name, *(distinct_paths([name] * len(further), inventory.names) if further else ())]
    for its_name, (part, each) in zip(names, [(photo, restored), *further], strict=True):
        yield Recovered(its_name, photo.modified, each.jpeg, with_origin(each.report, volume, part))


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


def _restore(data: bytes, volume: Volume, photo: Photo, **options: Any) -> "Restoration":
    from jpegmend.pipeline import restore  # the search needs none of it

    is_mapped = photo.inode is None and photo.spans and photo.spans[0][0] % SECTOR == 0
    return restore(data, cipher=volume.cipher_for(photo.spans) if is_mapped else None, **options)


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
