import numpy as np
import pytest
from decoder_cases import by_djpeg, by_pillow, cjpeg, encode, libjpeg, psnr
from salvage_cases import (
    check,
    noise,
    one_scan_per_component,
    overwritten,
    repair,
    scene,
    segment,
    share_kept,
)

from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import LimitError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.jpeg.scans import find_scans
from jpegmend.repair.progressive.multi_scan import read_layers
from jpegmend.report import estimated_share


def scans_of(data):
    return find_scans(data, parse_header(data).frame, 2, len(data))


def middle_of(data, index):
    scan = scans_of(data).usable[index]
    return (scan.start + scan.end) // 2


def coefficients(jpeg):
    return decode_robust(jpeg).coefficients


@pytest.mark.parametrize(
    "options",
    [
        (),
        ("-sample", "2x1"),
        ("-sample", "1x2", "-restart", "3B"),
        ("-grayscale", "-quality", "99"),
    ],
)
def test_progressive_coefficients_are_libjpegs(options):
    data = cjpeg(scene(size=(160, 96)), "-progressive", *options)
    layers = read_layers(data, parse_header(data), scans_of(data))
    assert layers.damaged_bytes == []
    assert np.array_equal(layers.coefficients, coefficients(libjpeg("jpegtran", data)))


def test_a_progressive_file_without_its_end_marker_loses_nothing():
    data = encode(scene(size=(101, 75)), progressive=True)
    repaired = repair(data[:-2])
    assert repaired.report["status"] == "corrected"
    assert np.array_equal(by_djpeg(repaired.jpeg), by_pillow(data))


@pytest.mark.parametrize("index", [1, 4, 5, 9])
def test_a_cut_file_keeps_all_that_libjpeg_reads_of_it(index):
    data = encode(scene(), progressive=True)
    cut = data[: middle_of(data, index)]
    before = data[: scans_of(data).usable[index - 1].end] + markers.END_OF_IMAGE
    ours = coefficients(repair(cut).jpeg)
    through = data[: scans_of(data).usable[index].end] + markers.END_OF_IMAGE
    lower, upper = (coefficients(libjpeg("jpegtran", jpeg)) for jpeg in (before, through))
    assert np.array_equal(ours[:96], upper[:96])
    assert np.array_equal(ours[-48:], lower[-48:])
    assert check(cut)["message"] == "the file is cut off"


@pytest.mark.parametrize("index", [1, 2, 4, 5, 9])
@pytest.mark.parametrize("filler", [noise(60), b"\xff" * 60], ids=["foreign", "dead"])
def test_damage_costs_one_scans_rest_and_adds_no_garbage(index, filler):
    data = encode(scene(), progressive=True, quality=90)
    repaired = repair(overwritten(data, middle_of(data, index), filler))
    is_large = estimated_share(repaired.report) > 0.15
    assert repaired.report["status"] == ("partial" if is_large else "repaired")
    ours, truth = coefficients(repaired.jpeg), coefficients(libjpeg("jpegtran", data))
    assert np.array_equal(ours[:72], truth[:72])
    assert np.array_equal(ours[..., 0], truth[..., 0])
    assert ((np.sign(ours) * np.sign(truth) < 0) | (abs(ours) > abs(truth))).any(
        axis=2
    ).mean() < 0.03


def test_lost_levels_are_rebuilt_from_the_detail():
    data = encode(scene(), progressive=True, quality=90)
    damaged = overwritten(data, middle_of(data, 0), noise(40))
    ours, truth = by_djpeg(repair(damaged).jpeg), by_pillow(data)
    assert np.array_equal(ours[:80], truth[:80])
    assert psnr(ours, truth) > 24


def test_restart_markers_confine_damage():
    data = encode(scene(), progressive=True, restart_marker_rows=1)
    at = middle_of(data, 1)
    assert share_kept(repair(data[:at] + data[at + 300 :]), data) > 0.8


def test_a_marker_in_a_scan_that_cannot_break_a_rule_is_damage():
    data = encode(scene(), progressive=True)
    assert check(overwritten(data, middle_of(data, 6), b"\xff\x55"))["status"] == "damaged"


def test_a_progressive_file_keeps_its_scans_under_a_damaged_header():
    data = encode(scene(), progressive=True)
    step = segment(data, markers.DQT).start + 9
    for damaged in (
        noise(500) + data,
        overwritten(data, 3, b"\x77"),
        overwritten(data, step, b"\xc8"),
    ):
        assert np.array_equal(by_djpeg(repair(damaged).jpeg), by_pillow(data))


def test_sequential_scans_are_repaired_one_by_one():
    data = one_scan_per_component(scene())
    assert share_kept(repair(overwritten(data, middle_of(data, 0), bytes(512))), data) > 0.9
    ours = coefficients(repair(data[: middle_of(data, 1)]).jpeg)
    assert np.array_equal(ours[:, 0], coefficients(libjpeg("jpegtran", data))[:, 0])


def test_a_flood_of_scans_is_refused():
    data = encode(scene(size=(8, 8)).convert("L").resize((2048, 2048)), progressive=True)
    flood = b"".join(
        markers.pack_segment(markers.SOS, bytes([1, 1, 0, k, k, (bit < 9) * (bit + 1) << 4 | bit]))
        for k in range(1, 64)
        for bit in reversed(range(10))
    )
    with pytest.raises(LimitError, match="scans"):
        check(data[: scans_of(data).usable[0].end] + flood)
