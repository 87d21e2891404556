import numpy as np
import pytest
from exact_cases import (
    CBC,
    PLAIN,
    XTS_CIPHER,
    assert_undone,
    camera_photo,
    flip,
    photo,
    recovered,
    segment,
)

from jpegmend.jpeg import markers
from jpegmend.jpeg.header import parse_header
from jpegmend.repair.model.header_bytes import partial_llr, whole_llr


@pytest.mark.parametrize(
    ("cipher", "options"),
    [(CBC, {}), (XTS_CIPHER, {"quality": 92, "optimize": True})],
    ids=["default tables", "optimised tables"],
)
def test_a_flip_in_any_cipher_block_of_the_header(cipher, options):
    data = photo(**options)
    for cipher_block in range(parse_header(data).scan_start // 16 + 1):
        assert assert_undone(data, cipher, [128 * cipher_block + 37 * cipher_block % 128]).settled


def test_flips_in_the_header_the_thumbnail_and_the_scan_at_once():
    data = camera_photo()
    thumbnail = data.index(markers.START_OF_IMAGE, 2)
    places = [3, data.index(b"saucer"), thumbnail + 1, thumbnail + 60, thumbnail + 300]
    places += [segment(data, kind).start + 6 for kind in (markers.DQT, markers.SOF_BASELINE)]
    places += [segment(data, markers.DHT, 1).start + 60, segment(data, markers.DRI).start, 9000]
    assert assert_undone(data, CBC, [8 * place + 2 for place in places]).settled


def test_a_flip_in_a_trailer_is_undone_in_text_and_unnoticed_in_random_bytes():
    text, noise = b"<key>exposure</key><real>0.0125</real>" * 8, np.random.default_rng(0).bytes(300)
    data = flip(photo() + text + noise, CBC, [8 * (len(photo() + text) + 150)])
    assert assert_undone(data, CBC, [8 * (len(photo()) + 100)]).settled


def test_the_header_of_a_progressive_file_is_mended():
    data = photo(progressive=True)
    recovery = assert_undone(data, CBC, [8 * segment(data, markers.DQT).start + 200])
    assert recovery.settled


@pytest.mark.parametrize(
    ("marker", "byte", "bit"),
    [
        pytest.param(markers.DQT, 0, 3, id="marker prefix"),
        pytest.param(markers.DQT, 1, 5, id="marker code"),
        pytest.param(markers.APP1, 2, 1, id="length"),
        pytest.param(markers.SOF_BASELINE, 6, 6, id="height"),
        pytest.param(markers.SOF_BASELINE, 7, 1, id="width"),
        pytest.param(markers.SOF_BASELINE, 11, 5, id="sampling"),
        pytest.param(markers.DHT, 7, 0, id="count of codes"),
        pytest.param(markers.DHT, 24, 1, id="symbol"),
        pytest.param(markers.DRI, 5, 1, id="restart interval"),
        pytest.param(markers.SOS, 8, 0, id="choice of table"),
    ],
)
def test_a_plain_flip_in_the_header(marker, byte, bit):
    data = camera_photo()
    assert_undone(data, PLAIN, [8 * (segment(data, marker).start + byte) + bit])


def test_a_broken_length_is_not_mended_into_the_thumbnail():
    data = bytearray(camera_photo())
    exif = segment(camera_photo(), markers.APP1).start
    into_thumbnail = data.index(markers.START_OF_IMAGE, 2) + 2 - (exif + 2)
    data[exif + 2 : exif + 4] = (into_thumbnail ^ 0x4000).to_bytes(2)
    assert recovered(bytes(data), PLAIN).flips == []


def test_twelve_bit_precision_is_not_taken_for_a_flip():
    data = flip(photo(), PLAIN, [8 * (segment(photo(), markers.SOF_BASELINE).start + 4) + 2])
    assert recovered(data, PLAIN).data == data


@pytest.mark.parametrize("llr", [whole_llr, partial_llr])
def test_random_cipher_blocks_llr_no_more_often_than_the_bound_says(llr):
    llrs = llr(0, np.random.default_rng(0).integers(0, 256, (50_000, 16), np.uint8))
    assert all((llrs > bits).mean() <= 2.0**-bits for bits in (2, 6, 10))
    assert llr(0, np.frombuffer(b"2021:03:04 10:11", np.uint8)[None])[0] > 30


@pytest.mark.parametrize("bit", [3, 4])
def test_a_cut_behind_the_thumbnail_is_no_flip_in_a_length(bit):
    """The Exif segment is padded until its length is one flip from leading into the thumbnail."""
    data = camera_photo()
    exif, start = segment(data, markers.APP1), data.index(markers.START_OF_IMAGE, 2)
    inner = start - exif.start
    length = inner | 256 << bit + 1
    cut = data[: exif.start + 2] + length.to_bytes(2) + data[exif.start + 4 : exif.end]
    assert length != inner and len(cut) < exif.start + length
    assert recovered(cut, PLAIN).flips == []
