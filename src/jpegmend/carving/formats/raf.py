"""Fujifilm's RAF: a header that lists a JPEG preview, the sensor's records and its data."""

import re
import struct

from jpegmend.carving.dates import date_of_photo
from jpegmend.carving.formats.structure import Content, Structure, first_broken_jpeg

START = re.compile(rb"FUJIFILMCCD-RAW ")

_PARTS = struct.Struct(">84x6I12x4I")  # offsets and lengths; some sensors have a second pair
_FIRST_PARTS = 3
_EXIF_READ = 2**16


def describe(content: Content) -> Structure | None:
    numbers = _PARTS.unpack(content.read(0, _PARTS.size).ljust(_PARTS.size, b"\0"))
    pairs = zip(numbers[::2], numbers[1::2], strict=True)
    parts = [(start, start + length) for start, length in pairs]
    preview = parts[0]
    if not 0 < preview[0] < preview[1]:
        return None
    if preview[0] < _PARTS.size:  # the header is too short for the second pair
        parts = parts[:_FIRST_PARTS]
    fault = first_broken_jpeg(content, [preview])
    taken = date_of_photo(content.read(preview[0], _EXIF_READ))
    length = max(end for start, end in parts if start < end)
    return Structure("RAF", ".raf", length, fault, [preview], is_raw=True, taken=taken)
