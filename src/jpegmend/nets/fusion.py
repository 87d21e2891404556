"""The bi-directional Laplacian pyramid fusion network (the paper's section 3.3)."""

import torch.nn.functional as F
from torch import Tensor, nn

from jpegmend.nets.mirrored import mirror
from jpegmend.nets.network import Inputs, require_range
from jpegmend.nets.operators import in_float32
from jpegmend.nets.resampling import halve, pyramid, repeat_edges
from jpegmend.nets.wiring import RGB, binomial, impulse, join_signs, randomise, split_signs, wire

SLOPE = 0.2
ACTIVATED_LAYERS = 11


class DetailBlock(nn.Module):
    """Eleven 3 × 3 layers with leaky ReLU and one without. Starts as a high-pass filter."""

    def __init__(self, width: int, *, lowest: bool) -> None:
        super().__init__()
        first = nn.Conv2d(RGB, width, 3)
        inner = [nn.Conv2d(width, width, 3, padding=1) for _ in range(ACTIVATED_LAYERS - 1)]
        self.layers = nn.ModuleList([first, *inner])
        self.last = nn.Conv2d(width, RGB, 3, padding=1)

        # With B the 3 × 3 blur, (1 - B)(1 + B) is about what halving and enlarging take away.
        # The thumbnail already holds most of the lowest level's band.
        randomise(self, SLOPE)
        split_signs(first, impulse(3) - binomial(3))
        for layer in inner:
            join_signs(layer, impulse(3), SLOPE, split=True)
        join_signs(self.last, impulse(3) + (0 if lowest else binomial(3)), SLOPE, split=False)

    def start_mirrored(self) -> None:
        for index, layer in enumerate(self.layers):
            assert isinstance(layer, nn.Conv2d)
            mirror(layer, slope=SLOPE, first=index == 0)
        mirror(self.last, slope=SLOPE, gain=0.1, last=True)

    def forward(self, x: Tensor) -> Tensor:
        x = repeat_edges(x)
        for layer in self.layers:
            x = F.leaky_relu(layer(x), SLOPE, inplace=True)
        return self.last(x)


class Deconvolution(nn.Module):
    """Doubles a picture. Starts as bilinear interpolation, at the borders too."""

    def __init__(self) -> None:
        super().__init__()
        self.layer = nn.ConvTranspose2d(RGB, RGB, 4, stride=2, padding=3)
        for colour in range(RGB):
            wire(self.layer, colour, {colour: 4 * binomial(4)})

    def forward(self, x: Tensor) -> Tensor:
        with in_float32(x):
            return self.layer(repeat_edges(x))


class LaplacianFusion(nn.Module):
    """Takes the coarse image down a pyramid, and the thumbnail up it, adding detail on the way."""

    def __init__(self, width: int, levels: int) -> None:
        super().__init__()
        require_range("fusion_width", width, 2 * RGB, 512)
        require_range("levels", levels, 1, 8)
        self.blocks = nn.ModuleList(DetailBlock(width, lowest=i == 0) for i in range(levels))
        self.deconvolutions = nn.ModuleList(Deconvolution() for _ in range(levels - 1))

    def forward(self, coarse: Tensor, inputs: Inputs) -> list[Tensor]:
        picture = inputs.guide
        for _ in self.deconvolutions:
            picture = halve(picture, antialias=False)  # already smooth: filtering would blur it

        outputs: list[Tensor] = []
        for level, scaled in enumerate(pyramid(coarse, len(self.blocks))):
            if level:
                height, width = scaled.shape[-2:]
                picture = self.deconvolutions[level - 1](picture)[..., :height, :width]
            picture = picture + self.blocks[level](scaled).float()
            outputs.append(picture)
        return outputs
