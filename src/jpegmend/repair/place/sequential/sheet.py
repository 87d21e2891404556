"""The picture's blocks at their places and levels, and how well another would fit among them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, inner_kernel, signed
from jpegmend.repair.model.coefficients import (
    ABSENT,
    Blocks,
    Model,
    Site,
    hold_block,
    predict_block,
    score_predicted,
)
from jpegmend.repair.model.contexts import HORIZONTAL, LUMA, VERTICAL
from jpegmend.repair.model.grid import Grid, neighbours_of
from jpegmend.repair.model.samples import SampleLimits, may_overshoot, overshoot
from jpegmend.repair.thresholds.sequential import SHEET

WHOLE = 64

_MIRRORED, _UPSIDE_DOWN = 1, 2
_SIGNS = np.array(
    [(-1) ** (HORIZONTAL * (turn & 1) + VERTICAL * (turn >> 1)) for turn in range(4)], np.int16
)
_OWN, _ABOVE, _BESIDE, _RELATED = range(4)


class Sheet(NamedTuple):
    """Per block of the picture, in coding order."""

    coefficients: NDArray[np.int16]  # DC absolute
    known: NDArray[np.uint8]  # how many of them survive, from the first on: WHOLE for all
    vouched: NDArray[np.bool_]  # it is whole, and far enough from any damage


class Judge(NamedTuple):
    grid: Grid
    model: Model
    limits: SampleLimits
    blocks: Blocks  # four of them
    turned: NDArray[np.int16]  # room for one block's coefficients


@inner_kernel
def score_at(
    judge: Judge, sheet: Sheet, place: int, block: NDArray[np.int16], mirrored: bool, again: bool
) -> float:
    """Of `block` beside the sheet's whole blocks. `mirrored`, its right stands in for its left.

    Where the block above is lost, the one below stands in for that. Scoring `again` at the
    place of the last call saves looking at its neighbours.
    """
    grid, blocks = judge.grid, judge.blocks
    slot, kind, above, beside, related = neighbours_of(grid, place, 0, True)
    turn = _MIRRORED * mirrored
    beside = _follower(grid, place, _BESIDE) if mirrored else beside
    if above < 0 or sheet.known[above] != WHOLE:
        above, turn = _follower(grid, place, _ABOVE), turn + _UPSIDE_DOWN
    related = -1 if mirrored or (turn and kind == LUMA) else related
    entries = ABSENT, ABSENT, ABSENT
    for source in range(_ABOVE, _RELATED + 1):
        other = above if source == _ABOVE else beside if source == _BESIDE else related
        is_there = other >= 0 and sheet.known[other] == WHOLE
        if is_there and not again:
            _hold(judge, source, sheet.coefficients[other], other % grid.per_mcu, turn)
        entries = entries[1], entries[2], source if is_there else ABSENT
    _hold(judge, _OWN, block, slot, turn)
    upper, side, third = blocks[entries[0]], blocks[entries[1]], blocks[entries[2]]
    site = Site(
        blocks[_OWN], upper, side, third, signed(block[0]), grid.component[slot], kind, True
    )
    if not again:
        predict_block(judge.model, site)
    score = score_predicted(judge.model, site, 0.0) - SHEET.alone * (
        not upper.present and not side.present
    )
    if may_overshoot(judge.limits, site.component, site.predictor, site.own.activity):
        score -= SHEET.overshoot_cost * overshoot(
            judge.limits, site.component, site.predictor, block
        )
    return score


@inline_kernel
def _hold(judge: Judge, entry: int, block: NDArray[np.int16], slot: int, turn: int) -> None:
    for k in range(64):
        judge.turned[k] = block[k] * _SIGNS[turn, k]
    hold_block(judge.model, judge.blocks[entry], judge.turned, judge.grid.component[slot])


@inner_kernel
def _follower(grid: Grid, place: int, side: int) -> int:
    """The block that has `place` above it, or on its left; -1 if there is none."""
    for slot in range(grid.per_mcu):
        other = place + (grid.above[slot] if side == _ABOVE else grid.left[slot])
        if other % grid.per_mcu == slot and other < grid.block_count:
            _, _, above, left, _ = neighbours_of(grid, other, 0, True)
            if place == (above if side == _ABOVE else left):
                return other
    return -1
