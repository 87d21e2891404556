"""Filters that are kornia's, but on a CPU, where slices and thin convolutions are faster.

`python -m jpegmend.experiments.benchmarks.speed.operators` times both ways on any device.
"""

from contextlib import AbstractContextManager, nullcontext

import torch
import torch.nn.functional as F
from torch import Tensor

from jpegmend.nets.resampling import repeat_edges


def in_float32(x: Tensor) -> AbstractContextManager[object]:
    """For a path that carries the picture itself, for which bfloat16 has too few bits."""
    return nullcontext() if x.is_meta else torch.autocast(x.device.type, enabled=False)


def uses_kornia(x: Tensor) -> bool:
    return x.device.type != "cpu"


def sobel_slopes(x: Tensor) -> tuple[Tensor, Tensor]:
    """Across and down, by the unnormalised kernel (1, 2, 1). Each side loses a pixel."""
    if uses_kornia(x):
        from kornia.filters import spatial_gradient

        across, down = spatial_gradient(x, normalized=False)[..., 1:-1, 1:-1].unbind(dim=2)
        return across, down
    left, centre, right = x[..., :-2], x[..., 1:-1], x[..., 2:]
    difference, blur = right - left, left + 2 * centre + right
    across = difference[..., :-2, :] + 2 * difference[..., 1:-1, :] + difference[..., 2:, :]
    return across, blur[..., 2:, :] - blur[..., :-2, :]


def slopes(picture: Tensor, reach: int = 1) -> Tensor:
    """Along the rows, between the pixels `reach` to either side."""
    wide = repeat_edges(picture, (reach, reach, 0, 0))
    return (wide[..., 2 * reach :] - wide[..., : -2 * reach]).contiguous()


def blurred(x: Tensor, down: float, across: float) -> Tensor:
    """By a Gaussian of these widths, which may be zero, with the edges repeated."""
    rows, columns = (int(2.5 * width + 1) if width else 0 for width in (down, across))
    if uses_kornia(x):
        from kornia.filters import gaussian_blur2d

        size = (2 * rows + 1, 2 * columns + 1)
        return gaussian_blur2d(x, size, (down or 1, across or 1), "replicate")
    x, channels = repeat_edges(x, (columns, columns, rows, rows)), x.shape[1]
    for reach, width, shape in ((rows, down, (-1, 1)), (columns, across, (1, -1))):
        if reach:
            taps = (-(torch.arange(-reach, reach + 1).to(x) / width).square() / 2).softmax(dim=0)
            x = F.conv2d(x, taps.view(shape).expand(channels, 1, -1, -1), groups=channels)
    return x
