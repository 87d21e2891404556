"""The levels of one component's blocks, from their seams. Arrays are indexed [row, column].

A DC scan codes differences, so damage throws all later levels off by one amount.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.edges import LEFT_SIDE, TOP
from jpegmend.repair.model.level_seams import Seams

# How far, in lengths of the picture's longer side, the seams know better than the first guess.
_REACH_WITH_PREVIEW = 1 / 200
_REACH_WITHOUT = 4.0
_RELAXATIONS = 24
_PARTS = 4  # of a piece's seams, whose disagreement shows how far to trust them


Floats = NDArray[np.floating]


class Pieces(NamedTuple):
    """Blocks whose levels are right against each other."""

    firsts: NDArray[np.int64]  # for each block, the number in the scan of its piece's first
    floating: NDArray[np.bool_]  # whether the piece's own level is unknown


def level_pieces(
    levels: NDArray[np.int16],
    seams: Seams,
    pieces: Pieces,
    known: NDArray[np.bool_],
    unit: int,
    grey: float,
) -> float:
    """Shift the floating pieces by whole `unit`s, in place. Returns the likely error in `grey`s.

    A seam links each block to the nearest `known` one above and on its left, across any gap.
    """
    ranks = np.where(pieces.floating & known, pieces.firsts + 1, 0)
    links = [_links(levels, seams, ranks, known, side) for side in (TOP, LEFT_SIDE)]
    later, earlier, misses, spreads = (np.concatenate(part) for part in zip(*links, strict=True))
    offsets, variances = np.zeros(ranks.max() + 1, np.int64), np.zeros(ranks.max() + 1)
    linked, white = _grouped(later), 128 / grey + unit
    for rank, members in _grouped(ranks.ravel()).items():
        if rank == 0 or (own := linked.get(rank)) is None:
            variances[rank] = np.inf if rank else 0
            continue
        wanted, spread = misses[own] + offsets[earlier[own]], spreads[own]
        offset = likeliest_offset(wanted, spread, unit)
        # No block is darker than black or lighter than white.
        darkest, lightest = np.percentile(levels.ravel()[members], [2, 98])
        possible = min(
            max(offset, -white - darkest), max(white - unit - lightest, -white - darkest)
        )
        offsets[rank] = unit * np.rint(possible / unit)
        parts = np.array_split(np.arange(len(own)), min(_PARTS, len(own)))
        errors = [likeliest_offset(wanted[p], spread[p], 1) - offsets[rank] for p in parts]
        weights = [(spread[p] ** -2).sum() for p in parts]
        variances[rank] = np.average(np.square(errors), weights=weights) + 2 / sum(weights)
        variances[rank] += np.median(variances[earlier[own]])
    levels += offsets[ranks].astype(np.int16)
    return float(grey * np.sqrt(variances[ranks].mean()))


def _grouped(values: NDArray[np.int64]) -> dict[int, NDArray[np.int64]]:
    """For each value in ascending order, its indices."""
    order = values.argsort(kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def _links(
    levels: NDArray[np.int16],
    seams: Seams,
    ranks: NDArray[np.int64],
    known: NDArray[np.bool_],
    side: int,
) -> tuple[NDArray[np.int64], NDArray[np.int64], Floats, Floats]:
    """Between pieces: the higher rank, the lower, the shift that the higher needs, its spread."""
    surplus = levels - np.cumsum(seams.rises[side], axis=side, dtype=np.float64)
    variances = np.cumsum((seams.spreads[side] + 0.3) ** 2, axis=side, dtype=np.float64)
    if side == TOP:
        surplus, variances, ranks, known = surplus.T, variances.T, ranks.T, known.T
    lines = np.nonzero(known)[0]
    surplus, variances, ranks = surplus[known], variances[known], ranks[known]
    at = np.flatnonzero((np.diff(lines) == 0) & (np.diff(ranks) != 0))
    pair = ranks[at], ranks[at + 1]
    misses = (surplus[at] - surplus[at + 1]) * np.sign(pair[1] - pair[0])
    spreads = np.sqrt(variances[at + 1] - variances[at])
    return np.maximum(*pair), np.minimum(*pair), misses, spreads


def seam_fit(misses: Floats, spreads: Floats) -> Floats:
    """In bits, up to a constant. The tails are heavy, since true edges fall on seams too."""
    return -1.5 * np.log2(1 + (misses / spreads) ** 2 / 2)


def likeliest_offset(misses: Floats, spreads: Floats, unit: int) -> int:
    order = misses.argsort()
    weights = np.cumsum(1 / spreads[order])
    median = misses[order[weights.searchsorted(weights[-1] / 2)]]
    offsets = unit * (np.rint(median / unit) + np.arange(-3, 4))
    return int(offsets[seam_fit(misses - offsets[:, None], spreads).sum(axis=1).argmax()])


def levels_in_holes(
    levels: NDArray[np.int16], seams: Seams, holes: NDArray[np.bool_], guided: bool
) -> Floats:
    """Levels that close the seams. The `holes` hold a guess, `guided` by a preview or not."""
    from scipy.fft import dctn, idctn  # slow to load, and seldom needed

    guess = levels.astype(np.float32)
    # Between two known blocks the true step is known.
    down = np.where(holes[:-1] | holes[1:], seams.rises[TOP, 1:], np.diff(guess, axis=0))
    across = np.where(holes[:, :-1] | holes[:, 1:], seams.rises[LEFT_SIDE, :, 1:], np.diff(guess))
    divergence = -np.diff(down, axis=0, prepend=0, append=0) - np.diff(across, prepend=0, append=0)
    # Least squares for these steps is Poisson's equation, which the cosine transform solves.
    rows, columns = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in guess.shape)
    pull = ((_REACH_WITH_PREVIEW if guided else _REACH_WITHOUT) * max(guess.shape) + 1) ** -2
    closed = idctn(dctn(divergence + pull * guess) / (rows[:, None] + columns + pull))
    closed += np.median((guess - closed)[~holes]) if not guided and not holes.all() else 0
    # What it misses at the last known block of a column fades out below.
    depths = np.arange(len(guess))[:, None]
    last_known = np.maximum.accumulate(depths * ~holes)
    misses = np.take_along_axis((guess - closed) * ~holes, last_known, axis=0)
    closed += misses * np.exp((last_known - depths) * np.sqrt(pull) * 2)
    closed = np.where(holes, closed, guess)
    for _ in range(_RELAXATIONS):  # now with each seam at its own weight
        changes, weights = seams.pulls(closed)
        closed += 0.8 * holes * (changes * weights).sum(axis=0) / (weights.sum(axis=0) + 1e-9)
    return closed
