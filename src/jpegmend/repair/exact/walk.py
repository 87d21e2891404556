"""Decode a scan symbol by symbol, and keep score.

The score is log2 of how much likelier the bytes are as a picture than as random bytes: it climbs
on sound data and falls on garbage.

A cell is 16 bytes of the file, one cipher block. The trail holds, for each cell, the state before
the first symbol that touches it, from where decoding can resume whatever the cell then holds.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.jpeg.entropy import (
    INVALID,
    MAX_AC_SIZE,
    MAX_DC_SIZE,
    SIXTEEN_ZEROS,
    read_code,
    read_value,
)
from jpegmend.jpeg.markers import RST0
from jpegmend.repair.exact.layout import Layout, locate
from jpegmend.repair.exact.model import (
    Blocks,
    Model,
    Site,
    close_block,
    open_block,
    predict_block,
    score_end,
    score_run,
)
from jpegmend.repair.exact.stuffed import closes_scan, marker_ahead, peek_stuffed, skip_stuffed

CELL_BITS = 128
UNKNOWN = -1
NO_SCRATCH = 1 << 60

# Why a walk stopped.
ARRIVED, FINISHED, FAULT, GAVE_UP = range(4)

_PAST_THE_END = -1  # as a zigzag position
_FAULT_REACH = 40  # bits; a fault may be caused by anything up to a symbol's length ahead
_NEEDLESS_ZEROS = -20.0  # no known encoder writes sixteen zeros just before the end of a block

STATE = np.dtype(
    [
        ("position", np.int64),  # in bits, stuffing included
        ("score", np.float64),
        ("block", np.int64),
        ("origin", np.int64),  # the block at which the DC predictors were last reset
        ("floor", np.int64),  # earlier blocks are no neighbours: a gap lies between
        ("k", np.int8),  # the zigzag position to come
        ("filled", np.int8),  # the open block's AC coefficients that are not zero
        ("dc_bits", np.int8),  # credited when the block closes, as DC is scored only then
        ("in_zeros", np.bool_),  # whether the last symbol stood for sixteen zeros
        ("restart", np.int8),  # the next marker's number, or UNKNOWN
        ("placed", np.bool_),  # whether `block` is the true place in the picture
    ],
    align=True,
)


class Scan(NamedTuple):
    data: NDArray[np.uint8]  # the whole file, and some 0xFF bytes after it
    layout: Layout
    model: Model
    blocks: Blocks


class Limits(NamedTuple):
    """When a walk gives up."""

    bar: NDArray[np.float64]  # the least score at each cell of the trail
    fall: float  # how many bits it may lie below its own peak, after any symbol


@inline_kernel
def _find_marker(scan: Scan, state: np.record) -> tuple[bool, int, int]:
    """Whether a marker is next, the position after it or INVALID, and its score."""
    layout, data = scan.layout, scan.data
    last = state.placed and state.block == layout.block_count
    timed = layout.restart_blocks > 0 and state.restart != UNKNOWN
    due = last or (timed and state.block == state.origin + layout.restart_blocks)
    if not due and (state.placed or state.block % len(layout.slots) != 0):
        return False, INVALID, 0
    after, foreseen = marker_ahead(data, state.position, layout.end, last)
    if after == INVALID:
        return due, INVALID, 0
    number = data[after - 1] - RST0
    if 0 <= number < 8 and layout.restart_blocks > 0 and not last:
        fits = not timed or (due and number == state.restart)
    else:
        fits = (last or not state.placed) and closes_scan(data, after)
    return True, 8 * after if fits else INVALID, foreseen


@inline_kernel
def _cross_marker(state: np.record, code: int) -> None:
    if code & 0xF8 != RST0:
        state.k = _PAST_THE_END
        return
    if state.restart == UNKNOWN:  # levels are absolute again, unlike those since the gap
        state.floor = state.block
    state.restart = (code + 1) & 7
    state.origin = state.block


@inline_kernel
def _is_legal(k: int, length: int, symbol: int) -> bool:
    if k == 0:
        return length > 0 and symbol <= MAX_DC_SIZE
    fits = symbol == 0 or (k + (symbol >> 4) <= 63 and (symbol & 15 > 0 or symbol == SIXTEEN_ZEROS))
    return length > 0 and symbol & 15 <= MAX_AC_SIZE and fits


@inline_kernel
def _take_ac(
    scan: Scan, state: np.record, site: Site, symbol: int, value: int, to_come: float, learn: bool
) -> float:
    """Score an AC symbol. Returns the sum of the magnitudes still expected after it."""
    model, blocks = scan.model, scan.blocks
    k: int = np.int64(state.k)  # type: ignore[assignment]
    if not state.in_zeros:
        state.score += score_end(model, blocks, site, k, to_come, symbol == 0, learn)
    elif symbol == 0:
        state.score += _NEEDLESS_ZEROS
    state.in_zeros = symbol == SIXTEEN_ZEROS
    if symbol == 0:
        state.k = 64
        return 0.0
    last = k + (symbol >> 4)
    score, change = score_run(model, blocks, site, k, last, value, learn)
    state.score += score
    state.k = last + 1
    if value:
        blocks.places[site.own, state.filled] = last
        blocks.values[site.own, state.filled] = value
        state.filled += 1
    return to_come + change


@kernel
def walk(
    scan: Scan,
    trail: NDArray[np.void],
    first_cell: int,
    limits: Limits,
    scratch_from: int,
    learn: bool,
) -> tuple[int, int]:
    """Fill `trail` from its first entry, the state at `first_cell`. Its last entry is scratch.

    Returns the reason for stopping, and the index of the last entry written.
    """
    data, layout, model, blocks = scan.data, scan.layout, scan.model, scan.blocks
    trail[-1] = trail[0]
    state = trail[-1]
    if state.k == _PAST_THE_END:
        return FINISHED, 0
    site = locate(layout, state, scratch_from)
    to_come = 0.0
    is_open = False
    peak = state.score
    index = 0
    while True:
        is_marker, after, foreseen = False, INVALID, 0
        symbol = value = 0
        if state.k == 0:
            is_marker, after, foreseen = _find_marker(scan, state)
        if not is_marker:
            window, plain = peek_stuffed(data, state.position)
            table = 2 * site.component + int(state.k > 0)
            length, symbol = read_code(layout.lookup, table, window)
            if _is_legal(state.k, length, symbol):
                value = read_value(window, length, symbol & 15)
                count = length + (symbol & 15)
                after = state.position + count
                after = after if plain else skip_stuffed(data, state.position, count)
                after = after if after <= 8 * layout.end else INVALID

        reach = after if after != INVALID else state.position + _FAULT_REACH
        while reach > CELL_BITS * (first_cell + index + 1):
            index += 1
            trail[index] = state
            if state.score < limits.bar[index]:
                return GAVE_UP, index
            if index == len(trail) - 2:
                return ARRIVED, index
        if after == INVALID:
            return FAULT, index

        bits = after - state.position
        state.position = after
        if is_marker:
            state.score += foreseen
            _cross_marker(state, data[(after >> 3) - 1])
            if state.k == _PAST_THE_END:
                trail[index + 1] = state
                return FINISHED, index + 1
            site = locate(layout, state, scratch_from)
        elif state.k == 0:
            predict_block(model, blocks, site)
            blocks.summaries[site.own].difference = value
            state.k, state.filled, state.dc_bits, state.in_zeros = 1, 0, bits, False
            is_open = False
        else:
            if not is_open:
                to_come = open_block(model, blocks, site, state.k, state.filled)
                is_open = True
            state.score += bits
            to_come = _take_ac(scan, state, site, symbol, value, to_come, learn)
            if state.k == 64:
                state.score += close_block(model, blocks, site, state.filled, learn)
                state.score += state.dc_bits
                state.block += 1
                state.k = 0
                site = locate(layout, state, scratch_from)
            peak = max(peak, state.score)
            if state.score < peak - limits.fall:
                return GAVE_UP, index
