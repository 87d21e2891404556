"""GCA as the authors released it. Its fusion is not the paper's: docs/release.md compares them."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from jpegmend.nets.fusion import ACTIVATED_LAYERS, SLOPE
from jpegmend.nets.gca import CoarseToFine
from jpegmend.nets.network import Inputs, require_range
from jpegmend.nets.operators import in_float32
from jpegmend.nets.resampling import Size, pyramid
from jpegmend.nets.wiring import RGB, binomial, impulse, randomise, wire

USUAL_LEVELS = 2


class UnbiasedBlock(nn.Module):
    """Twelve 3 × 3 layers without biases, and leaky ReLU between them. Starts by adding nothing."""

    def __init__(self, width: int) -> None:
        super().__init__()
        widths = [RGB, *ACTIVATED_LAYERS * [width], RGB]
        self.layers = nn.ModuleList(
            nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
            for inputs, outputs in pairwise(widths)
        )
        randomise(self, SLOPE)
        nn.init.zeros_(self.layers[-1].get_parameter("weight"))

    def forward(self, x: Tensor) -> Tensor:
        *activated, last = self.layers
        for layer in activated:
            x = F.leaky_relu(layer(x), SLOPE, inplace=True)
        return last(x)


class ReleaseFusion(nn.Module):
    """At each level, a 3 × 3 layer on what comes from below, plus the coarse image's detail."""

    def __init__(self, width: int, levels: int) -> None:
        super().__init__()
        require_range("fusion_width", width, 1, 512)
        require_range("levels", levels, 1, 6)  # so that a tile starts on every level's grid
        self.step = 2 ** (levels - 1)  # pixels to one of the lowest level
        self.blocks = nn.ModuleList(UnbiasedBlock(width) for _ in range(levels))
        self.carriers = nn.ModuleList(_carrier(smooth=level > 0) for level in range(levels))

    def forward(self, coarse: Tensor, inputs: Inputs) -> list[Tensor]:
        # Without the survey's map, the enlarged thumbnail stands in for it.
        start = inputs.image[:, RGB:] if inputs.image.shape[1] > RGB else inputs.guide
        picture = start[..., :: self.step, :: self.step]

        outputs: list[Tensor] = []
        for level, scaled in enumerate(pyramid(coarse, len(self.blocks), antialias=False)):
            if level:
                height, width = scaled.shape[-2:]
                picture = F.interpolate(picture, scale_factor=2)[..., :height, :width]
            with in_float32(picture):
                picture = self.carriers[level](picture)
            picture = picture + self.blocks[level](scaled).float()
            outputs.append(picture)
        return outputs


class GcaRelease(CoarseToFine):
    """With `levels=None`, two levels; the authors' weights bring their own number."""

    surveys = True

    def __init__(
        self,
        *,
        width: int = 16,
        halvings: int = 4,
        instance_norm: bool = True,
        fusion_width: int = 64,
        levels: int | None = None,
        init: str = "paper",
    ) -> None:
        fusion = ReleaseFusion(fusion_width, USUAL_LEVELS if levels is None else levels)
        super().__init__(fusion, width, halvings, instance_norm, init)
        self.step = fusion.step

    def survey(self, image: Tensor, thumbnail: Tensor, mcu: Size) -> list[Tensor]:
        """SCA's picture, and the pyramid's start, each of whose pixels is repeated to full size.

        The start is the thumbnail, resized to the lowest level as Pillow's nearest filter does.
        """
        for axis in (2, 3):
            side, small = image.shape[axis], thumbnail.shape[axis]
            lowest = -(-side // self.step)
            cells = torch.arange(side, device=image.device) // self.step
            thumbnail = thumbnail.index_select(axis, (2 * cells + 1) * small // (2 * lowest))
        return [image, thumbnail]


def _carrier(smooth: bool) -> nn.Conv2d:
    """Starts as a copy, or as the blur that turns repeated pixels into bilinear interpolation."""
    layer = nn.Conv2d(RGB, RGB, 3, padding=1)
    for colour in range(RGB):
        wire(layer, colour, {colour: binomial(3) if smooth else impulse(3)})
    return layer
