"""Giving aligned MCUs the thumbnail's contrast and levels. Ours, not the paper's."""

import torch
import torch.nn.functional as F
from torch import Tensor

from jpegmend.nets.operators import slopes
from jpegmend.nets.resampling import Size, per_pixel, resized

# Chosen on training photographs.
ROUNDS = 6
LEVEL_MCUS, LEVEL_PIXELS = 9, 12  # a level holds for that many, of the thumbnail's pixels too
GAIN_REACH, GAIN_NOISE = 3, 0.036


def levelled(moved: Tensor, found: Tensor, thumbnail: Tensor, gain: Tensor, mcu: Size) -> Tensor:
    """Undo SCA's stretch of each channel, and give each run of MCUs the thumbnail's level."""
    size, small = moved.shape[-2:], thumbnail.shape[-2:]
    down, across = (
        _cells_to_thumbnail(*sides, moved) for sides in zip(size, small, mcu, strict=True)
    )
    ours, present = resized(moved, small), down @ found @ across.T
    gather_down, gather_across = (m / (m.sum(dim=0, keepdim=True) + 1e-6) for m in (down, across))
    offsets = moved.new_zeros(1, 3, *found.shape[-2:])
    window = max(LEVEL_MCUS, round(LEVEL_PIXELS * size[1] / small[1] / mcu[1])) | 1
    for _ in range(ROUNDS):
        levels = down @ offsets @ across.T
        gain = _fitted_gain(ours, thumbnail, present, gain)
        error = thumbnail - (gain * ours + levels).clamp(-1, 1)
        offsets = _running_median(offsets + gather_down.T @ error @ gather_across, window)
    return torch.addcmul(per_pixel(offsets, mcu, size), moved, gain).clamp(-1, 1)


def _cells_to_thumbnail(length: int, small: int, cell: int, like: Tensor) -> Tensor:
    """(small, cells): what each MCU along one axis adds to each of the thumbnail's pixels."""
    cells = torch.eye(-(-length // cell)).to(like).repeat_interleave(cell, dim=1)[:, :length]
    return resized(cells[None, None], (len(cells), small))[0, 0].T


def _fitted_gain(ours: Tensor, thumbnail: Tensor, present: Tensor, gain: Tensor) -> Tensor:
    """One round of least squares on the slopes, in which those that fit badly count little."""
    ours, theirs = slopes(ours, GAIN_REACH), slopes(thumbnail, GAIN_REACH)
    weights = present.clamp(0, 1) / (1 + ((gain * ours - theirs) / GAIN_NOISE).square())
    products = [(weights * ours * other).sum((2, 3), keepdim=True) for other in (theirs, ours)]
    return (products[0] + 1e-4 * gain) / (products[1] + 1e-4)


def _running_median(cells: Tensor, window: int) -> Tensor:
    """Along the coding order. It keeps the steps between runs sharp."""
    line = F.pad(cells.flatten(2), (window // 2,) * 2, mode="replicate")
    return line.unfold(2, window, 1).median(dim=-1).values.view(cells.shape)
