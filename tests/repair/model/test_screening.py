import numpy as np
from decoder_cases import encode
from guided_cases import SIZE, intact
from PIL import ImageDraw
from salvage_cases import scene

from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.jpeg.writer import write_jpeg
from jpegmend.repair.model.samples import overshoot, overshoots, sample_limits
from jpegmend.repair.model.screening import screen


def _is_suspect(data):
    screening = screen(data, parse_header(data))
    assert screening.sound
    return screening.suspect


def test_a_photograph_is_cleared_also_with_a_bar():
    barred = scene("coffee", SIZE).copy()
    ImageDraw.Draw(barred).rectangle((0, 400, *SIZE), (40, 60, 200))
    assert not _is_suspect(intact()) and not _is_suspect(encode(barred, quality=85))


def test_a_stair_in_level_is_nominated():
    decoded = decode_robust(intact())
    decoded.coefficients[10 * 40 + 17 :, 4:, 0] += 6
    assert _is_suspect(write_jpeg(decoded.header, decoded.coefficients))


def test_one_block_that_no_samples_give_is_nominated():
    decoded = decode_robust(intact())
    decoded.coefficients[500, 0, 20] = 200
    assert _is_suspect(write_jpeg(decoded.header, decoded.coefficients))


def test_the_kernel_measures_an_overshoot_as_the_transform_does():
    header = parse_header(intact())
    for block in np.random.default_rng(0).integers(-30, 30, (5, 64), np.int16):
        by_kernel = overshoot(sample_limits(header), 0, int(block[0]), block)
        assert abs(by_kernel + 3.5 - overshoots(block, np.array(0), header)[0]) < 0.01
