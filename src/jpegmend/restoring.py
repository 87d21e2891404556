"""Restoring the photos that were found on a disk, with all that the search knows of them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from jpegmend.carving.account import in_image
from jpegmend.carving.inventory import Inventory
from jpegmend.carving.other_files import content_of
from jpegmend.carving.photo import UNCOUNTED, File, OtherFile, Photo, Source
from jpegmend.files import Source as Readable
from jpegmend.jpeg.errors import JpegError, LimitError, MalformedError
from jpegmend.jpeg.layout import find_layout
from jpegmend.repair.faults import KnownDamage
from jpegmend.report import Confidence, Report, Status
from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.filesystems import read_by_inode
from jpegmend.volumes.findings import Finding
from jpegmend.volumes.space import Spans, cut, length_of
from jpegmend.volumes.volume import NOWHERE, Volume

if TYPE_CHECKING:
    from jpegmend.pipeline import OpenPhoto, Restoration
    from jpegmend.repair.header.neighbours import Neighbour

_LONGEST_PICTURE = 2**28
_SNIFFED_BYTES = 32
_NAME_IN_DOUBT = "its name and date are those of a deleted entry that may be an earlier file's"


class RecoveryReport(Report):
    source: Source
    extents: list[list[int]]  # [start, end) in the image, in the file's order
    unreadable: NotRequired[list[list[int]]]  # the parts of those that the disk did not give


class OtherReport(TypedDict):
    """Of a picture or video that is no JPEG. Its status speaks of its structure alone."""

    status: Status
    format: str
    message: str
    source: Source
    extents: list[list[int]]
    confidence: NotRequired[Confidence]


class Restorer:
    """Restores the photos of an inventory by their numbers, each in view of the others."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self._photos = {
            number: (volume, file)
            for number, (volume, file) in enumerate(inventory.found)
            if isinstance(file, Photo)
        }
        self._starts = {volume.start + at.start for volume, at in self._photos.values() if at.spans}
        self._known: dict[int, Neighbour] = {}

    def sources(self) -> list[Readable]:
        """All that the disk held, as companions."""
        return [self._source(number) for number in range(len(self.inventory.names))]

    def photo(self, number: int) -> tuple[Volume, Photo]:
        return self._photos[number]

    def open(self, number: int, data: bytes, **options: Any) -> "OpenPhoto":
        options.setdefault("neighbours", self._neighbours(number))
        return _open(data, *self._photos[number], **options)

    def restore(self, number: int, data: bytes, **options: Any) -> "Restoration":
        edits = options.pop("edits", None)
        return self.open(number, data, **options).restore(edits)

    def further(
        self, number: int, data: bytes, **options: Any
    ) -> Iterator[tuple[Photo, "Restoration"]]:
        """The other photos in a file, but for those that the search found by themselves."""
        from jpegmend.repair.container.photos import further_photos

        (volume, photo), options = self._photos[number], options | {"thumbnail": None}
        options.pop("edits", None)
        for start, end in further_photos(data, find_layout(data)) if photo.form == "photo" else ():
            spans = cut(photo.spans, start, end) if photo.inode is None else photo.spans
            part = photo._replace(spans=spans, joined=photo.joined and len(spans) > 1, gaps=())
            if photo.inode is None and volume.start + part.start in self._starts:
                continue
            with suppress(JpegError):  # an image of which nothing can be restored is no photo
                restored = _open(data[start:end], volume, part, **options).restore()
                restored.report["message"] += f"; found at byte {start} of the file"
                yield part, restored

    def _source(self, number: int) -> Readable:
        read = partial(_read_picture, *self.inventory.found[number])
        return Readable(self.inventory.names[number].as_posix(), read, is_offered=False)

    def _neighbours(self, number: int) -> Iterator["Neighbour"]:
        """Only read if the photo has lost its beginning.

        The nearest come first: by name for a file that has one, else by their place on the disk.
        """
        from jpegmend.repair.header.neighbours import Neighbour  # the search needs none of it

        names, is_named = self.inventory.names, bool(self._photos[number][1].path)

        def place(other: int) -> Any:
            volume, photo = self._photos[other]
            return names[other] if is_named else volume.start + (photo.start if photo.spans else 0)

        lenders = (other for other, (_, photo) in self._photos.items() if photo.form == "photo")
        ordered = sorted({*lenders, number}, key=place)
        own = ordered.index(number)
        for _, other in sorted(enumerate(ordered), key=lambda pair: abs(pair[0] - own))[1:]:
            if other not in self._known:
                self._known[other] = Neighbour(replace(self._source(other), name=names[other].name))
            yield self._known[other]


def _read_picture(volume: Volume, file: File, count: int | None) -> bytes:
    """As a `Source` reads."""
    from jpegmend.repair.companions.files import may_be_picture

    content = content_of(volume, file.spans, file.inode, file.size or 0)
    if content.size > _LONGEST_PICTURE or not may_be_picture(content.read(0, _SNIFFED_BYTES)):
        return b""
    return content.read(0, content.size if count is None else min(count, content.size))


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


def _open(data: bytes, volume: Volume, photo: Photo, **options: Any) -> "OpenPhoto":
    from jpegmend.pipeline import OpenPhoto  # the search needs none of it

    is_mapped = photo.inode is None and photo.spans and photo.start % SECTOR == 0
    cipher = volume.cipher_for(photo.spans) if is_mapped else None
    amend = partial(_with_unreadable, volume=volume, photo=photo)
    return OpenPhoto(data, known_damage(volume, photo), cipher=cipher, amend=amend, **options)


def _with_unreadable(report: Any, volume: Volume, photo: Photo) -> Any:
    """Only the process that has read the photo may know of these."""
    if unreadable := in_image(volume, _unreadable(volume, photo.spans)):
        report["unreadable"] = list(map(list, unreadable))
        report["message"] += f"; {length_of(unreadable):,} of its bytes could not be read"
    return report


def known_damage(volume: Volume, photo: Photo) -> KnownDamage:
    """Call it once the photo has been read, which is when bad sectors show."""
    if photo.inode is not None:
        return KnownDamage()
    offsets = [0, *accumulate(end - start for start, end in photo.spans)]
    holes = [
        (offset + first - start, offset + last - start)
        for offset, (start, end) in zip(offsets, photo.spans, strict=False)
        for first, last in _unreadable(volume, ((start, end),))
    ]
    return KnownDamage(sorted([*holes, *photo.gaps]), offsets[1:-1] if photo.joined else ())


def _unreadable(volume: Volume, spans: Spans) -> list[Span]:
    return [
        hole for start, end in spans if start < NOWHERE for hole in volume.unreadable(start, end)
    ]


def with_origin(report: Report, volume: Volume, photo: Photo) -> RecoveryReport:
    extents = list(map(list, in_image(volume, photo.spans)))
    whole: RecoveryReport = {**report, "source": photo.source, "extents": extents}
    remarks = {
        f"its {len(extents)} fragments were joined by their picture": photo.joined,
        f"it goes on behind {length_of(photo.gaps):,} bytes that are not its own": bool(photo.gaps),
        "its end was not found on the disk": photo.unfinished,
        "its beginning was not found on the disk": photo.form == "orphan",
        "it is only the preview of a photo that is broken or lost": photo.form == "preview",
        _NAME_IN_DOUBT: photo.is_name_doubtful,
    }
    whole["message"] = "; ".join([report["message"], *filter(remarks.get, remarks)])
    # Only a scan that is sound in the end proves an extent that no file system vouches for.
    is_vouched = photo.source == "file" or (
        photo.size == length_of(photo.spans) and photo.upsets < UNCOUNTED
    )
    is_guessed = photo.joined or photo.gaps or not is_vouched
    if report["status"] in ("repaired", "partial") and is_guessed:
        whole["confidence"] = "doubtful"
    if report["status"] != "failed" and photo.is_name_doubtful:
        whole["confidence"] = "doubtful"
    if report["status"] != "failed" and photo.form == "preview":
        whole["status"] = "partial"
    return whole


def describe_other(volume: Volume, file: OtherFile) -> OtherReport:
    unreadable = length_of(_unreadable(volume, file.spans))
    faults = [file.fault] * bool(file.fault)
    faults += [f"{unreadable:,} of its bytes could not be read"] * bool(unreadable)
    verdict = (
        f"it is broken: {', and '.join(faults)}" if faults else "its structure shows no damage"
    )
    report = OtherReport(
        status="damaged" if faults else "intact",
        format=file.format,
        message=f"{file.format}, copied as it is and not repaired; {verdict}",
        source=file.source,
        extents=list(map(list, in_image(volume, file.spans))),
    )
    if file.is_name_doubtful:
        report["message"] += f"; {_NAME_IN_DOUBT}"
        report["confidence"] = "doubtful"
    return report


def describe_finding(finding: Finding) -> dict[str, Any]:
    """As a report's `left_behind` has it."""
    cause, message, extents, name, _ = finding
    return {"cause": cause, "message": message, "name": name, "extents": list(map(list, extents))}
