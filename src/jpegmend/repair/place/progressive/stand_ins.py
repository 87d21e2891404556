"""Context for a first AC scan where the other scans have gaps.

A gap looks flat, and beside a flat block any detail looks like garbage. So the last whole block
above stands in.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.model.band_context import band_reader
from jpegmend.repair.model.bands import BUSIER, BandReader
from jpegmend.repair.solution import positions_in


@contextmanager
def reader_over_gaps(
    header: Header,
    bits: ScanBits,
    blocks: NDArray[np.int16],
    absent: NDArray[np.uint64],
    own: NDArray[np.int16],
) -> Iterator[BandReader]:
    """`blocks` hold the stand-ins for a time. Other kinds of scan need none.

    In a block's mask, bit k is set if zigzag position k is `absent`. `own` is as in `Surroundings`.
    """
    blurred = absent & np.uint64(2) != 0
    if bits.refines or bits.codes_levels:
        yield band_reader(header, bits, blocks, blurred, own=own)
        return
    grid = bits.order.reshape(-1, bits.columns)
    lacking = absent[grid] & ~np.bitwise_and.reduce(absent[bits.order])
    rows = np.maximum.accumulate(np.arange(len(grid))[:, None] * (lacking == 0))
    above = (rows * bits.columns + np.arange(bits.columns)).ravel()
    at = np.flatnonzero(lacking > 1)
    kept, is_lacking = blocks[bits.order[at]], positions_in(lacking.ravel()[at])[:, 1:]
    blocks[bits.order[at], 1:] += blocks[bits.order[above[at]], 1:] * is_lacking
    reader = band_reader(header, bits, blocks, blurred, own=own)
    _hint_past_lost_levels(reader, lacking, above)
    yield reader
    blocks[bits.order[at]] = kept


def _hint_past_lost_levels(
    reader: BandReader, lacking: NDArray[np.uint64], above: NDArray[np.int64]
) -> None:
    """Around a lost level, the slopes are false."""
    lost = np.pad(lacking & np.uint64(1) != 0, 1)
    beside = lost[:-2, 1:-1] | lost[2:, 1:-1] | lost[1:-1, :-2] | lost[1:-1, 2:]
    is_near, hints = (lost[1:-1, 1:-1] | beside).ravel(), reader.around.hints
    hints[is_near, 0] = hints[np.maximum(above[is_near] - lacking.shape[1], 0), 0]
    hints[is_near, 1:BUSIER] = 0
