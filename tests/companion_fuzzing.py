"""Mutated pictures of every format as companions, beside files that may be mutated too."""

import json
from contextlib import suppress
from functools import cache

import numpy as np
from companion_cases import cut, holed, in_raw_file, ransomed, tags
from decoder_cases import encode
from salvage_cases import camera_file, scene

import jpegmend
from jpegmend.jpeg.errors import JpegError
from jpegmend.repair.companions.files import may_be_picture, read_copy, read_time

FORMATS = "JPEG", "PNG", "WEBP", "TIFF", "GIF", "BMP"


@cache
def photos():
    picture = scene(size=(208, 144))
    kinds = {}, {"progressive": True}, {"restart_marker_blocks": 3, "thumbnail": False}
    others = [encode(picture.convert(mode), quality=90) for mode in ("L", "CMYK")]
    return [*(camera_file(picture, **kind) for kind in kinds), *others]


@cache
def copies():
    picture = scene(size=(104, 72))
    files = [encode(picture, name, exif=tags(orientation=6)) for name in FORMATS]
    cr3 = b"\0\0\0\x18ftypcrx " + bytes(12) + b"CMT1" + tags()[6:] + b"CMT2" + tags()[6:] + files[0]
    boxes = (0, 0, 1, 1), (0, 30, 104, 33), (20, 10, 90, 60), (-300, -9, 400, 90)
    return [*files, in_raw_file(files[0]), cr3, *(encode(picture.crop(box)) for box in boxes)]


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([0, 1, 1, 4])):
        at = int(rng.integers(min(len(data), rng.choice([64, 300, 10**6])) + 1))
        filler = [rng.bytes(1), b"\xff" * 4, bytes(4), rng.bytes(200), b""][rng.integers(5)]
        data[at : at + (len(filler) or int(rng.choice([1, 10**6])))] = filler
    return bytes(data)


def run_case(number, damaged=None):
    """Raises if anything but a JpegError or a valid result comes out."""
    rng = np.random.default_rng([number, 4])
    copy = mutated(copies()[number % len(copies())], rng)
    may_be_picture(copy[:32]), read_time(copy)
    with suppress(JpegError):
        assert read_copy(copy, 16).pixels.shape[2] == 3
    photo = photos()[rng.integers(len(photos()))]
    damaged = damaged or [cut, holed, ransomed][rng.integers(3)](photo)
    try:
        restored = jpegmend.restore(
            damaged, method="guided", companions=[("copy", copy)], max_pixels=1 << 21
        )
    except JpegError:
        return "failed"
    report = restored.report
    json.dumps(report, allow_nan=False)
    assert restored.pixels.shape == (report["height"], report["width"], 3)
    return "used" if "companion" in report else "refused"
