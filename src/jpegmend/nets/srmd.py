"""SRMD (Zhang, Zuo and Zhang, Learning a Single Convolutional Super-Resolution Network for
Multiple Degradations, CVPR 2018). Its model of a small picture: blur, bicubic reduction, noise.
"""

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from jpegmend.nets.network import Inputs, Network, require_range
from jpegmend.nets.operators import in_float32
from jpegmend.nets.resampling import repeat_edges
from jpegmend.nets.wiring import RGB, impulse, join_signs, randomise, split_signs, start_from, wire

KERNEL_SIZE = 15
COMPONENTS = 15


def gaussian_kernels(along: Tensor, across: Tensor, angle: Tensor) -> Tensor:
    """(K,) widths and angles to (K, 15, 15) kernels that each sum to one."""
    offsets = torch.arange(KERNEL_SIZE) - KERNEL_SIZE // 2
    y, x = offsets[:, None], offsets[None, :]
    cos, sin = angle.cos()[:, None, None], angle.sin()[:, None, None]
    u = (cos * x + sin * y) / along[:, None, None]
    v = (cos * y - sin * x) / across[:, None, None]
    kernels = torch.exp(-(u * u + v * v) / 2)
    return kernels / kernels.sum(dim=(1, 2), keepdim=True)


def principal_kernels(widest: float) -> Tensor:
    """(15, 225): the directions that hold most of the Gaussian blurs up to that width."""
    widths = torch.linspace(0.2, widest, 8)
    grid = torch.cartesian_prod(widths, widths, torch.arange(6) * torch.pi / 12)
    kernels = gaussian_kernels(*grid.unbind(dim=1)).flatten(1)
    return torch.linalg.svd(kernels, full_matrices=False).Vh[:COMPONENTS].contiguous()


class Srmd(Network):
    """Plain 3 × 3 layers on the picture and its degradation maps, then a sub-pixel shuffle."""

    scale: int
    basis: Tensor

    def __init__(
        self, *, scale: int, width: int = 128, depth: int = 12, init: str = "wired"
    ) -> None:
        super().__init__()
        require_range("scale", scale, 2, 16)
        require_range("width", width, 2 * RGB, 1024)
        require_range("depth", depth, 2, 64)
        self.scale = scale
        self.register_buffer("basis", principal_kernels(widest=scale))

        first = nn.Conv2d(RGB + COMPONENTS + 1, width, 3, padding=1)
        inner = [nn.Conv2d(width, width, 3, padding=1) for _ in range(depth - 2)]
        self.layers = nn.ModuleList([first, *inner])
        self.last = nn.Conv2d(width, RGB * scale**2, 3)

        randomise(self)
        split_signs(first, impulse(3))
        for layer in inner:
            join_signs(layer, impulse(3), slope=0, split=True)
        self._start_as_interpolation()
        start_from(self, init)

    def _start_as_interpolation(self) -> None:
        # The parabola whose means over three pixels are their values, at each sub-pixel's place.
        t = (torch.arange(self.scale) + 0.5) / self.scale - 0.5
        bend = t * t - 1 / 12
        taps = torch.stack([(bend - t) / 2, 1 - bend, (bend + t) / 2], dim=1)
        places = itertools.product(range(RGB), range(self.scale), range(self.scale))
        for output, (colour, row, column) in enumerate(places):
            kernel = torch.outer(taps[row], taps[column])
            wire(self.last, output, {colour: kernel, colour + RGB: -kernel})

    def degradation_maps(self, kernel: Tensor, noise: Tensor, size: torch.Size) -> Tensor:
        """Stretch (N, 15, 15) blur kernels and (N,) noise levels to (N, 16, h, w)."""
        code = torch.cat([kernel.flatten(1) @ self.basis.T, noise[:, None]], dim=1)
        return code[:, :, None, None].expand(-1, -1, *size)

    def enlarge(self, small: Tensor, kernel: Tensor, noise: Tensor) -> Tensor:
        x = torch.cat([small, self.degradation_maps(kernel, noise, small.shape[-2:])], dim=1)
        for layer in self.layers:
            x = F.relu(layer(x), inplace=True)  # (N, width, h, w)
        with in_float32(x):
            return F.pixel_shuffle(self.last(repeat_edges(x.float())), self.scale)  # (N, 3, sh, sw)

    def forward(self, inputs: Inputs) -> list[Tensor]:
        small = inputs.image
        no_blur = impulse(KERNEL_SIZE).to(small).expand(len(small), -1, -1)
        return [self.enlarge(small, no_blur, small.new_zeros(len(small)))]
