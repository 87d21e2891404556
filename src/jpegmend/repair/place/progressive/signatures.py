"""What the scans of one component have in common at a block, and how well two of them agree.

A signature holds the block's two slopes, how busy it is, and in which direction. Each is taken
against the blocks beside it, so that it matches in the right place only.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, unsigned, vector_kernel
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import block_order
from jpegmend.repair.place.progressive.strands import DETAIL_ACROSS, LEVEL, Strand
from jpegmend.repair.thresholds.progressive import SIGNATURES

BUSY = 2  # the part of a signature that follows the slopes
NOWHERE = -(1 << 40)  # an index that no shift brings into range

_BITS_PER_SQUARE = 0.5 / np.log(2)  # of a standard score

Floats = NDArray[np.float32]
Numbers = NDArray[np.int64]


class Track(NamedTuple):
    """One component's blocks in a strand. A place is a block of its grid, counted row by row."""

    measures: Floats  # [measure, index]
    signatures: Floats  # [part, index]
    indices: Numbers  # [place], if nothing has shifted
    mcus: Numbers  # [place]: the number of its MCU in the scan
    is_top: NDArray[np.bool_]  # [place]: in the top row of its MCU; those come in the scan's order
    stride: int  # from one MCU's indices to the next one's

    def mcus_at(self, first: int, end: int) -> tuple[int, int]:
        """The first and the end of those that hold these places."""
        return int(self.mcus[first:end].min()), int(self.mcus[first:end].max()) + 1


def grid_shape(frame: Frame, component: int) -> tuple[int, int]:
    rows, columns, _ = block_order(frame, (component,)).shape
    return rows, columns


def track_of(frame: Frame, bits: ScanBits, strand: Strand, component: int) -> Track:
    components, measures = bits.scan.header.components, strand.measures
    _, across, down, _ = frame.components[component] if len(components) > 1 else (0, 1, 1, 0)
    if bits.codes_levels:
        slots = frame.slot_components[bits.order[: bits.unit] % frame.blocks_per_mcu] == component
        levels = measures[LEVEL].reshape(-1, bits.unit)[:, slots]
        lines = np.stack([part.ravel() for part in np.split(levels, down, axis=1)])
        measures = _measure_levels(lines, bits.columns * across)
    rows, columns = grid_shape(frame, component)
    y, x = np.divmod(np.arange(rows * columns), columns)
    mcus = y // down * bits.columns + x // across
    indices = y % down * (measures.shape[1] // down) + mcus * across + x % across
    return Track(measures, signatures_of(measures), indices, mcus, y % down == 0, across)


def _measure_levels(lines: Floats, width: int) -> Floats:
    """`lines` hold the first row of blocks of all MCUs, their second row, and so on."""
    left, right = np.roll(lines, 1, axis=1), np.roll(lines, -1, axis=1)
    above = np.concatenate([np.roll(lines[-1:], width, axis=1), lines[:-1]])
    below = np.concatenate([lines[1:], np.roll(lines[:1], -width, axis=1)])
    details = [np.abs(a - lines) + np.abs(b - lines) for a, b in ((left, right), (above, below))]
    return np.stack([part.ravel() for part in (left - right, above - below, *details)]) / 4


def signatures_of(measures: Floats) -> Floats:
    slopes, (across, down) = measures[:DETAIL_ACROSS], measures[DETAIL_ACROSS:]
    parts: Floats = np.empty_like(measures)
    parts[:BUSY] = np.copysign(np.log1p(np.abs(slopes)), slopes)
    parts[BUSY], parts[BUSY + 1] = np.log1p(across + down), np.log((1 + across) / (1 + down))
    padded, width = (
        np.pad(parts, ((0, 0), (SIGNATURES.beside, SIGNATURES.beside)))
        / (2 * SIGNATURES.beside + 1),
        parts.shape[1],
    )
    for offset in range(2 * SIGNATURES.beside + 1):
        parts -= padded[:, offset : offset + width]
    return parts


def gathered(values: Floats, indices: Numbers) -> Floats:
    """Zeros for indices that are out of range."""
    found = np.zeros((len(values), len(indices)), np.float32)
    exists = (indices >= 0) & (indices < values.shape[1])
    found[:, exists] = values[:, indices[exists]]
    return found


@vector_kernel
def measure_agreement(
    own: Floats,
    own_indices: Numbers,
    own_shift: int,
    other: Floats,
    other_indices: Numbers,
    other_shift: int,
    result: Floats,
) -> None:
    """In bits, into `result[0]`: for `own_shift` and each shift after it. Two more rows are room.

    Each part's correlation counts by its standard score, so nothing needs to be trained.
    """
    own, other, count = borrowed(own), borrowed(other), result.shape[1]
    scores, sums, squares = result[0], result[1], result[2]
    for k in range(count):
        scores[k] = 0
    for part in range(len(own)):
        line = own[part]
        for k in range(count):
            sums[k], squares[k] = 0, SIGNATURES.noise_floor
        for place in range(len(own_indices)):
            index, base = other_indices[place] + other_shift, own_indices[place] + own_shift
            if 0 <= index < other.shape[1] and other[part, index] != 0:
                weight = other[part, index]
                for k in range(max(-base, 0), min(count, len(line) - base)):
                    product = weight * line[unsigned(base + k)]
                    sums[unsigned(k)] += product
                    squares[unsigned(k)] += product * product
        for k in range(count):
            scores[k] += _BITS_PER_SQUARE * max(sums[k], 0) ** 2 / squares[k]
