"""Segment detection: where, in coding order, the DC error changes (equations 1 to 3)."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.sca.mcus import Lines


def detect_segments(tops: Lines, bottoms: Lines, columns: int) -> set[int]:
    """The MCUs that start a segment."""
    jumps = _squared_jumps(tops, bottoms, columns)
    # The paper divides every ED by the width, which changes no comparison.
    distances = np.sqrt(jumps.sum(axis=1))
    rows = len(tops) // columns
    if rows < 2:
        return set()
    candidates = np.flatnonzero(distances > distances[1:rows].mean()).tolist()
    return {int(row * columns + _coherence(jumps, row).argmax()) for row in candidates}


def _squared_jumps(tops: Lines, bottoms: Lines, columns: int) -> NDArray[np.float64]:
    """[row, column]: across the top edge of each MCU. Zero above and twice below the picture."""
    differences = tops[columns:] - bottoms[:-columns]
    jumps = np.einsum("mcp,mcp->m", differences, differences).reshape(-1, columns)
    return np.pad(jumps.astype(np.float64), ((1, 2), (0, 0)))


def _stair_distances(jumps: NDArray[np.float64], row: int) -> NDArray[np.float64]:
    """ED(h, v) for every v: along the row's bottom edge up to v, and its top edge from there."""
    top, bottom = jumps[row], jumps[row + 1]
    return np.sqrt(np.cumsum(top[::-1])[::-1] + np.cumsum(bottom) - bottom)


def _coherence(jumps: NDArray[np.float64], row: int) -> NDArray[np.float64]:
    """CED(h, v) for every v."""
    return np.abs(_stair_distances(jumps, row + 1) - _stair_distances(jumps, row))
