import re
import shutil

import numpy as np
import pytest
from decoder_cases import by_djpeg, by_pillow, cjpeg, encode, libjpeg, psnr
from guided_cases import garbled
from PIL import Image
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

from jpegmend.experiments.fit.bands import SCRIPTS, with_scans
from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import LimitError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.jpeg.scans import find_scans
from jpegmend.jpeg.writer import write_jpeg
from jpegmend.repair.place.progressive.progression import Progression
from jpegmend.repair.place.progressive.suspects import parted_at_echoes, rejoined
from jpegmend.repair.solution import PlacedScan, Plane, Run
from jpegmend.report import decode_block_map, estimated_share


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
    read = Progression(data, parse_header(data), scans_of(data)).placed()
    assert read.damaged_bytes == []
    assert np.array_equal(read.blocks, coefficients(libjpeg("jpegtran", data)).reshape(-1, 64))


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
    lowest_estimated = (upper == 0) & (np.arange(64) < 6) & (index < 5)
    assert ((ours == upper) | lowest_estimated)[:96].all()
    assert np.array_equal(ours[-48:, :, 6 * (index < 5) :], lower[-48:, :, 6 * (index < 5) :])
    assert check(cut)["message"] == "the file is cut off"


@pytest.mark.parametrize("index", [1, 2, 4, 5, 9])
@pytest.mark.parametrize(
    "filler", [noise(60), b"\xff" * 60, bytes(200)], ids=["foreign", "ones", "zeros"]
)
def test_what_follows_damage_goes_back_to_its_place(index, filler):
    data = encode(scene(), progressive=True, quality=90)
    repaired = repair(overwritten(data, middle_of(data, index), filler))
    is_large = estimated_share(repaired.report) > 0.15
    assert repaired.report["status"] == ("partial" if is_large else "repaired")
    ours, truth = coefficients(repaired.jpeg), coefficients(libjpeg("jpegtran", data))
    assert np.array_equal(ours[:72], truth[:72])
    assert np.array_equal(ours[-24:], truth[-24:])
    assert np.array_equal(ours[..., 0], truth[..., 0])
    wrong = parse_header(data).frame.covered_cells((ours != truth).any(axis=2))
    assert (wrong & ~decode_block_map(repaired.report["estimated_blocks"])).mean() < 0.005
    assert (ours != truth).any(axis=2).mean() < 0.1
    assert repaired.report["adjusted_blocks"]["count"] > 0


@pytest.mark.skipif(not shutil.which("jpegtran"), reason="needs libjpeg-turbo's jpegtran")
@pytest.mark.parametrize("script", SCRIPTS)
def test_several_garbled_cells_under_other_encoders_scans(script):
    data = damaged = with_scans(encode(scene(), quality=85), script)
    assert check(data)["status"] == "intact"
    for seed, scan in enumerate(scans_of(data).usable):
        if scan.header.components[0] == 0 and scan.end - scan.start > 600:
            at = scan.start + (scan.end - scan.start) * (seed % 3 + 1) // 4
            damaged = overwritten(damaged, at, noise(16, seed))
    repaired = repair(damaged)
    assert psnr(by_djpeg(repaired.jpeg), by_pillow(data)) > 29
    assert check(repaired.jpeg)["status"] == "intact"


def test_levels_after_a_gap_are_restored_from_the_seams():
    data = encode(scene(), progressive=True, quality=90)
    damaged = overwritten(data, middle_of(data, 0), noise(40))
    ours, truth = by_djpeg(repair(damaged).jpeg), by_pillow(data)
    assert np.array_equal(ours[:80], truth[:80])
    assert psnr(ours[-64:], truth[-64:]) > 40
    assert psnr(ours, truth) > 35


def test_a_step_in_level_that_breaks_no_rule_is_undone():
    sequential = encode(scene(), quality=90)
    shifted = coefficients(sequential)
    shifted[200:, :4, 0] -= 40
    stepped = libjpeg("jpegtran", write_jpeg(parse_header(sequential), shifted), "-progressive")
    assert psnr(by_pillow(stepped), by_pillow(sequential)) < 30
    assert psnr(by_djpeg(repair(stepped).jpeg), by_pillow(sequential)) > 40


@pytest.mark.parametrize("box", [(0, 0, 384, 64), (0, 192, 384, 256), (96, 128, 384, 256)])
@pytest.mark.parametrize("colour", ["black", (200, 220, 255)])
def test_bars_and_boxes_on_the_grid_are_no_damage(box, colour):
    picture = scene().copy()
    picture.paste(colour, box)
    assert check(encode(picture, progressive=True))["status"] == "intact"


def test_the_zeros_of_a_flat_picture_are_data():
    picture = scene().convert("L")
    picture.paste(255, (0, 96, 384, 224))
    data = encode(picture, progressive=True)
    assert bytes(48) in data[scans_of(data).usable[0].start : scans_of(data).usable[0].end]
    damaged = overwritten(data, scans_of(data).usable[0].start + 100, noise(16))
    assert psnr(by_djpeg(repair(damaged).jpeg)[128:], by_pillow(data)[128:]) > 35


def test_lost_restart_markers_cost_only_their_own_intervals():
    data = damaged = encode(scene(), progressive=True, restart_marker_blocks=8)
    scan = scans_of(data).usable[1]
    places = [found.start() for found in re.finditer(rb"\xff[\xd0-\xd7]", data[: scan.end])]
    for place in places[-150], places[-30]:
        damaged = overwritten(damaged, place - 4, bytes(range(1, 11)))
    assert share_kept(repair(damaged), data) > 0.95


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


@pytest.mark.skipif(not shutil.which("jpegtran"), reason="needs libjpeg-turbo's jpegtran")
def test_a_sequential_scan_may_hold_two_of_three_components(monkeypatch):
    monkeypatch.setitem(SCRIPTS, "chroma apart", "0; 1 2;")
    data = with_scans(encode(scene(), quality=85, subsampling=0), "chroma apart")
    assert check(data)["status"] == "intact"
    damaged = overwritten(data, len(data) - 1500, noise(16))
    assert psnr(by_pillow(repair(damaged)[0]), by_pillow(data)) > 30


def test_a_cut_refinement_of_a_drawing_is_kept_up_to_the_cut():
    squares = (np.indices((300, 400)) // 25).sum(axis=0) % 2
    data = encode(Image.fromarray(np.uint8(225 + 30 * squares)), quality=90, progressive=True)
    assert (by_pillow(repair(data[:-60])[0])[:200] == by_pillow(data)[:200]).all()


def test_garbage_that_only_the_whole_picture_shows_is_repaired():
    data = encode(scene("coffee"), progressive=True, quality=85)
    repaired = repair(garbled(data, seed=15, flips=5).data)
    assert check(repaired.jpeg)["status"] == "intact"
    assert psnr(by_pillow(repaired.jpeg), by_pillow(data)) > 37


def test_ruled_lines_are_no_step_in_level():
    page = np.full((256, 1024), 250, np.uint8)
    page[128, 216:] = page[136, :216] = 190
    assert check(encode(Image.fromarray(page), progressive=True, quality=90))["status"] == "intact"


def test_a_second_frame_header_between_scans_is_damage():
    data = cjpeg(scene(size=(160, 96)), "-progressive")
    at, frame = data.rindex(b"\xff\xc4"), segment(data, markers.SOF_PROGRESSIVE)
    stray = data[:at] + data[frame.start : frame.end] + data[at:]
    assert [start for start, _ in scans_of(stray).unreadable] == [at]


@pytest.mark.parametrize("step", [0, 9])
def test_the_first_bytes_behind_a_gap_are_levelled_apart(step):
    run = Run(60, 600, (1000, 1540), floats=True, levels=(0, 0, 0))
    header = parse_header(cjpeg(scene(size=(160, 160)), "-progressive"))
    scan = PlacedScan(0, header, (0, 1, 2), None, None, None, [run], Plane(None, None, None))
    head, rest = parted_at_echoes(scan._replace(offsets=lambda: 940 + np.arange(601)))
    assert 16 < head.bytes[1] - 1000 < 32 and (head.end, rest.floats) == (rest.first, True)
    levelled = scan._replace(runs=[head._replace(levels=(step, 0, 0)), rest])
    whole = rejoined(levelled, scan._replace(runs=[head, rest]))
    assert whole.runs == [run]
    assert np.array_equal(whole.plane.strays, range(60, head.end) if step else None)
