"""Holding a camera's thumbnail against the aligned picture, reduced to its size.

Pictures are (1, 3, h, w), and `present` is (1, 1, h, w): where the aligned picture was found.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from jpegmend.nets.operators import blurred, slopes

# Chosen on tuning files.
ROUNDS = 8
SOFTENING = 1.2  # pixels
FAINT_SLOPE = 0.02
NOISE_REACH, NOISE_TIMES = 1.0, 3.0


def misfit(ours: Tensor, thumbnail: Tensor, present: Tensor) -> float:
    """The share of the thumbnail's finest detail that is unexplained, where that is least."""
    shares, strength = _unexplained(ours, thumbnail, 0)
    shares = shares[(strength > FAINT_SLOPE**2) & (present > 0.5)]
    return float(shares.quantile(0.25)) if len(shares) else 1.0


def resemblance(ours: Tensor, thumbnail: Tensor) -> float:
    """The share of its coarser detail that is explained."""
    shares, strength = _unexplained(ours, thumbnail, SOFTENING)
    return float(((1 - shares) * strength).sum() / (strength.sum() + 1e-12))


def _unexplained(ours: Tensor, thumbnail: Tensor, softening: float) -> tuple[Tensor, Tensor]:
    """One less the squared local correlation, and the strength of the thumbnail's detail."""
    mine, theirs = (_detail(picture.detach(), softening) for picture in (ours, thumbnail))
    reach = 1 + 2 * softening
    products = (mine * theirs, mine.square(), theirs.square())
    both, own, other = (blurred(product, reach, 2 * reach) for product in products)
    return 1 - both.clamp(min=0).square() / (own * other + 1e-12), other


def _detail(picture: Tensor, softening: float) -> Tensor:
    """Slopes of the brightness along the rows, which a wrong level leaves alone."""
    return slopes(blurred(picture.mean(dim=1, keepdim=True), softening, softening))


def registered(ours: Tensor, thumbnail: Tensor, present: Tensor) -> Tensor:
    """The thumbnail, moved and stretched along each axis to lie on `ours` (Lucas and Kanade)."""
    height, width = ours.shape[-2:]
    down, across = torch.meshgrid(
        *((torch.arange(side).to(ours) + 0.5) * 2 / side - 1 for side in (height, width)),
        indexing="ij",
    )
    mine, moved, warp = _detail(ours, SOFTENING), thumbnail, ours.new_zeros(4)
    for _ in range(ROUNDS):
        theirs = _detail(moved, SOFTENING)
        by_x, by_y = slopes(theirs) / 2, slopes(theirs.mT).mT / 2
        terms = torch.stack([by_x, by_x * across, by_y, by_y * down, theirs]).flatten(1)
        error = (mine - theirs).flatten()
        weighted = terms * present.flatten() / (1 + (error / (2 * FAINT_SLOPE)).square())
        normal = weighted @ terms.T + FAINT_SLOPE * torch.eye(len(terms)).to(ours)
        warp = warp + torch.linalg.solve(normal, weighted @ error)[:4]  # the fifth is the contrast
        x = across + (warp[0] + warp[1] * across) * 2 / width
        y = down + (warp[2] + warp[3] * down) * 2 / height
        places = torch.stack([x, y], dim=-1)[None]
        moved = F.grid_sample(thumbnail, places, "bicubic", "border", align_corners=False)
    return moved.clamp(-1, 1)


def beyond_noise(error: Tensor, thumbnail: Tensor) -> Tensor:
    """The thumbnail's `error` without its own noise, which grows with its detail."""

    def energy(x: Tensor) -> Tensor:
        return blurred(x.square().mean(dim=1, keepdim=True), NOISE_REACH, NOISE_REACH)

    detail = energy(thumbnail - blurred(thumbnail, 1, 1)) + FAINT_SLOPE**2
    excess = energy(error) / detail
    return error * (1 - NOISE_TIMES * excess.median() / (excess + 1e-9)).clamp(min=0)
