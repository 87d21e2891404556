"""A photo, its copies as people have them, and other shots."""

import struct
from functools import cache

import numpy as np
from decoder_cases import by_pillow, encode
from PIL import ExifTags, Image
from salvage_cases import noise, overwritten, scan_start, scene

import jpegmend

SIZE = (480, 360)
TIME = "2021:06:05 04:03:02"


def picture(name="coffee"):
    return scene(name, SIZE)


def tags(time=TIME, orientation=1):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] = time
    return exif.tobytes()


@cache
def original(name="coffee", **options):
    return encode(picture(name), **{"quality": 90, "exif": tags()} | options)


def copy_of(image=None, scale=0.7, file_format="JPEG", **options):
    image = image or picture()
    size = round(image.width * scale), round(image.height * scale)
    return encode(
        image.resize(size, Image.Resampling.LANCZOS), file_format, **{"quality": 85} | options
    )


def other_shot():
    """The camera has turned by half a degree, and moved a little."""
    turned = picture().rotate(0.6, Image.Resampling.BICUBIC)
    return turned.crop((8, 4, 472, 352))


def in_raw_file(preview):
    """A TIFF directory with a capture time, the sensor's data, and a preview."""
    directory = struct.pack("<HHHIII", 1, 0x9003, 2, 20, 26, 0)
    return (
        b"II*\0\x08\0\0\0" + directory + TIME.encode() + b"\0" + noise(3000) + preview + noise(99)
    )


def cut(data):
    return data[: len(data) * 6 // 10]


def holed(data):
    return overwritten(data, len(data) // 3, bytes(len(data) // 4))


def ransomed(data, seed=0):
    return overwritten(data, 0, noise(scan_start(data) + len(data) // 5, seed))


def guided(damaged, copy, **options):
    return jpegmend.restore(damaged, companions=[("copy", copy)], **options)


def score(restored, truth=None, part=...):
    """The PSNR over RGB, against libjpeg's decoding."""
    errors = by_pillow(restored.jpeg).astype(float) - by_pillow(truth or original())
    return 10 * np.log10(255**2 / max(np.mean(errors[part] ** 2), 1e-6))


def faults(restored):
    return {fault["code"]: fault["message"] for fault in restored.report["faults"]}
