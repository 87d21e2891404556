"""What black and white say about a group's offset. Levels count in DC quantisation steps."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.repair.level.level_map import ABSOLUTE, LevelMap
from jpegmend.repair.model.contexts import BLUE, RED, component_kinds
from jpegmend.repair.thresholds.ranges import RANGES

_MOST_GROUPS = 48
_LEVEL_SAMPLES, _BLOCK_SAMPLES = 40_000, 1000


def possible_offsets(
    groups: NDArray[np.int32], levels: NDArray[np.integer], sizes: NDArray[np.int64], grey: float
) -> NDArray[np.float64]:
    """[least or most, group]: the offsets that keep a large group between black and white."""
    ranges = np.repeat([[-np.inf], [np.inf]], len(sizes), axis=1)
    ends = sizes.cumsum()
    by_group = levels[np.argsort(groups, kind="stable")]  # quick, as they nearly ascend already
    for group in np.argsort(-sizes)[:_MOST_GROUPS].tolist():
        if group != ABSOLUTE and sizes[group] >= RANGES.large_group:
            own = _inner(by_group[ends[group] - sizes[group] : ends[group]], _LEVEL_SAMPLES)
            spare = 3 + len(own) // 400
            lowest, highest = np.partition(own, (spare, -1 - spare))[[spare, -1 - spare]]
            ranges[:, group] = -128 * grey - 0.5 - lowest, 127 * grey + 0.5 - highest
    ranges[:, ranges[0] > ranges[1] + 3] = [[-np.inf], [np.inf]]  # it hides further damage
    return ranges


def usual_offset(chart: LevelMap, component: int, places: NDArray[np.int64]) -> tuple[float, float]:
    """For the blocks of a group that touches none before it: an offset, and its spread.

    Chroma lies near grey. Luma may lie anywhere between black and white, which leaves lettering
    and other strong contrasts little room.
    """
    steps = chart.header.quantisation[component]
    blocks = chart.scan.coefficients[chart.scan.sources[_inner(places, _BLOCK_SAMPLES)]]
    grey = 8 / steps[0]
    if component_kinds(chart.header)[component] in (BLUE, RED):
        return -float(blocks[:, 0].mean()), RANGES.usual_chroma * grey
    samples = (blocks * steps).astype(np.float32) @ BASIS
    darkest = np.percentile(samples.min(axis=1), RANGES.rare)
    brightest = np.percentile(samples.max(axis=1), 100 - RANGES.rare)
    room = 255 - (brightest - darkest)
    spread = np.hypot(room / np.sqrt(12), RANGES.ringing)
    return float(-(darkest + brightest) / 2 * grey), float(spread * grey)


def _inner(values: NDArray[np.integer], most: int) -> NDArray[np.integer]:
    """A sample of a group's. Its first blocks may be garbage, and its last may lie behind more."""
    first = min(len(values) // 4, RANGES.doubted_blocks)
    return values[first : len(values) - first // 2 : 1 + len(values) // most * 2]
