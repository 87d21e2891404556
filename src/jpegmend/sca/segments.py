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


def starts_beside(starts: set[int], lefts: Lines, rights: Lines, columns: int) -> set[int]:
    """A second start in the row of each of `starts`, and in the row above, as in the release.

    CED misses a start near a row's end, or among garbled MCUs. This one lies at the row's largest
    jump between neighbours, if that is above the mean of all rows' largest.
    """
    differences = lefts[1:] - rights[:-1]
    jumps = np.append(0, np.einsum("mcp,mcp->m", differences, differences)).reshape(-1, columns)
    jumps[:, 0] = 0  # the picture's two borders are no neighbours
    largest = jumps.max(axis=1)
    marked = {start // columns - above for start in starts for above in (0, 1)}
    rows = marked.intersection(np.flatnonzero(largest > largest.mean()).tolist())
    return {int(row * columns + jumps[row].argmax()) for row in rows}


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
