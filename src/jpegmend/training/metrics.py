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

CPU = torch.device("cpu")
PEAK = 255.0
PSNR_CAP = 60.0
WINDOW = 11
STRIP_PIXELS = 2**18  # SSIM takes some 500 bytes a pixel, so large pictures go strip by strip


class Score(NamedTuple):
    psnr: float
    ssim: float


def score(restored: Picture, truth: Picture, device: torch.device = CPU) -> Score:
    """Compare two (H, W, 3) uint8 RGB pictures on Y = 16 + (65.481 R + 128.553 G + 24.966 B) / 255.

    The peak is 255 and no border is cropped. PSNR is infinite for equal pictures. SSIM is the mean
    over every place where its Gaussian window (11 taps, sigma 1.5) lies inside the picture.
    """
    if restored.shape != truth.shape:
        raise ValueError(f"cannot compare pictures of shapes {restored.shape} and {truth.shape}")
    if min(truth.shape[:2]) < WINDOW:
        raise ValueError(f"SSIM needs a picture of at least {WINDOW} × {WINDOW} pixels")
    ours, theirs = _luma(restored, device), _luma(truth, device)
    return Score(float(peak_signal_noise_ratio(ours, theirs, data_range=PEAK)), _ssim(ours, theirs))


def mean_score(scores: Iterable[Score]) -> Score:
    """The mean over images, each PSNR capped at 60 dB."""
    scores = list(scores)
    return Score(fmean(min(s.psnr, PSNR_CAP) for s in scores), fmean(s.ssim for s in scores))


def _as_batch(picture: Picture, device: torch.device) -> Tensor:
    return torch.tensor(np.ascontiguousarray(picture), device=device).permute(2, 0, 1)[None]


def _luma(picture: Picture, device: torch.device) -> Tensor:
    # CUDA convolves float32 with ten bits by default, too few for SSIM's variances.
    kind = torch.float64 if device.type == "cuda" else torch.float32
    return 16 + 219 / 255 * rgb_to_y(_as_batch(picture, device).to(kind))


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
        total += float(
            similarity[..., border:-border, border:-border].sum(dim=-1).cpu().double().sum()
        )
    return total / ((height - 2 * border) * (width - 2 * border))


def release_score(restored: Picture, truth: Picture, device: torch.device = CPU) -> Score:
    """`score` as the authors' release has it: Y is rounded to whole levels, and SSIM's window is a
    plain 7 × 7 square with the sample covariance. That SSIM is scikit-image's, on the CPU.
    """
    from skimage.metrics import structural_similarity

    ours, theirs = _luma(restored, device).round(), _luma(truth, device).round()
    ssim = structural_similarity(
        *(y[0, 0].cpu().double().numpy() for y in (ours, theirs)), data_range=PEAK
    )
    return Score(float(peak_signal_noise_ratio(ours, theirs, data_range=PEAK)), float(ssim))


CONVENTIONS = {"ours": score, "release": release_score}


class Scoring(NamedTuple):
    """How a result is measured. `extra` metrics get it and the truth as RGB in [0, 1]."""

    convention: str = "ours"
    shrink: int = 1  # result and truth are first scaled down by this, bicubic
    extra: Mapping[str, Metric] = {}

    def figures(self, restored: Picture, truth: Picture, device: torch.device = CPU) -> list[float]:
        """PSNR, SSIM, and each extra metric, computed on `device`."""
        if self.shrink > 1:
            size = tuple(side // self.shrink for side in truth.shape[:2])
            restored, truth = resize(restored, size), resize(truth, size)
        figures = [*CONVENTIONS[self.convention](restored, truth, device)]
        for metric in self.extra.values():
            metric.to(device).reset()
            pair = (_as_batch(picture, device).contiguous() / 255 for picture in (restored, truth))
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
        row = [number, *self.scoring.figures(restored, truth, self.device)]
        self.rows.append(torch.tensor([row], device=self.device))

    def compute(self) -> Tensor:
        return dim_zero_cat(self.rows)

    def by_number(self) -> dict[int, list[float]]:
        """Every rank's figures, in order. All ranks must call this together."""
        return {int(number): figures for number, *figures in sorted(self.compute().tolist())}
