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

SLOPE_ACROSS, SLOPE_DOWN, DETAIL_ACROSS, DETAIL_DOWN, MEASURES = range(5)
LEVEL = 0  # the only measure in a DC scan

_MOST_SURPLUS = 3  # times the scan's blocks: garbage can hold long EOB runs
_LEAST_SURPLUS = 4096  # blocks
_SKIPPED_BITS = 8
_SHARE_ACROSS = (HORIZONTAL / np.maximum(HORIZONTAL + VERTICAL, 1)).astype(np.float32)


class Strand(NamedTuple):
    """Arrays are indexed by the blocks as they were read."""

    measures: NDArray[np.float32]  # [measure, block], in units of the scan's bit
    starts: NDArray[np.int64]  # bit positions; one more, for the end
    eob_run: NDArray[np.int32]  # still to come; a reading can only begin where there is none
    is_fault: NDArray[np.bool_]  # it stands for bits that break a rule

    def shift_at_end(self, bits: ScanBits) -> int | None:
        """How many MCUs too many the whole scan holds, unless it is cut off."""
        return (len(self.starts) - 1 - len(bits.order)) // bits.unit if bits.closed else None


def read_strand(bits: ScanBits, part: tuple[int, int, int, int] | None = None) -> Strand:
    """Of a scan without restart markers, or of blocks first to end, in bits start to stop."""
    first, end, start, stop = part or (0, len(bits.order), 0, bits.intervals.stops[-1])
    room = _MOST_SURPLUS * (end - first) + _LEAST_SURPLUS
    strand, count = _read_parts(bits, Intervals(*np.array([[0], [room], [start], [stop]])), room)
    count -= count % bits.unit
    return Strand._make(array[..., : count + (array.ndim == 1)].copy() for array in strand)


def read_in_place(bits: ScanBits, sound: Intervals) -> Strand:
    """With each block at its true number, and zeros outside these intervals."""
    return _read_parts(bits, sound, len(bits.order))[0]


def _read_parts(bits: ScanBits, parts: Intervals, room: int) -> tuple[Strand, int]:
    measures = np.zeros((1 if bits.codes_levels else MEASURES, room), np.float32)
    starts, eob_run, is_fault = (np.zeros(room + 1, t) for t in (np.int64, np.int32, bool))
    strand = Strand(measures, starts, eob_run, is_fault)
    return strand, _read(bits.coding, bits.data, parts, strand, np.zeros(64, np.int16), np.zeros(4))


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
        strand.starts[at], is_astray = position, False
        while at < parts.ends[index] and (run or position < parts.stops[index]):
            for k in range(scan.first, scan.last + 1):
                block[k] = 0
            after, run = read_block(scan, data, at, position, run, block)
            if after == INVALID or after > parts.stops[index]:
                position += _SKIPPED_BITS
                run, is_astray = 0, True
                continue
            if is_astray:
                strand.is_fault[at], strand.starts[at + 1] = True, position
                at, run, is_astray = at + 1, 0, False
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
            strand.starts[at], strand.eob_run[at] = position, run
    return at
