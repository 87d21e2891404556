"""Moving each MCU of SCA's picture to where the thumbnail shows it. Ours, not the paper's.

Damage shifts all later MCUs along the coding order and adds a constant to their level. Both are
found from the thumbnail. The step has no weights, and gradients pass through it.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from jpegmend.nets.operators import blurred
from jpegmend.nets.resampling import repeat_edges

# Chosen on training photographs.
REACH = 16  # MCUs each way
NEAR = 3.0  # MCUs; small shifts are the likeliest
ROWS, ROW_SLIP = (-1, 0, 1), 1e-3  # SCA can slip by a whole row, with these odds
JUMP, ROW_JUMP = 0.012, 0.05  # the chance of a new shift at an MCU, and at the start of a row
FAINT = 0.4  # thumbnail pixels to an MCU, below which a shift must hold for longer to be seen
BLUR = 0.48  # of reducing and enlarging again: a Gaussian's width, in the thumbnail's pixels
NOISE_FLOOR, NOISE_SHARE = 0.012, 0.3  # of a slope's error: absolute, and against the slope
WEIGHT = 1.5  # of one thumbnail pixel's evidence
LOST_COST = 1.2  # of the state in which no shift explains an MCU
SWEEPS = 4  # evidence travels one row further with each
LEVEL_ROUNDS = 6
LEVEL_MCUS, LEVEL_PIXELS = 9, 12  # a level holds for that many, of the thumbnail's pixels too
GAIN_REACH, GAIN_NOISE = 3, 0.036

ROWS_AT_ONCE = 16  # bounds the memory of mixing

Size = tuple[int, int]  # height, width


def resized(picture: Tensor, size: Size | torch.Size) -> Tensor:
    """Pillow's bicubic filter, which also enlarges."""
    return F.interpolate(picture, tuple(size), mode="bicubic", antialias=True)


def align(image: Tensor, thumbnail: Tensor, mcu: Size) -> tuple[Tensor, Tensor]:
    """One (1, 3, H, W) picture, moved and levelled, and how far to trust each MCU, (1, 1, R, C).

    An MCU whose place is uncertain gives way to the thumbnail in proportion.
    """
    height, width = image.shape[-2:]
    missing = (0, -width % mcu[1], 0, -height % mcu[0])
    padded = repeat_edges(image, missing) if any(missing) else image
    costs, gain = _shift_costs(padded, thumbnail, mcu, (height, width))
    seen = mcu[0] * mcu[1] * thumbnail.shape[-2:].numel() / (height * width)
    jump = JUMP * min(seen / FAINT, 1) ** 3
    chances = _shift_chances(costs, jump)[..., :-1]  # (R, C, shifts), without the state "lost"
    del costs  # here and below, so that 16 megapixels fit into 2 GB
    found, certainty = chances.sum(dim=-1)[None, None], chances.square().sum(dim=-1)[None, None]
    moved = _mix_shifts(padded, chances, mcu)[..., :height, :width]
    del padded, chances
    return _levelled(moved, found, thumbnail, gain, mcu), certainty


def per_pixel(cells: Tensor, mcu: Size, size: Size | torch.Size) -> Tensor:
    """A value for each MCU, repeated over its pixels."""
    return F.interpolate(cells, scale_factor=mcu)[..., : size[0], : size[1]]


def _shift_costs(padded: Tensor, thumbnail: Tensor, mcu: Size, size: Size) -> tuple[Tensor, Tensor]:
    """(R, C, shifts + 1) negative log likelihoods, and a first guess of each channel's gain.

    They compare slopes along the row, which a wrong level leaves alone.
    """
    zoom = max(size[1] / thumbnail.shape[-1], 1)
    pool = 4 if zoom < 10 else 8  # both divide every MCU
    rows, columns = padded.shape[-2] // mcu[0], padded.shape[-1] // mcu[1]
    down, across, blur = mcu[0] // pool, mcu[1] // pool, BLUR * zoom / pool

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
    theirs = _slopes(repeat_edges(theirs, missing)) * inside
    ours = _slopes(blurred(as_strip(blurred(ours, blur, 0)), 0, blur))
    gain = _typical(theirs) / _typical(ours * inside.repeat(rows))

    theirs, spread = theirs.mean(dim=1, keepdim=True), max(zoom / pool, 1)
    noise = NOISE_FLOOR**2 + NOISE_SHARE**2 * blurred(theirs.square(), spread, spread)
    scale, theirs = by_mcu(as_strip(inside * noise.rsqrt())), by_mcu(as_strip(theirs))
    ours = F.pad(by_mcu((ours * gain).mean(dim=1)), (columns + REACH,) * 2)
    starts = [(1 + row) * columns + shift for row in ROWS for shift in range(2 * REACH + 1)]
    costs = [
        ((ours[:, start : start + rows * columns] - theirs) * scale).square().log1p().mean(dim=0)
        for start in starts
    ]
    costs.append(torch.full_like(costs[0], LOST_COST))
    evidence = WEIGHT * min(mcu[0] * mcu[1] / zoom**2, down * across) ** 0.5
    return evidence * torch.stack(costs, dim=1).view(rows, columns, -1), gain


def _shift_chances(costs: Tensor, jump: float) -> Tensor:
    """The posterior of a Markov chain along the coding order, by forward and backward sweeps."""
    distances = torch.arange(-REACH, REACH + 1, device=costs.device).abs()
    odds = [ROW_SLIP ** abs(row) / (1 + distances / NEAR) ** 2 for row in ROWS]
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


def _levelled(moved: Tensor, found: Tensor, thumbnail: Tensor, gain: Tensor, mcu: Size) -> Tensor:
    """Undo SCA's stretch of each channel, and give each run of MCUs the thumbnail's level."""
    size, small = moved.shape[-2:], thumbnail.shape[-2:]
    down, across = (
        _cells_to_thumbnail(*sides, moved) for sides in zip(size, small, mcu, strict=True)
    )
    ours, present = resized(moved, small), down @ found @ across.T
    gather_down, gather_across = (m / (m.sum(dim=0, keepdim=True) + 1e-6) for m in (down, across))
    offsets = moved.new_zeros(1, 3, *found.shape[-2:])
    window = max(LEVEL_MCUS, round(LEVEL_PIXELS * size[1] / small[1] / mcu[1])) | 1
    for _ in range(LEVEL_ROUNDS):
        levels = down @ offsets @ across.T
        gain = _fitted_gain(ours, thumbnail, present, gain)
        error = thumbnail - (gain * ours + levels).clamp(-1, 1)
        offsets = _running_median(offsets + gather_down.T @ error @ gather_across, window)
    picture = torch.addcmul(per_pixel(offsets, mcu, size), moved, gain).clamp(-1, 1)
    return resized(thumbnail, size).lerp(picture, per_pixel(found, mcu, size))


def _cells_to_thumbnail(length: int, small: int, cell: int, like: Tensor) -> Tensor:
    """(small, cells): what each MCU along one axis adds to each of the thumbnail's pixels."""
    cells = torch.eye(-(-length // cell)).to(like).repeat_interleave(cell, dim=1)[:, :length]
    return resized(cells[None, None], (len(cells), small))[0, 0].T


def _fitted_gain(ours: Tensor, thumbnail: Tensor, present: Tensor, gain: Tensor) -> Tensor:
    """One round of least squares on the slopes, in which those that fit badly count little."""
    ours, theirs = _slopes(ours, GAIN_REACH), _slopes(thumbnail, GAIN_REACH)
    weights = present.clamp(0, 1) / (1 + ((gain * ours - theirs) / GAIN_NOISE).square())
    products = [(weights * ours * other).sum((2, 3), keepdim=True) for other in (theirs, ours)]
    return (products[0] + 1e-4 * gain) / (products[1] + 1e-4)


def _running_median(cells: Tensor, window: int) -> Tensor:
    """Along the coding order. It keeps the steps between runs sharp."""
    line = F.pad(cells.flatten(2), (window // 2,) * 2, mode="replicate")
    return line.unfold(2, window, 1).median(dim=-1).values.view(cells.shape)


def _slopes(picture: Tensor, reach: int = 1) -> Tensor:
    wide = repeat_edges(picture, (reach, reach, 0, 0))
    return (wide[..., 2 * reach :] - wide[..., : -2 * reach]).contiguous()


def _typical(slopes: Tensor) -> Tensor:
    """Each channel's size of slope. Roots keep garbled blocks from ruling it."""
    return (slopes.abs() + 1e-6).sqrt().mean(dim=(2, 3), keepdim=True).square()
