"""Between (N, H, W, C) bytes and the networks' (N, C, H, W) floats."""

import torch
from torch import Tensor

from jpegmend.nets.network import Inputs


def to_floats(pictures: Tensor) -> Tensor:
    """To [-1, 1]. Only the axes are renamed, so the result is in channels-last memory."""
    return pictures.permute(0, 3, 1, 2).float().div_(127.5).sub_(1)


def to_levels(pictures: Tensor) -> Tensor:
    """Back to (N, H, W, 3) in [0, 255], not yet rounded."""
    return (pictures + 1).mul_(127.5).clamp_(0, 255).permute(0, 2, 3, 1)


def to_inputs(image: Tensor, guide: Tensor, lost: Tensor | None) -> Inputs:
    mask = None if lost is None else lost.permute(0, 3, 1, 2).to(torch.float32)
    return Inputs(to_floats(image), to_floats(guide), mask)
