"""How likely some steps are as a quantisation table. Tables are in zigzag order."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.frame import ZIGZAG
from jpegmend.repair.thresholds.model import STEPS

Steps = NDArray[np.int32]

UNKNOWN = 0


_ROWS, _COLUMNS = np.divmod(ZIGZAG, 8)
MIRRORED = np.argsort(ZIGZAG)[8 * _COLUMNS + _ROWS]
DISTANCES = np.hypot(_ROWS[:, None] - _ROWS, _COLUMNS[:, None] - _COLUMNS)
_NEIGHBOURS = np.nonzero(DISTANCES == 1)


def roughness(steps: Steps) -> float:
    """The typical log ratio between neighbouring steps; infinite if too few are known."""
    known = steps != UNKNOWN
    pairs = (DISTANCES == 1) & known & known[:, None]
    if known.sum() < STEPS.fewest_known or not pairs.any():
        return np.inf
    logs = np.log(steps + 1.0)
    return float(np.median(np.abs(logs - logs[:, None])[pairs]))


def is_plausible(steps: Steps) -> bool:
    """Smooth, at least in part; but not rising throughout, as the symbols of a Huffman table do."""
    changes = np.diff(steps[steps != UNKNOWN])
    return roughness(steps) < STEPS.max_roughness and bool(np.mean(changes > 0) < 0.7)


def raggedness(steps: Steps) -> float:
    """The sum of log ratios between neighbouring and between mirrored steps."""
    logs = np.log(steps + 1.0)
    between_neighbours = np.abs(logs[_NEIGHBOURS[0]] - logs[_NEIGHBOURS[1]]).sum() / 2
    return float(between_neighbours + np.abs(logs - logs[MIRRORED]).sum())
