"""What Exif says about the picture and its thumbnail."""

import re
import struct

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.jpeg import markers
from jpegmend.jpeg.markers import Segment
from jpegmend.jpeg.tiff import ENTRY_SIZE, SIGNATURES, Tiff, open_tiff

SIGNATURE = b"Exif\0\0"
TIFF_OFFSET = 4 + len(SIGNATURE)  # from the segment's marker

_WIDTH, _HEIGHT, _COMPRESSION, _PHOTOMETRIC = 0x100, 0x101, 0x103, 0x106
_STRIP_OFFSETS, _ORIENTATION, _STRIP_LENGTHS, _PLANAR = 0x111, 0x112, 0x117, 0x11C
_JPEG_OFFSET, _JPEG_LENGTH, _SUBSAMPLING = 0x201, 0x202, 0x212
_PICTURE_WIDTH, _PICTURE_HEIGHT = 0xA002, 0xA003
_UNCOMPRESSED, _RGB, _YCBCR = 1, 2, 6
_SHORT, _LONG = 3, 4
_LONGEST_TIFF = 65_527  # that fits a segment
_SEARCHED_BYTES = 1 << 18


def is_exif(segment: Segment) -> bool:
    return segment.marker == markers.APP1 and segment.payload.startswith(SIGNATURE[:5])


def stated_size(header: bytes) -> tuple[int, int] | None:
    """The picture's width and height. Editors often leave them stale."""
    width, height = _find_number(header, _PICTURE_WIDTH), _find_number(header, _PICTURE_HEIGHT)
    return (width, height) if 0 < width < 1 << 16 and 0 < height < 1 << 16 else None


def stated_orientation(header: bytes) -> int:
    orientation = _find_number(header, _ORIENTATION)
    return orientation if 1 <= orientation <= 8 else 1


def stated_thumbnail_length(header: bytes) -> int:
    """0 if there is none."""
    return _find_number(header, _JPEG_LENGTH)


def orientation_only(orientation: int) -> bytes:
    """The payload of an Exif segment that says nothing else."""
    directory = struct.pack(">IHHHIHHI", 8, 1, _ORIENTATION, _SHORT, 1, orientation, 0, 0)
    return SIGNATURE + SIGNATURES["big"] + directory


def with_orientation(payload: bytes, orientation: int) -> bytes | None:
    """An Exif payload with that tag set; None if it is too broken or too long for that."""
    if (tiff := open_tiff(payload[len(SIGNATURE) :])) is None:
        return None
    directory, data = tiff.first_directory(), bytearray(tiff.data)
    if (field := directory.fields.get(_ORIENTATION)) and field.size * field.length:
        data[field.start : field.start + field.size] = orientation.to_bytes(field.size, tiff.order)
        return payload[: len(SIGNATURE)] + data
    if not directory.fields:
        return None
    # Offsets must stay true, so a longer copy of the directory goes to the end.
    order, at = "<" if tiff.order == "little" else ">", tiff.number(4, 4)
    starts = range(at + 2, at + 2 + ENTRY_SIZE * tiff.number(at, 2), ENTRY_SIZE)
    entries = {tiff.number(start, 2): data[start : start + ENTRY_SIZE] for start in starts}
    entries[_ORIENTATION] = bytearray(
        struct.pack(f"{order}HHIHH", _ORIENTATION, _SHORT, 1, orientation, 0)
    )
    data += bytes(len(data) % 2)
    data[4:8] = len(data).to_bytes(4, tiff.order)
    data += len(entries).to_bytes(2, tiff.order) + b"".join(entries[tag] for tag in sorted(entries))
    data += directory.following.to_bytes(4, tiff.order)
    return payload[: len(SIGNATURE)] + data if len(data) < _LONGEST_TIFF else None


def restore_signature(payload: bytes) -> bytes | None:
    """The Exif payload that this was, if its first directory is still in its usual place."""
    body = payload[len(SIGNATURE) + 8 :]
    for order, signature in SIGNATURES.items():
        tiff = Tiff(signature + (8).to_bytes(4, order) + body, order)
        tags = list(tiff.first_directory().fields)
        if len(tags) == tiff.number(8, 2) > 0 and tags == sorted(tags) and tags[0] >= 0xFE:
            return SIGNATURE + tiff.data
    return None


def thumbnail_span(payload: bytes) -> tuple[int, int] | None:
    """Where a compressed thumbnail is said to lie, counted from the start of the payload."""
    if (tiff := open_tiff(payload[len(SIGNATURE) :])) is None:
        return None
    directory = tiff.directory(tiff.first_directory().following)
    offset, length = tiff.value(directory, _JPEG_OFFSET), tiff.value(directory, _JPEG_LENGTH)
    start = len(SIGNATURE) + offset
    return (start, start + length) if offset and length else None


def uncompressed_thumbnail(payload: bytes) -> NDArray[np.uint8] | None:
    """As (height, width, 3) RGB. Exif allows RGB and YCbCr, in strips."""
    if (tiff := open_tiff(payload[len(SIGNATURE) :])) is None:
        return None
    directory = tiff.directory(tiff.first_directory().following)
    width, height = tiff.value(directory, _WIDTH), tiff.value(directory, _HEIGHT)
    if tiff.value(directory, _COMPRESSION) != _UNCOMPRESSED or width * height == 0:
        return None
    lengths = tiff.values(directory, _STRIP_LENGTHS)
    if sum(lengths) > 2 * len(payload):
        return None
    strips = zip(tiff.values(directory, _STRIP_OFFSETS), lengths, strict=False)
    samples = np.frombuffer(b"".join(tiff.data[at : at + size] for at, size in strips), np.uint8)
    photometric = tiff.value(directory, _PHOTOMETRIC)
    if photometric == _YCBCR:
        return _from_ycbcr(samples, width, height, tiff.values(directory, _SUBSAMPLING) or [2, 2])
    if photometric != _RGB or len(samples) < 3 * width * height:
        return None
    samples = samples[: 3 * width * height]
    if tiff.value(directory, _PLANAR) == 2:
        return np.ascontiguousarray(samples.reshape(3, height, width).transpose(1, 2, 0))
    return samples.reshape(height, width, 3)


def _from_ycbcr(
    samples: NDArray[np.uint8], width: int, height: int, subsampling: list[int]
) -> NDArray[np.uint8] | None:
    """Each unit holds its luma samples, then one Cb and one Cr (TIFF 6.0, section 21)."""
    if len(subsampling) != 2 or not set(subsampling) <= {1, 2, 4}:
        return None
    across, down = subsampling
    columns, rows, unit = -(-width // across), -(-height // down), across * down + 2
    if len(samples) < columns * rows * unit:
        return None
    units = samples[: columns * rows * unit].reshape(rows, columns, unit)
    luma = units[..., :-2].reshape(rows, columns, down, across).swapaxes(1, 2)
    chroma = units[..., -2:].repeat(down, axis=0).repeat(across, axis=1)
    planes = np.dstack([luma.reshape(rows * down, -1), chroma])[:height, :width]
    return np.asarray(Image.frombytes("YCbCr", (width, height), planes.tobytes()).convert("RGB"))


def _find_number(header: bytes, tag: int) -> int:
    """The first entry for `tag`, found by its bytes: the offsets that lead to it may be broken."""
    found = []
    for order in "<>":
        for kind, code in ((_SHORT, "H"), (_LONG, "I")):
            entry = re.escape(struct.pack(f"{order}HHI", tag, kind, 1)) + b"(....)"
            if match := re.compile(entry, re.DOTALL).search(header, 0, _SEARCHED_BYTES):
                found.append((match.start(), struct.unpack_from(order + code, match[1])[0]))
    return min(found)[1] if found else 0
