"""Initial weights that carry a picture through a stack of layers.

From random weights, most of a short training run goes into learning to copy the input. Here a few
channels of each layer are wired to do that from the start, and the rest stay random. A signed
value crosses a rectifier as a pair of channels, since f(x) - f(-x) = (1 + slope) x.
"""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Convolution = nn.Conv2d | nn.ConvTranspose2d
RGB = 3
INITS = ("paper", "he", "wired")
PAPER_DEVIATION = 0.02


def binomial(size: int) -> Tensor:
    """A (size, size) blur that sums to one; size 1 is the identity."""
    taps = torch.ones(1)
    for _ in range(size - 1):
        taps = (F.pad(taps, (0, 1)) + F.pad(taps, (1, 0))) / 2
    return torch.outer(taps, taps)


def impulse(size: int, down: int = 0, right: int = 0) -> Tensor:
    """A (size, size) kernel with a single one, `down` and `right` of the centre."""
    kernel = torch.zeros(size, size)
    kernel[size // 2 + down, size // 2 + right] = 1
    return kernel


def randomise(network: nn.Module, slope: float = 0.0) -> None:
    """He's initialisation, which keeps the size of activations where no layer normalises them."""
    for layer in network.modules():
        if isinstance(layer, Convolution):
            transposed = isinstance(layer, nn.ConvTranspose2d)
            nn.init.kaiming_normal_(layer.weight, slope, "fan_out" if transposed else "fan_in")
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)


def start_from(network: nn.Module, init: str) -> None:
    """Leave a network wired as it was built, or draw all of its convolutions anew.

    "paper" is the authors' N(0, 0.02). "he" keeps the size of activations without norms.
    """
    if init not in INITS:
        raise ValueError(f"init must be one of {', '.join(INITS)}, not {init!r}")
    if init == "he":
        randomise(network)
    elif init == "paper":
        for layer in network.modules():
            if isinstance(layer, Convolution):
                layer.reset_parameters()
                nn.init.normal_(layer.weight, std=PAPER_DEVIATION)


@torch.no_grad()
def wire(layer: Convolution, output: int, kernels: Mapping[int, Tensor], bias: float = 0) -> None:
    """Make channel `output` depend on the given input channels alone, each through its kernel."""
    transposed = isinstance(layer, nn.ConvTranspose2d)
    weights = layer.weight[:, output] if transposed else layer.weight[output]
    weights.zero_()
    for channel, kernel in kernels.items():
        weights[channel] = kernel
    if layer.bias is not None:
        layer.bias[output] = bias


def split_signs(layer: Convolution, kernel: Tensor) -> None:
    """Filter channels 0 to 2 into 0 to 2, and their negatives into 3 to 5."""
    for colour in range(RGB):
        wire(layer, colour, {colour: kernel})
        wire(layer, colour + RGB, {colour: -kernel})


def join_signs(layer: Convolution, kernel: Tensor, slope: float, *, split: bool) -> None:
    """Undo `split_signs` after a rectifier, filter, and split again if `split`."""
    kernel = kernel / (1 + slope)
    for colour in range(RGB):
        wire(layer, colour, {colour: kernel, colour + RGB: -kernel})
        if split:
            wire(layer, colour + RGB, {colour: -kernel, colour + RGB: kernel})
