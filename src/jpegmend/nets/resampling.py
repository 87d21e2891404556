"""Padding and resizing, for pictures of any size."""

import torch
import torch.nn.functional as F
from torch import Tensor

Size = tuple[int, int]  # height, width


def repeat_edges(x: Tensor, amounts: tuple[int, int, int, int] = (1, 1, 1, 1)) -> Tensor:
    """Pad on the left, right, top and bottom."""
    if not torch.compiler.is_compiling():
        return F.pad(x, amounts, mode="replicate")
    # Inductor expects the wrong strides from that padding's backward pass in channels-last memory.
    left, right, top, bottom = amounts
    x = torch.cat([*left * [x[..., :1]], x, *right * [x[..., -1:]]], dim=3)
    return torch.cat([*top * [x[:, :, :1]], x, *bottom * [x[:, :, -1:]]], dim=2)


def pad_to_multiple(x: Tensor, multiple: int, smallest: int = 0) -> Tensor:
    """Repeat the last row and column until both sides are multiples, and at least `smallest`."""
    bottom, right = (max(-side % multiple, smallest - side) for side in x.shape[-2:])
    return repeat_edges(x, (0, right, 0, bottom)) if bottom or right else x


def resized(picture: Tensor, size: Size | torch.Size) -> Tensor:
    """Pillow's bicubic filter, which also enlarges."""
    return F.interpolate(picture, tuple(size), mode="bicubic", antialias=True)


def per_pixel(cells: Tensor, mcu: Size, size: Size | torch.Size) -> Tensor:
    """A value for each MCU, repeated over its pixels."""
    return F.interpolate(cells, scale_factor=mcu)[..., : size[0], : size[1]]


def halve(x: Tensor, *, antialias: bool = True) -> Tensor:
    """Bicubic, to ceil(H / 2) × ceil(W / 2)."""
    if antialias:  # kornia would blur with a Gaussian first, which is slower and gives other values
        return F.interpolate(
            pad_to_multiple(x, 2), scale_factor=0.5, mode="bicubic", antialias=True
        )
    from kornia.geometry import rescale  # slow to import, and the refiner never gets here

    return rescale(pad_to_multiple(x, 2), 0.5, "bicubic", align_corners=False)


def halve_by_mean(x: Tensor) -> Tensor:
    """The mean of 3 × 3 pixels, or of those inside the picture, at every second pixel.

    That is `avg_pool2d` with padding, whose gradient on channels-last tensors was silently wrong
    on CUDA (pytorch/pytorch#188344).
    """

    def sums(x: Tensor) -> Tensor:
        x = F.pad(x, (1, 1, 1, 1))
        x = x[:, :, :-2:2] + x[:, :, 1:-1:2] + x[:, :, 2::2]
        return x[..., :-2:2] + x[..., 1:-1:2] + x[..., 2::2]

    return sums(x) / sums(x.new_ones(1, 1, *x.shape[-2:]))


def pyramid(x: Tensor, levels: int, *, antialias: bool = True) -> list[Tensor]:
    """`x` at `levels` sizes, smallest first."""
    pictures = [x]
    while len(pictures) < levels:
        pictures.insert(0, halve(pictures[0], antialias=antialias))
    return pictures


def cubic(distance: Tensor) -> Tensor:
    """Keys' cubic with a = -0.5, which Pillow calls bicubic."""
    d = distance.abs()
    near = (1.5 * d - 2.5) * d * d + 1
    far = ((-0.5 * d + 2.5) * d - 4) * d + 2
    return near * (d < 1) + far * ((d >= 1) & (d < 2))
