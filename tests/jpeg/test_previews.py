import struct

import numpy as np
import pytest
from decoder_cases import encode
from salvage_cases import (
    camera_file,
    noise,
    overwritten,
    scan_start,
    scene,
    small,
    with_mpf_preview,
)

from jpegmend.jpeg import exif, markers
from jpegmend.jpeg.layout import find_layout
from jpegmend.jpeg.previews import find_previews

PIXELS = np.asarray(scene(size=(12, 8)))
PALETTE = np.random.default_rng(0).integers(256, size=(256, 3), dtype=np.uint8)


def with_segment(marker, payload):
    return markers.START_OF_IMAGE + markers.pack_segment(marker, payload) + encode(scene())[20:]


def uncompressed_exif():
    entries = [(0x100, 12), (0x101, 8), (0x103, 1), (0x106, 2), (0x111, 92), (0x117, PIXELS.size)]
    fields = b"".join(struct.pack(">HHII", tag, 4, 1, value) for tag, value in entries)
    directories = struct.pack(">IHIH", 8, 0, 14, len(entries)) + fields + bytes(4)
    return exif.SIGNATURE + b"MM\0*" + directories + PIXELS.tobytes()


@pytest.mark.parametrize(
    ("marker", "payload", "pixels"),
    [
        (markers.APP0, b"JFIF\0\1\2\0\0\1\0\1\x0c\x08" + PIXELS.tobytes(), PIXELS),
        (markers.APP0, b"JFXX\0\x13\x0c\x08" + PIXELS.tobytes(), PIXELS),
        (
            markers.APP0,
            b"JFXX\0\x11\x0c\x08" + PALETTE.tobytes() + PIXELS[..., 0].tobytes(),
            PALETTE[PIXELS[..., 0]],
        ),
        (markers.APP1, uncompressed_exif(), PIXELS),
    ],
    ids=["JFIF", "JFXX", "JFXX with a palette", "Exif"],
)
def test_uncompressed_thumbnails(marker, payload, pixels):
    (preview,) = find_previews(with_segment(marker, payload))
    assert np.array_equal(preview.pixels, pixels)
    assert find_previews(with_segment(marker, payload[:-1])) == []


def test_compressed_previews_come_largest_first():
    jfxx = markers.pack_segment(markers.APP0, b"JFXX\0\x10" + small(scene(), 48))
    data = camera_file()
    previews = find_previews(data[:2] + jfxx + data[2:])
    assert [(p.source, p.jpeg) for p in previews] == [
        ("Exif thumbnail", small(scene())),
        ("JFXX thumbnail", small(scene(), 48)),
    ]


def test_only_further_images_that_are_called_thumbnails_are_previews():
    data = with_mpf_preview()
    assert [(p.source, p.width) for p in find_previews(data)] == [("MPF preview", 192)]
    assert find_previews(with_mpf_preview(kind=0x020002)) == []  # the other eye's picture


@pytest.mark.parametrize("start", [0, 2, 4, 40])
def test_the_thumbnail_is_never_taken_for_the_picture(start):
    data = camera_file()
    layout = find_layout(overwritten(data, start, noise(16)))
    assert (layout.main.size, layout.main.data_start) == (scene().size, scan_start(data))
    assert [picture.size for picture in layout.embedded] == [(96, 64)]
