"""When a photo was taken, by its Exif data."""

import re
from contextlib import suppress
from datetime import datetime

from jpegmend.jpeg import exif
from jpegmend.jpeg.tiff import SIGNATURES, Directory, Tiff

_EXIF_DIRECTORY = 0x8769
# Each date's tag and that of its zone: taken, digitised, last changed.
_DATES = (0x9003, 0x9011), (0x9004, 0x9012), (0x132, 0x9010)
_HEADER = re.compile(rb"II[*UR]|MM[\0O]")  # RAW formats change the signature's number
_DATE = re.compile(rb"(\d{4}).(\d\d).(\d\d).(\d\d).(\d\d).(\d\d)")
_ZONE = re.compile(rb"[+-]\d\d:\d\d")
_LONGEST_PREFIX = 16
_SEARCHED_BYTES = 2**16


def date_of_photo(jpeg: bytes) -> int | None:
    """In seconds since 1970. Without a stated zone, the camera's clock is taken as local time."""
    at = jpeg.find(exif.SIGNATURE, 0, _SEARCHED_BYTES)
    return None if at < 0 else date_of_tiff(jpeg[at:])


def date_of_tiff(data: bytes) -> int | None:
    """A few bytes may come before the byte order mark."""
    if not (header := _HEADER.search(data, 0, _LONGEST_PREFIX)):
        return None
    order = next(order for order, mark in SIGNATURES.items() if mark[0] == header[0][0])
    tiff = Tiff(data[header.start() :], order)
    first = tiff.first_directory()
    both = Directory(first.fields | tiff.directory(tiff.value(first, _EXIF_DIRECTORY)).fields, 0)
    for tags in _DATES:
        date, zone = (bytes(value & 0xFF for value in tiff.values(both, tag)) for tag in tags)
        if parts := _DATE.match(date):
            text = b"%b-%b-%bT%b:%b:%b" % parts.groups() + (zone[:6] if _ZONE.match(zone) else b"")
            with suppress(ValueError, OverflowError, OSError):  # a clock that was never set
                return max(0, int(datetime.fromisoformat(text.decode()).timestamp())) or None
    return None
