"""GCA's generator, put to work on the blocks that guided repair had to estimate."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from jpegmend.nets.generator import Generator
from jpegmend.nets.network import Inputs, Network

CHANNELS = 7  # the image's detail, the guide's difference from the image, the map of lost blocks
DETAIL_GAIN = 4  # brings both differences to about the size of the map's values
LOCAL_MEAN_SIZE = 8


class LostBlockRefiner(Network):
    """Adds a correction inside lost blocks, zero before training.

    Without a thumbnail, pass the image as its own guide. There is no instance norm, so a tile's
    result does not depend on what else the tile holds.
    """

    needs_lost_blocks = True

    def __init__(self, *, width: int = 12, halvings: int = 2) -> None:
        super().__init__()
        self.generator = Generator(CHANNELS, width, halvings, norm=False)
        nn.init.zeros_(self.generator.head.weight)

    def forward(self, inputs: Inputs) -> list[Tensor]:
        image, guide, lost = inputs
        if lost is None:
            raise ValueError("this network needs guided repair's map of lost blocks")
        differences = torch.cat([image - _local_mean(image), guide - image], dim=1)
        correction = self.generator(torch.cat([DETAIL_GAIN * differences, lost], dim=1))
        return [image + lost * correction]


def _local_mean(image: Tensor) -> Tensor:
    """The mean over about 24 × 24 pixels. Filling a hole does not depend on its brightness."""
    height, width = image.shape[-2:]
    blocks = F.avg_pool2d(image, LOCAL_MEAN_SIZE, ceil_mode=True)
    blocks = F.avg_pool2d(F.pad(blocks, (1, 1, 1, 1), mode="replicate"), 3, stride=1)
    return F.interpolate(blocks, scale_factor=LOCAL_MEAN_SIZE, mode="bilinear")[
        ..., :height, :width
    ]
