"""Where a DC step may begin: a cheap sign, which nominates places for `level/dc_steps.py`.

Damage leaves all later levels off by one amount. So the seams along the top of the rest of its row,
and of the next row up to the same column, all lean one way. `leanings` are [component, MCU].
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.repair.model.edges import TOP, step_across
from jpegmend.repair.model.grid import Grid
from jpegmend.repair.thresholds.model import NOMINATION

Floats = NDArray[np.float32]


@inline_kernel
def leaning(step: float, spread: float) -> float:
    """How clearly a block lies above or below the level of the one above it, from -1 to 1."""
    return step / (abs(step) + 1.5 * spread)


@kernel
def measure_leanings(
    grid: Grid, edges: NDArray[np.void], sources: NDArray[np.int64], leanings: Floats
) -> None:
    """`sources` has the index of each block's `edges`, or one below zero for a lost block."""
    for mcu in range(grid.columns, leanings.shape[1]):
        for slot in range(grid.per_mcu):
            block = mcu * grid.per_mcu + slot
            own, above = sources[block], sources[block - grid.above[slot]]
            if grid.topmost[slot] and min(own, above) >= 0:
                step, spread, _ = step_across(edges[own], edges[above], TOP)
                share = 1 if grid.left[slot] == grid.per_mcu else 0.6
                leanings[grid.component[slot], mcu] += share * leaning(step, spread + 0.3)


def strongest_steps(strengths: Floats, columns: int, most: int) -> list[int]:
    """The MCUs at which the telling ones begin, no two within a row of each other."""
    strengths, found = strengths.copy(), list[int]()
    while len(found) < most and strengths.max(initial=0) > NOMINATION.telling_step:
        found.append(mcu := int(strengths.argmax()))
        strengths[max(mcu - columns, 0) : mcu + columns] = 0
    return found


def step_strengths(leanings: Floats, columns: int, interval: int) -> Floats:
    """For each MCU, how far the seams of a row's worth from it on lean the same way."""
    count = leanings.shape[1]
    sums = np.zeros((len(leanings), count + columns + 1), np.float32)
    np.cumsum(leanings, axis=1, out=sums[:, 1 : count + 1])
    sums[:, count + 1 :] = sums[:, count, None]
    if not interval or interval >= count:
        squares = np.square(sums[:, columns:-1] - sums[:, :count]).sum(axis=0)
        return squares / columns ** (1 + NOMINATION.shared_error)
    firsts = np.arange(count)
    ends = np.minimum(firsts + columns, np.minimum((firsts // interval + 1) * interval, count))
    squares = np.square(sums[:, ends] - sums[:, :count]).sum(axis=0)
    return squares / np.maximum(ends - firsts, 4) ** (1 + NOMINATION.shared_error)


def may_hold_dc_step(leanings: Floats, columns: int, interval: int) -> bool:
    """For MCUs in their places, where a step's two rows tell it from an edge along one."""
    if 0 < interval < 2 * columns:  # it ends too soon for that
        return bool(step_strengths(leanings, columns, interval).max() / 2 > NOMINATION.strong_step)
    sums = leanings.reshape(len(leanings), -1, columns).cumsum(axis=2)
    agreement = ((sums[:, :-1, -1:] - sums[:, :-1, :-1]) * sums[:, 1:, :-1]).sum(axis=0)
    lengths = np.arange(1, columns, dtype=np.float32)
    strengths = agreement / (lengths * lengths[::-1]) ** ((1 + NOMINATION.shared_error) / 2)
    return bool(
        strengths.max(initial=0) * (NOMINATION.usual_columns / columns) ** 0.15
        > NOMINATION.strong_step
    )
