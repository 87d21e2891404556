"""Places where the picture model takes a scan for garbage, although it keeps every rule."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.model.bands import BandReader, Course, new_trail, walk_blocks
from jpegmend.repair.thresholds.progressive import GAPS, PATCHES

ODD_PATCH = 2.5 * GAPS.gap_cost  # the fall that an odd picture hardly explains

_MOST_PATCHES = 64


def garbled_patches(reader: BandReader, bits: ScanBits) -> list[tuple[slice, bool]]:
    """Blocks that look like garbage, and whether plainly so."""
    _walk_scan(reader, bits, 1.0)
    falls, ends = falls_from(_walk_scan(reader, bits, 0.0))
    patches: list[tuple[slice, bool]] = []
    while len(patches) < _MOST_PATCHES and falls[first := int(falls.argmax())] > GAPS.gap_cost:
        patches.append((slice(max(first - 1, 0), ends[first] + 1), falls[first] > ODD_PATCH))
        falls[np.searchsorted(ends, first) : ends[first] + 1] = 0
    return patches


def is_misread(reader: BandReader, bits: ScanBits) -> bool:
    """A refinement that has lost step may find it again by chance, and end where it should."""
    scores = _walk_scan(reader, bits, 1.0)["score"]
    return bool((np.maximum.accumulate(scores) - scores).max() > PATCHES.misread)


def falls_from(trail: NDArray[np.void]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """For each state, how far the score falls over the next patch, and where that ends."""
    ends = np.minimum(
        trail["position"].searchsorted(trail["position"] + PATCHES.patch), len(trail) - 1
    )
    return trail["score"] - trail["score"][ends], ends


def _walk_scan(reader: BandReader, bits: ScanBits, learn: float) -> NDArray[np.void]:
    course = Course(bits.data, bits.intervals.stops.copy(), True, bits.restart_blocks, np.inf)
    trail = new_trail(0, len(bits.order), 0)
    return trail[: walk_blocks(reader, course, trail, learn) + 1]
