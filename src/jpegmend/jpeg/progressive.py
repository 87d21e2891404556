"""Kernels that read the four kinds of progressive scan (T.81 G.1.2, G.2)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.jpeg.entropy import INVALID, MAX_AC_SIZE, MAX_DC_SIZE, peek, read_code, read_value

_LONGEST_RUN = 15


class Pass(NamedTuple):
    """One progressive scan. Its blocks are counted in the order in which it codes them."""

    data: NDArray[np.uint8]  # without stuffing, and followed by READ_AHEAD_BYTES
    lookup: NDArray[np.uint16]  # a row for each component of the scan
    unit_components: NDArray[np.int64]  # for each block of an MCU, its row in `lookup`
    order: NDArray[np.int64]  # for each block, its index among the picture's
    first: int  # of the band of coefficients
    last: int
    bit: int
    refines: bool
    level_limits: NDArray[np.int64]  # per row of `lookup`: no true DC coefficient is larger


class Intervals(NamedTuple):
    """A scan's restart intervals: blocks `firsts` up to `ends`, in bits `starts` to `stops`."""

    firsts: NDArray[np.int64]
    ends: NDArray[np.int64]
    starts: NDArray[np.int64]
    stops: NDArray[np.int64]


@kernel
def read_intervals(
    scan: Pass,
    intervals: Intervals,
    blocks: NDArray[np.int16],
    predictors: NDArray[np.int64],
    positions: NDArray[np.int64],
    reached: NDArray[np.int64],
) -> None:
    """Add each interval's blocks to `blocks`, up to the first that breaks a rule.

    That block, or the interval's end, goes into `reached`, and the bit position after each block
    into `positions`.
    """
    for index in range(len(intervals.firsts)):
        for component in range(len(predictors)):
            predictors[component] = 0
        position, end = intervals.starts[index], intervals.ends[index]
        empty_bands = 0
        reached[index] = end
        for at in range(intervals.firsts[index], end):
            block = blocks[scan.order[at]]
            if scan.first == 0:
                component = scan.unit_components[at % len(scan.unit_components)]
                position = _read_dc(scan, position, component, predictors, block)
            elif scan.refines:
                position, empty_bands = _refine_band(scan, position, empty_bands, block)
            elif empty_bands:
                empty_bands -= 1
            else:
                position, empty_bands = _read_band(scan, position, block)
            if position == INVALID or position > intervals.stops[index]:
                reached[index] = at
                break
            positions[at] = position
        if empty_bands and reached[index] == end:  # a run may not reach beyond its interval
            positions[end - 1] = intervals.stops[index] + 1


@kernel
def _read_dc(
    scan: Pass,
    position: int,
    component: int,
    predictors: NDArray[np.int64],
    block: NDArray[np.int16],
) -> int:
    window = peek(scan.data, position)
    if scan.refines:
        block[0] |= (window >> 31) << scan.bit
        return position + 1
    length, size = read_code(scan.lookup, component, window)
    if length == 0 or size > MAX_DC_SIZE:
        return INVALID
    predictors[component] += read_value(window, length, size)
    if abs(predictors[component]) - 1 << scan.bit > scan.level_limits[component]:
        return INVALID
    block[0] = predictors[component] << scan.bit
    return position + length + size


@inline_kernel
def _run_of_empty_bands(window: int, length: int, run: int) -> int:
    """Table G.1. The run includes the block in hand."""
    return (1 << run) + (window >> (32 - length - run) & (1 << run) - 1)


@kernel
def _read_band(scan: Pass, position: int, block: NDArray[np.int16]) -> tuple[int, int]:
    """Returns the position after the block, and how many of the next blocks have an empty band."""
    k = scan.first
    while k <= scan.last:
        window = peek(scan.data, position)
        length, symbol = read_code(scan.lookup, 0, window)
        run, size = symbol >> 4, symbol & 15
        if length and size == 0 and run < _LONGEST_RUN:
            return position + length + run, _run_of_empty_bands(window, length, run) - 1
        k += run
        if length == 0 or size > MAX_AC_SIZE or k > scan.last:
            return INVALID, 0
        block[k] = read_value(window, length, size) << scan.bit
        position += length + size
        k += 1
    return position, 0


@kernel
def _refine_band(
    scan: Pass, position: int, empty_bands: int, block: NDArray[np.int16]
) -> tuple[int, int]:
    """G.1.2.3. A run counts only coefficients that are still zero."""
    k = scan.first
    while k <= scan.last and empty_bands == 0:
        window = peek(scan.data, position)
        length, symbol = read_code(scan.lookup, 0, window)
        run, size = symbol >> 4, symbol & 15
        if length == 0 or size > 1:
            return INVALID, 0
        if size == 0 and run < _LONGEST_RUN:
            empty_bands = _run_of_empty_bands(window, length, run)
            position += length + run
            break
        position, k = _correct_until_zero(scan, position + length + size, k, run, block)
        if k > scan.last:
            return INVALID, 0
        block[k] = read_value(window, length, size) << scan.bit
        k += 1
    if empty_bands:
        position, k = _correct_until_zero(scan, position, k, 64, block)
        empty_bands -= 1
    return position, empty_bands


@inline_kernel
def _correct_until_zero(
    scan: Pass, position: int, k: int, run: int, block: NDArray[np.int16]
) -> tuple[int, int]:
    """Pass `run` zeros and stop at the next, reading one more bit of each other coefficient."""
    while k <= scan.last:
        if block[k] != 0:
            correction = (scan.data[position >> 3] >> (~position & 7) & 1) << scan.bit
            block[k] += correction if block[k] > 0 else -correction
            position += 1
        elif run == 0:
            break
        else:
            run -= 1
        k += 1
    return position, k
