"""Where the pictures and the metadata lie in a file whose header may be in pieces."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.exif import (
    SIGNATURE,
    is_exif,
    stated_size,
    stated_thumbnail_length,
    thumbnail_span,
)
from jpegmend.jpeg.frame import UNSUPPORTED_PROCESSES
from jpegmend.jpeg.header import FRAME_MARKERS
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE, Segment
from jpegmend.storage.damage import Span

MAX_TABLE_SEGMENTS = 16384
_MAX_PICTURES = 64
_MAX_METADATA_TRIALS = 1 << 16
_LONGEST_GAP = 1024  # between the tables of one header: a dead sector and the table it cut
_LONGEST_TABLES = 440  # one segment with all four default Huffman tables
_MIN_STUFFED_BYTES = 4
_LONGEST_PADDING = 64  # of a thumbnail
_EXIF_THUMBNAIL_SIZE = (160, 120)

# The first bytes of frame, table and scan headers, which random data all but never imitates.
TABLE_SEGMENT = re.compile(
    rb"\xff(?:[\xc0-\xc3\xc9-\xcb]\x00[\x0b\x11\x14][\x08\x0c]"
    rb"|\xdb(?:\x00[\x43\x83\x84\xc4\xc5]|\x01[\x04\x06\x85]|\x02\x06)[\x00-\x03\x10-\x13]"
    rb"|\xc4[\x00-\x04].[\x00-\x03\x10-\x13][\x00-\x02][\x00-\x04]"
    rb"|\xdd\x00\x04"
    rb"|\xda\x00(?:\x08\x01|\x0a\x02|\x0c\x03|\x0e\x04))",
    re.DOTALL,
)
_METADATA_MARKER = re.compile(rb"\xff[\xe0-\xef\xfe]")
_HEADER_MARKER = re.compile(rb"\xff{1,16}[\xc0-\xc4\xda\xdb\xdd\xe0-\xef\xfe]")
_KNOWN_METADATA = re.compile(rb"Exif\0|JFIF\0|JFXX\0|http:|ICC_PROF|MPF\0|FPXR\0|Photoshop|Adobe")
_TABLE_MARKERS = {markers.DQT, markers.DHT, markers.DRI, markers.SOS}
_NAME = re.compile(rb"[ -~]{4}")
_FILLER = re.compile(rb"\x00{16,}|\xff{16,}")


@dataclass
class CodedImage:
    """The segments that say how one picture is coded, and the data that follows them."""

    tables: list[Segment] = field(default_factory=list)  # none if only coded data is left
    start: int = 0  # its start-of-image marker, or else the first that is left of it
    data_start: int = 0
    end: int = 0  # after the first end-of-image marker, or `limit`
    limit: int = 0  # where the next picture begins, or the file ends

    def find(self, *wanted: int) -> Segment | None:
        return next((segment for segment in self.tables if segment.marker in wanted), None)

    def is_closed_in(self, data: bytes) -> bool:
        return data.endswith(END_OF_IMAGE, 0, self.end)

    @property
    def size(self) -> tuple[int, int]:
        """Width and height as stated, or zeros."""
        frame = self.find(*FRAME_MARKERS)
        payload = frame.payload if frame else b""
        return int.from_bytes(payload[3:5]), int.from_bytes(payload[1:3])

    @property
    def area(self) -> int:
        return self.size[0] * self.size[1]


class Layout(NamedTuple):
    main: CodedImage | None
    embedded: list[CodedImage]  # before, inside and after the main picture
    metadata: list[Segment]  # the main picture's; a segment whose length is wrong is cut short
    start: int  # what lies before is junk, or what is left of the metadata
    whole: bool = False  # whether the header's segments follow each other from the file's start


def is_metadata(marker: int) -> bool:
    return markers.APP0 <= marker <= markers.APP15 or marker == markers.COM


def stated_end(data: bytes, start: int) -> int:
    """Where the segment at `start` ends if its length field is right."""
    return start + 2 + int.from_bytes(data[start + 2 : start + 4])


def padding_start(data: bytes) -> int:
    """Where one repeated byte follows an end marker up to the file's end; else that end."""
    end = len(data.rstrip(data[-1:]))
    return end if data.endswith(END_OF_IMAGE, 0, end) else len(data)


def find_table_segments(data: bytes, start: int = 0) -> list[Segment]:
    """Each one is cut short where the next begins, as happens when bytes were dropped."""
    found = islice(TABLE_SEGMENT.finditer(data, start), MAX_TABLE_SEGMENTS)
    starts = [match.start() for match in found]
    return [
        Segment(data[at + 1], at, data[at + 4 : min(stated_end(data, at), following)])
        for at, following in zip(starts, [*starts[1:], len(data)], strict=False)
    ]


def find_layout(data: bytes) -> Layout:
    pictures = _group_tables(data)
    if chain := _whole_header(data):
        tables = [segment for segment in chain if not is_metadata(segment.marker)]
        own = {segment.start for segment in tables}
        embedded = [p for p in pictures if not own & {segment.start for segment in p.tables}]
        whole = CodedImage(tables, 0, chain[-1].end)
        _set_ends(data, whole, embedded)
        return Layout(whole, embedded, [s for s in chain if is_metadata(s.marker)], 0, True)

    main = _choose_main(data, pictures)
    embedded = [picture for picture in pictures if picture is not main]
    if main is None:
        return Layout(None, embedded, _find_metadata(data, 0, len(data), embedded), 0)
    start = main.start if _METADATA_MARKER.match(data, main.start + 2) else 0
    edges = [start, *(edge for s in main.tables for edge in (s.start, s.end)), main.data_start]
    between = zip(edges[::2], edges[1::2], strict=True)
    metadata = [s for gap in between for s in _find_metadata(data, *gap, embedded)]
    return Layout(main, embedded, metadata, start)


def find_coded_data(data: bytes, start: int, end: int) -> Span | None:
    """The longest stretch in which 0xFF is followed by stuffing or a restart marker (B.1.1.5)."""
    raw = np.frombuffer(data, np.uint8)[start:end]
    at = np.flatnonzero((raw[:-1] == 0xFF) & (raw[1:] != 0xFF))
    codes = raw[at + 1]
    proper = (codes == 0) | (codes & 0xF8 == markers.RST0)
    totals = np.concatenate([[0], np.cumsum(np.where(proper, 2, -1))])
    gains = totals - np.minimum.accumulate(totals)
    last = int(gains.argmax())
    if gains[last] < 2 * _MIN_STUFFED_BYTES:
        return None
    first = last - int(totals[last::-1].argmin())
    begin = start + (int(at[first - 1]) + 2 if first else 0)
    for filler in _FILLER.finditer(data, begin, start + int(at[first]) + 1):
        begin = filler.end()
    return begin, start + int(at[last]) if last < len(at) else end


def _whole_header(data: bytes) -> list[Segment] | None:
    try:
        chain = list(markers.read_segments(data)) if data.startswith(START_OF_IMAGE) else []
    except MalformedError:
        return None
    # A flip in a marker leaves the chain whole, but makes a segment of the wrong kind.
    tables = [segment for segment in chain if not is_metadata(segment.marker)]
    frames = [segment for segment in tables if segment.marker in FRAME_MARKERS]
    if not frames or not all(map(is_frame_header, frames)):
        return None
    if frames[0].marker in UNSUPPORTED_PROCESSES:
        return chain
    if len(frames) > 1 or not TABLE_SEGMENT.match(data, chain[-1].start):
        return None
    return chain if all(s in frames or s.marker in _TABLE_MARKERS for s in tables) else None


def is_frame_header(segment: Segment) -> bool:
    return len(segment.payload) >= 9 and len(segment.payload) == 6 + 3 * segment.payload[5]


def _group_tables(data: bytes) -> list[CodedImage]:
    groups: list[CodedImage] = []
    for segment in find_table_segments(data):
        if not groups or not _continues(data, groups[-1], segment):
            groups.append(CodedImage())
        groups[-1].tables.append(segment)
        groups[-1].data_start = segment.end
    pictures: list[CodedImage] = []
    previous_end = 0
    for group in groups:
        unclosed = pictures and data.find(END_OF_IMAGE, previous_end, group.tables[0].start) < 0
        later_scan = unclosed and _has_further_scans(pictures[-1]) and not group.area
        if (len(group.tables) > 1 or group.find(markers.SOS)) and not later_scan:
            group.start = _find_start(data, group.tables[0].start)
            pictures.append(group)
        previous_end = group.data_start
        if len(pictures) == _MAX_PICTURES:
            break
    for picture in pictures:
        _set_ends(data, picture, pictures)
    return pictures


def _has_further_scans(picture: CodedImage) -> bool:
    scan, frame = picture.find(markers.SOS), picture.find(*FRAME_MARKERS)
    if scan is None or frame is None:
        return scan is not None and scan.payload[-3:-1] != b"\x00\x3f"
    return frame.marker == markers.SOF_PROGRESSIVE or scan.payload[:1] < frame.payload[5:6]


def _continues(data: bytes, group: CodedImage, segment: Segment) -> bool:
    last = group.tables[-1]
    if last.marker == markers.SOS or len(group.tables) > 32:
        return False
    if segment.marker in FRAME_MARKERS and group.find(*FRAME_MARKERS):
        return False
    gap = segment.start - _skip_metadata(data, last.end)
    return 0 <= gap <= _LONGEST_GAP and END_OF_IMAGE not in data[last.end + 64 : segment.start]


def _skip_metadata(data: bytes, position: int) -> int:
    for _ in range(256):
        if not _METADATA_MARKER.match(data, position):
            break
        position = stated_end(data, position)
    return position


def _find_start(data: bytes, tables_start: int) -> int:
    """The first marker from which metadata segments lead to the tables.

    Previews lie in between, and some cameras end their Exif segment with a second such marker.
    """
    start, found = tables_start, tables_start + 1
    for _ in range(8):
        found = data.rfind(START_OF_IMAGE + b"\xff", max(0, tables_start - (1 << 24)), found)
        if found < 0:
            break
        gap = tables_start - _skip_metadata(data, found + 2)
        if gap == 0 or (0 < gap <= _LONGEST_TABLES and start == tables_start):
            start = found
    return start


def _set_ends(data: bytes, picture: CodedImage, others: list[CodedImage]) -> None:
    edges = [edge for other in others for edge in (other.start, other.tables[0].start)]
    picture.limit = min((edge for edge in edges if edge >= picture.data_start), default=len(data))
    closing = data.find(END_OF_IMAGE, picture.data_start, picture.limit)
    picture.end = closing + 2 if closing >= 0 else picture.limit


def _choose_main(data: bytes, pictures: list[CodedImage]) -> CodedImage | None:
    """The first picture that is no preview and holds about as much data as any."""
    containers = _find_metadata(data, 0, len(data), [])
    tabled = [
        picture
        for picture in pictures
        if not _is_preview(data, picture, containers)
        and not (picture.is_closed_in(data) and leads_larger(data, picture, pictures))
    ]
    for picture in (p for p in pictures if not any(p is other for other in tabled)):
        # A preview that has lost its end marker must not swallow the data of the main picture.
        around = [s for s in containers if s.start < picture.data_start < stated_end(data, s.start)]
        if around and not _lands(data, around[0]):
            picture.end = min(picture.end, stated_end(data, around[0].start))
    candidates = [(picture, picture.end - picture.data_start) for picture in tabled]
    whole = [segment for segment in containers if _lands(data, segment)]
    front = CodedImage(limit=min((picture.start for picture in pictures), default=len(data)))
    for before in [front, *pictures]:
        start = max([before.end, *(s.end for s in whole if s.start < before.limit)])
        if (coded := find_coded_data(data, start, before.limit)) is None:
            continue
        # Damage fakes end markers. A preview, though, is too small to own all that follows it.
        size = coded[1] - before.data_start
        if any(before is p for p in tabled) and (not before.area or size <= before.area // 2):
            candidates.append((before, size))
        else:
            headless = CodedImage([], coded[0], coded[0], coded[1], before.limit)
            candidates.append((headless, coded[1] - coded[0]))
    candidates.sort(key=lambda candidate: candidate[0].data_start)
    after_exif = {_skip_metadata(data, segment.start) for segment in whole if is_exif(segment)}
    most = max((weight for _, weight in candidates), default=0)
    for picture, weight in candidates:
        if 4 * weight >= most or (picture.tables and picture.tables[0].start in after_exif):
            return picture
    return None


def _is_preview(data: bytes, picture: CodedImage, containers: list[Segment]) -> bool:
    first = picture.tables[0].start
    has_start = data.startswith(START_OF_IMAGE, picture.start)
    for segment in containers:
        end = stated_end(data, segment.start)
        own_end = has_start and picture.start > segment.start and picture.end <= end
        stated = thumbnail_span(segment.payload) if is_exif(segment) else None
        is_thumbnail = stated is not None and picture.start == segment.start + 4 + stated[0]
        if segment.start < first < end and (own_end or is_thumbnail or _lands(data, segment)):
            return True
    if has_start and picture.start and _is_orphaned_thumbnail(data, picture):
        return True
    size = stated_size(data[: picture.start]) if has_start and picture.area else None
    return size is not None and 4 * picture.area <= size[0] * size[1]


def _may_be_thumbnail(data: bytes, picture: CodedImage) -> bool:
    is_short = picture.end - picture.start < 1 << 16
    return is_short and SIGNATURE not in data[picture.start : picture.data_start]


def leads_larger(data: bytes, picture: CodedImage, others: Iterable[CodedImage]) -> bool:
    """Whether it may be a thumbnail, and a far larger picture begins right after it."""
    larger = (other for other in others if other.area >= 4 * picture.area > 0)
    is_followed = any(is_just_before(picture, other) for other in larger)
    return is_followed and _may_be_thumbnail(data, picture)


def is_just_before(picture: CodedImage, other: CodedImage) -> bool:
    return 0 <= other.start - picture.end <= _LONGEST_GAP


def _is_orphaned_thumbnail(data: bytes, picture: CodedImage) -> bool:
    """Its segment has lost its beginning, but its directory or the photo's header is beside it."""
    if not _may_be_thumbnail(data, picture):
        return False
    before = data[max(picture.start - (1 << 16), 0) : picture.start]
    if abs(stated_thumbnail_length(before) - (picture.end - picture.start)) < _LONGEST_PADDING:
        return True
    after = data[picture.end : picture.end + (1 << 16)].lstrip(b"\0")
    is_in_header = picture.is_closed_in(data) and bool(_HEADER_MARKER.match(after))
    return is_in_header or picture.size == _EXIF_THUMBNAIL_SIZE


def _lands(data: bytes, segment: Segment) -> bool:
    """Whether the segment's length leads to another segment, or to the end of the file."""
    end = stated_end(data, segment.start)
    return end == len(data) or bool(_HEADER_MARKER.match(data, end))


def _find_metadata(data: bytes, start: int, end: int, others: list[CodedImage]) -> list[Segment]:
    segments: list[Segment] = []
    position = start
    expected = start if _METADATA_MARKER.match(data, start) else start + 2
    for _ in range(_MAX_METADATA_TRIALS):
        if not (found := _METADATA_MARKER.search(data, position, end)):
            break
        at, position = found.span()
        if any(start < other.start <= at < other.data_start for other in others):
            continue
        stop = stated_end(data, at)
        lands = at + 4 <= stop <= end and (stop == end or _HEADER_MARKER.match(data, stop))
        if lands and (at == expected or _NAME.match(data, at + 4)):
            position = expected = stop
        elif not _KNOWN_METADATA.match(data, at + 4):
            continue
        if segments and segments[-1].end > at:
            previous = segments.pop()
            segments.append(previous._replace(payload=data[previous.start + 4 : at]))
        segments.append(Segment(data[at + 1], at, data[at + 4 : min(stop, end)]))
    return segments
