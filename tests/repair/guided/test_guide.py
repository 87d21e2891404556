import numpy as np
import pytest
from decoder_cases import encode
from guided_cases import SIZE, garbled, in_place, intact, thumbnail
from salvage_cases import scene

from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.guided.guide import fit_guide
from jpegmend.repair.guided.single_scan import SingleScan
from jpegmend.repair.miniature import ESTIMATED, ORIGINAL, Miniature, find_bands


def test_noise_in_a_preview_is_not_taken_for_contrast():
    pale = scene("coffee", SIZE).convert("L").point(lambda level: 64 + level // 2)
    truth = decode_robust(encode(pale))
    means = truth.coefficients[:, :, 0] * truth.header.quantisation[0, 0] / 8
    pixels = np.asarray(pale.reduce(4).convert("RGB"))
    pixels = pixels + np.random.default_rng(0).normal(0, 16, (120, 160, 1))
    preview = Miniature(pixels.clip(0, 255).round().astype(np.uint8))
    known, groups = np.ones(len(means), bool), np.zeros(len(means), np.int64)
    guide = fit_guide(truth.header, preview, means, known, groups)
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
    repair = SingleScan(damaged, parse_header(damaged)).rebuild([Miniature(pixels, bands)])
    assert in_place(repair, intact()).mean() > 0.98
