"""The two PatchGAN discriminators of the paper's supplement."""

import torch
from torch import Tensor, nn

from jpegmend.nets.norm import InstanceNorm
from jpegmend.nets.resampling import halve_by_mean

SLOPE = 0.2
CHANNELS = 9  # the picture to judge, and the generator's input


class PatchDiscriminator(nn.Module):
    """Gives every layer's output. The last is the verdict on each 70 × 70 patch."""

    def __init__(self, width: int) -> None:
        super().__init__()

        def layer(inputs: int, outputs: int, stride: int, norm: bool = True) -> nn.Module:
            return nn.Sequential(
                nn.Conv2d(inputs, outputs, 4, stride, padding=2),
                InstanceNorm() if norm else nn.Identity(),
                nn.LeakyReLU(SLOPE, inplace=True),
            )

        self.layers = nn.ModuleList(
            [
                layer(CHANNELS, width, 2, norm=False),
                layer(width, 2 * width, 2),
                layer(2 * width, 4 * width, 2),
                layer(4 * width, 8 * width, 1),
                nn.Conv2d(8 * width, 1, 4, padding=2),
            ]
        )
        for module in self.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.normal_(module.weight, std=0.02)

    def forward(self, x: Tensor) -> list[Tensor]:
        outputs = []
        for layer in self.layers:
            x = layer(x)
            outputs.append(x)
        return outputs


class TwoScaleDiscriminator(nn.Module):
    """One PatchGAN on the picture and one on its half, both shown the generator's input too."""

    def __init__(self, *, width: int = 64) -> None:
        super().__init__()
        self.full_size = PatchDiscriminator(width)
        self.half_size = PatchDiscriminator(width)

    def forward(self, condition: Tensor, picture: Tensor) -> list[list[Tensor]]:
        x = torch.cat([condition, picture], dim=1)  # (N, 9, H, W)
        return [self.full_size(x), self.half_size(halve_by_mean(x))]
