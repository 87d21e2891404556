"""The picture in a file of any format, with its capture time and orientation."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from functools import cache
from importlib import import_module
from itertools import islice
from typing import NamedTuple

import numpy as np
from PIL import Image

from jpegmend.jpeg import exif
from jpegmend.jpeg.errors import JpegError, MalformedError, UnsupportedError
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.markers import START_OF_IMAGE, read_segments
from jpegmend.jpeg.pictures import Picture
from jpegmend.jpeg.tiff import Directory, Tiff

MOST_PIXELS = 1 << 24  # a larger copy is reduced

_RAW = re.compile(rb"II[*U]\0|MM\0\*|IIR[OS]|MMOR|FUJIFILMCCD-RAW|\0MRM|....ftypcrx ", re.DOTALL)
_HEIC = re.compile(rb"....ftyp(?:hei[cxms]|hev[cx]|m[is]f1)", re.DOTALL)
_EMBEDDED_JPEG = re.compile(rb"\xff\xd8\xff[\xdb\xc4\xe0-\xef]")
_TIFF = re.compile(rb"II[*UR]|MM[\0O]")  # RAW formats change the signature's number
_CR3_EXIF = re.compile(rb"CMT[12]")
_TIME = re.compile(rb"([12]\d{3}).(\d\d).(\d\d).(\d\d).(\d\d).(\d\d)")
_EXIF_DIRECTORY, _ORIENTATION, _TAKEN, _TAKEN_FRACTION = 0x8769, 0x112, 0x9003, 0x9291
_CHANGED = 0x132
_MOST_EMBEDDED = 32
_EXIF_BYTES = 1 << 20
# Pillow would start another program for the first, and decodes none of the others.
_NOT_OPENED = frozenset({"EPS", "WMF", "MPEG", "BUFR", "GRIB", "HDF5"})
NO_HEIC_DECODER = "it is HEIC, and no decoder is installed (`pip install pi-heif` adds one)"


class CaptureTime(NamedTuple):
    """Exif's DateTimeOriginal. Editors change the other dates."""

    second: str
    fraction: str = ""  # the digits after the decimal point, if they are stated

    def differs_from(self, other: "CaptureTime | None") -> bool:
        """Programs drop the fraction, cut it or round it."""
        if other is None or self.second != other.second:
            return other is not None
        digits = min(len(self.fraction), len(other.fraction))
        gap = abs(Decimal(f"0.{self.fraction}0") - Decimal(f"0.{other.fraction}0"))
        return digits > 0 and gap.scaleb(digits) >= 1


class Copy(NamedTuple):
    pixels: Picture  # as stored
    taken: CaptureTime | None = None
    orientation: int = 1  # Exif's
    jpeg: bytes | None = None  # what it was decoded from, if that is a JPEG
    changed: str = ""  # Exif's DateTime


class _Tags(NamedTuple):
    taken: CaptureTime | None = None
    orientation: int = 0  # if none is stated
    changed: str = ""


def read_copy(data: bytes, side: int | None = None) -> Copy:
    """Of a RAW file, the largest preview. With a `side`, reduced to that. Raises JpegError."""
    problem = "it is no picture file"
    with warnings.catch_warnings(action="ignore"):  # about metadata and size
        for image, content in sorted(_opened(data), key=lambda pair: -np.prod(pair[0].size)):
            try:
                return _decoded(image, content, data, side)
            except MemoryError:
                raise
            except Exception as error:  # Pillow's many plugins raise all kinds
                problem = f"it cannot be decoded: {error}"
    if _HEIC.match(data) and not _has_heic_decoder():
        raise UnsupportedError(NO_HEIC_DECODER)
    raise MalformedError("it has no preview that can be decoded" if _RAW.match(data) else problem)


def reduced(copy: Copy, side: int) -> Copy:
    """So that neither side is longer."""
    image = Image.fromarray(copy.pixels)
    size = _scaled(image.size, side / max(image.size))
    return copy._replace(pixels=np.asarray(image.resize(size, Image.Resampling.LANCZOS)))


def read_time(start: bytes) -> CaptureTime | None:
    """By the first bytes of a JPEG or of a RAW file, without decoding."""
    if _RAW.match(start):
        return _raw_tags(start).taken
    with suppress(JpegError):
        for segment in read_segments(start) if start.startswith(START_OF_IMAGE) else ():
            if exif.is_exif(segment):
                return _tags(segment.payload).taken
    return None


def may_be_picture(start: bytes) -> bool:
    """By a file's first 32 bytes, so that videos and archives need not be read."""
    if _RAW.match(start) or _HEIC.match(start):
        return True
    for name in _formats():
        with suppress(Exception):  # some tests fail on too few bytes
            if (accepts := Image.OPEN[name][1]) and accepts(start):
                return True
    return False


def capture_time(header: Header) -> CaptureTime | None:
    segment = next(filter(exif.is_exif, header.segments), None)
    return _tags(segment.payload).taken if segment else None


@cache
def _has_heic_decoder() -> bool:
    for name in ("pi_heif", "pillow_heif"):
        with suppress(ImportError):
            import_module(name).register_heif_opener()
            return True
    return False


def _formats() -> list[str]:
    _has_heic_decoder()
    Image.init()
    return [name for name in Image.ID if name not in _NOT_OPENED]


def _opened(data: bytes) -> Iterator[tuple[Image.Image, bytes]]:
    """Each picture that Pillow knows, not yet decoded, with the bytes from its start."""
    found = _EMBEDDED_JPEG.finditer(data) if _RAW.match(data) else iter(())
    for start in (0, *(one.start() for one in islice(found, _MOST_EMBEDDED))):
        content = data[start:]
        with suppress(Exception):
            is_jpeg = _EMBEDDED_JPEG.match(content)
            image = Image.open(io.BytesIO(content), formats=["JPEG"] if is_jpeg else _formats())
            if not start or image.mode == "RGB":  # the sensor's data may be a JPEG too
                yield image, content


def _decoded(image: Image.Image, content: bytes, data: bytes, side: int | None) -> Copy:
    is_jpeg, (width, height) = image.format in ("JPEG", "MPO"), image.size
    scale = side / max(image.size) if side else (MOST_PIXELS / width / height) ** 0.5
    drafted = image.draft(None, _scaled(image.size, scale))
    image.load()
    size = _scaled((width, height) if is_jpeg else image.size, scale)  # Pillow sets a TIFF upright
    tags = _tags(image.info.get("exif") or b"")
    if _RAW.match(data):
        outer = _raw_tags(data)
        orientation = tags.orientation or outer.orientation * is_jpeg
        tags = _Tags(tags.taken or outer.taken, orientation, tags.changed or outer.changed)
    if image.mode.startswith("I;16"):  # Pillow's conversion would clip it
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    box = drafted[1] if drafted else None
    pixels = np.asarray(image.convert("RGB").resize(size, Image.Resampling.LANCZOS, box))
    jpeg = content if is_jpeg else None
    return Copy(pixels, tags.taken, tags.orientation or 1, jpeg, tags.changed)


def _scaled(size: tuple[int, int], scale: float) -> tuple[int, int]:
    return max(round(size[0] * min(scale, 1)), 1), max(round(size[1] * min(scale, 1)), 1)


def _raw_tags(data: bytes) -> _Tags:
    """CR3 keeps the first directory and Exif's in a box each."""
    boxes = _CR3_EXIF.finditer(data, 0, _EXIF_BYTES) if data[4:8] == b"ftyp" else ()
    found = [_tags(data[start:]) for start in (0, *(box.end() for box in islice(boxes, 2)))]
    return _Tags._make(next(filter(None, values), values[0]) for values in zip(*found, strict=True))


def _tags(data: bytes) -> _Tags:
    """Exif's signature may come before the TIFF header."""
    if not (mark := _TIFF.search(data, 0, len(exif.SIGNATURE) + 3)):
        return _Tags()
    tiff = Tiff(data[mark.start() :], "little" if mark[0][:2] == b"II" else "big")
    first = tiff.first_directory()
    both = Directory(first.fields | tiff.directory(tiff.value(first, _EXIF_DIRECTORY)).fields, 0)
    second, fraction, changed = (
        bytes(value & 0xFF for value in tiff.values(both, tag)[:32])
        for tag in (_TAKEN, _TAKEN_FRACTION, _CHANGED)
    )
    orientation, digits = tiff.value(first, _ORIENTATION), fraction.strip(b"\0 ")
    taken = CaptureTime(_as_date(second), digits.decode() if digits.isdigit() else "")
    orientation *= 1 <= orientation <= 8
    return _Tags(taken if taken.second else None, orientation, _as_date(changed))


def _as_date(text: bytes) -> str:
    parts = _TIME.match(text)
    return (b"%b:%b:%b %b:%b:%b" % parts.groups()).decode() if parts else ""
