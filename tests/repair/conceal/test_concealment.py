import numpy as np
from decoder_cases import encode
from PIL import Image, ImageDraw
from stage_cases import COLUMNS, END, canvas_without, photograph

from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.pixels import to_rgb
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.conceal.backdrop import Backdrop
from jpegmend.repair.conceal.concealment import conceal


def concealed(picture, first, end):
    decoded = decode_robust(encode(picture, quality=90))
    conceal(decoded.header, canvas := canvas_without(decoded, first, end), None)
    return to_rgb(decoded.header, canvas.coefficients)


def test_a_plain_background_goes_on_through_a_wide_hole():
    page = Image.new("RGB", (384, 256), "white")
    ImageDraw.Draw(page).text((40, 10), "Some words", "black", font_size=24)
    assert concealed(page, 4 * COLUMNS, END)[112:].min() == 255


def test_a_frame_goes_on_along_the_last_row():
    page = Image.new("RGB", (384, 256), "white")
    page.paste("black", (0, 252, 384, 256))
    pixels = concealed(page, END - 12, END)
    assert pixels[253:].max() < 10 and pixels[:250].min() > 245


def test_known_coefficients_stay():
    decoded = photograph()
    canvas = canvas_without(decoded, 100, 110)
    canvas.absent[100, 0] <<= np.uint64(5)
    canvas.coefficients[100, 0, :5] = decoded.coefficients[100, 0, :5]
    lost = conceal(decoded.header, canvas, None)
    is_changed = canvas.coefficients != decoded.coefficients
    assert lost.sum() == 60 and not is_changed[~lost].any() and not is_changed[100, 0, :5].any()


def test_a_coarse_backdrops_lowest_frequencies_are_those_of_its_enlargement():
    values = np.random.default_rng(0).uniform(-60, 60, (6, 8)).astype(np.float32)
    backdrop = Backdrop(values, (-0.47, -0.47), (1 / 16, 1 / 16))
    wanted = np.random.default_rng(1).random((12, 16)) < 0.5
    expected = (backdrop.enlarged(wanted) @ BASIS.T)[:, :6]
    assert np.allclose(backdrop.lowest_frequencies(wanted), expected, atol=0.01)


def test_a_frame_goes_on_below_lettering_that_does_not():
    page = Image.new("RGB", (384, 256), "black")
    ImageDraw.Draw(page).text((0, 240), "Some words " * 6, "white", font_size=11)
    page.paste("white", (0, 254, 384, 256))
    assert concealed(page, END - 1, END)[254:].min() > 220


def test_a_rule_just_above_a_hole_does_not_fill_it():
    page = Image.new("RGB", (384, 256), "white")
    page.paste("black", (0, 239, 384, 240))
    assert concealed(page, END - COLUMNS, END)[241:].min() > 170
