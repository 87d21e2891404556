"""Pictures that follow a carved photo in the middle of a sector, and belong to its file."""

import io
import re
import warnings
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from PIL import Image, JpegImagePlugin

from jpegmend.carving import outline
from jpegmend.jpeg import exif
from jpegmend.volumes.disk import SECTOR

# How far from the photo's end they are looked for, so that a disk's time stays linear.
REACH = 2**24
MOST_GROWTH = 4  # times the photo's size

# A raw file or a video that a camera saved with the photo has a preview of the same scene.
_OTHER_FILE = re.compile(
    rb"II[*RU\x1a]|MM\0\*|MMOR|FUJIFILM|\0MRM|FOVb|RIFF|....(?:ftyp|moov|mdat)|8BPS|%PDF|\xff\xd8\xff",
    re.DOTALL,
)
_PREAMBLE = 32  # bytes that hold the Exif signature, even behind a JFIF segment
_LONGEST_PADDING = 2**16
_MOST_PICTURES = 16
_MOST_PIXELS = 2**27
_SKETCH = 12, 12
_SAME_SCENE = 0.8  # the least correlation of two sketches


def attached_length(photo: bytes, following: bytes) -> int:
    """How much of `following` belongs to the photo's file.

    That reaches to the last picture which shows the photo's scene, or which has another size and
    follows the one before directly. Whatever lies between is the camera's own data.
    """
    end = passed = 0
    for found in islice(outline.PICTURE_START.finditer(following), _MOST_PICTURES):
        start = found.start()
        if start < passed or (length := _length(following[start:])) is None:
            continue
        passed = start + length
        sectors = range(end + -(len(photo) + end) % SECTOR, start + 1, SECTOR)
        if any(_OTHER_FILE.match(following, at) for at in sectors):
            break
        if outline.is_in_header(following[start : passed + _LONGEST_PADDING]):  # an orphan's
            break
        picture = following[start:passed]
        is_next = not following[end:start].strip(b"\0\xff")
        is_as_large = _size(picture) == _size(photo)
        if is_as_large and exif.SIGNATURE in picture[:_PREAMBLE]:  # the next shot, in a backup
            break
        if (is_next and not is_as_large) or _likeness(photo, picture) > _SAME_SCENE:
            end = passed
    return end


def _size(jpeg: bytes) -> set[int]:
    """Whichever way up it is."""
    opening = outline.read_opening(jpeg[: 2**20])
    frame = opening.header.frame if opening and opening.header else None
    return {frame.width, frame.height} if frame else set()


def _length(data: bytes) -> int | None:
    """None unless a whole picture begins here."""
    opening = outline.read_opening(data[: 2**20])
    if opening is None or not opening.is_whole:
        return None
    ending = outline.find_ending(data, opening.scan_start)
    return ending.offset if ending.is_closed else None


def _likeness(one: bytes, other: bytes) -> float:
    try:
        return float(np.vdot(_sketch(one), _sketch(other)))
    except (OSError, SyntaxError, ValueError):
        return 0.0


def _sketch(jpeg: bytes) -> NDArray[np.float64]:
    """With a mean of 0 and a length of 1, or less for a picture that shows next to nothing."""
    with warnings.catch_warnings(action="ignore"):
        image = JpegImagePlugin.JpegImageFile(io.BytesIO(jpeg))
        if image.width * image.height > _MOST_PIXELS:
            raise ValueError("too large")
        image.draft("L", _SKETCH)
        sketch = np.asarray(image.convert("L").resize(_SKETCH, Image.Resampling.BOX), np.float64)
    sketch -= sketch.mean()
    return sketch / max(float(np.linalg.norm(sketch)), sketch.size**0.5)
