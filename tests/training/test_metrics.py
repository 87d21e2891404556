import math

import numpy as np
import pytest
from PIL import Image
from skimage.color import rgb2ycbcr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torchmetrics import MeanAbsoluteError
from training_cases import photograph

from jpegmend.training import metrics
from jpegmend.training.metrics import ImageScores, Score, Scoring, mean_score, release_score, score
from jpegmend.training.samples import resize


def blurred(picture):
    return resize(resize(picture, (20, 20)), picture.shape)


@pytest.mark.parametrize(
    ("name", "psnr", "ssim"), [("berlin_0", 25.77, 0.800), ("berlin_1", 27.55, 0.798)]
)
def test_the_thumbnail_scores_as_calibrated(shared_data, name, psnr, ssim):
    truth = np.asarray(Image.open(shared_data / "cityscapes" / "intact" / f"{name}.jpg"))
    ours = score(resize(resize(truth, (80, 160)), truth.shape), truth)
    assert (round(ours.psnr, 2), round(ours.ssim, 3)) == (psnr, ssim)


@pytest.mark.parametrize("strip_pixels", [2**18, 1000])
def test_scores_are_scikit_images_in_one_strip_or_many(monkeypatch, strip_pixels):
    monkeypatch.setattr(metrics, "STRIP_PIXELS", strip_pixels)
    truth = photograph(75, 61)
    pair = [rgb2ycbcr(picture)[..., 0] for picture in (truth, blurred(truth))]
    expected = (
        peak_signal_noise_ratio(*pair, data_range=255),
        structural_similarity(
            *pair, data_range=255, gaussian_weights=True, use_sample_covariance=False
        ),
    )
    assert score(blurred(truth), truth) == pytest.approx(expected, abs=1e-4)


def test_the_releases_convention_rounds_y_and_has_a_plain_window():
    truth = photograph(40, 33)
    x, y = (rgb2ycbcr(picture)[..., 0].round() for picture in (truth, blurred(truth)))
    a, b = (np.lib.stride_tricks.sliding_window_view(p, (7, 7)).reshape(-1, 49) for p in (x, y))
    means, (c1, c2) = (a.mean(axis=1), b.mean(axis=1)), (2.55**2, 7.65**2)
    covariance = ((a.T - means[0]) * (b.T - means[1])).sum(axis=0) / 48
    brightness = (2 * means[0] * means[1] + c1) / (means[0] ** 2 + means[1] ** 2 + c1)
    structure = (2 * covariance + c2) / (a.var(axis=1, ddof=1) + b.var(axis=1, ddof=1) + c2)
    expected = 10 * np.log10(255**2 / np.mean((x - y) ** 2)), np.mean(brightness * structure)
    assert release_score(blurred(truth), truth) == pytest.approx(expected, abs=1e-3)


def test_scoring_scales_both_pictures_down_and_adds_extra_metrics():
    truth = photograph(48, 64)
    small = [resize(picture, (24, 32)) for picture in (blurred(truth), truth)]
    error = np.abs(small[0] / 255 - small[1] / 255).mean()
    figures = Scoring(shrink=2, extra={"mae": MeanAbsoluteError()}).figures(blurred(truth), truth)
    assert figures == pytest.approx([*score(*small), error], abs=1e-5)


def test_equal_pictures_count_as_60_db_in_a_mean():
    perfect = score(photograph(16, 16), photograph(16, 16))
    assert perfect.psnr == math.inf
    assert mean_score([perfect, Score(20, 0.5)]) == pytest.approx((40, 0.75))


def test_pictures_that_cannot_be_compared_are_refused():
    with pytest.raises(ValueError, match="shapes"):
        score(photograph(16, 16), photograph(16, 17))
    with pytest.raises(ValueError, match="at least 11"):
        score(photograph(10, 16), photograph(10, 16))


def test_an_image_that_pads_the_ranks_counts_once():
    scores, truth = ImageScores(), photograph(32, 32)
    for number, picture in [(1, truth // 2), (0, blurred(truth)), (1, truth // 2)]:
        scores.update(number, picture, truth)
    assert scores.by_number() == {
        0: pytest.approx(score(blurred(truth), truth)),
        1: pytest.approx(score(truth // 2, truth)),
    }
