import numpy as np
import pytest
from decoder_cases import by_pillow, encode
from guided_cases import SIZE, garbled, in_place, intact, picture_of, repaired, thumbnail
from PIL import Image
from salvage_cases import noise, overwritten, scan_start, scene

from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.conceal.guide import McuLevels, fit_guide
from jpegmend.repair.miniature import ESTIMATED, ORIGINAL, Miniature, find_bands
from jpegmend.repair.place.sequential.placement import Puzzle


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
    repair = picture_of(damaged).rebuild([Miniature(pixels, bands)])
    assert in_place(repair, intact()).mean() > 0.98


def test_a_placement_that_fits_the_preview_worse_than_the_unguided_one_is_dropped(monkeypatch):
    def misled(puzzle, junctions, odds, spared, flips, guide, *others, solve=Puzzle.solve):
        placement = solve(puzzle, junctions, odds, spared, flips, guide, *others)
        aside = 9 * (guide is not None) * np.maximum.accumulate(placement.odds == np.inf)
        return placement._replace(shifts=placement.shifts + aside)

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
