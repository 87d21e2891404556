"""The two-scale generator of the paper's supplement (pix2pixHD's local enhancer)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from jpegmend.nets.mirrored import mirror
from jpegmend.nets.network import require_range
from jpegmend.nets.norm import InstanceNorm
from jpegmend.nets.resampling import halve_by_mean, pad_to_multiple
from jpegmend.nets.wiring import RGB, Convolution, binomial, impulse, randomise, wire

RESIDUAL_BLOCKS = 3
LUMA = (0.299, 0.587, 0.114)


def _reflected(inputs: int, outputs: int, size: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, padding=size // 2, padding_mode="reflect")


def _down(width: int) -> nn.Conv2d:
    return nn.Conv2d(width, 2 * width, 3, stride=2, padding=1)


def _up(width: int) -> nn.ConvTranspose2d:
    return nn.ConvTranspose2d(2 * width, width, 3, stride=2, padding=1, output_padding=1)


class Layer(nn.Module):
    """Convolution, instance norm if asked for, ReLU."""

    def __init__(self, convolution: Convolution, norm: bool) -> None:
        super().__init__()
        self.convolution = convolution
        self.norm = InstanceNorm() if norm else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return F.relu(self.norm(self.convolution(x)), inplace=True)


class ResidualBlock(nn.Module):
    def __init__(self, width: int, norm: bool) -> None:
        super().__init__()
        self.first = Layer(_reflected(width, width, 3), norm)
        self.second = _reflected(width, width, 3)
        self.norm = InstanceNorm() if norm else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return x.float() + self.norm(self.second(self.first(x)))


class Generator(nn.Module):
    """(N, channels, H, W) to (N, outputs, H, W) in [-1, 1]. The global branch is twice as wide."""

    def __init__(
        self, channels: int, width: int, halvings: int, norm: bool, outputs: int = RGB
    ) -> None:
        super().__init__()
        require_range("width", width, 6, 256)
        require_range("halvings", halvings, 1, 6)
        self.stride = 2 ** (halvings + 1)
        widths = [2 * width * 2**i for i in range(halvings)]

        self.global_stem = Layer(_reflected(channels, 2 * width, 7), norm)
        self.global_body = nn.Sequential(
            *(Layer(_down(w), norm) for w in widths),
            *(ResidualBlock(2 * widths[-1], norm) for _ in range(RESIDUAL_BLOCKS)),
            *(Layer(_up(w), norm) for w in reversed(widths[1:])),
        )
        self.global_up = Layer(_up(2 * width), norm)

        self.stem = Layer(_reflected(channels, width, 7), norm)
        self.down = Layer(_down(width), norm)
        self.body = nn.Sequential(*(ResidualBlock(2 * width, norm) for _ in range(RESIDUAL_BLOCKS)))
        self.up = Layer(_up(width), norm)
        self.head = _reflected(width, outputs, 7)

        if norm:
            for layer in self.modules():
                if isinstance(layer, Convolution):
                    nn.init.normal_(layer.weight, std=0.02)
        else:
            randomise(self)
            for block in self.modules():
                if isinstance(block, ResidualBlock):
                    nn.init.zeros_(block.second.weight)

    def start_mirrored(self) -> None:
        for part in self.modules():
            if isinstance(part, Layer):
                mirror(part.convolution, first=part in (self.stem, self.global_stem))
            elif isinstance(part, ResidualBlock):
                mirror(part.second, gain=0)
        mirror(self.head, gain=0.5, last=True)  # within tanh's straight part

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        x = pad_to_multiple(x, self.stride, smallest=2 * self.stride)  # reflection needs 2 × 2
        half = halve_by_mean(x)
        context = self.global_up(self.global_body(self.global_stem(half)))  # (N, 2w, H/2, W/2)
        features = self.down(self.stem(x)).float() + context  # (N, 2w, H/2, W/2)
        picture = self.head(self.up(self.body(features)))  # (N, 3, H, W)
        return torch.tanh(picture.float())[..., :height, :width]


@torch.no_grad()
def start_from_guide_and_detail(generator: Generator) -> None:
    """Wire a generator without norms, on (image, guide), to give the guide plus the image's detail.

    That is the right answer wherever the first stage placed the blocks correctly, so training
    starts with the harder question of where it did not.
    """
    stem, down, up = (part.convolution for part in (generator.stem, generator.down, generator.up))
    signs = {RGB: 1.0, RGB + 1: -1.0}  # the two channels that carry the detail
    phases = [(0, 0), (0, 1), (1, 0), (1, 1)]

    for layer in (stem, generator.global_stem.convolution):
        _compare_image_with_guide(layer)
    generator.global_up.convolution.weight.mul_(0.02)

    high_pass = impulse(7) - 1 / 49
    for channel, sign in signs.items():
        from_image = {c: sign * LUMA[c] * high_pass for c in range(RGB)}
        wire(stem, channel, from_image | {RGB + c: -k for c, k in from_image.items()})
        # At half size, each pixel of a 2 × 2 square travels in a channel of its own.
        carriers = {RGB + 4 * (channel - RGB) + i: impulse(3, *p) for i, p in enumerate(phases)}
        for carrier, kernel in carriers.items():
            wire(down, carrier, {channel: kernel})
        wire(up, channel, carriers)

    for colour in range(RGB):
        wire(stem, colour, {RGB + colour: impulse(7)}, bias=1)  # raised, so that ReLU passes it
        wire(down, colour, {colour: impulse(3)})
        wire(up, colour, {colour: 4 * binomial(3)})
        detail = {channel: sign * impulse(7) for channel, sign in signs.items()}
        wire(generator.head, colour, {colour: impulse(7)} | detail, bias=-1)


def _compare_image_with_guide(layer: Convolution) -> None:
    """Make random filters smooth and blind to colour casts; every other one takes a difference."""
    weights = layer.weight
    smooth = F.conv2d(weights.reshape(-1, 1, 7, 7), binomial(5)[None, None], padding=2)
    smooth = (smooth - smooth.mean(dim=(2, 3), keepdim=True)).reshape(weights.shape)
    smooth[::2, RGB:] = -smooth[::2, :RGB]
    weights.copy_(6 * smooth)
