"""A cheap pass over a scan: whether it keeps every rule, and whether the model need look at all.

It only nominates. Nothing is called damaged on its word but a broken rule.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, kernel, signed, single, unsigned
from jpegmend.jpeg.bitstream import END, Bits, Scan, at_stop, is_zero_padding
from jpegmend.jpeg.entropy import (
    INVALID,
    MAX_AC_SIZE,
    MAX_DC_SIZE,
    SIXTEEN_ZEROS,
    peek,
    read_code,
    read_value,
)
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.contexts import HORIZONTAL
from jpegmend.repair.model.edges import BOTTOM, TOP, edge_scales
from jpegmend.repair.model.grid import Grid, scan_grid
from jpegmend.repair.model.prior import trained_prior
from jpegmend.repair.model.samples import are_impossible

Floats = NDArray[np.float32]


_DEAD_BITS = 128

TELLING_STAIR = 0.85  # nearly every garbled cell leaves a stronger one, as does one photo in three
_FAINT_STAIR, _SHORT_SCAN = 0.55, 200_000  # a scan of fewer bytes is soon read in full
_SHARED_ERROR = 0.7  # seams along a row err alike: by chance, so n weigh n ** (1 + this)


class Screening(NamedTuple):
    sound: bool  # whether the scan breaks no rule
    suspect: bool  # whether it may be damaged all the same


def screen(scan: Scan, header: Header) -> Screening:
    frame, grid = header.frame, scan_grid(header)
    leanings = np.zeros((len(frame.components), frame.mcu_count), np.float32)
    extremes, levels = np.zeros((len(frame.components), 2), np.int64), np.zeros(4, np.int64)
    scales = edge_scales(header, trained_prior().edge_weights)
    scales[:, HORIZONTAL > 0, :4] = 0  # only the mean along an edge counts
    bottoms = np.zeros((1 << (2 * frame.mcu_columns * frame.blocks_per_mcu).bit_length(), 2), "f")
    fits = _screen(scan.bits, scan.coding.lookup, grid, scales, bottoms, levels, leanings, extremes)
    if not fits or len(scan.strays):
        return Screening(False, True)
    stairs = stair_strengths(leanings, frame.mcu_columns, header.restart_interval)
    least = TELLING_STAIR if scan.end - scan.start > _SHORT_SCAN else _FAINT_STAIR
    return Screening(True, stairs.max() > least or are_impossible(extremes, header))


def stair_strengths(leanings: Floats, columns: int, interval: int) -> Floats:
    """For each MCU, how far the seams of a row's worth from it on lean the same way."""
    count = leanings.shape[1]
    sums = np.zeros((len(leanings), count + columns + 1), np.float32)
    np.cumsum(leanings, axis=1, out=sums[:, 1 : count + 1])
    sums[:, count + 1 :] = sums[:, count, None]
    if not interval or interval >= count:
        return np.square(sums[:, columns:-1] - sums[:, :count]).sum(axis=0) / columns ** (
            1 + _SHARED_ERROR
        )
    firsts = np.arange(count)
    ends = np.minimum(firsts + columns, np.minimum((firsts // interval + 1) * interval, count))
    return np.square(sums[:, ends] - sums[:, :count]).sum(axis=0) / np.maximum(
        ends - firsts, 4
    ) ** (1 + _SHARED_ERROR)


@inline_kernel
def leaning(step: float, spread: float) -> float:
    """How clearly a block lies above or below the level of the one above it, from -1 to 1."""
    return step / (abs(step) + 1.5 * spread)


@kernel
def _screen(
    bits: Bits,
    lookup: NDArray[np.uint16],
    grid: Grid,
    scales: Floats,
    bottoms: Floats,
    levels: NDArray[np.int64],
    leanings: Floats,
    extremes: NDArray[np.int64],
) -> bool:
    data, lookup, scales = borrowed(bits.data), borrowed(lookup), borrowed(scales)
    total, mask = grid.block_count // grid.per_mcu, len(bottoms) - 1
    position = mcu = 0
    for stop in range(len(bits.stops)):
        limit, is_end = bits.stops[stop], bits.stop_numbers[stop] == END
        due = min(mcu + (grid.restart_blocks // grid.per_mcu or total), total)
        for component in range(4):
            levels[component] = 0
        while mcu < due:
            for slot in range(grid.per_mcu):
                c, block = unsigned(grid.component[slot]), mcu * grid.per_mcu + slot
                position, difference, top, bottom, activity = _skim(
                    data, position, lookup, signed(c), scales
                )
                if position == INVALID or position > limit:
                    return False
                levels[c] += difference
                extremes[c, 0], extremes[c, 1] = (
                    min(extremes[c, 0], levels[c]),
                    max(extremes[c, 1], levels[c]),
                )
                if grid.topmost[slot] and mcu >= grid.columns:
                    above = unsigned((block - grid.above[slot]) & mask)
                    spread = 0.4 + 0.1 * abs(top) + 0.025 * activity + bottoms[above, 1]
                    share = 1 if grid.left[slot] == grid.per_mcu else 0.6
                    leanings[c, mcu] += share * leaning(levels[c] + top - bottoms[above, 0], spread)
                bottoms[unsigned(block & mask), 0] = levels[c] + bottom
                bottoms[unsigned(block & mask), 1] = 0.1 * abs(bottom) + 0.025 * activity
            mcu += 1
        is_clean = at_stop(bits, stop, position, True) or (
            # Zeros that begin among the last blocks are a dead tail, which reads as anything.
            is_zero_padding(bits, stop, position)
            and (limit - position < _DEAD_BITS or position < 32 or peek(data, position - 32) != 0)
        )
        if not is_clean or (mcu < total if is_end else bits.stop_numbers[stop] != stop % 8):
            return False
        position = limit
    return True


@inline_kernel
def _skim(
    data: NDArray[np.uint8],
    position: int,
    lookup: NDArray[np.uint16],
    component: int,
    scales: Floats,
) -> tuple[int, int, float, float, float]:
    """The position after a block, its DC difference, top and bottom level, and activity."""
    top = bottom = activity = single(0)
    window = peek(data, position)
    length, size = read_code(lookup, 2 * component, window)
    is_legal = length > 0 and size <= MAX_DC_SIZE
    difference = read_value(window, length, size & 15)
    position += length + size
    k = 1
    while k < 64 and is_legal:
        window = peek(data, position)
        length, symbol = read_code(lookup, 2 * component + 1, window)
        size = symbol & 15
        position += length + size
        if size == 0 and symbol != SIXTEEN_ZEROS:
            is_legal = length > 0
            break
        k += symbol >> 4
        is_legal = size <= MAX_AC_SIZE and k < 64
        value, at = (
            single(read_value(window, length, size)),
            (unsigned(component), unsigned(k & 63)),
        )
        top += value * scales[at[0], at[1], TOP]
        bottom += value * scales[at[0], at[1], BOTTOM]
        activity += abs(value) * scales[at[0], at[1], 4]
        k += 1
    return position if is_legal else INVALID, difference, top, bottom, activity
