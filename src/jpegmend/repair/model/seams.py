"""The odds, in bits, that two blocks are neighbours.

Three signs count: how well their facing edges agree, whether they have as much detail, and the
step in level. Each is a pair of sizes, and the prior has a table for it.
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, inner_kernel, single, unsigned
from jpegmend.repair.model.edges import LEFT_SIDE, OPPOSITE, TOP, step_across

SIZES = 16
_PROFILE, _DETAIL, _LEVEL = range(3)
SIGNS = 3
# [TOP or LEFT_SIDE, chroma or not, sign, size, size]. Above a block, the rival is one a few MCUs
# to the side; left of it, one from the picture's other border.
SEAM_ODDS_SHAPE = (2, 2, SIGNS, SIZES, SIZES)

_SIZE_UNIT = 8
_SIZE_OF = np.minimum(1.5 * np.log2(1 + np.arange(2048) / 2), SIZES - 1).astype(np.uint8)


@inline_kernel
def _size(value: float) -> int:
    return _SIZE_OF[unsigned(min(value * _SIZE_UNIT, len(_SIZE_OF) - 1))]


@inline_kernel
def seam_signs(
    block: np.record, neighbour: np.record, side: int, known: tuple[float, float]
) -> tuple[tuple[int, int, int], tuple[float, float]]:
    """Each sign's index into its table, and the seam's step in level and spread.

    The step is held against the `known` step and spread, as levels may be off by a constant.
    """
    step, spread, mismatch = step_across(block, neighbour, side)
    strength = single(0)
    for frequency in range(1, 8):
        strength += abs(block.profiles[side, frequency])
        strength += abs(neighbour.profiles[side + OPPOSITE, frequency])
    both = spread + known[1]
    signs = (
        _size(strength / 4) * SIZES + int(SIZES * mismatch / (1.001 * strength + 1e-3)),
        _size(block.activity / 4) * SIZES + _size(neighbour.activity / 4),
        _size(both) * SIZES + _size(2 * abs(step - known[0]) / both),
    )
    return signs, (step, spread)


@inline_kernel
def _odds(
    tables: NDArray[np.float32], side: int, chroma: int, signs: tuple[int, int, int], level: bool
) -> float:
    first = (2 * side + chroma) * SIGNS * SIZES * SIZES
    odds = (
        tables[first + signs[_PROFILE]] + tables[first + _DETAIL * SIZES * SIZES + signs[_DETAIL]]
    )
    return odds + level * tables[first + _LEVEL * SIZES * SIZES + signs[_LEVEL]]


@inner_kernel
def odds_above(
    tables: NDArray[np.float32],
    block: np.record,
    above: np.record,
    chroma: int,
    before: tuple[float, float],
) -> tuple[float, tuple[float, float]]:
    """`tables` are the prior's, flat. Also returns the step and spread, the next seam's `before`.

    A spread of 0 stands for no seam before.
    """
    signs, seam = seam_signs(block, above, TOP, before)
    return _odds(tables, TOP, chroma, signs, before[1] > 0), seam


@inner_kernel
def odds_left(tables: NDArray[np.float32], block: np.record, left: np.record, chroma: int) -> float:
    return _odds(tables, LEFT_SIDE, chroma, seam_signs(block, left, LEFT_SIDE, (0.0, 0.0))[0], True)
