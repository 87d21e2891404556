"""Markers and marker segments (T.81 B.1.1)."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jpegmend.jpeg.errors import LimitError, MalformedError, UnsupportedError

SOF_BASELINE = 0xC0
SOF_EXTENDED = 0xC1
SOF_PROGRESSIVE = 0xC2
DHT = 0xC4
RST0 = 0xD0
SOI = 0xD8
EOI = 0xD9
SOS = 0xDA
DQT = 0xDB
DNL = 0xDC
DRI = 0xDD
APP0 = 0xE0
APP1 = 0xE1
APP2 = 0xE2
APP14 = 0xEE
APP15 = 0xEF
COM = 0xFE

START_OF_IMAGE = bytes([0xFF, SOI])
END_OF_IMAGE = bytes([0xFF, EOI])

MAX_SEGMENTS = 65536  # in one header

_FILL_BYTES = re.compile(rb"\xff+(?=\xff)")  # B.1.1.2
_OTHER_FORMATS = (
    (0, b"\x89PNG\r\n\x1a\n", "PNG"),
    (0, b"GIF8", "GIF"),
    (0, b"II*\0", "TIFF or camera raw"),
    (0, b"MM\0*", "TIFF or camera raw"),
    (0, b"%PDF", "PDF"),
    (0, b"PK\x03\x04", "ZIP"),
    (0, b"\xff\x0a", "JPEG XL"),
    (0, b"\0\0\0\x0cJXL ", "JPEG XL"),
    (0, b"\0\0\0\x0cjP  ", "JPEG 2000"),
    (0, b"\xff\x4f\xff\x51", "JPEG 2000"),
    (8, b"WEBP", "WebP"),
    (4, b"ftypavi", "AVIF"),
    (4, b"ftyphe", "HEIC"),
    (4, b"ftypmif1", "HEIC"),
    (4, b"ftypmsf1", "HEIC"),
    (4, b"ftyp", "MP4 or QuickTime"),
)


class Segment(NamedTuple):
    marker: int
    start: int  # offset of the marker's 0xFF
    payload: bytes  # what follows the length field

    @property
    def end(self) -> int:
        return self.start + 4 + len(self.payload)


def pack_segment(marker: int, payload: bytes) -> bytes:
    return bytes([0xFF, marker]) + (len(payload) + 2).to_bytes(2) + payload


def refuse_other_formats(data: bytes) -> None:
    """Raise if `data` is empty or carries the signature of something that is no JPEG."""
    if not data:
        raise MalformedError("the file is empty")
    if data.startswith(START_OF_IMAGE):
        return
    for offset, signature, name in _OTHER_FORMATS:
        if data.startswith(signature, offset):
            raise UnsupportedError(f"not a JPEG: the file is in {name} format")
    if data.startswith(b"BM") and data[6:10] == bytes(4):
        raise UnsupportedError("not a JPEG: the file is in BMP format")


def read_segments(data: bytes, position: int = 2) -> Iterator[Segment]:
    """Yield the segments from `position` up to and including the next scan header."""
    for _ in range(MAX_SEGMENTS):
        if fill := _FILL_BYTES.match(data, position):
            position = fill.end()
        if position + 4 > len(data):
            raise MalformedError("the file ends inside its header")
        if data[position] != 0xFF:
            raise MalformedError(f"damaged header: no marker at byte {position}")
        marker = data[position + 1]
        if marker == EOI:
            raise MalformedError("the image ends before any picture data")
        if marker < SOF_BASELINE or RST0 <= marker <= SOI:
            raise MalformedError(f"damaged header: stray marker at byte {position}")
        end = position + 2 + int.from_bytes(data[position + 2 : position + 4])
        if end < position + 4:
            raise MalformedError(f"damaged header: impossible segment length at byte {position}")
        if end > len(data):
            raise MalformedError("the file ends inside its header")
        yield Segment(marker, position, data[position + 4 : end])
        if marker == SOS:
            return
        position = end
    raise LimitError(f"the header has more than {MAX_SEGMENTS:,} segments")
