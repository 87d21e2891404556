"""Guided compensation for the blocks that guided repair had to estimate.

Like GCA, it joins a first stage's picture with the thumbnail. That picture is already aligned and
levelled, so the generator's two scales shrink to one stack of residual blocks on 4 × 4 patches.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from jpegmend.nets.network import Inputs, Network, require_range
from jpegmend.nets.resampling import pad_to_multiple
from jpegmend.nets.wiring import RGB

BLOCK, PATCH = 8, 4
FEATURES = 3 * RGB + 2
OUTPUTS = (1, RGB, 1)  # brightness, colour, and the share of the hint to take
HINT_GAIN = 4  # a hint is about that much fainter than the picture's detail
LEAST_CONTRAST, LEAST_HINT = 0.0125, 0.00125  # 1.6 and 0.16 levels of 255
COLOUR_GAIN = 0.3


class ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        return x.float() + self.second(F.relu(self.first(x), inplace=True))


class LostBlockRefiner(Network):
    """Adds a correction inside lost blocks: before training, half of the thumbnail's hint.

    The guide is the image back-projected onto its thumbnail, or without one the image itself.
    There is no instance norm, so a tile's result does not depend on what else the tile holds.
    """

    needs_lost_blocks = True

    def __init__(self, *, width: int = 64, blocks: int = 4) -> None:
        super().__init__()
        require_range("width", width, 1, 512)
        require_range("blocks", blocks, 1, 32)
        self.stem = nn.Conv2d(FEATURES, width, PATCH, stride=PATCH)
        self.body = nn.Sequential(*(ResidualBlock(width) for _ in range(blocks)))
        self.head = nn.Conv2d(width, sum(OUTPUTS) * PATCH**2, 3, padding=1)
        for weight in self.head.parameters():
            nn.init.zeros_(weight)

    def forward(self, inputs: Inputs) -> list[Tensor]:
        if inputs.lost is None:
            raise ValueError("this network needs guided repair's map of lost blocks")
        height, width = inputs.image.shape[-2:]
        image, guide, lost = (
            pad_to_multiple(part, BLOCK) for part in (inputs.image, inputs.guide, inputs.lost)
        )
        # Filling a hole depends on neither its brightness nor its contrast.
        detail, hint = image - _local_mean(image, 3), guide - image
        contrast = 2 * _local_mean(detail.abs().mean(dim=1, keepdim=True), 5) + LEAST_CONTRAST
        scaled = torch.cat([detail, HINT_GAIN * hint * lost, HINT_GAIN * hint * (1 - lost)], dim=1)
        x = torch.cat([scaled / contrast, lost, _trust(hint, lost)], dim=1)  # (N, 11, H, W)

        x = self.head(self.body(self.stem(x)))  # (N, 80, H/4, W/4)
        brightness, colour, share = F.pixel_shuffle(x, PATCH).float().split(OUTPUTS, dim=1)
        correction = contrast * (brightness + COLOUR_GAIN * colour) + hint * (0.5 + 2 * share)
        return [(image + lost * correction)[..., :height, :width]]


def _trust(hint: Tensor, lost: Tensor) -> Tensor:
    """From -2 to 2. A thumbnail that disagrees with intact blocks too says little about a hole."""
    size = hint.abs().mean(dim=1, keepdim=True)
    inside, outside = (
        _local_mean(size * part, 5) / (_local_mean(part, 5) + 0.01) for part in (lost, 1 - lost)
    )
    return 2 * (inside - outside) / (inside + outside + LEAST_HINT)


def _local_mean(x: Tensor, blocks: int) -> Tensor:
    """The mean over a square of about that many blocks a side."""
    means = F.avg_pool2d(x, BLOCK)
    means = F.avg_pool2d(F.pad(means, (blocks // 2,) * 4, mode="replicate"), blocks, stride=1)
    return F.interpolate(means, scale_factor=BLOCK, mode="bilinear")
