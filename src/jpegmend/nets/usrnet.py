"""USRNet (Zhang, Van Gool and Timofte, Deep Unfolding Network for Image Super-Resolution, CVPR
2020). Its model of a small picture: circular blur, every s-th pixel, noise.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from jpegmend.nets.network import Inputs, Network, require_range
from jpegmend.nets.operators import in_float32
from jpegmend.nets.resampling import cubic, pad_to_multiple
from jpegmend.nets.wiring import RGB, impulse, start_from, wire

HALVINGS = 3
BORDER = 2  # small pixels added on each side, so that the circular blur wraps outside the picture


def bicubic_transfer(height: int, width: int, scale: int, device: torch.device) -> Tensor:
    """(H, W) spectrum of the blur after which every `scale`-th pixel is the bicubic reduction."""
    offsets = torch.arange(-2 * scale, 3 * scale, device=device)
    taps = cubic((offsets - (scale - 1) / 2) / scale) / scale

    def spectrum(size: int) -> Tensor:
        return torch.fft.fft(taps.new_zeros(size).index_add(0, -offsets % size, taps))

    return torch.outer(spectrum(height), spectrum(width))


def data_step(x: Tensor, small_spectrum: Tensor, transfer: Tensor, alpha: Tensor) -> Tensor:
    """The z that minimises |small - A z|² + alpha |z - x|², where A blurs and subsamples.

    z = x + Aᵀ (A Aᵀ + alpha)⁻¹ (small - A x), and A Aᵀ is diagonal in the Fourier basis. This is
    the paper's closed form rearranged, so that nothing is divided by a small alpha.
    """
    height, width = small_spectrum.shape[-2:]
    scale = x.shape[-1] // width

    def subsample(spectrum: Tensor) -> Tensor:
        return spectrum.unflatten(-1, (scale, width)).unflatten(-3, (scale, height)).mean((-4, -2))

    error = small_spectrum - subsample(transfer * torch.fft.fft2(x))
    weighted = error / (subsample(transfer.abs().square()) + alpha)
    return x + torch.fft.ifft2(transfer.conj() * weighted.repeat(1, 1, scale, scale)).real


class ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        return x.float() + self.second(F.relu(self.first(x), inplace=True))


class ResUNet(nn.Module):
    """The prior: a denoiser of (picture, noise level) over four scales. Starts as the identity."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()

        def residuals(w: int) -> list[nn.Module]:
            return [ResidualBlock(w) for _ in range(blocks)]

        widths = [width * 2**i for i in range(HALVINGS)]
        downs = [nn.Conv2d(w, 2 * w, 2, stride=2, bias=False) for w in widths]
        ups = [nn.ConvTranspose2d(2 * w, w, 2, stride=2, bias=False) for w in widths]
        self.head = nn.Conv2d(RGB + 1, width, 3, padding=1, bias=False)
        self.encoders = nn.ModuleList(
            nn.Sequential(*residuals(w), down) for w, down in zip(widths, downs, strict=True)
        )
        self.body = nn.Sequential(*residuals(2 * widths[-1]))
        self.decoders = nn.ModuleList(
            nn.Sequential(up, *residuals(w)) for w, up in zip(widths, ups, strict=True)
        )
        self.tail = nn.Conv2d(width, RGB, 3, padding=1, bias=False)

        for colour in range(RGB):
            wire(self.head, colour, {colour: impulse(3)})
            wire(ups[0], colour, {})
            wire(self.tail, colour, {colour: impulse(3)})

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        # The head and the tail carry the picture itself, for which bfloat16 has too few bits.
        with in_float32(x):
            skips = [self.head(pad_to_multiple(x, 2**HALVINGS))]
        for encoder in self.encoders:
            skips.append(encoder(skips[-1]))
        x = self.body(skips[-1])  # (N, 8 width, H/8, W/8)
        for decoder in reversed(self.decoders):
            x = decoder(x + skips.pop())
        with in_float32(x):
            return self.tail(x + skips.pop())[..., :height, :width]


class Usrnet(Network):
    """Half-quadratic splitting, unfolded: a data step and a learnt prior in turn."""

    scale: int

    def __init__(
        self,
        *,
        scale: int,
        width: int = 64,
        blocks: int = 2,
        iterations: int = 8,
        init: str = "wired",
    ) -> None:
        super().__init__()
        require_range("scale", scale, 2, 16)
        require_range("width", width, RGB, 256)
        require_range("blocks", blocks, 1, 16)
        require_range("iterations", iterations, 1, 32)
        self.scale = scale
        self.prior = ResUNet(width, blocks)
        start_from(self.prior, init)
        # From (noise level, scale) to each iteration's alpha and beta.
        last = nn.Linear(64, 2 * iterations)
        self.hyper_parameters = nn.Sequential(
            nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), last, nn.Softplus()
        )
        with torch.no_grad():  # thumbnails have little noise, so start by trusting the data
            last.bias[:iterations] = torch.tensor(0.05 / scale**2).log()

    def enlarge(self, small: Tensor, transfer: Tensor, noise: Tensor) -> Tensor:
        """Undo the blur whose (sh, sw) spectrum is `transfer`, at (N,) noise levels."""
        with in_float32(small):
            setting = torch.stack([noise, torch.full_like(noise, self.scale)], dim=1)
            weights = self.hyper_parameters(setting)[:, :, None, None] + 1e-6
        alphas, betas = (half.split(1, dim=1) for half in weights.chunk(2, dim=1))

        small_spectrum = torch.fft.fft2(small)
        x = F.interpolate(small, scale_factor=self.scale)
        for alpha, beta in zip(alphas, betas, strict=True):
            x = data_step(x, small_spectrum, transfer, alpha)
            x = self.prior(torch.cat([x, beta.expand(-1, -1, *x.shape[-2:])], dim=1))
        return x

    def forward(self, inputs: Inputs) -> list[Tensor]:
        small = F.pad(inputs.image, (BORDER,) * 4, mode="replicate")
        height, width = (side * self.scale for side in small.shape[-2:])
        transfer = bicubic_transfer(height, width, self.scale, small.device)
        large = self.enlarge(small, transfer, small.new_zeros(len(small)))
        border = BORDER * self.scale
        return [large[..., border:-border, border:-border]]
