"""Where a progressive scan stops agreeing with the other scans.

Most damage breaks no rule at once. It changes the number of blocks, though, and from there on
the scan's detail lies beside the detail that the other scans show.
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import ScanHeader

_LEVEL_STEP = 12.0  # times the usual strength
_CONVINCING = 8.0  # nats, where the syntax already explains why the scan is wrong


def band_agreement(
    blocks: NDArray[np.int16], grid: NDArray[np.int64], scan: ScanHeader
) -> NDArray[np.int64]:
    """Per block, ±1 or 0: whether the scan's detail rises from the left with the earlier detail."""
    magnitudes = np.abs(blocks[grid])
    band = magnitudes[..., scan.first_coefficient : scan.last_coefficient + 1]
    earlier = magnitudes[..., 1:].sum(axis=-1, dtype=np.int64)
    if scan.previous_bit:
        own = np.count_nonzero(band == 1 << scan.bit, axis=-1)
        earlier -= (band & (1 << scan.bit)).sum(axis=-1, dtype=np.int64)
    else:
        own = band.sum(axis=-1, dtype=np.int64)
        earlier -= own
    levels = np.pad(blocks[grid, 0].astype(np.int64), 1, "edge")
    across, down = levels[1:-1, 2:] - levels[1:-1, :-2], levels[2:, 1:-1] - levels[:-2, 1:-1]
    agreement = _changes_agree(own, 4 * earlier + np.abs(across) + np.abs(down))
    if scan.first_coefficient == 1 and scan.last_coefficient > 1 and not scan.previous_bit:
        # The first two coefficients are a block's slopes, which the levels around it foretell.
        agreement += _changes_agree(blocks[grid, 1], -across) + _changes_agree(
            blocks[grid, 2], -down
        )
    return agreement


def level_agreement(blocks: NDArray[np.int16], grid: NDArray[np.int64]) -> NDArray[np.int64]:
    """Per unit: whether its first block's level follows the slope within the block."""
    levels, slopes = blocks[grid[..., 0], 0].astype(np.int64), blocks[grid[..., 0], 1]
    if grid.shape[2] >= 4:  # the second block lies to the right
        return _changes_agree(blocks[grid[..., 1], 0] - levels, -slopes - blocks[grid[..., 1], 1])
    return _changes_agree(np.roll(levels, -1, axis=1) - np.roll(levels, 1, axis=1), -slopes)


def start_of_level_step(seams: NDArray[np.float32], columns: int) -> int | None:
    """Where a row's worth of units begins that all lie above, or all below, the row before them.

    `seams` is [unit, component]. Damage to a DC scan throws all later levels off by one amount.
    """
    if len(seams) < 2:
        return None
    typical = np.median(np.abs(seams), axis=0) + 0.7
    sums = np.cumsum(np.pad(np.clip(seams / typical, -6, 6), ((1, 0), (0, 0))), axis=0)
    starts = np.arange(len(seams))
    ends = np.minimum(starts + columns, len(seams))
    strengths = ((sums[ends] - sums[starts]) ** 2).sum(axis=1) / (ends - starts + 4)
    best = int(strengths.argmax())
    return best if strengths[best] > _LEVEL_STEP * (np.median(strengths) + 1) else None


def end_of_agreement(agreement: NDArray[np.int64], is_certain: bool) -> int | None:
    """The likeliest point at which a positive mean gives way to zero; None if there is none."""
    sums, squares = np.cumsum(agreement), np.cumsum(agreement**2)
    if len(sums) == 0 or squares[-1] == 0:
        return None
    fits = np.maximum(sums, 0) ** 2 / (2 * np.maximum(squares, 1))
    best = len(fits) - 1 - int(fits[::-1].argmax())
    if is_certain:
        return best + 1 if fits[best] > 2 else 0
    # Agreement that only weakens is the scene's doing.
    rest = max(sums[-1] - sums[best], 0) ** 2 / (2 * max(squares[-1] - squares[best], 1))
    return best + 1 if fits[best] - fits[-1] > _CONVINCING and rest < _CONVINCING else None


def _changes_agree(a: NDArray[np.integer], b: NDArray[np.integer]) -> NDArray[np.int64]:
    def changes(values: NDArray[np.integer]) -> NDArray[np.int64]:
        return np.sign(np.diff(values.ravel().astype(np.int64), prepend=0))

    return changes(a) * changes(b)
