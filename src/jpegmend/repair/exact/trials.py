"""Short walks that try many candidates, and leave the main walk's blocks as they are."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.repair.exact.layout import entry_of
from jpegmend.repair.exact.walk import (
    ARRIVED,
    CELL_BITS,
    FINISHED,
    NO_SCRATCH,
    UNKNOWN,
    Limits,
    Scan,
    walk,
)

TRIAL_CELLS = 6
_NO_LEARNING: bool = np.False_  # type: ignore[assignment]  # a literal would compile `walk` anew
_START_OFFSETS = 24  # bits; parses that start further apart have mostly merged by then


@inline_kernel
def _toggle(data: NDArray[np.uint8], cell: int, change: NDArray[np.uint8]) -> None:
    part = data[16 * cell :]
    for offset in range(len(change)):
        part[offset] ^= change[offset]


@inline_kernel
def _copy_open_block(scan: Scan, state: np.record) -> None:
    blocks = scan.blocks
    source = entry_of(scan.layout, state.block, state.floor, NO_SCRATCH)
    target = scan.layout.ring
    blocks.summaries[target] = blocks.summaries[source]
    for k in range(64):
        blocks.places[target, k] = blocks.places[source, k]
        blocks.values[target, k] = blocks.values[source, k]
        blocks.expected[target, k] = blocks.expected[source, k]


@kernel
def try_changes(
    scan: Scan,
    trail: NDArray[np.void],
    cell: int,
    changes: NDArray[np.uint8],
    limits: Limits,
    scores: NDArray[np.float64],
) -> int:
    """Walk on from `trail[0]` under each change to `cell` in turn. Returns the bits walked.

    `scores[candidate, n]` is the score after n + 1 cells, or minus infinity if the walk had ended.
    """
    start = trail[0]
    _copy_open_block(scan, start)
    walked = 0
    for candidate in range(len(changes)):
        _toggle(scan.data, cell, changes[candidate])
        reason, last = walk(scan, trail, cell, limits, start.block, _NO_LEARNING)
        _toggle(scan.data, cell, changes[candidate])
        walked += trail[-1].position - start.position
        for index in range(1, TRIAL_CELLS + 1):
            reached = index <= last or reason == FINISHED
            scores[candidate, index - 1] = trail[min(index, last)].score if reached else -np.inf
    return walked


@kernel
def find_footing(
    scan: Scan, trail: NDArray[np.void], cell: int, limits: Limits, found: NDArray[np.void]
) -> bool:
    """After a gap, the start in `cell` that decodes best. `found[0]` holds the state before it."""
    per_mcu = len(scan.layout.slots)
    first_block = (found[0].block // per_mcu + 1) * per_mcu
    start = trail[0]
    start.score, start.k, start.restart, start.placed = 0, 0, UNKNOWN, False
    highest = 0.0
    for position in range(CELL_BITS * cell, CELL_BITS * cell + _START_OFFSETS):
        for block in range(first_block, first_block + per_mcu):
            start.position, start.block, start.origin, start.floor = position, block, block, block
            reason, last = walk(scan, trail, cell, limits, block, _NO_LEARNING)
            if reason in (ARRIVED, FINISHED) and trail[last].score > highest:
                highest = trail[last].score
                found[0] = start
    return highest > 0
