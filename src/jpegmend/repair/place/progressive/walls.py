"""Dead stretches in a scan. Zeros read as blocks, and in a flat picture they really are."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.progressive import Intervals
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.place.progressive.runs import Placer
from jpegmend.repair.place.progressive.stretches import BitRun, Placement, Stretch

_MOST_WALLS = 32
_BITS_PER_FLAT_BLOCK = 4  # at most
_SECTOR_BITS = 8 * 480
_NO_CODE_BITS = 16  # so many ones begin no Huffman code


def wall_off_dead_runs(
    bits: ScanBits, blocks: NDArray[np.int16], blurred: NDArray[np.bool_], cores: list[BitRun]
) -> NDArray[np.int64]:
    """Their positions, as [wall, start or end]. `blocks` hold the other scans."""
    walls = bits.dead_runs()
    lengths = walls[:, 1] - walls[:, 0]
    if len(walls) and (bits.codes_levels or not bits.coding.has_eob_runs):
        has_detail = bits.of_blocks(blocks, lambda part: part[:, 1:].any(axis=1))
        is_flat = ~has_detail & ~blurred[bits.order]
        flat_before = np.append(0, np.cumsum(is_flat))
        # Only those between the cores on either side can explain a run.
        follows = np.searchsorted([core.start for core in cores], walls[:, 0])
        firsts = np.array([0, *(core.end for core in cores)])[follows]
        ends = np.array([*(core.first for core in cores), len(is_flat)])[follows]
        flat_blocks = flat_before[ends] - flat_before[firsts]
        longest = _SECTOR_BITS if blurred[bits.order].all() else _BITS_PER_FLAT_BLOCK * flat_blocks
        is_ones = bits.data[(walls[:, 0] >> 3) + 1] == 0xFF
        is_tail = (walls[:, 1] >= bits.intervals.stops[-1]) & (not bits.closed)
        lengths = lengths * (is_ones | is_tail | (lengths > longest))
    return walls[np.sort(np.argsort(-lengths)[: min(np.count_nonzero(lengths), _MOST_WALLS)])]


def _fills_exactly(bits: ScanBits, stretch: Stretch) -> bool:
    """A dead run would hardly leave the number of blocks right."""
    scratch, nowhere = np.zeros((1, 64), np.int16), np.zeros(stretch.end, np.int64)
    positions, _ = bits.read_parts(scratch, Intervals(*np.array(stretch[:4])[:, None]), nowhere)
    return bool(positions[stretch.first :].size and positions[-1] == stretch.stop)


def place_between_walls(placer: Placer, stretch: Stretch, walls: NDArray[np.int64]) -> Placement:
    """Before a wall the scan is as good as cut off, and after it any block may come next."""
    whole, rest = Placement([], [], []), stretch
    inside = walls[(walls[:, 0] >= stretch.start) & (walls[:, 1] <= stretch.stop)].tolist()
    if (
        inside
        and not stretch.is_padded
        and not placer.is_edited
        and _fills_exactly(placer.bits, stretch)
    ):
        inside = []
    for start, end in [*inside, (None, stretch.stop)]:
        part = rest if start is None else rest._replace(stop=start, closed=False)
        if part.first < part.end and part.stop - part.start > _NO_CODE_BITS * (rest != stretch):
            for found, more in zip(whole, placer.place(part), strict=True):
                found.extend(more)  # type: ignore[attr-defined]
        if start is not None:
            placer.bits.data[(end - _NO_CODE_BITS) >> 3 : end >> 3] = 0xFF
            first = whole.runs[-1].end if whole.runs else stretch.first
            rest = rest._replace(first=first, start=end - _NO_CODE_BITS)
    return whole
