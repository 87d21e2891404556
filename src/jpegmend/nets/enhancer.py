"""EPDN's pooling enhancer (Qu et al., Enhanced Pix2pix Dehazing Network, CVPR 2019)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from jpegmend.nets.network import Inputs, require_range
from jpegmend.nets.resampling import pad_to_multiple
from jpegmend.nets.wiring import RGB, impulse, join_signs, randomise, split_signs

SLOPE = 0.2
POOLS = (4, 8, 16, 32)
SATURATED = 0.99


class EnhancingBlock(nn.Module):
    """Starts by passing on its first three channels."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        self.reductions = nn.ModuleList(nn.Conv2d(width, 1, 1) for _ in POOLS)
        self.last = nn.Conv2d(width + len(POOLS), RGB, 3, padding=1)

        randomise(self, SLOPE)
        split_signs(self.first, impulse(3))
        join_signs(self.second, impulse(3), SLOPE, split=True)
        join_signs(self.last, impulse(3), SLOPE, split=False)

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        x = pad_to_multiple(x, max(POOLS))
        x = F.leaky_relu(self.second(F.leaky_relu(self.first(x), SLOPE)), SLOPE)  # (N, w, H, W)
        pooled = [
            F.interpolate(F.leaky_relu(reduce(_pooled(x, size)), SLOPE), scale_factor=size)
            for size, reduce in zip(POOLS, self.reductions, strict=True)
        ]  # each (N, 1, H, W)
        picture = self.last(torch.cat([x, *pooled], dim=1))
        return picture.float()[..., :height, :width]


def _pooled(x: Tensor, size: int) -> Tensor:
    """On Apple's GPUs, the gradient is wrong in channels-last memory (pytorch/pytorch#189233)."""
    return F.avg_pool2d(x.contiguous() if x.is_mps else x, size)


class PoolingEnhancer(nn.Module):
    def __init__(self, width: int, bounded: bool) -> None:
        super().__init__()
        require_range("enhancer_width", width, 2 * RGB, 512)
        self.bounded = bounded
        self.first = EnhancingBlock(3 * RGB, width)
        self.second = EnhancingBlock(2 * RGB, width)

    def forward(self, coarse: Tensor, inputs: Inputs) -> list[Tensor]:
        bound = torch.tanh if self.bounded else nn.Identity()
        if not self.bounded:  # the wired generator's picture is right before its own tanh
            coarse = torch.atanh(coarse.clamp(-SATURATED, SATURATED))
        enhanced = bound(self.first(torch.cat([coarse, inputs.image, inputs.guide], dim=1)))
        return [bound(self.second(torch.cat([coarse, enhanced], dim=1)))]
