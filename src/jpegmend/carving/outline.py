"""Where a JPEG file ends, as far as its markers tell."""

import re
from collections import deque
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.layout import (
    TABLE_SEGMENT,
    find_coded_data,
    find_layout,
    is_metadata,
    stated_end,
)

PICTURE_START = re.compile(rb"\xff\xd8\xff[\xc0\xc4\xdb\xe0-\xef\xfe]")

_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
_FURTHER_HEADER = re.compile(rb"\0*\xff[\xc0\xc2\xc4\xdb\xdd\xe0-\xef]")
_FRAME_CHUNK = re.compile(rb"\d\dd[bc]...\0", re.DOTALL)
_LONGEST_KEPT = 2**18  # of the headers that are remembered
_BLANK = bytes(2**16)
# Random data has 16 stray markers in 4 KiB, and a garbled cipher block one time in 16.
_STRAYS_OF_FOREIGN_DATA, _WITHIN = 10, 4096


class Opening(NamedTuple):
    header: Header | None  # None if the tables are damaged
    scan_start: int
    is_whole: bool  # whether its segments follow each other


class Ending(NamedTuple):
    offset: int
    is_closed: bool  # by an end-of-image marker
    is_clean: bool = False  # and there was no stray marker before it


def has_header(data: bytes) -> bool:
    return _header(data) is not None


def has_metadata(data: bytes) -> bool:
    """Files begin with some. As a rule, cameras give their previews none."""
    return len(data) > 3 and is_metadata(data[3])


def begins_as_file(data: bytes) -> bool:
    return data.startswith((b"Exif", b"JFIF"), 6)


def is_video_frame(before: bytes, data: bytes) -> bool:
    """Of Motion JPEG, by its tag, or by the name of AVI's chunk in the eight bytes `before`."""
    return bool(_FRAME_CHUNK.fullmatch(before)) or data.startswith((b"AVI1", b"\0\0\0\0mjpg"), 6)


def read_opening(data: bytes) -> Opening | None:
    """None if no picture begins here."""
    with suppress(JpegError):
        scan_start = list(markers.read_segments(data))[-1].end
        header = _remembered_header(data[:scan_start]) if scan_start < _LONGEST_KEPT else None
        return Opening(header or _header(data), scan_start, True)
    main = find_layout(data).main
    if main is None or (not main.tables and not begins_as_file(data)):
        return None
    tables = (markers.pack_segment(table.marker, table.payload) for table in main.tables)
    with suppress(JpegError):
        return Opening(
            parse_header(markers.START_OF_IMAGE + b"".join(tables)), main.data_start, False
        )
    return Opening(None, main.data_start, False)


def _header(data: bytes) -> Header | None:
    try:
        return parse_header(data)
    except JpegError:
        return None


_remembered_header = lru_cache(maxsize=64)(_header)  # each step of a search asks again


def is_in_header(data: bytes) -> bool:
    """Whether the picture that begins `data` is a thumbnail: a header goes on after it."""
    opening = read_opening(data)
    ending = find_ending(data, opening.scan_start) if opening else None
    return bool(ending and ending.is_closed and _FURTHER_HEADER.match(data, ending.offset))


def metadata_end(data: bytes) -> tuple[int, int]:
    """Where the metadata segments stop following each other, and where the last says it ends."""
    at = len(markers.START_OF_IMAGE)
    while data.startswith(b"\xff", at) and at + 4 <= len(data) and is_metadata(data[at + 1]):
        end = stated_end(data, at)
        if not (data.startswith(b"\xff", end) and data[end + 1 : end + 2] >= b"\xc0"):
            return at, end
        at = end
    return at, at


def find_ending(data: bytes, at: int) -> Ending:
    """From a scan's start. Without an end marker, the file ends where foreign data begins."""
    strays: deque[int] = deque(maxlen=_STRAYS_OF_FOREIGN_DATA)
    start, end = at, len(data)
    while found := _MARKER.search(data, at):
        place, at = found.span()
        code = data[place + 1]
        if code == markers.EOI and not (strays and scan_goes_on(data, at)):
            return Ending(at, True, not strays)
        lands = data.startswith(b"\xff", stated_end(data, place)) and not strays
        if TABLE_SEGMENT.match(data, place) or (lands and _stands_between_scans(code)):
            at = max(at, stated_end(data, place))
            continue
        strays.append(place)
        if len(strays) == strays.maxlen and place - strays[0] < _WITHIN:
            end = strays[0]
            break
    blank = data.find(_BLANK, start, end)
    return Ending(end if blank < 0 else blank, False)


def _stands_between_scans(code: int) -> bool:
    return is_metadata(code) or code in (markers.DHT, markers.DQT, markers.DNL, 0xCC)


def scan_goes_on(data: bytes, at: int) -> bool:
    """Damage fakes end markers."""
    coded = find_coded_data(data, at, at + _WITHIN)
    return coded is not None and coded[0] < at + 64 and coded[1] > at + _WITHIN // 2
