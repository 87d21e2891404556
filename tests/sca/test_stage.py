import dataclasses
import io
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data as photographs
from skimage.metrics import structural_similarity

from jpegmend.jpeg.pixels import to_rgb, to_unclamped_rgb
from jpegmend.jpeg.robust import decode_robust
from jpegmend.sca.mcus import summarise
from jpegmend.sca.segments import detect_segments, starts_beside
from jpegmend.sca.stage import self_compensate

COLUMNS = 20


def encode(pixels, **options):
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "JPEG", **options)
    return stream.getvalue()


@pytest.fixture(scope="module")
def cat():
    return decode_robust(encode(photographs.chelsea()[:256, : 16 * COLUMNS]))


def with_dc_error(decoded, first_mcu, steps):
    coefficients = decoded.coefficients.copy()
    coefficients[first_mcu:, :4, 0] += steps
    return dataclasses.replace(decoded, coefficients=coefficients)


@pytest.mark.parametrize("column", [0, 1, 7, 12])
def test_a_level_step_is_found_at_its_mcu(column):
    start = 5 * COLUMNS + column
    levels = np.where(np.arange(12 * COLUMNS) < start, 0, 60).reshape(12, COLUMNS)
    planes = np.kron(levels, np.ones((3, 16, 16))).astype(np.float32)
    mcus = summarise(planes, 16, 16)
    assert start in detect_segments(mcus.edges.tops, mcus.edges.bottoms, COLUMNS)


def test_a_dc_error_that_saturates_a_decoder_is_taken_out(cat):
    damaged = with_dc_error(cat, 8 * COLUMNS + 9, 400)
    assert to_rgb(damaged.header, damaged.coefficients)[160:].max(axis=2).min() == 255
    truth = to_rgb(cat.header, cat.coefficients)[176:].ravel()
    restored = self_compensate(damaged)[176:, :, 1].ravel()
    assert np.corrcoef(restored, truth[1::3])[0, 1] > 0.9
    assert self_compensate(damaged, detect=False)[176:, :, 1].std() < restored.std() / 2


def test_normalising_centres_clips_and_stretches(cat):
    truth = to_unclamped_rgb(cat.header, cat.coefficients).transpose(1, 2, 0).astype(float)
    centred = (truth - truth.mean(axis=(0, 1))).clip(-150, 150)
    expected = 255 * (centred - centred.min(axis=(0, 1))) / np.ptp(centred, axis=(0, 1))
    difference = self_compensate(cat, detect=False, align=False) - expected
    assert np.abs(difference).max() < 0.51


@pytest.mark.parametrize("column", [1, 18])
@pytest.mark.parametrize("lost", [-4, -1, 2, 5])
def test_rows_after_lost_or_extra_mcus_move_back(cat, lost, column):
    coefficients = cat.coefficients.copy()
    start = 6 * COLUMNS + column
    coefficients[start:] = np.roll(cat.coefficients, -lost, axis=0)[start:]
    shifted = dataclasses.replace(cat, coefficients=coefficients)
    truth = to_rgb(cat.header, cat.coefficients).astype(int)

    def error(align):
        restored = self_compensate(shifted, normalise=False, align=align)
        return np.abs(restored - truth)[128:-16].mean()

    assert error(align=True) < 0.5
    assert error(align=False) > 10


def test_with_everything_off_it_is_the_decoder(cat):
    plain = self_compensate(cat, detect=False, normalise=False, align=False)
    assert np.abs(plain.astype(int) - to_rgb(cat.header, cat.coefficients)).max() <= 1


def test_a_flat_picture_becomes_mid_grey():
    flat = decode_robust(encode(np.full((40, 40, 3), 30, np.uint8)))
    assert np.abs(self_compensate(flat) - 127.5).max() <= 1


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from([None, 0, 1, 2]), st.integers(0, 99))
def test_any_size_and_sampling_with_garbage(width, height, subsampling, seed):
    rng = np.random.default_rng(seed)
    grey = subsampling is None
    noise = rng.integers(0, 256, (height, width) if grey else (height, width, 3), np.uint8)
    decoded = decode_robust(encode(noise, subsampling=subsampling or 0))
    decoded.coefficients[:, :, 0] = rng.integers(-32768, 32768, decoded.coefficients.shape[:2])
    for detect, normalise, align in itertools.product([False, True], repeat=3):
        picture = self_compensate(decoded, detect=detect, normalise=normalise, align=align)
        assert picture.shape == (height, width, 3)
        assert not grey or np.ptp(picture, axis=2).max() == 0


def test_a_step_that_ced_misses_in_the_top_row_is_found_between_neighbours():
    levels = np.where(np.arange(12 * COLUMNS) < 7, 0, 60).reshape(12, COLUMNS)
    edges = summarise(np.kron(levels, np.ones((3, 16, 16))).astype(np.float32), 16, 16).edges
    starts = detect_segments(edges.tops, edges.bottoms, COLUMNS)
    assert 7 not in starts
    assert starts_beside(starts, edges.lefts, edges.rights, COLUMNS) == {7}


def ssim(ours, truth):
    def luma(rgb):
        return 16 + np.asarray(rgb) @ np.array([65.481, 128.553, 24.966]) / 255

    return structural_similarity(
        luma(ours), luma(truth), data_range=255, gaussian_weights=True, use_sample_covariance=False
    )


def row_cast(ours, truth):
    """At 512×256, the deviation down the picture of each line's mean error; RMS over Cb and Cr."""
    ours, truth = (
        np.asarray(picture.resize((512, 256), Image.Resampling.BICUBIC).convert("YCbCr"), float)
        for picture in (ours, truth)
    )
    return np.sqrt((ours - truth)[..., 1:].mean(axis=1).var(axis=0).mean())


def test_on_the_authors_files_the_cast_is_at_most_theirs_and_no_ssim_is_lost(shared_data):
    casts, theirs = [], []
    folders = (shared_data / "cityscapes/damaged", shared_data / "release/test512/Input_S")
    for path, published in zip(*(sorted(folder.iterdir()) for folder in folders), strict=True):
        truth = Image.open(shared_data / "cityscapes" / "intact" / path.name)
        decoded = decode_robust(path.read_bytes())
        ours = self_compensate(decoded)
        assert ssim(ours, truth) >= ssim(self_compensate(decoded, revision=1), truth) > 0.54
        casts.append(row_cast(Image.fromarray(ours), truth))
        theirs.append(row_cast(Image.open(published), truth))
    assert np.mean(casts) <= min(np.mean(theirs), 2.7)
