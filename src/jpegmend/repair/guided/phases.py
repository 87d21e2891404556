"""Finding where MCUs begin when all components share their tables, as in RGB and CMYK files.

After damage such a scan reads on without an error from any block, with its components rotated. But
the blocks of one MCU show the same piece of the picture, so the MCU ends where blocks differ most.
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.jpeg.bitstream import Scan
from jpegmend.jpeg.entropy import skip_block
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.robust import Walk

_COMPARED = 10  # coefficients
_SWITCH_COST = 2.5


def can_slip(header: Header) -> bool:
    tables, count = header.coding_tables(), len(header.frame.components)
    alike = header.colour_space in ("rgb", "cmyk") and header.frame.blocks_per_mcu == count
    return alike and not header.restart_interval and tables == tables[:2] * count


def in_phase(scan: Scan, walk: Walk) -> Walk:
    """`walk` with its blocks regrouped. Wherever their phase changes, it has a break."""
    count, slots, _ = walk.coefficients.shape
    if count < 2:
        return walk
    blocks, breaks = walk.coefficients.reshape(-1, 64), walk.first_tries != walk.starts
    low = blocks[:, :_COMPARED].astype(np.float32)
    energy = (low**2).sum(axis=1)
    likeness = 2 * np.abs((low[1:] * low[:-1]).sum(axis=1)) / (energy[1:] + energy[:-1] + 2)
    phases = np.empty(count, np.int64)
    origins, costs = np.empty((count, slots), np.int8), np.empty(slots)
    _choose_phases(np.append(0, likeness).reshape(count, slots), breaks, origins, costs, phases)

    opens = np.append(True, breaks[1:] | (np.diff(phases) != 0))
    whole = (phases == 0) | ~np.append(opens[1:], True)  # not reaching into the next stretch
    firsts = (np.arange(count) * slots + phases)[whole]
    bits = np.empty((count, slots + 1), np.int64)
    _find_block_bits(scan.bits.data, scan.coding.lookup, walk.starts, bits)
    starts, ends = bits[:, :-1].ravel()[firsts], bits[:, 1:].ravel()[firsts + slots - 1]
    first_tries = np.append(0, ends)[:-1]
    # The last blocks of a rotated stretch formed no MCU, and were never read.
    clean = walk.clean_stops & (phases[-1] == 0)
    coefficients = blocks[firsts[:, None] + np.arange(slots)]
    return Walk(coefficients, starts, ends, first_tries, np.array([len(firsts)]), clean)


@kernel
def _choose_phases(
    likeness: NDArray[np.float64],
    breaks: NDArray[np.bool_],
    origins: NDArray[np.int8],
    costs: NDArray[np.float64],
    phases: NDArray[np.int64],
) -> None:
    """Viterbi. `likeness[mcu, slot]` is that of a block to the one before it."""
    for phase in range(len(costs)):
        costs[phase] = _SWITCH_COST * (phase > 0)
    best = 0
    for mcu in range(len(phases)):
        switched = costs[best] + (0.0 if breaks[mcu] else _SWITCH_COST)
        for phase in range(len(costs)):
            origins[mcu, phase] = phase if costs[phase] <= switched else best
            costs[phase] = min(costs[phase], switched) + likeness[mcu, phase]
        for phase in range(len(costs)):
            best = phase if costs[phase] < costs[best] else best
    for mcu in range(len(phases) - 1, -1, -1):
        phases[mcu] = best
        best = origins[mcu, best]


@kernel
def _find_block_bits(
    data: NDArray[np.uint8],
    lookup: NDArray[np.uint16],
    starts: NDArray[np.int64],
    bits: NDArray[np.int64],
) -> None:
    for mcu in range(len(starts)):
        bits[mcu, 0] = starts[mcu]
        for slot in range(1, bits.shape[1]):
            bits[mcu, slot] = skip_block(data, bits[mcu, slot - 1], lookup, 0)
