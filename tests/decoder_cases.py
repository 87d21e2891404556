"""Small JPEG files for the decoder's tests, and libjpeg-turbo's view of them."""

import io
import shutil
import subprocess
from functools import cache

import numpy as np
import pytest
from PIL import Image
from skimage import data as photographs

from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.pixels import to_rgb
from jpegmend.jpeg.robust import decode_robust

END_OF_IMAGE = b"\xff\xd9"


@cache
def _astronaut():
    return Image.fromarray(photographs.astronaut())


def photo(width=96, height=64):
    return _astronaut().crop((110, 330, 110 + width, 330 + height))


def encode(picture=None, file_format="JPEG", **options):
    stream = io.BytesIO()
    (picture or photo()).save(stream, file_format, **options)
    return stream.getvalue()


def libjpeg(program, data, *options):
    """The output of one of libjpeg-turbo's programs, which must not warn."""
    if not shutil.which(program):
        pytest.skip(f"needs libjpeg-turbo's {program}")
    finished = subprocess.run([program, *options], input=data, capture_output=True)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def cjpeg(picture, *options):
    return libjpeg("cjpeg", encode(picture, "PPM"), *options)


def by_pillow(data):
    return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))


def by_djpeg(data):
    return by_pillow(libjpeg("djpeg", data, "-pnm"))


def by_us(data):
    decoded = decode_robust(data)
    return to_rgb(decoded.header, decoded.coefficients)


def psnr(ours, theirs):
    assert ours.shape == theirs.shape
    error = np.square(ours.astype(np.int16) - theirs, dtype=np.int32).mean()
    return 10 * np.log10(255**2 / max(error, 1e-9))


def scan_bits(data):
    """The scan of a file without restart markers, as a string of 0 and 1 without stuffing."""
    scan = data[parse_header(data).scan_start : -2].replace(b"\xff\0", b"\xff")
    return "".join(f"{byte:08b}" for byte in scan)


def with_scan_bits(data, bits):
    bits += "1" * (-len(bits) % 8)
    scan = int(bits, 2).to_bytes(len(bits) // 8).replace(b"\xff", b"\xff\0")
    return data[: parse_header(data).scan_start] + scan + END_OF_IMAGE
