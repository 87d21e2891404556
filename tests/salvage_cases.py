"""Small files laid out like a camera's, and ways to take them apart."""

import io
import struct
from functools import cache

import numpy as np
from decoder_cases import by_djpeg, by_pillow, encode
from PIL import Image
from skimage import data as photographs

from jpegmend.jpeg import markers, mpf
from jpegmend.repair.examination import Options, reference_header
from jpegmend.repair.photo import PhotoReading, check_photo

MAX_PIXELS = 250_000_000
DATE = b"2021:06:05 04:03:02"


@cache
def scene(name="astronaut", size=(384, 256)):
    return Image.fromarray(getattr(photographs, name)()).resize(size, Image.Resampling.LANCZOS)


def small(picture, width=96, **options):
    """A preview without JFIF, as cameras write them."""
    jpeg = encode(picture.resize((width, width * picture.height // picture.width)), **options)
    return jpeg[:2] + jpeg[20:]


def exif_segment(size, thumbnail=b"", orientation=6, date=DATE):
    def directory(entries, following=0):
        fields = b"".join(struct.pack("<HHII", *entry) for entry in entries)
        return struct.pack("<H", len(entries)) + fields + struct.pack("<I", following)

    first = [(0x112, 3, 1, orientation), (0x132, 2, 20, 110), (0x8769, 4, 1, 50)]
    tiff = b"II*\0\x08\0\0\0" + directory(first, 80 if thumbnail else 0)
    tiff += directory([(0xA002, 4, 1, size[0]), (0xA003, 4, 1, size[1])])
    tiff += directory([(0x201, 4, 1, 130), (0x202, 4, 1, len(thumbnail))])
    return markers.pack_segment(markers.APP1, b"Exif\0\0" + tiff + date + b"\0" + thumbnail)


def camera_file(picture=None, *, thumbnail=True, date=DATE, **options):
    picture = picture or scene()
    jpeg = encode(picture, **{"quality": 90} | options)
    exif = exif_segment(picture.size, small(picture) if thumbnail else b"", date=date)
    return jpeg[:2] + exif + jpeg[20:]


def with_mpf_preview(picture=None, width=192, kind=0x010001):
    picture, stream = picture or scene(), io.BytesIO()
    preview = picture.resize((width, width * picture.height // picture.width))
    picture.save(stream, "MPO", save_all=True, append_images=[preview], quality=90)
    data = stream.getvalue()
    # Pillow gives further images no type; cameras call their previews large thumbnails.
    entry = mpf.read_index(list(markers.read_segments(data))).others[0].field
    return data[:entry] + struct.pack("<I", kind) + data[entry + 4 :]


def one_scan_per_component(picture):
    """Sequential, but not interleaved: three grey pictures under one frame header."""
    planes = [encode(plane, quality=90) for plane in picture.convert("YCbCr").split()]
    frame = segment(planes[0], markers.SOF_BASELINE)
    described = frame.payload[:5] + b"\3\1\x11\0\2\x11\0\3\x11\0"
    parts = [planes[0][: frame.start], markers.pack_segment(frame.marker, described)]
    parts.append(planes[0][frame.end : segment(planes[0], markers.SOS).start])
    for identifier, plane in enumerate(planes, 1):
        parts.append(markers.pack_segment(markers.SOS, bytes([1, identifier, 0, 0, 63, 0])))
        parts.append(plane[scan_start(plane) : -2])
    return b"".join(parts) + markers.END_OF_IMAGE


def segment(data, marker, index=0):
    return [s for s in markers.read_segments(data) if s.marker == marker][index]


def scan_start(data):
    return segment(data, markers.SOS).end


def noise(length, seed=0):
    return np.random.default_rng(seed).bytes(length)


def overwritten(data, start, filler):
    return data[:start] + filler + data[start + len(filler) :]


def flipped(data, byte, bit):
    return overwritten(data, byte, bytes([data[byte] ^ 1 << bit]))


def repair(data, reference=None, **options):
    options["reference"] = reference and reference_header(reference)
    return PhotoReading(data, Options(**{"max_pixels": MAX_PIXELS} | options)).repair()


def check(data):
    return check_photo(data, max_pixels=MAX_PIXELS)


def share_kept(repaired, original):
    """Of the pixels, those within 2 levels of the original's. djpeg must read without a warning."""
    ours, theirs = by_djpeg(repaired.jpeg), by_pillow(original)
    assert ours.shape == theirs.shape
    return (np.abs(ours.astype(int) - theirs).max(axis=2) <= 2).mean()
