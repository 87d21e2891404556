"""Lost levels of blocks that have kept their detail. Arrays are indexed [row, column]."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.edges import LEFT_SIDE, TOP
from jpegmend.repair.model.level_seams import Seams
from jpegmend.repair.thresholds.conceal import DETAIL

_RELAXATIONS = 24


Floats = NDArray[np.floating]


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
    pull = (
        (DETAIL.reach_with_preview if guided else DETAIL.reach_without) * max(guess.shape) + 1
    ) ** -2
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
