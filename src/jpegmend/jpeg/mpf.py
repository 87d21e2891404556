"""The index of further images that follow the first (CIPA DC-007, Multi-Picture Format)."""

from collections.abc import Sequence
from typing import NamedTuple

from jpegmend.jpeg import markers
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE, Segment
from jpegmend.jpeg.tiff import ByteOrder, open_tiff

_SIGNATURE = b"MPF\0"
_ENTRIES = 0xB002
_ENTRY_SIZE = 16
_MAX_ENTRIES = 256
_LARGE_THUMBNAIL_CLASS = 0x01
_LONGEST_PADDING = 512
_IMAGE_START = START_OF_IMAGE + b"\xff"


class Entry(NamedTuple):
    kind: int
    size: int
    start: int  # in the file, as stated
    field: int  # where the entry itself lies in the file

    @property
    def is_thumbnail(self) -> bool:
        return self.kind >> 16 == _LARGE_THUMBNAIL_CLASS


class Index(NamedTuple):
    segment: Segment
    order: ByteOrder
    first: Entry
    others: list[Entry]

    @property
    def origin(self) -> int:
        """The file offset that the index counts from."""
        return self.segment.start + 4 + len(_SIGNATURE)


def read_index(segments: Sequence[Segment]) -> Index | None:
    for segment in segments:
        if segment.marker != markers.APP2 or not segment.payload.startswith(_SIGNATURE):
            continue
        tiff = open_tiff(segment.payload[len(_SIGNATURE) :])
        table = tiff.first_directory().fields.get(_ENTRIES) if tiff else None
        if tiff is None or table is None or table.length < 2 * _ENTRY_SIZE:
            return None
        origin = segment.start + 4 + len(_SIGNATURE)
        count = min(table.length // _ENTRY_SIZE, _MAX_ENTRIES)
        first, *others = (
            Entry(
                tiff.number(at, 4) & 0xFFFFFF,
                tiff.number(at + 4, 4),
                origin + tiff.number(at + 8, 4),
                origin + at,
            )
            for at in range(table.start, table.start + count * _ENTRY_SIZE, _ENTRY_SIZE)
        )
        return Index(segment, tiff.order, first, others)
    return None


def locate_images(data: bytes, index: Index, trailer_start: int) -> list[int | None]:
    """Where the further images really begin: bytes lost or added before them move them all."""
    first_found = data.find(_IMAGE_START, trailer_start)
    shifts = [0, len(data) - max(entry.start + entry.size for entry in index.others)]
    shifts.append(trailer_start - index.first.size)
    shifts += [first_found - entry.start for entry in index.others[:2] if first_found >= 0]

    def find(entry: Entry, shift: int) -> int | None:
        start, end = entry.start + shift, entry.start + shift + entry.size
        if start < trailer_start or not data.startswith(_IMAGE_START, start):
            return None
        # A stretch of another file may begin an image too, but not one of this size.
        closes = data.find(END_OF_IMAGE, max(end - _LONGEST_PADDING, start), end) >= 0
        return start if closes or shift == 0 or end >= len(data) else None

    found = ([find(entry, shift) for entry in index.others] for shift in shifts)
    return min(found, key=lambda starts: starts.count(None))


def join_trailer(image: bytes, segments: Sequence[Segment], trailer: bytes) -> bytes:
    """`image`, whose header is `segments`, and then `trailer`, with the index made true."""
    whole = image + trailer
    if (index := read_index(segments)) is None:
        return whole
    starts = locate_images(whole, index, len(image))
    if not any(starts):
        return whole[: index.segment.start] + whole[index.segment.end :]
    patched = bytearray(whole)

    def put(offset: int, value: int) -> None:
        patched[offset : offset + 4] = value.to_bytes(4, index.order)

    put(index.first.field + 4, len(image))
    for entry, start in zip(index.others, starts, strict=True):
        put(entry.field + 4, min(entry.size, len(whole) - start) if start else 0)
        put(entry.field + 8, start - index.origin if start else 0)
    return bytes(patched)
