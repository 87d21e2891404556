import io

import numpy as np
import pytest
from decoder_cases import by_pillow, encode
from guided_cases import SIZE, garbled, in_place, intact, picture_of, repaired, thumbnail
from PIL import Image
from salvage_cases import noise, overwritten, scan_start, scene

from jpegmend.jpeg.pictures import decode_ycbcr
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.conceal.guide import McuLevels, fit_guide
from jpegmend.repair.miniature import ESTIMATED, ORIGINAL, Miniature, band_variances, find_bands
from jpegmend.repair.place.sequential.placement import Puzzle
from jpegmend.repair.place.sequential.search import DROPPED


def test_noise_in_a_preview_is_not_taken_for_contrast():
    pale = scene("coffee", SIZE).convert("L").point(lambda level: 64 + level // 2)
    truth = decode_robust(encode(pale))
    means = truth.coefficients[:, :, 0] * truth.header.quantisation[0, 0] / 8
    pixels = np.asarray(pale.reduce(4).convert("RGB"))
    pixels = pixels + np.random.default_rng(0).normal(0, 16, (120, 160, 1))
    preview = Miniature(pixels.clip(0, 255).round().astype(np.uint8))
    known, groups = np.ones(len(means), bool), np.zeros(len(means), np.int64)
    guide = fit_guide(truth.header, preview, McuLevels(means, known, groups))
    assert np.polyfit(means[:, 0], guide.means[:, 0], 1)[0] == pytest.approx(1, abs=0.025)


def test_each_run_of_a_repaired_preview_is_a_band():
    frame = decode_robust(intact()).header.frame
    estimated, adjusted = np.zeros((2, frame.mcu_count, frame.blocks_per_mcu), bool)
    row = frame.mcu_columns
    estimated[[2 * row, 5 * row], 1], adjusted[2 * row :] = True, True
    bands = find_bands(frame, estimated, adjusted)
    assert bands.shape == (frame.height, frame.width)
    assert bands[:112:16, 0].tolist() == [ORIGINAL, ORIGINAL, ESTIMATED, 1, 1, ESTIMATED, 2]


def test_a_band_at_a_wrong_level_does_not_pull_the_picture_along():
    bands = np.zeros((120, 160), np.int8)
    bands[60:] = 1
    pixels = (thumbnail().astype(int) + 6 * bands[:, :, None]).clip(0, 255).astype(np.uint8)
    damaged = garbled(intact()).data
    repair = picture_of(damaged).rebuild(
        [Miniature(pixels, bands, None, np.array([[0.0], [16.0]]))]
    )
    assert in_place(repair, intact()).mean() > 0.98


def test_a_placement_that_fits_the_preview_worse_than_the_unguided_one_is_dropped(monkeypatch):
    def misled(puzzle, junctions, odds, spared, flips, guide, *others, solve=Puzzle.solve):
        placement = solve(puzzle, junctions, odds, spared, flips, guide, *others)
        aside = 9 * (guide is not None) * np.maximum.accumulate(placement.odds == np.inf)
        return placement._replace(shifts=placement.shifts + aside)

    monkeypatch.setattr(Puzzle, "solve", misled)
    repair = repaired(garbled(intact(), flips=40).data, thumbnail())
    assert repair.preview == 0 and in_place(repair, intact()).mean() > 0.9


def test_runs_that_the_preview_shows_as_a_whole_are_not_dropped_for_it(monkeypatch):
    def misled(puzzle, junctions, odds, spared, flips, guide, *others, solve=Puzzle.solve):
        placement = solve(puzzle, junctions, odds, spared, flips, guide, *others)
        is_late = (guide is not None) & (junctions["first"] > 3000) & (junctions["depth"] != 0)
        shifts, odds = placement.shifts.copy(), placement.odds.copy()
        shifts[is_late], odds[is_late] = DROPPED, np.inf
        return placement._replace(shifts=shifts, odds=odds)

    monkeypatch.setattr(Puzzle, "solve", misled)
    repair = repaired(garbled(intact(), flips=40).data, thumbnail())
    assert repair.preview == 0 and in_place(repair, intact()).mean() > 0.9


@pytest.mark.parametrize("seed", [0, 4, 7])
def test_edges_that_a_preview_smears_do_not_move_the_top_row(seed):
    rng, sky = np.random.default_rng(seed), (70, 150, 190)
    posts = np.array([(25, 30, 35), sky, (230, 140, 30)])[rng.integers(3, size=20)].repeat(100, 0)
    posts[1000:] = sky
    picture = Image.fromarray((posts + rng.normal(0, 3, (96, 2000, 1))).astype(np.uint8))
    data = damaged = encode(picture, quality=95, subsampling=1)
    for at in (1500, 3000, 4500):
        damaged = overwritten(damaged, scan_start(data) + at, noise(16, at + seed))
    assert in_place(repaired(damaged, by_pillow(encode(picture.reduce(16)))), data).mean() > 0.97


@pytest.mark.parametrize("box", [(0, 0, 640, 480), (5, 4, 635, 476), (80, 0, 560, 480)])
def test_a_preview_that_is_zoomed_or_has_its_sides_cut_off_is_registered(box):
    truth, picture = decode_robust(intact()), Image.fromarray(by_pillow(intact()))
    frame, steps = truth.header.frame, truth.header.quantisation[:, 0] / 8
    levels = [truth.coefficients[:, frame.slots(c), 0].mean(axis=1) for c in range(3)]
    known, groups = np.ones(frame.mcu_count, bool), np.zeros(frame.mcu_count, np.int64)
    size = round(120 * (box[2] - box[0]) / (box[3] - box[1])), 120
    preview = Miniature(np.asarray(picture.resize(size, Image.Resampling.BOX, box)))
    guide = fit_guide(truth.header, preview, McuLevels(np.stack(levels, 1) * steps, known, groups))
    corners = np.array([-box[1], -box[0], 480 - box[1], 640 - box[0]]) * 120 / (box[3] - box[1])
    assert guide.framing[1:] == pytest.approx(corners, abs=0.3)


def test_a_previews_levels_are_read_before_they_are_clipped_to_rgb():
    stream = io.BytesIO()
    Image.new("YCbCr", (16, 16), (250, 128, 200)).save(stream, "JPEG", quality=100)
    preview = Miniature(by_pillow(stream.getvalue()), ycbcr=decode_ycbcr(stream.getvalue()))
    assert preview.components("ycbcr")[:, 0, 0].tolist() == [250, 128, 200]
    assert preview._replace(ycbcr=None).components("ycbcr")[2, 0, 0] < 170


def test_a_band_has_the_mean_variance_of_its_levels():
    frame = decode_robust(intact()).header.frame
    estimated, adjusted = np.zeros((2, frame.mcu_count, frame.blocks_per_mcu), bool)
    estimated[[100, 300]], adjusted[100:] = True, True
    variances = np.zeros((frame.mcu_count, 1))
    variances[100:], variances[300:] = 2, 5
    bands = find_bands(frame, estimated, adjusted)
    assert band_variances(frame, bands, variances).tolist() == [[0], [2], [5]]
