"""Padding and halving, for pictures of any size."""

import torch.nn.functional as F
from torch import Tensor


def pad_to_multiple(x: Tensor, multiple: int, smallest: int = 0) -> Tensor:
    """Repeat the last row and column until both sides are multiples, and at least `smallest`."""
    bottom, right = (max(-side % multiple, smallest - side) for side in x.shape[-2:])
    return F.pad(x, (0, right, 0, bottom), mode="replicate") if bottom or right else x


def halve(x: Tensor, *, antialias: bool = True) -> Tensor:
    """Bicubic, to ceil(H / 2) × ceil(W / 2)."""
    return F.interpolate(
        pad_to_multiple(x, 2), scale_factor=0.5, mode="bicubic", antialias=antialias
    )


def pyramid(x: Tensor, levels: int) -> list[Tensor]:
    """`x` at `levels` sizes, smallest first."""
    pictures = [x]
    while len(pictures) < levels:
        pictures.insert(0, halve(pictures[0]))
    return pictures


def cubic(distance: Tensor) -> Tensor:
    """Keys' cubic with a = -0.5, which Pillow calls bicubic."""
    d = distance.abs()
    near = (1.5 * d - 2.5) * d * d + 1
    far = ((-0.5 * d + 2.5) * d - 4) * d + 2
    return near * (d < 1) + far * ((d >= 1) & (d < 2))
