"""PSNR and SSIM, as every table of the project measures them."""

from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from kornia.color import rgb_to_y
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.image import (
    peak_signal_noise_ratio,
    structural_similarity_index_measure,
)
from torchmetrics.utilities import dim_zero_cat

from jpegmend.jpeg.pictures import Picture
from jpegmend.training.samples import resize

PEAK = 255.0
PSNR_CAP = 60.0
WINDOW = 11
STRIP_PIXELS = 2**18  # SSIM takes some 500 bytes a pixel, so large pictures go strip by strip


class Score(NamedTuple):
    psnr: float
    ssim: float


def score(restored: Picture, truth: Picture) -> Score:
    """Compare two (H, W, 3) uint8 RGB pictures on Y = 16 + (65.481 R + 128.553 G + 24.966 B) / 255.

    The peak is 255 and no border is cropped. PSNR is infinite for equal pictures. SSIM is the mean
    over every place where its Gaussian window (11 taps, sigma 1.5) lies inside the picture.
    """
    if restored.shape != truth.shape:
        raise ValueError(f"cannot compare pictures of shapes {restored.shape} and {truth.shape}")
    if min(truth.shape[:2]) < WINDOW:
        raise ValueError(f"SSIM needs a picture of at least {WINDOW} × {WINDOW} pixels")
    ours, theirs = _luma(restored), _luma(truth)
    return Score(float(peak_signal_noise_ratio(ours, theirs, data_range=PEAK)), _ssim(ours, theirs))


def mean_score(scores: Iterable[Score]) -> Score:
    """The mean over images, each PSNR capped at 60 dB."""
    scores = list(scores)
    return Score(fmean(min(s.psnr, PSNR_CAP) for s in scores), fmean(s.ssim for s in scores))


def _luma(picture: Picture) -> Tensor:
    rgb = torch.from_numpy(picture.astype(np.float32)).permute(2, 0, 1)
    return 16 + 219 / 255 * rgb_to_y(rgb[None])


def _ssim(ours: Tensor, theirs: Tensor) -> float:
    height, width = ours.shape[-2:]
    border = WINDOW // 2
    rows = max(STRIP_PIXELS // width, WINDOW)
    total = 0.0
    for top in range(0, height - 2 * border, rows):
        strip = slice(top, top + rows + 2 * border)
        _, similarity = structural_similarity_index_measure(
            ours[:, :, strip], theirs[:, :, strip], data_range=PEAK, return_full_image=True
        )
        total += float(similarity[..., border:-border, border:-border].double().sum())
    return total / ((height - 2 * border) * (width - 2 * border))


def release_score(restored: Picture, truth: Picture) -> Score:
    """`score` as the authors' release has it: Y is rounded to whole levels, and SSIM's window is a
    plain 7 × 7 square with the sample covariance.
    """
    from skimage.metrics import structural_similarity

    ours, theirs = _luma(restored).round(), _luma(truth).round()
    ssim = structural_similarity(
        *(y[0, 0].double().numpy() for y in (ours, theirs)), data_range=PEAK
    )
    return Score(float(peak_signal_noise_ratio(ours, theirs, data_range=PEAK)), float(ssim))


CONVENTIONS = {"ours": score, "release": release_score}


class Scoring(NamedTuple):
    """How a result is measured. `extra` metrics get it and the truth as RGB in [0, 1]."""

    convention: str = "ours"
    shrink: int = 1  # result and truth are first scaled down by this, bicubic
    extra: Mapping[str, Metric] = {}

    def figures(self, restored: Picture, truth: Picture) -> list[float]:
        """PSNR, SSIM, and each extra metric."""
        if self.shrink > 1:
            size = tuple(side // self.shrink for side in truth.shape[:2])
            restored, truth = resize(restored, size), resize(truth, size)
        figures = [*CONVENTIONS[self.convention](restored, truth)]
        for metric in self.extra.values():
            metric.reset()
            pair = (
                torch.tensor(p).permute(2, 0, 1)[None].contiguous() / 255 for p in (restored, truth)
            )
            figures.append(float(metric(*pair)))
        return figures


class ImageScores(Metric):
    """Figures by image number, so that an image repeated to fill the ranks counts once."""

    full_state_update = False
    rows: list[Tensor]

    def __init__(self, scoring: Scoring | None = None) -> None:
        super().__init__()
        self.scoring = scoring or Scoring()
        self.add_state("rows", default=[], dist_reduce_fx="cat")

    def update(self, number: int, restored: Picture, truth: Picture) -> None:
        row = [number, *self.scoring.figures(restored, truth)]
        self.rows.append(torch.tensor([row], device=self.device))

    def compute(self) -> Tensor:
        return dim_zero_cat(self.rows)

    def by_number(self) -> dict[int, list[float]]:
        """Every rank's figures, in order. All ranks must call this together."""
        return {int(number): figures for number, *figures in sorted(self.compute().tolist())}
