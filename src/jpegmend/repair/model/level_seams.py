"""What the detail of blocks says about their levels, and their levels about their detail."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.edges import (
    EDGES,
    LEFT_SIDE,
    TOP,
    edge_scales,
    measure_edges,
    step_across,
)
from jpegmend.repair.model.prior import trained_prior
from jpegmend.repair.thresholds.model import LEVEL_SEAMS

_ROWS_AT_ONCE = 32  # the edges of all blocks would take more memory than the blocks do

Floats = NDArray[np.float32]
Numbers = NDArray[np.int64]


class Seams(NamedTuple):
    """For one component, as [TOP or LEFT_SIDE, row, column] and in DC steps.

    A block's level should lie `rises` above that of its neighbour, if it has one on that side.
    """

    rises: Floats
    spreads: Floats

    def along(self, y: Numbers, x: Numbers) -> tuple[Floats, Floats]:
        """For blocks in sequence: each one's rise from the one before, and the spread of that."""
        rises, variances = (
            [np.cumsum(values[side], axis=side, dtype=np.float64) for side in (TOP, LEFT_SIDE)]
            for values in (self.rises, self.spreads**2)
        )
        y0, x0 = np.roll(y, 1), np.roll(x, 1)
        total, weight = np.zeros((2, len(y)))
        for row, column in ((y0, x), (y, x0)):  # either way round the corner
            rise = rises[TOP][y, column] - rises[TOP][y0, column]
            rise += rises[LEFT_SIDE][row, x] - rises[LEFT_SIDE][row, x0]
            variance = abs(variances[TOP][y, column] - variances[TOP][y0, column]) + 1e-6
            variance += abs(variances[LEFT_SIDE][row, x] - variances[LEFT_SIDE][row, x0])
            total, weight = total + rise / variance, weight + 1 / variance
        return (total / weight).astype(np.float32), np.sqrt(2 / weight).astype(np.float32)

    def pulls(self, levels: NDArray[np.number]) -> tuple[Floats, Floats]:
        """[above, left, below or right, row, column]: the change that closes a seam; its weight."""
        misses, weights = np.zeros((2, 4, *levels.shape), np.float32)
        values = levels.astype(np.float32)
        misses[0, 1:] = self.rises[TOP, 1:] - np.diff(values, axis=0)
        misses[1, :, 1:] = self.rises[LEFT_SIDE, :, 1:] - np.diff(values, axis=1)
        misses[2, :-1], misses[3, :, :-1] = -misses[0, 1:], -misses[1, :, 1:]
        weights[0, 1:] = weights[2, :-1] = self.spreads[TOP, 1:] ** -2
        weights[1, :, 1:] = weights[3, :, :-1] = self.spreads[LEFT_SIDE, :, 1:] ** -2
        return misses, weights


def measure_seams(
    header: Header, blocks: NDArray[np.int16], blurred: NDArray[np.bool_]
) -> list[Seams]:
    """Of each component. Blocks that are `blurred` lack their lowest AC coefficients."""
    frame, found = header.frame, []
    scales = edge_scales(header, trained_prior().edge_weights)
    for c, steps in enumerate(header.quantisation):
        grid = frame.block_grid(c)
        rises, spreads = np.zeros((2, 2, *grid.shape), np.float32)
        for first in range(0, len(grid), _ROWS_AT_ONCE):
            rows = grid[np.arange(first - 1, min(first + _ROWS_AT_ONCE, len(grid)))]
            edges = np.empty(rows.size, EDGES)
            measure_edges(blocks[rows.ravel()], np.array([c]), scales, edges)
            _measure(edges.reshape(rows.shape), first, rises, spreads)
        unknown = blurred[grid]
        for side in (TOP, LEFT_SIDE):
            is_vague = unknown | np.roll(unknown, 1, side)
            rises[side][is_vague] = 0
            spreads[side][is_vague] += LEVEL_SEAMS.blurred_spread / steps[0]
        found.append(Seams(rises, spreads))
    return found


@kernel
def _measure(edges: NDArray[np.void], first: int, rises: Floats, spreads: Floats) -> None:
    """`edges` begin with the row before the `first`."""
    for row in range(1, edges.shape[0]):
        for x in range(edges.shape[1]):
            own, y = edges[row, x], first + row - 1
            for side in range(2):
                other = edges[row - 1, x] if side == TOP else edges[row, x - 1]
                step, spreads[side, y, x], _ = step_across(own, other, side)
                rises[side, y, x] = own.dc - other.dc - step


def slopes_from_levels(levels: NDArray[np.int16], steps: NDArray[np.int32]) -> Floats:
    """[row, column, zigzag position up to 5]: those of a smooth surface (T.81 K.8); 0 for DC."""
    padded = np.pad(levels.astype(np.float32) * float(steps[0]), 1, "edge")
    up, middle, down = padded[:-2], padded[1:-1], padded[2:]
    fall = up - down
    slopes = [
        0 * middle[:, 1:-1],
        1.13885 * (middle[:, :-2] - middle[:, 2:]),
        1.13885 * fall[:, 1:-1],
        0.27881 * (up + down - 2 * middle)[:, 1:-1],
        0.16213 * (fall[:, :-2] - fall[:, 2:]),
        0.27881 * (middle[:, :-2] + middle[:, 2:] - 2 * middle[:, 1:-1]),
    ]
    return np.stack(slopes, axis=-1) / (8 * steps[:6]).astype(np.float32)
