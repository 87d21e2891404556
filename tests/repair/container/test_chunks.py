import io

import numpy as np
import pytest
from decoder_cases import encode
from PIL import Image
from salvage_cases import camera_file, noise, overwritten, repair, scene, with_mpf_preview

import jpegmend
from jpegmend.jpeg.corrupt import corrupt

FILES = {
    "plain": camera_file,
    "restart markers": lambda: camera_file(restart_marker_blocks=8),
    "fitted tables": lambda: encode(scene("coffee"), quality=92, optimize=True),
}


def assert_comes_back(damaged, original):
    repaired = repair(damaged)
    assert (repaired.jpeg == original, repaired.report["status"]) == (True, "corrected")
    return repaired.report


@pytest.mark.parametrize("kind", ["chunk-twice", "chunks-swapped", "file-inside"])
@pytest.mark.parametrize("name", FILES)
def test_when_every_byte_is_there_the_original_comes_back(kind, name):
    data = FILES[name]()
    assert_comes_back(corrupt(data, kind, seed=1).data, data)


def test_a_chunk_may_stand_twice_at_any_offset_and_in_a_progressive_file():
    for data in (camera_file(), camera_file(progressive=True)):
        report = assert_comes_back(data[:9001] + data[7777:], data)
        assert report["message"].startswith("1,224 bytes stand twice")


def test_chunks_may_lie_far_apart_or_hold_the_header():
    data = camera_file()
    a, b, c, d, e = (data[at : at + 4096] for at in range(0, 20480, 4096))
    assert_comes_back(a + b + e + d + c + data[20480:], data)
    assert_comes_back(b + a + data[8192:], data)
    assert_comes_back(a + b + c + d + b + data[16384:], data)


@pytest.mark.parametrize("foreign", [noise(6144), b"Dear diary, " * 512], ids=["random", "text"])
def test_sectors_of_any_other_file_are_taken_out(foreign):
    data = camera_file()
    report = assert_comes_back(data[:12288] + foreign + data[12288:], data)
    assert report["damaged_bytes"] == [[12288, 12288 + 6144]]


def test_what_overwrote_a_chunk_is_not_called_corrected():
    data = camera_file()
    for filler in (noise(4096), data[8192:12288]):
        assert repair(overwritten(data, 12288, filler)).report["status"] != "corrected"


@pytest.mark.parametrize("padding", [0, 300])
def test_a_file_with_two_photos_gives_both(padding):
    first, second = camera_file(), camera_file(scene("coffee", (192, 128)))
    restored = jpegmend.restore(first + bytes(padding) + second + bytes(padding))
    assert restored.jpeg.startswith(first)
    assert [other.jpeg for other in restored.others] == [second]


def test_a_second_photo_is_no_part_of_a_first_that_is_cut_off():
    first, second = camera_file(), camera_file(scene("coffee"))
    restored = jpegmend.restore(first[:20480] + second, method="guided")
    assert np.array_equal(restored.pixels, jpegmend.restore(first[:20480], method="guided").pixels)
    assert [other.jpeg for other in restored.others] == [second]


def test_an_inserted_photo_is_given_too():
    host, guest = camera_file(), camera_file(scene("coffee"))
    restored = jpegmend.restore(host[:8192] + guest + bytes(-len(guest) % 512) + host[8192:])
    assert [restored.jpeg, *(other.jpeg for other in restored.others)] == [host, guest]


def test_previews_are_no_further_photos():
    for data in (camera_file(), with_mpf_preview(), camera_file() + encode(scene(size=(96, 64)))):
        assert jpegmend.restore(data).others == []


@pytest.mark.parametrize("trailer", [b"\0\0\0\x18ftypmp42" + noise(9000), b"taken at the lake"])
def test_a_trailer_survives_the_loss_of_the_end_marker(trailer):
    data = camera_file()
    assert_comes_back(data[:-2] + trailer, data + trailer)


def test_samsungs_trailer_survives_the_loss_of_the_pictures_end():
    field = b"\0\0\x30\x0a\x10\0\0\0MotionPhoto_Data" + noise(5000)
    size = len(field).to_bytes(4, "little")
    trailer = field + b"SEFHj\0\0\0\1\0\0\0\0\0\x30\x0a" + size * 2 + b"\x18\0\0\0SEFT"
    assert repair(camera_file()[:-900] + trailer).jpeg.endswith(b"\xff\xd9" + trailer)


@pytest.mark.parametrize("beyond", [0, 100])
def test_a_thumbnail_whose_segment_is_gone_is_only_a_preview(beyond):
    data = camera_file()
    repaired = repair(data[40 : data.index(b"\xff\xd9") + 2 + beyond])
    assert repaired.report["status"] == "partial"
    assert Image.open(io.BytesIO(repaired.jpeg)).width == 96
