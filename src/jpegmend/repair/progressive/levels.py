"""Estimating the levels of blocks whose detail survives."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS

_SAMPLES = BASIS.reshape(64, 8, 8)
# A block's mean on each border, extrapolated from the two outermost lines, per unit coefficient.
_TOP, _BOTTOM, _LEFT, _RIGHT = (
    (1.5 * lines[:, outer] - 0.5 * lines[:, inner]) * (np.arange(64) > 0)
    for lines in (_SAMPLES.mean(axis=2), _SAMPLES.mean(axis=1))
    for outer, inner in ((0, 1), (7, 6))
)
# How far, in lengths of the picture's longer side, the seams know better than the first guess.
_REACH_WITH_PREVIEW = 1 / 200
_REACH_WITHOUT = 4.0


def seams_above(blocks: NDArray[np.int16], steps: NDArray[np.int32]) -> NDArray[np.float32]:
    """Each block's step in level against the one above, in DC steps; 0 in the first row."""
    levels = blocks[..., 0].astype(np.float32)
    tops, bottoms = levels + _border(blocks, steps, _TOP), levels + _border(blocks, steps, _BOTTOM)
    return np.pad(tops[1:] - bottoms[:-1], ((1, 0), (0, 0)))


def levels_from_seams(
    blocks: NDArray[np.int16], steps: NDArray[np.int32], holes: NDArray[np.bool_], guided: bool
) -> NDArray[np.int16]:
    """DC coefficients that close the seams between `blocks`, [row, column, zigzag position].

    In the `holes` the blocks hold a first guess, which was `guided` by a preview or not.
    """
    from scipy.fft import dctn, idctn  # slow to load, and seldom needed

    top, bottom, left, right = (
        _border(blocks, steps, side) for side in (_TOP, _BOTTOM, _LEFT, _RIGHT)
    )
    guess = blocks[..., 0].astype(np.float32)
    # Between two known blocks the true step is known.
    down = np.where(holes[:-1] | holes[1:], bottom[:-1] - top[1:], np.diff(guess, axis=0))
    across = np.where(holes[:, :-1] | holes[:, 1:], right[:, :-1] - left[:, 1:], np.diff(guess))
    divergence = -np.diff(down, axis=0, prepend=0, append=0) - np.diff(across, prepend=0, append=0)
    # Least squares for these steps is Poisson's equation, which the cosine transform solves.
    rows, columns = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in guess.shape)
    pull = ((_REACH_WITH_PREVIEW if guided else _REACH_WITHOUT) * max(guess.shape) + 1) ** -2
    stiffness = rows[:, None] + columns + pull
    levels = idctn(dctn(divergence + pull * guess) / stiffness)
    levels += np.median((guess - levels)[~holes]) if not guided and not holes.all() else 0
    # What it misses at the last known block of a column fades out below.
    depths = np.arange(len(guess))[:, None]
    last_known = np.maximum.accumulate(depths * ~holes)
    misses = np.take_along_axis((guess - levels) * ~holes, last_known, axis=0)
    levels += misses * np.exp((last_known - depths) * np.sqrt(pull) * 2)
    return np.rint(np.clip(levels, -1024 / steps[0], 1016 / steps[0])).astype(np.int16)


def _border(
    blocks: NDArray[np.int16], steps: NDArray[np.int32], side: NDArray[np.float32]
) -> NDArray[np.float32]:
    return np.einsum("rck,k->rc", blocks, (side * 8 * steps / steps[0]).astype(np.float32))
