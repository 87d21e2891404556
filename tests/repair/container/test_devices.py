"""What webcams, sheet feeders, web servers and USB sticks write."""

import re
from itertools import product

import numpy as np
import pytest
from decoder_cases import by_djpeg, by_pillow, encode, psnr
from salvage_cases import (
    camera_file,
    noise,
    one_scan_per_component,
    overwritten,
    scan_start,
    scene,
    segment,
    share_kept,
    with_mpf_preview,
)

import jpegmend
from jpegmend.jpeg import exif, markers
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.header import FRAME_MARKERS, parse_header
from jpegmend.repair.header.overwritten_steps import may_be_overwritten

CODINGS = {
    "plain": lambda picture: encode(picture, quality=85),
    "restarts": lambda picture: encode(picture, subsampling=1, restart_marker_blocks=5),
    "grey": lambda picture: encode(picture.convert("L"), restart_marker_rows=1),
    "progressive": lambda picture: encode(picture, progressive=True),
    "multi-scan": one_scan_per_component,
}


def codes(result):
    return [fault["code"] for fault in result.report["faults"]]


def with_height(data, height):
    frame = next(s for s in markers.read_segments(data) if s.marker in FRAME_MARKERS)
    return overwritten(data, frame.start + 5, height.to_bytes(2))


@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize("coding", CODINGS)
def test_spare_bytes_are_taken_out_and_no_pixel_changes(coding, length):
    data = CODINGS[coding](scene())
    damaged = corrupt(data, "spare-bytes", seed=length, length=length, every=4).data
    result = jpegmend.restore(damaged)
    assert result.jpeg == data
    assert (result.report["status"], codes(result)) == ("corrected", ["spare-bytes"])
    assert jpegmend.check(damaged)["status"] == "damaged"


def test_spare_bytes_cost_nothing_in_a_file_that_is_also_cut():
    data = CODINGS["restarts"](scene())
    padded = re.sub(rb"\xff[\xd0-\xd7]", lambda found: b"\x28\xa0" + found[0], data)
    result = jpegmend.restore(padded[: len(padded) * 3 // 4])
    assert codes(result)[:2] == ["spare-bytes", "cut-off"]
    assert np.array_equal(result.pixels[:160], by_pillow(data)[:160])


def test_bytes_that_were_inserted_into_the_picture_are_not_called_spare():
    data = CODINGS["plain"](scene())
    for at in range(3000, len(data) - 1000, 2000):
        result = jpegmend.restore(data[:at] + data[at - 200 : at] + data[at:])
        assert "spare-bytes" not in codes(result)


@pytest.mark.parametrize("stated", [0, 900, 65_535])
@pytest.mark.parametrize("coding", CODINGS)
def test_a_dnl_segment_gives_the_height_to_the_line(coding, stated):
    data = CODINGS[coding](scene(size=(200, 149)))
    damaged = with_height(corrupt(data, "open-height", seed=0).data, stated)
    result = jpegmend.restore(damaged)
    assert (result.jpeg == data, codes(result)) == (True, ["height-wrong"])
    assert jpegmend.check(damaged)["status"] == "damaged"


@pytest.mark.parametrize("stated", [0, 100, 900, 65_535])
@pytest.mark.parametrize("coding", ["plain", "restarts", "grey"])
def test_without_one_the_scan_gives_the_height(coding, stated):
    data = CODINGS[coding](scene(size=(200, 152)))
    result = jpegmend.restore(with_height(data, stated))
    assert (result.jpeg == data, result.report["confidence"]) == (True, "sure")


def test_an_open_height_is_doubted_if_the_file_is_cut_too():
    data = CODINGS["plain"](scene())
    result = jpegmend.restore(with_height(data, 65_535)[:-3000])
    assert result.report["confidence"] == "doubtful"
    assert 160 < result.report["height"] <= 256
    assert np.array_equal(by_djpeg(result.jpeg)[:150], by_pillow(data)[:150])


def test_exif_follows_the_true_height():
    data = camera_file(thumbnail=False)
    guessed = with_height(data, 900).replace(b"\3\xa0\4\0\1\0\0\0\0\1", b"\3\xa0\4\0\1\0\0\0\x84\3")
    assert exif.stated_size(guessed) == (384, 900)
    assert jpegmend.restore(guessed).jpeg == data


def test_a_restart_marker_before_the_dnl_segment_leaves_one_end_marker():
    data = CODINGS["plain"](scene())
    damaged = data[:-2] + b"\xff\xd1" + markers.pack_segment(markers.DNL, b"\1\0") + data[-2:]
    assert jpegmend.restore(damaged).jpeg == data


@pytest.mark.parametrize("head", [b"", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"])
@pytest.mark.parametrize("length", [7, 1436, 1 << 20])
def test_http_chunk_sizes_are_taken_out_exactly(length, head):
    data = with_mpf_preview() + b"\r\n5\r\ntrail\r\n"
    result = jpegmend.restore(head + corrupt(data, "http-chunks", seed=0, length=length).data)
    assert (result.jpeg == data, codes(result)) == (True, ["http-chunks"])


def test_so_are_they_without_the_first_or_the_last_ones():
    data = camera_file()
    chunked = corrupt(data, "http-chunks", seed=0, length=1024).data
    assert jpegmend.restore(chunked.partition(b"\r\n")[2]).jpeg == data
    result = jpegmend.restore(chunked[:-5000])
    assert np.array_equal(result.pixels[:160], by_pillow(data)[:160])


def test_text_that_looks_like_framing_is_left_in_the_metadata_and_the_trailer():
    text = b"\r\n3\r\nabc\r\n3\r\ndef\r\n3\r\nghi\r\n0\r\n\r\n"
    command = corrupt(camera_file(), "usb-command", seed=0, position=0.5).data
    command = command[command.index(b"USBC") :][:512]
    comment = markers.pack_segment(markers.COM, text.ljust(506) + command)
    data = b"\xff\xd8" + comment + encode(scene())[2:]
    for whole in (data, data + text, data + bytes(-len(data) % 512) + command):
        assert jpegmend.restore(whole).report["status"] == "intact"


@pytest.mark.parametrize("position", [0.1, 0.5])
def test_a_stored_usb_command_costs_one_sector(position):
    data = camera_file()
    damaged = corrupt(data, "usb-command", seed=0, length=8192, position=position).data
    result = jpegmend.restore(damaged)
    assert codes(result)[0] == "usb-command"
    assert share_kept(result, data) > 0.9


def test_a_usb_command_before_a_small_file_costs_nothing():
    data = camera_file()
    padded = data + bytes(-len(data) % 512 + 512)
    damaged = corrupt(padded, "usb-command", seed=0, length=65_536, position=0, region="file")
    assert jpegmend.restore(damaged.data).jpeg.rstrip(b"\0") == data


@pytest.mark.parametrize("filler", [bytes([48]) * 50, bytes([200]) * 12, noise(30, 3)])
@pytest.mark.parametrize("progressive", [False, True])
def test_overwritten_steps_of_a_known_table_are_restored(progressive, filler):
    data = encode(scene(), quality=70, progressive=progressive)
    damaged = overwritten(data, segment(data, markers.DQT).start + 7, filler)
    assert jpegmend.check(damaged)["status"] == "damaged"
    result = jpegmend.restore(damaged)
    assert np.array_equal(result.pixels, by_pillow(data))
    assert codes(result)[-1] == "steps-restored"


def test_overwritten_steps_of_an_unknown_table_are_estimated():
    rows, columns = np.indices((8, 8))
    data = encode(scene(), qtables=[(3 + rows + columns).ravel().tolist()] * 2)
    damaged = overwritten(data, segment(data, markers.DQT).start + 8, bytes([70]) * 16)
    result = jpegmend.restore(damaged)
    assert ("steps-estimated" in codes(result), result.report["confidence"]) == (True, "doubtful")
    assert psnr(result.pixels, by_pillow(data)) > 35


def test_an_encoders_own_run_of_equal_steps_is_left():
    data = encode(scene(), qtables=[[4] * 16 + [60] * 24 + [12] * 24] * 2)
    assert jpegmend.restore(data).report["status"] == "intact"


def test_flat_sloping_and_photoshops_tables_are_not_even_suspected():
    diagonals = np.repeat(np.arange(15), [*range(1, 9), *range(7, 0, -1)])
    for first, slope in product(range(1, 40), (0, 0.05, 0.1, 0.2, 0.4)):
        steps = np.rint(first * (1 + slope * diagonals)).astype(np.int32)
        assert not may_be_overwritten(np.stack([steps, steps * 3 // 2]).clip(max=255))
    for preset in ("web_medium", "web_high", "low", "medium", "high", "maximum"):
        assert not may_be_overwritten(parse_header(encode(quality=preset)).quantisation)


def test_a_standard_table_that_a_phone_has_adapted_is_not_restored_to_the_standard():
    steps = parse_header(data := encode(scene(), quality=85)).quantisation[0].copy()
    first = data.index(bytes(steps.tolist()))
    steps[3:36], steps[[38, 39, 41, 42, 43, 53]] = 8, 9
    data = overwritten(data, first, bytes(steps.tolist()))
    result = jpegmend.restore(overwritten(data, first + 18, noise(16)))
    assert "steps-restored" not in codes(result)
    assert np.array_equal(parse_header(result.jpeg).quantisation[0, :16], steps[:16])


def test_an_empty_jfif_segment_is_only_minded_by_strict():
    data = encode(scene())
    odd = data[:2] + markers.pack_segment(markers.APP0, b"JFIF\0") + data[20:]
    assert jpegmend.check(odd)["status"] == "intact"
    assert jpegmend.check(odd, strict=True)["status"] == "damaged"
    assert np.array_equal(by_pillow(jpegmend.restore(odd, strict=True).jpeg), by_pillow(data))


def test_zeros_before_a_sound_file_are_all_that_is_wrong_with_it():
    towering = [[*[2] * 9, 90, *[2] * 54]] * 2
    for data in (encode(scene(), qtables=towering), encode(scene(), quality="web_low")):
        result = jpegmend.restore(bytes(512) + data)
        assert codes(result) == ["junk-in-front"]
        assert result.jpeg[scan_start(result.jpeg) :] == data[scan_start(data) :]


@pytest.mark.parametrize("progressive", [False, True])
def test_a_thumbnail_before_the_mere_start_of_a_larger_picture_is_partial(progressive):
    thumbnail = encode(scene(size=(96, 64)), progressive=progressive)
    start = encode(scene())[:400]
    for damaged in (bytes(300) + thumbnail + start, thumbnail[:-2] + start):
        result = jpegmend.restore(damaged)
        assert (result.report["status"], "preview-only" in codes(result)) == ("partial", True)
        assert np.array_equal(result.pixels, by_pillow(thumbnail))
