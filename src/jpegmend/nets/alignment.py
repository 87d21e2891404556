"""Moving each MCU of SCA's picture to where the thumbnail shows it. Ours, not the paper's.

Damage shifts all later MCUs along the coding order and adds a constant to their level. Both are
found from the thumbnail. The step has no weights, and gradients pass through it.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from jpegmend.nets.levelling import levelled
from jpegmend.nets.operators import blurred, slopes
from jpegmend.nets.registration import beyond_noise, misfit, registered, resemblance
from jpegmend.nets.resampling import Size, per_pixel, repeat_edges, resized

# Chosen on training photographs and tuning files.
REACH = 16  # MCUs each way
NEAR = 3.0  # MCUs; small shifts are the likeliest
ROWS = (-1, 0, 1)  # SCA can slip by a whole row
ROW_JUMP = 0.05  # the chance of a new shift at the start of a row
FAINT = 0.4  # thumbnail pixels to an MCU, below which a shift must hold for longer to be seen
BLUR = 0.48  # of reducing and enlarging again: a Gaussian's width, in the thumbnail's pixels
SWEEPS = 4  # evidence travels one row further with each
LOSSLESS_MISFIT = 0.012  # at most
CAMERA_RESEMBLANCE = 0.55  # at least; below it, a misfit comes from the damage
HOPELESS, HOPEFUL = 0.15, 0.5  # resemblances, between which matches cease to be accidents

ROWS_AT_ONCE = 16  # bounds the memory of mixing


class Trust(NamedTuple):
    """How closely a thumbnail is expected to show the picture."""

    softening: float  # a Gaussian's width in its pixels, which blurs away its noise
    noise_floor: float  # of a slope's error
    noise_share: float  # the same, against the slope
    weight: float  # of one pixel's evidence
    lost_cost: float  # of the state in which no shift explains an MCU
    jump: float  # the chance of a new shift at an MCU
    slip: float  # the odds of a shift by a row


LOSSLESS = Trust(0, 0.012, 0.3, 1.5, 1.2, 0.012, 1e-3)
CAMERA = Trust(0.7, 0.02, 0.4, 1.5, 1.2, 4e-4, 1e-8)  # compressed, and often aliased
# Until it is registered, shifts must not be free to follow the thumbnail's own displacement.
UNREGISTERED = Trust(1.5, 0.02, 0.4, 0.7, 2.0, 1e-9, 1e-20)


class Placed(NamedTuple):
    picture: Tensor  # (1, 3, H, W), still with SCA's levels
    found: Tensor  # (1, 1, R, C): the chance that any shift explains an MCU
    certainty: Tensor  # (1, 1, R, C): near one where a single shift does
    gain: Tensor  # (1, 3, 1, 1): a first guess of what undoes SCA's stretch


class Aligned(NamedTuple):
    picture: Tensor  # (1, 3, H, W)
    certainty: Tensor  # (1, 1, R, C)
    error: Tensor  # (1, 3, h, w): what the thumbnail still finds amiss


def align(image: Tensor, thumbnail: Tensor, mcu: Size) -> Aligned:
    """One (1, 3, H, W) picture, moved and levelled.

    An MCU whose place is uncertain gives way to the thumbnail in proportion. A thumbnail that
    misses the picture's finest detail, but shows its coarser, is taken for a camera's.
    """
    size, small = image.shape[-2:], thumbnail.shape[-2:]
    placed = _placed(image, thumbnail, mcu, LOSSLESS)
    ours, present = _reduced(placed, small)
    trusted = min(max((resemblance(ours, thumbnail) - HOPELESS) / (HOPEFUL - HOPELESS), 0), 1)
    by_camera = False
    if misfit(ours, thumbnail, present) > LOSSLESS_MISFIT:
        ours, present = _reduced(_placed(image, thumbnail, mcu, UNREGISTERED), small)
        fitted = registered(ours, thumbnail, present)
        if by_camera := resemblance(ours, fitted) > CAMERA_RESEMBLANCE:
            del placed  # here and below, so that 16 megapixels fit into 2 GB
            placed, thumbnail, trusted = _placed(image, fitted, mcu, CAMERA), fitted, 1
    picture, found, certainty, gain = placed
    del placed
    picture = levelled(picture, found, thumbnail, gain, mcu)
    picture = resized(thumbnail, size).lerp(picture, per_pixel(trusted * found, mcu, size))
    error = thumbnail - resized(picture, small)
    if by_camera:
        error = beyond_noise(error, thumbnail)
    return Aligned(picture, trusted * certainty, error)


def _reduced(placed: Placed, small: torch.Size) -> tuple[Tensor, Tensor]:
    """The picture with about the thumbnail's contrast, and where it was found, at that size."""
    return resized(placed.picture, small) * placed.gain, resized(placed.found, small).clamp(0, 1)


def _placed(image: Tensor, thumbnail: Tensor, mcu: Size, trust: Trust) -> Placed:
    height, width = image.shape[-2:]
    missing = (0, -width % mcu[1], 0, -height % mcu[0])
    padded = repeat_edges(image, missing) if any(missing) else image
    costs, gain = _shift_costs(padded, thumbnail, mcu, (height, width), trust)
    seen = mcu[0] * mcu[1] * thumbnail.shape[-2:].numel() / (height * width)
    jump = trust.jump * min(seen / FAINT, 1) ** 3
    chances = _shift_chances(costs, jump, trust.slip)[
        ..., :-1
    ]  # (R, C, shifts), without the state "lost"
    del costs
    found, certainty = chances.sum(dim=-1)[None, None], chances.square().sum(dim=-1)[None, None]
    return Placed(_mix_shifts(padded, chances, mcu)[..., :height, :width], found, certainty, gain)


def _shift_costs(
    padded: Tensor, thumbnail: Tensor, mcu: Size, size: Size, trust: Trust
) -> tuple[Tensor, Tensor]:
    """(R, C, shifts + 1) negative log likelihoods, and a first guess of each channel's gain.

    They compare slopes along the row, which a wrong level leaves alone.
    """
    zoom = max(size[1] / thumbnail.shape[-1], 1)
    pool = 4 if zoom < 10 else 8  # both divide every MCU
    rows, columns = padded.shape[-2] // mcu[0], padded.shape[-1] // mcu[1]
    down, across = mcu[0] // pool, mcu[1] // pool
    blur = math.hypot(BLUR, trust.softening) * zoom / pool
    if trust.softening:
        thumbnail = blurred(thumbnail, trust.softening, trust.softening)

    def as_strip(picture: Tensor) -> Tensor:
        """All MCU rows end to end, so that a shift commutes with the filters."""
        return picture.unflatten(2, (rows, down)).transpose(2, 3).flatten(3)

    def by_mcu(strip: Tensor) -> Tensor:
        return (
            strip.reshape(down, rows * columns, across).transpose(1, 2).flatten(0, 1).contiguous()
        )

    ours = F.avg_pool2d(padded, pool)
    theirs = resized(thumbnail, (max(round(size[0] / pool), 1), max(round(size[1] / pool), 1)))
    # A shift brings the picture's two borders together, and the thumbnail shows no such edge.
    places = torch.arange(columns * across, device=padded.device)
    inside = torch.minimum(places, theirs.shape[-1] - 1 - places) >= 1 + 1.5 * blur
    missing = (0, ours.shape[-1] - theirs.shape[-1], 0, ours.shape[-2] - theirs.shape[-2])
    theirs = slopes(repeat_edges(theirs, missing)) * inside
    ours = slopes(blurred(as_strip(blurred(ours, blur, 0)), 0, blur))
    gain = _typical(theirs) / _typical(ours * inside.repeat(rows))

    theirs, spread = theirs.mean(dim=1, keepdim=True), max(zoom / pool, 1)
    noise = trust.noise_floor**2 + trust.noise_share**2 * blurred(theirs.square(), spread, spread)
    scale, theirs = by_mcu(as_strip(inside * noise.rsqrt())), by_mcu(as_strip(theirs))
    ours = F.pad(by_mcu((ours * gain).mean(dim=1)), (columns + REACH,) * 2)
    starts = [(1 + row) * columns + shift for row in ROWS for shift in range(2 * REACH + 1)]
    costs = [
        ((ours[:, start : start + rows * columns] - theirs) * scale).square().log1p().mean(dim=0)
        for start in starts
    ]
    costs.append(torch.full_like(costs[0], trust.lost_cost))
    evidence = trust.weight * min(mcu[0] * mcu[1] / zoom**2, down * across) ** 0.5
    return evidence * torch.stack(costs, dim=1).view(rows, columns, -1), gain


def _shift_chances(costs: Tensor, jump: float, slip: float) -> Tensor:
    """The posterior of a Markov chain along the coding order, by forward and backward sweeps."""
    distances = torch.arange(-REACH, REACH + 1, device=costs.device).abs()
    odds = [slip ** abs(row) / (1 + distances / NEAR) ** 2 for row in ROWS]
    prior = F.pad(torch.cat(odds), (0, 1), value=1.0)
    prior = prior / prior.sum()
    likelihood = (costs.amin(dim=-1, keepdim=True) - costs).exp() + 1e-12
    both_ways = torch.stack([likelihood, likelihood.flip(0, 1)])  # (2, R, C, states)
    del likelihood
    belief = prior.expand_as(both_ways[:, :, 0])
    for _ in range(SWEEPS):
        beliefs = []
        for column in both_ways.unbind(2):
            beliefs.append(belief)
            belief = belief * column
            belief = (belief / belief.sum(dim=-1, keepdim=True)).lerp(prior, jump)
        # Each row starts from where the row before it ended.
        belief = torch.cat([prior.expand(2, 1, -1), belief[:, :-1].lerp(prior, ROW_JUMP)], dim=1)
    forward, backward = torch.stack(beliefs, dim=2)
    del beliefs
    posterior = forward * both_ways[0]
    del both_ways, column
    posterior = posterior * backward.flip(0, 1) / prior
    return posterior / posterior.sum(dim=-1, keepdim=True)


def _mix_shifts(padded: Tensor, chances: Tensor, mcu: Size) -> Tensor:
    """Each MCU as the mean of its candidates, weighted by their chances: one banded product."""
    rows, columns = chances.shape[:2]
    mcus = padded[0].permute(1, 2, 0).reshape(rows, mcu[0], columns, 3 * mcu[1]).transpose(1, 2)
    mcus = F.pad(mcus.reshape(rows * columns, -1), (0, 0, columns + REACH, columns + REACH))
    span = columns + 2 * REACH
    nearby = mcus.unfold(0, span, columns).transpose(1, 2)  # (R + 2, span, an MCU's values)
    mixed = mcus.new_zeros(rows, columns, mcus.shape[1])
    for top in range(0, rows, ROWS_AT_ONCE):
        part = slice(top, min(top + ROWS_AT_ONCE, rows))
        weights = chances[part] / (chances[part].sum(dim=-1, keepdim=True) + 1e-20)
        weights = weights * (weights > 1e-6)  # denormal products are slow
        for row, share in zip(ROWS, weights.chunk(len(ROWS), dim=-1), strict=True):
            band = (
                F.pad(share, (0, columns)).flatten(1)[:, : columns * span].view(-1, columns, span)
            )
            mixed[part] += band @ nearby[1 + row :][part]
    del mcus, nearby
    mixed = mixed.view(rows, columns, mcu[0], -1).transpose(1, 2)
    return mixed.reshape(1, *padded.shape[-2:], 3).permute(0, 3, 1, 2)


def _typical(steps: Tensor) -> Tensor:
    """Each channel's size of slope. Roots keep garbled blocks from ruling it."""
    return (steps.abs() + 1e-6).sqrt().mean(dim=(2, 3), keepdim=True).square()
