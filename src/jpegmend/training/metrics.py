"""PSNR and SSIM, as every table of the project measures them."""

from collections.abc import Iterable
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

from jpegmend.training.samples import Picture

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


class ImageScores(Metric):
    """Scores by image number, so that an image repeated to fill the ranks counts once."""

    full_state_update = False
    rows: list[Tensor]

    def __init__(self) -> None:
        super().__init__()
        self.add_state("rows", default=[], dist_reduce_fx="cat")

    def update(self, number: int, restored: Picture, truth: Picture) -> None:
        self.rows.append(torch.tensor([[number, *score(restored, truth)]], device=self.device))

    def compute(self) -> Tensor:
        return dim_zero_cat(self.rows)

    def by_number(self) -> dict[int, Score]:
        """Every rank's scores, in order. All ranks must call this together."""
        rows = self.compute().reshape(-1, 3).tolist()
        return {int(number): Score(psnr, ssim) for number, psnr, ssim in sorted(rows)}
