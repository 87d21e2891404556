"""The one way into a walk: from many starts, or under many changes to a cipher block."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.repair.model.grid import entry_of
from jpegmend.repair.model.walk import FINISHED, NO_SCRATCH, Limits, Walker, walk


@inline_kernel
def _toggle(
    data: NDArray[np.uint8], cipher_block: int, changes: NDArray[np.uint8], row: int
) -> None:
    for offset in range(changes.shape[1]):
        data[16 * cipher_block + offset] ^= changes[row, offset]


@kernel
def try_walks(
    walker: Walker,
    starts: NDArray[np.void],
    changes: NDArray[np.uint8],
    trail: NDArray[np.void],
    cipher_block: int,
    limits: Limits,
    learn: float,
    scores: NDArray[np.float64],
) -> tuple[int, int, int]:
    """Walk on from there: from each of the `starts`, or from one under each of the `changes`.

    `scores[candidate, n]` is the score after n + 1 cipher blocks, or minus infinity if the walk had
    ended. Such trials leave the main walk's blocks alone; a walk that has no `scores` is the main
    one. Returns the last walk's reason for stopping and number of cipher blocks, and the bits
    walked by all.
    """
    is_trial, blocks = scores.shape[1] > 0, walker.blocks
    if is_trial and starts[0].k > 0:
        open_entry = entry_of(walker.grid, starts[0].block, starts[0].floor, NO_SCRATCH)
        blocks[walker.grid.ring] = blocks[open_entry]
    reason = last = walked = 0
    for candidate in range(len(scores)):
        trail[0] = starts[min(candidate, len(starts) - 1)]
        _toggle(walker.data, cipher_block, changes, candidate)
        scratch_from = trail[0].block if is_trial else NO_SCRATCH
        reason, last = walk(walker, trail, cipher_block, limits, scratch_from, learn)
        _toggle(walker.data, cipher_block, changes, candidate)
        walked += trail[-1].position - trail[0].position
        for index in range(1, scores.shape[1] + 1):
            reached = index <= last or reason == FINISHED
            scores[candidate, index - 1] = trail[min(index, last)].score if reached else -np.inf
    return reason, last, walked
