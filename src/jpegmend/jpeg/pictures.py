"""Whole, undamaged pictures to and from bytes, through Pillow."""

import io
import warnings
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from PIL import Image, JpegImagePlugin

from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.header import FRAME_MARKERS, Header, parse_header
from jpegmend.jpeg.pixels import to_rgb
from jpegmend.jpeg.robust import decode_robust

Picture = NDArray[np.uint8]  # RGB, (height, width, 3)

_PILLOW_ERRORS = (OSError, SyntaxError, ValueError, Image.DecompressionBombError)


def decode_intact(jpeg: bytes) -> Picture:
    """What libjpeg shows; for the valid files that it refuses, what our own decoder does."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about damaged metadata
            # The plugin itself has no limit on size; callers have applied ours.
            return _to_array(JpegImagePlugin.JpegImageFile(io.BytesIO(_with_height(jpeg))))
    except _PILLOW_ERRORS:
        decoded = decode_robust(jpeg)
        return to_rgb(decoded.header, decoded.coefficients)


def decode_ycbcr(jpeg: bytes) -> NDArray[np.uint8] | None:
    """As it is stored, before the conversion to RGB clips it. None in another colour space."""
    with suppress(*_PILLOW_ERRORS), warnings.catch_warnings(action="ignore"):
        image = JpegImagePlugin.JpegImageFile(io.BytesIO(jpeg))
        image.draft("YCbCr", None)
        return np.asarray(image) if image.mode == "YCbCr" else None
    return None


def read_picture(data: bytes, side: int = 2048) -> Picture:
    """A picture file in any format that Pillow reads, reduced if it is longer than a `side`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            image = Image.open(io.BytesIO(data))
            image.thumbnail((side, side))
            return _to_array(image)
    except Image.UnidentifiedImageError:
        raise MalformedError("it is no picture file") from None
    except _PILLOW_ERRORS as error:
        raise MalformedError(str(error)) from None


def encode_like(header: Header, pixels: Picture) -> bytes:
    """`pixels` as a JPEG with `header`'s Exif and XMP, and its colour profile if that is RGB."""
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "JPEG", quality=95, subsampling="4:4:4")
    encoded = stream.getvalue()
    has_rgb_profile = header.colour_space in ("ycbcr", "rgb")
    metadata = [
        markers.pack_segment(segment.marker, segment.payload)
        for segment in header.segments
        if segment.marker == markers.APP1
        or (has_rgb_profile and segment.payload.startswith(b"ICC_PROFILE\0"))
    ]
    after_jfif = 4 + int.from_bytes(encoded[4:6])
    return b"".join([encoded[:after_jfif], *metadata, encoded[after_jfif:]])


def _with_height(jpeg: bytes) -> bytes:
    """libjpeg needs the height in the frame header, where T.81 lets a DNL segment give it later."""
    at = 0
    with suppress(MalformedError):  # libjpeg forgives stray bytes between segments
        at = next(
            (s.start + 5 for s in markers.read_segments(jpeg) if s.marker in FRAME_MARKERS), 0
        )
    if jpeg[at : at + 2] != bytes(2):
        return jpeg
    return jpeg[:at] + parse_header(jpeg).frame.height.to_bytes(2) + jpeg[at + 2 :]


def _to_array(image: Image.Image) -> Picture:
    if image.mode.startswith("I;16"):  # Pillow's conversion would clip it
        return np.dstack([(np.asarray(image) >> 8).astype(np.uint8)] * 3)
    return np.array(image if image.mode == "RGB" else image.convert("RGB"))
