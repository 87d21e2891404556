"""Decoding a sequential scan without the model, and collecting cheap signs of damage on the way."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, kernel, signed, single, unsigned
from jpegmend.jpeg.bitstream import END, Bits, at_stop, is_zero_padding
from jpegmend.jpeg.entropy import (
    INVALID,
    MAX_AC_SIZE,
    MAX_DC_SIZE,
    SIXTEEN_ZEROS,
    peek,
    read_block,
    read_code,
    read_value,
)
from jpegmend.repair.model.contexts import HORIZONTAL
from jpegmend.repair.model.dc_steps import leaning
from jpegmend.repair.model.edges import BOTTOM, EDGES, TOP, add_to_edges, clear_edges
from jpegmend.repair.model.grid import Grid
from jpegmend.repair.model.samples import SampleLimits, may_overshoot, overshoot
from jpegmend.repair.model.walk import NOTE, UNKNOWN
from jpegmend.repair.thresholds.model import SKIM

Floats = NDArray[np.float32]

# Why the pass stopped: cleanly at the scan's end, there but with too few MCUs, in a block that its
# limit cuts, or at a fault.
ENDED, SHORT, CUT, BROKEN = range(4)

_LONGEST_SYMBOL = 32  # bits
_IN_MEAN = (HORIZONTAL == 0).astype(np.float32)  # coefficients that move a top edge's mean


class Course(NamedTuple):
    """What to read. Positions count a `Scan`'s bits."""

    start: int
    limit: int
    block: int  # the number of the first
    trusted: int  # the first that gives signs; those before it may be garbage
    interval: int  # the restart interval that it begins, modulo 8, or UNKNOWN
    is_placed: bool  # whether it begins at the picture's top

    @classmethod
    def from_top(cls, limit: int) -> "Course":
        return cls(0, limit, 0, 0, 0, True)


class Signs(NamedTuple):
    """Per component, what the pass has seen. Levels count in DC steps."""

    leanings: Floats  # per MCU; no more MCUs than these are read
    extremes: NDArray[np.int64]  # the lowest and the highest level
    overshoots: Floats  # the most by which a sample is out of range


class Scratch(NamedTuple):
    bottoms: Floats  # the level and spread at the bottom of the latest blocks
    levels: NDArray[np.int64]
    block: NDArray[np.int16]


class Record(NamedTuple):
    """Where to keep the blocks, by their numbers, as a `Reader` would."""

    notes: NDArray[np.void]
    coefficients: NDArray[np.int16]
    edges: NDArray[np.void]
    removed: NDArray[np.int64]  # as in the `Scan`
    scan_start: int


NO_RECORD = Record(
    np.zeros(0, NOTE), np.zeros((0, 64), np.int16), np.zeros(0, EDGES), np.zeros(0, np.int64), 0
)


@kernel
def skim(
    bits: Bits,
    lookup: NDArray[np.uint16],
    grid: Grid,
    scales: Floats,
    limits: SampleLimits,
    course: Course,
    scratch: Scratch,
    signs: Signs,
    record: Record,
) -> tuple[int, int, int]:
    """Returns the reason for stopping, and the block and the position that were reached."""
    data, lookup, scales = borrowed(bits.data), borrowed(lookup), borrowed(scales)
    notes, edges, removed = borrowed(record.notes), borrowed(record.edges), borrowed(record.removed)
    kept, spare = borrowed(record.coefficients), borrowed(scratch.block)
    bottoms, levels, leanings = scratch.bottoms, scratch.levels, signs.leanings
    extremes, mask, room = signs.extremes, len(bottoms) - 1, leanings.shape[1] * grid.per_mcu
    position, block, interval, gone = course.start, course.block, course.interval, 0
    mcu, slot = divmod(block, grid.per_mcu)
    for stop in range(len(bits.stops)):
        is_end = bits.stop_numbers[stop] == END
        if bits.stops[stop] <= course.start and not is_end:
            continue
        limit, is_counted = min(bits.stops[stop], course.limit), interval != UNKNOWN
        due = min(block + grid.restart_blocks, room) if is_counted and grid.restart_blocks else room
        may_end_early = not (course.is_placed or (is_counted and not is_end))
        first = block
        for component in range(len(levels)):
            levels[component] = 0
        while block < due:
            if may_end_early and slot == 0 and at_stop(bits, stop, position, False):
                break
            c, start = unsigned(grid.component[slot]), position
            if len(notes):
                position, difference, top, bottom, activity = _read_block(
                    data, position, lookup, signed(c), scales, kept[block], edges[block]
                )
            else:
                position, difference, top, bottom, activity = _skip_block(
                    data, position, lookup, signed(c), scales
                )
            if position < 0 or position > limit:
                is_padding = slot == 0 and at_stop(bits, stop, start, True)
                if is_padding and may_end_early:
                    position = start
                    break
                if is_padding and limit == bits.stops[stop]:
                    return SHORT if is_end else BROKEN, block, start
                return (
                    CUT if abs(position) > course.limit - _LONGEST_SYMBOL else BROKEN,
                    block,
                    start,
                )
            levels[c] += difference
            if len(notes):
                note = notes[block]
                gone = _gone_before(removed, gone, start)
                note.start = start + 8 * (record.scan_start + gone)
                gone = _gone_before(removed, gone, position)
                is_at_marker = position == bits.stops[stop] and not is_end
                note.end = position + 8 * (record.scan_start + gone - 2 * is_at_marker)
                note.dc = edges[block].dc = kept[block, 0] = min(max(levels[c], -30000), 30000)
                note.interval = interval if block == first else UNKNOWN
                note.llr = note.llr if block < course.trusted else SKIM.credit * (position - start)
            if block >= course.trusted:
                if block < course.trusted + grid.per_mcu and not course.is_placed:
                    extremes[c, 0] = extremes[c, 1] = levels[c]
                extremes[c, 0] = min(extremes[c, 0], levels[c])
                extremes[c, 1] = max(extremes[c, 1], levels[c])
                if is_counted and may_overshoot(limits, signed(c), levels[c], activity):
                    read_block(data, start, lookup, signed(c), spare)
                    beyond = overshoot(limits, signed(c), levels[c], spare)
                    signs.overshoots[c] = max(signs.overshoots[c], beyond)
                if grid.topmost[slot] and block - grid.above[slot] >= course.trusted:
                    above = unsigned((block - grid.above[slot]) & mask)
                    spread = 0.4 + 0.1 * abs(top) + 0.025 * activity + bottoms[above, 1]
                    share = 1 if grid.left[slot] == grid.per_mcu else 0.6
                    leanings[c, mcu] += share * leaning(levels[c] + top - bottoms[above, 0], spread)
            bottoms[unsigned(block & mask), 0] = levels[c] + bottom
            bottoms[unsigned(block & mask), 1] = 0.1 * abs(bottom) + 0.025 * activity
            block, slot = block + 1, slot + 1
            if slot == grid.per_mcu:
                mcu, slot = mcu + 1, 0
        if not _is_clean_stop(bits, stop, position):
            is_cut = course.limit < min(bits.stops[stop], position + _LONGEST_SYMBOL)
            return CUT if is_cut else BROKEN, block, position
        if is_end:
            return SHORT if course.is_placed and block < room else ENDED, block, position
        if is_counted and bits.stop_numbers[stop] != interval:
            return BROKEN, block, position
        if not is_counted:  # levels are absolute from here on, unlike those before
            course = Course(course.start, course.limit, block, block, interval, False)
        position, interval = bits.stops[stop], (bits.stop_numbers[stop] + 1) & 7
    return BROKEN, block, position


@inline_kernel
def _is_clean_stop(bits: Bits, stop: int, position: int) -> bool:
    if at_stop(bits, stop, position, True):
        return True
    # Zeros that begin among the last blocks are a dead tail, which reads as anything.
    is_short = bits.stops[stop] - position < SKIM.padding_bits
    is_padding = is_short or position < 32 or peek(bits.data, position - 32) != 0
    return is_padding and is_zero_padding(bits, stop, position)


@inline_kernel
def _gone_before(removed: NDArray[np.int64], gone: int, position: int) -> int:
    """The file's bytes that were left out before a position, of which there are `gone` at least."""
    while gone < len(removed) and removed[gone] <= position >> 3:
        gone += 1
    return gone


@inline_kernel
def _skip_block(
    data: NDArray[np.uint8],
    position: int,
    lookup: NDArray[np.uint16],
    component: int,
    scales: Floats,
) -> tuple[int, int, float, float, float]:
    """The position after a block, its DC difference, top and bottom level, and activity.

    At a fault, the position is that of the fault, less than zero.
    """
    top = bottom = activity = single(0)
    position, difference, k = _read_difference(data, position, lookup, component)
    while 0 < k < 64:
        position, k, value = _read_coefficient(data, position, lookup, component, k)
        c, at = unsigned(component), unsigned((k - 1) & 63)
        top += single(value) * _IN_MEAN[at] * scales[c, at, TOP]
        bottom += single(value) * _IN_MEAN[at] * scales[c, at, BOTTOM]
        activity += abs(single(value)) * scales[c, at, 4]
    return position if k != INVALID else -position - 1, difference, top, bottom, activity


@inline_kernel
def _read_block(
    data: NDArray[np.uint8],
    position: int,
    lookup: NDArray[np.uint16],
    component: int,
    scales: Floats,
    block: NDArray[np.int16],
    edges: np.record,
) -> tuple[int, int, float, float, float]:
    """As `_skip_block`, but it keeps the AC coefficients and the edges."""
    for k in range(64):
        block[k] = 0
    clear_edges(edges)
    own = scales[component]
    position, difference, k = _read_difference(data, position, lookup, component)
    while 0 < k < 64:
        position, k, value = _read_coefficient(data, position, lookup, component, k)
        if value:
            block[unsigned(k - 1)] = value
            add_to_edges(edges, own, unsigned(k - 1), single(value))
    top, bottom = edges.profiles[TOP, 0], edges.profiles[BOTTOM, 0]
    return position if k != INVALID else -position - 1, difference, top, bottom, edges.activity


@inline_kernel
def _read_difference(
    data: NDArray[np.uint8], position: int, lookup: NDArray[np.uint16], component: int
) -> tuple[int, int, int]:
    """The position after a DC difference, its value, and the next zigzag position or INVALID."""
    window = peek(data, position)
    length, size = read_code(lookup, 2 * component, window)
    if length == 0 or size > MAX_DC_SIZE:
        return position, 0, INVALID
    return position + length + size, read_value(window, length, size), 1


@inline_kernel
def _read_coefficient(
    data: NDArray[np.uint8], position: int, lookup: NDArray[np.uint16], component: int, k: int
) -> tuple[int, int, int]:
    """The position after an AC symbol, the next zigzag position or INVALID, and the value."""
    window = peek(data, position)
    length, symbol = read_code(lookup, 2 * component + 1, window)
    size, k = symbol & 15, k + (symbol >> 4)
    if size == 0 and symbol != SIXTEEN_ZEROS:
        return position + length, 64 if length else INVALID, 0
    if size > MAX_AC_SIZE or k > 63:
        return position, INVALID, 0
    return position + length + size, k + 1, read_value(window, length, size)
