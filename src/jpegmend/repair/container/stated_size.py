"""The picture's size where Exif and XMP repeat it."""

import re

from jpegmend.jpeg import exif, xmp
from jpegmend.jpeg.markers import Segment
from jpegmend.jpeg.tiff import open_tiff

_EXIF_DIRECTORY = 0x8769
_IN_FIRST_DIRECTORY, _IN_EXIF_DIRECTORY = (0x100, 0x101), (0xA002, 0xA003)
_IN_XMP = rb"exif:PixelXDimension|tiff:ImageWidth", rb"exif:PixelYDimension|tiff:ImageLength"


def with_stated_size(segment: Segment, size: tuple[int, int]) -> Segment:
    """With this width and height in each field that the segment has for them."""
    payload = segment.payload
    if xmp.is_xmp(segment):
        for names, side in zip(_IN_XMP, size, strict=True):
            payload = re.sub(rb"""((?:%s)(?:=["']|>))\d+""" % names, rb"\g<1>%d" % side, payload)
        return segment._replace(payload=payload) if len(payload) <= xmp.MAX_PAYLOAD else segment
    if not exif.is_exif(segment) or (tiff := open_tiff(payload[len(exif.SIGNATURE) :])) is None:
        return segment
    data, first = bytearray(tiff.data), tiff.first_directory()
    inner = tiff.directory(tiff.value(first, _EXIF_DIRECTORY))
    for directory, tags in ((first, _IN_FIRST_DIRECTORY), (inner, _IN_EXIF_DIRECTORY)):
        for tag, side in zip(tags, size, strict=True):
            if (field := directory.fields.get(tag)) and field.length == 1 and field.size > 1:
                data[field.start : field.start + field.size] = side.to_bytes(field.size, tiff.order)
    return segment._replace(payload=payload[: len(exif.SIGNATURE)] + data)
