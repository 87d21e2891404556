"""Kernels that read the four kinds of progressive scan (T.81 G.1.2, G.2)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, inner_kernel, kernel, record_type
from jpegmend.jpeg.entropy import INVALID, MAX_AC_SIZE, MAX_DC_SIZE, peek, read_code, read_value
from jpegmend.jpeg.frame import MAX_BLOCKS_PER_MCU
from jpegmend.jpeg.huffman import LONG_CODES_AT

_LONGEST_RUN = 15

Bytes = NDArray[np.uint8]  # without stuffing, and followed by READ_AHEAD_BYTES

# How one scan is coded. Its blocks are counted in the order in which it codes them.
Pass = np.record
PASS = record_type(
    ("lookup", np.uint16, (4, LONG_CODES_AT + (1 << 16))),  # a row for each of its components
    ("unit_components", np.int64, (MAX_BLOCKS_PER_MCU,)),  # each block's row in `lookup`
    ("unit", np.int64),  # blocks in an MCU
    ("first", np.int64),  # of the band of coefficients
    ("last", np.int64),
    ("bit", np.int64),
    ("refines", np.bool_),
    ("has_eob_runs", np.bool_),  # whether its table has codes for EOB runs
)


class Intervals(NamedTuple):
    """Stretches of a scan: blocks `firsts` up to `ends`, in bits `starts` to `stops`."""

    firsts: NDArray[np.int64]
    ends: NDArray[np.int64]
    starts: NDArray[np.int64]
    stops: NDArray[np.int64]


@kernel
def read_intervals(
    scan: Pass,
    data: Bytes,
    order: NDArray[np.int64],
    intervals: Intervals,
    blocks: NDArray[np.int16],
    predictors: NDArray[np.int64],
    positions: NDArray[np.int64],
    reached: NDArray[np.int64],
) -> None:
    """Add each interval's blocks to `blocks[order]`, up to the first that breaks a rule.

    That block, or the interval's end, goes into `reached`, and the bit position after each block
    into `positions`.
    """
    data, blocks = borrowed(data), borrowed(blocks)
    for index in range(len(intervals.firsts)):
        for component in range(len(predictors)):
            predictors[component] = 0
        position, end = intervals.starts[index], intervals.ends[index]
        eob_run = 0
        reached[index] = end
        for at in range(intervals.firsts[index], end):
            block = blocks[order[at]]
            position, eob_run = read_block(scan, data, at, position, eob_run, block)
            if position == INVALID or position > intervals.stops[index]:
                reached[index] = at
                break
            if scan.first == 0 and not scan.refines:
                component = scan.unit_components[at % scan.unit]
                predictors[component] += block[0]
                block[0] = predictors[component] << scan.bit
            positions[at] = position
        if eob_run and reached[index] == end:  # a run may not reach beyond its interval
            positions[end - 1] = intervals.stops[index] + 1


@inner_kernel
def read_block(
    scan: Pass, data: Bytes, at: int, position: int, eob_run: int, block: NDArray[np.int16]
) -> tuple[int, int]:
    """Add the scan's block number `at` to `block`. A first DC scan gives the bare difference.

    Returns the position after it or INVALID, and how many of the next blocks have an empty band.
    """
    if scan.first and scan.refines:
        return _refine_band(scan, data, position, eob_run, block)
    if eob_run:
        return position, eob_run - 1
    if scan.first:
        return _read_band(scan, data, position, block)
    window = peek(data, position)
    if scan.refines:
        block[0] |= (window >> 31) << scan.bit
        return position + 1, 0
    length, size = read_code(scan.lookup, scan.unit_components[at % scan.unit], window)
    if length == 0 or size > MAX_DC_SIZE:
        return INVALID, 0
    block[0] = read_value(window, length, size)
    return position + length + size, 0


@inline_kernel
def is_padding(data: Bytes, position: int, stop: int) -> bool:
    """Whether only the ones that fill a byte lie before `stop` (B.1.1.5)."""
    ones = (1 << min(max(stop - position, 0), 8)) - 1
    return 0 <= stop - position < 8 and data[position >> 3] & ones == ones


@inline_kernel
def _eob_run(window: int, length: int, run: int) -> int:
    """Table G.1. The run includes the block in hand."""
    return (1 << run) + (window >> (32 - length - run) & (1 << run) - 1)


@inline_kernel
def _read_band(scan: Pass, data: Bytes, position: int, block: NDArray[np.int16]) -> tuple[int, int]:
    """Returns the position after the block, and how many of the next blocks have an empty band."""
    k = scan.first
    while k <= scan.last:
        window = peek(data, position)
        length, symbol = read_code(scan.lookup, 0, window)
        run, size = symbol >> 4, symbol & 15
        if length and size == 0 and run < _LONGEST_RUN:
            return position + length + run, _eob_run(window, length, run) - 1
        k += run
        if length == 0 or size > MAX_AC_SIZE or k > scan.last:
            return INVALID, 0
        block[k] = read_value(window, length, size) << scan.bit
        position += length + size
        k += 1
    return position, 0


@inline_kernel
def _refine_band(
    scan: Pass, data: Bytes, position: int, eob_run: int, block: NDArray[np.int16]
) -> tuple[int, int]:
    """G.1.2.3. A run counts only coefficients that are still zero."""
    k = scan.first
    while k <= scan.last and eob_run == 0:
        window = peek(data, position)
        length, symbol = read_code(scan.lookup, 0, window)
        run, size = symbol >> 4, symbol & 15
        if length == 0 or size > 1:
            return INVALID, 0
        if size == 0 and run < _LONGEST_RUN:
            eob_run = _eob_run(window, length, run)
            position += length + run
            break
        position, k = _correct_until_zero(scan, data, position + length + size, k, run, block)
        if k > scan.last:
            return INVALID, 0
        block[k] = read_value(window, length, size) << scan.bit
        k += 1
    if eob_run:
        position, k = _correct_until_zero(scan, data, position, k, 64, block)
        eob_run -= 1
    return position, eob_run


@inline_kernel
def _correct_until_zero(
    scan: Pass, data: Bytes, position: int, k: int, run: int, block: NDArray[np.int16]
) -> tuple[int, int]:
    """Pass `run` zeros and stop at the next, reading one more bit of each other coefficient."""
    while k <= scan.last:
        if block[k] != 0:
            correction = (data[position >> 3] >> (~position & 7) & 1) << scan.bit
            block[k] += correction if block[k] > 0 else -correction
            position += 1
        elif run == 0:
            break
        else:
            run -= 1
        k += 1
    return position, k
