"""Decode a scan symbol by symbol, and keep score.

The score is log2 of how much likelier the bytes are as a picture than as random bytes: it climbs
on sound data and falls on garbage.

A cipher block is 16 bytes of the file, one cipher block. The trail holds, for each cipher block,
the state before the first symbol that touches it, from where decoding can resume whatever the
cipher block then holds.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import (
    borrowed,
    inline_kernel,
    inner_kernel,
    record_type,
    signed,
)
from jpegmend.jpeg.entropy import (
    INVALID,
    MAX_AC_SIZE,
    MAX_DC_SIZE,
    SIXTEEN_ZEROS,
    read_code,
    read_value,
)
from jpegmend.jpeg.markers import RST0
from jpegmend.repair.model.coefficients import (
    Blocks,
    Model,
    Site,
    close_block,
    open_block,
    predict_block,
    score_end,
    score_run,
)
from jpegmend.repair.model.grid import Grid, locate
from jpegmend.repair.model.stuffed import closes_scan, marker_ahead, peek_stuffed, skip_stuffed
from jpegmend.repair.thresholds.model import WALK

CIPHER_BLOCK_BITS = 128
UNKNOWN = -1
NO_SCRATCH = 1 << 60

# Why a walk stopped.
ARRIVED, FINISHED, FAULT, GAVE_UP = range(4)

_PAST_THE_END = -1  # as a zigzag position
_FAULT_REACH = 40  # bits; a fault may be caused by anything up to a symbol's length ahead

STATE = record_type(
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
)

NOTE = record_type(
    ("start", np.int64),  # in bits
    ("end", np.int64),  # 0 for a block that was never completed
    ("before", np.float64),  # the score
    ("llr", np.float32),
    ("dc", np.int32),  # summed from `origin` on
    ("interval", np.int8),  # modulo 8, if the block begins a restart interval; else UNKNOWN
)


class Walker(NamedTuple):
    data: NDArray[np.uint8]  # the whole file, and some 0xFF bytes after it
    lookup: NDArray[np.uint16]
    grid: Grid
    model: Model
    blocks: Blocks
    notes: NDArray[np.void]  # by block number, as far as they reach; trials leave none
    coefficients: NDArray[np.int16]  # likewise, without DC


class Limits(NamedTuple):
    """When a walk gives up."""

    bar: NDArray[np.float64]  # the least score at each cipher block of the trail
    fall: float  # how many bits it may lie below its own peak, after any symbol


@inline_kernel
def _may_be_at_marker(grid: Grid, state: np.record) -> bool:
    return (
        (state.block % grid.per_mcu == 0)
        if grid.lenient or not state.placed
        else _is_due(grid, state)
    )


@inline_kernel
def _is_due(grid: Grid, state: np.record) -> bool:
    timed = grid.restart_blocks > 0 and state.restart != UNKNOWN
    last = state.placed and state.block == grid.block_count
    return last or (timed and state.block == state.origin + grid.restart_blocks)


@inner_kernel
def _find_marker(data: NDArray[np.uint8], grid: Grid, state: np.record) -> tuple[bool, int, int]:
    """Whether a marker is next, the position after it or INVALID, and its score."""
    last, due = state.placed and state.block == grid.block_count, _is_due(grid, state)
    after, foreseen = marker_ahead(data, state.position, grid.end, last)
    if after == INVALID or (foreseen < 16 and not due and grid.lenient):
        return due and not grid.lenient, INVALID, 0
    number = data[after - 1] - RST0
    if 0 <= number < 8 and grid.restart_blocks > 0:
        in_turn = due and number == state.restart and not last
        fits = grid.lenient or state.restart == UNKNOWN or in_turn
    else:
        fits = (last or grid.lenient or not state.placed) and closes_scan(data, after)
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
    model: Model,
    state: np.record,
    site: Site,
    symbol: int,
    value: int,
    to_come: float,
    learn: float,
) -> float:
    """Score an AC symbol. Returns the sum of the magnitudes still expected after it."""
    k = signed(state.k)
    if not state.in_zeros:
        state.score += score_end(model, site, k, to_come, symbol == 0, learn)
    elif symbol == 0:
        state.score += WALK.needless_zeros
    state.in_zeros = symbol == SIXTEEN_ZEROS
    if symbol == 0:
        state.k = 64
        return 0.0
    last = k + (symbol >> 4)
    score, change = score_run(model, site, k, last, value, learn)
    state.score += score
    state.k = last + 1
    if value:
        site.own.places[state.filled], site.own.values[state.filled] = last, value
        state.filled += 1
    return to_come + change


@inline_kernel
def _note_start(note: np.record, state: np.record) -> None:
    note.start, note.end, note.before = state.position, 0, state.score
    note.interval = state.restart if state.origin == state.block else UNKNOWN


@inline_kernel
def _note_end(
    note: np.record, coefficients: NDArray[np.int16], state: np.record, block: np.record
) -> None:
    note.end, note.llr, note.dc = state.position, state.score - note.before, block.dc
    for k in range(64):
        coefficients[k] = 0
    for index in range(block.count):
        coefficients[block.places[index]] = block.values[index]


@inner_kernel
def walk(
    walker: Walker,
    trail: NDArray[np.void],
    first_cipher_block: int,
    limits: Limits,
    scratch_from: int,
    learn: float,
) -> tuple[int, int]:
    """Fill `trail` from its first entry, that of `first_cipher_block`. The last is scratch.

    Returns the reason for stopping, and the index of the last entry written.
    """
    data, lookup, blocks = borrowed(walker.data), borrowed(walker.lookup), borrowed(walker.blocks)
    notes, coefficients = borrowed(walker.notes), borrowed(walker.coefficients)
    grid, model, noted = walker.grid, walker.model, len(notes) * (scratch_from == NO_SCRATCH)
    trail[-1] = trail[0]
    state = trail[-1]
    if state.k == _PAST_THE_END:
        return FINISHED, 0
    site = locate(grid, blocks, state, scratch_from)
    to_come = 0.0
    is_open = False
    peak = state.score
    index = 0
    while True:
        is_marker, after, foreseen = False, INVALID, 0
        symbol = value = 0
        if state.k == 0 and _may_be_at_marker(grid, state):
            is_marker, after, foreseen = _find_marker(data, grid, state)
        if not is_marker:
            window, plain = peek_stuffed(data, state.position)
            length, symbol = read_code(lookup, 2 * site.component + int(state.k > 0), window)
            if _is_legal(state.k, length, symbol):
                value = read_value(window, length, symbol & 15)
                count = length + (symbol & 15)
                after = state.position + count
                after = after if plain else skip_stuffed(data, state.position, count)
                after = after if after <= 8 * grid.end else INVALID

        reach = after if after != INVALID else state.position + _FAULT_REACH
        while reach > CIPHER_BLOCK_BITS * (first_cipher_block + index + 1):
            index += 1
            trail[index] = state
            if state.score < limits.bar[index]:
                return GAVE_UP, index
            if index == len(trail) - 2:
                return ARRIVED, index
        if after == INVALID:
            return FAULT, index

        if state.k == 0 and not is_marker and state.block < noted:
            _note_start(notes[state.block], state)
        bits = after - state.position
        state.position = after
        if is_marker:
            state.score += foreseen
            _cross_marker(state, data[(after >> 3) - 1])
            if state.k == _PAST_THE_END:
                trail[index + 1] = state
                return FINISHED, index + 1
        elif state.k == 0:
            predict_block(model, site)
            site.own.dc = site.predictor + value
            state.k, state.filled, state.dc_bits, state.in_zeros = 1, 0, bits, False
            is_open = False
        else:
            if not is_open:
                to_come = open_block(model, site, signed(state.k), signed(state.filled))
                is_open = True
            state.score += bits
            to_come = _take_ac(model, state, site, symbol, value, to_come, learn)
            if state.k == 64:
                site.own.count = state.filled
                state.score += close_block(model, site, learn) + state.dc_bits
                if state.block < noted:
                    _note_end(notes[state.block], coefficients[state.block], state, site.own)
                state.block += 1
                state.k = 0
            peak = max(peak, state.score)
            if state.score < peak - limits.fall:
                return GAVE_UP, index
        if state.k == 0:
            site = locate(grid, blocks, state, scratch_from)
