"""A first scan as it stands, read on past any fault, with a few measures of each block.

Such a scan falls into step by itself, so its strand holds every surviving block. Only their numbers
are off, by one amount from each damage to the next.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, kernel
from jpegmend.jpeg.entropy import INVALID
from jpegmend.jpeg.progressive import Bytes, Intervals, Pass, read_block
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.model.contexts import HORIZONTAL, VERTICAL

SLOPE_ACROSS, SLOPE_DOWN, DETAIL_ACROSS, DETAIL_DOWN = range(4)
LEVEL = 0  # the only measure in a DC scan

_MOST_SURPLUS = 3  # times the scan's blocks: garbage can hold long runs of empty bands
_SKIPPED_BITS = 8
_SHARE_ACROSS = (HORIZONTAL / np.maximum(HORIZONTAL + VERTICAL, 1)).astype(np.float32)


class Strand(NamedTuple):
    """Arrays are indexed by the blocks as they were read."""

    measures: NDArray[np.float32]  # [measure, block], in units of the scan's bit
    starts: NDArray[np.int64]  # bit positions; one more, for the end
    in_run: NDArray[np.bool_]  # of empty bands, where no reading can begin; one more
    after_fault: NDArray[np.bool_]


def read_strand(bits: ScanBits, intervals: Intervals | None = None) -> Strand:
    """Of a scan without restart markers, or of the sound `intervals` of any, each in its place."""
    room = len(bits.order) * (_MOST_SURPLUS if intervals is None else 1)
    strand = Strand(
        np.zeros((1 if bits.codes_levels else 4, room), np.float32),
        np.zeros(room + 1, np.int64),
        *np.zeros((2, room + 1), np.bool_),
    )
    parts = bits.intervals._replace(ends=np.array([room])) if intervals is None else intervals
    count = _read(bits.coding, bits.data, parts, strand, np.zeros(64, np.int16), np.zeros(4))
    if intervals is not None:
        return strand
    count -= count % bits.unit
    return Strand(strand.measures[:, :count], *(part[: count + 1].copy() for part in strand[1:]))


@kernel
def _read(
    scan: Pass,
    data: Bytes,
    parts: Intervals,
    strand: Strand,
    block: NDArray[np.int16],
    levels: NDArray[np.float64],
) -> int:
    """Returns the number of the block at which the last part stopped."""
    data, block, measures, at = borrowed(data), borrowed(block), borrowed(strand.measures), 0
    for index in range(len(parts.firsts)):
        for component in range(len(levels)):
            levels[component] = 0
        at, position, run = parts.firsts[index], parts.starts[index], 0
        strand.starts[at] = position
        while at < parts.ends[index] and (run or position < parts.stops[index]):
            for k in range(scan.first, scan.last + 1):
                block[k] = 0
            after, run = read_block(scan, data, at, position, run, block)
            if after == INVALID or after > parts.stops[index]:
                position += _SKIPPED_BITS
                strand.after_fault[at], run = True, 0
                continue
            if scan.first == 0:
                component = scan.unit_components[at % scan.unit]
                levels[component] += block[0]
                measures[LEVEL, at] = levels[component]
            for k in range(max(scan.first, 1), scan.last + 1):
                value = block[k] >> scan.bit
                if value:
                    if k <= 2:
                        measures[k - 1, at] = value
                    measures[DETAIL_ACROSS, at] += abs(value) * _SHARE_ACROSS[k]
                    measures[DETAIL_DOWN, at] += abs(value) * (1 - _SHARE_ACROSS[k])
            at, position = at + 1, after
            strand.starts[at], strand.in_run[at] = position, run > 0
    return at
