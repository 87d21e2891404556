"""Block alignment: shift each MCU row until it best continues the row above."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from jpegmend.sca.mcus import Lines

MAX_SHIFT = 5


def align_rows(tops: Lines, bottoms: Lines, columns: int) -> NDArray[np.int64]:
    """The decoded MCU that goes to each place. A row's shift moves all later MCUs too."""
    count = len(tops)
    reach = min(MAX_SHIFT, (columns - 1) // 2)
    # Smallest first, so that a tie moves nothing.
    shifts = np.array(sorted(range(-reach, reach + 1), key=abs))
    sources = np.arange(count).reshape(-1, columns)
    for row in range(1, len(sources)):
        start = sources[row - 1, 0] + columns
        nearby = _existing(np.arange(start - reach, start + columns + reach), count, columns)
        above = bottoms[_existing(sources[row - 1], count, columns)].ravel()
        shifted = sliding_window_view(tops[nearby].ravel(), len(above))[:: tops[0].size]
        differences = shifted - above
        distances = np.einsum("sp,sp->s", differences, differences)
        sources[row] = start + shifts[distances[shifts + reach].argmin()] + np.arange(columns)
    return _existing(sources, count, columns)


def _existing(indices: NDArray[np.int64], count: int, columns: int) -> NDArray[np.int64]:
    """Past the last decoded MCU, the last one in the same column stands in."""
    return np.where(indices < count, indices, count - columns + indices % columns)
