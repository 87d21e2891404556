"""A random start at which a stack of rectified layers is linear (Balduzzi et al., 2017).

Each channel has a twin of the opposite sign, and the next layer reads their difference, which the
rectifier leaves whole. So a signal crosses a deep, narrow stack that has no norms, though as a
random mixture of its channels: nothing here knows the task.
"""

import torch
from torch import Tensor, nn

from jpegmend.nets.wiring import Convolution, binomial, impulse

SCATTER = 0.1  # of the taps around the orthogonal mixture, taken together


@torch.no_grad()
def mirror(
    layer: Convolution,
    *,
    slope: float = 0,
    gain: float = 1,
    first: bool = False,
    last: bool = False,
) -> None:
    """The `first` layer of a stack reads no twins, and the `last` writes none."""
    inputs = layer.in_channels if first else layer.in_channels // 2
    outputs = layer.out_channels if last else layer.out_channels // 2
    transposed, side = isinstance(layer, nn.ConvTranspose2d), layer.kernel_size[0]
    taps = 4 * binomial(side) if transposed else impulse(side)  # enlarging must leave no gaps
    weights = nn.init.orthogonal_(torch.empty(outputs, inputs))[..., None, None] * taps
    weights += torch.randn_like(weights) * SCATTER / (side * inputs**0.5)
    if not first:
        weights = _with_twins(weights, 1, layer.in_channels) / (1 + slope)
    if not last:
        weights = _with_twins(weights, 0, layer.out_channels)
    layer.weight.copy_(gain * (weights.transpose(0, 1) if transposed else weights))
    if layer.bias is not None:
        layer.bias.zero_()


def _with_twins(weights: Tensor, axis: int, channels: int) -> Tensor:
    if channels % 2:
        raise ValueError(f"a mirrored start needs even widths, not {channels}")
    return torch.cat([weights, -weights], dim=axis)
