"""How surprising a block is beside its neighbours, in nats.

Each coefficient has a long-tailed distribution. Its width follows the same coefficient of the
neighbours and the block's own earlier coefficients; for the first row and column, its centre may
be the value that closes the seam.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel, vector_kernel
from jpegmend.jpeg.frame import ZIGZAG

ABOVE, LEFT = 0, 1

# [side, frequency along the seam, frequency across it]: the zigzag position.
_LINES = np.stack([np.argsort(ZIGZAG).reshape(8, 8).T, np.argsort(ZIGZAG).reshape(8, 8)])
_REACH = np.array([1, 1.45, 1.35, 1.25, 1.1, 0.9, 0.65, 0.35], np.float32)  # to the near border
_FAR_REACH = _REACH * np.array([1, -1] * 4, np.float32)
_SEAM_FREQUENCIES = 6
_WIDTHS = np.geomspace(0.004, 400, 64)  # mean magnitudes
_WIDTH_STEP = 1 / 256
_WIDTH_CLASSES = np.abs(
    np.log(np.arange(0.5, 1 << 16) * _WIDTH_STEP / _WIDTHS[0]) / np.log(_WIDTHS[1] / _WIDTHS[0])
)
_WIDTH_CLASSES = np.minimum(np.rint(_WIDTH_CLASSES), len(_WIDTHS) - 1).astype(np.uint8)
_LARGEST = 511
_MEMORY = np.float32(0.85)  # of the block's own coefficients, per position


def _costs() -> NDArray[np.float32]:
    """[width class, magnitude]: -log of Student's t with 4 degrees of freedom, rounded."""
    scales = np.maximum(_WIDTHS, 0.45 * _WIDTHS**0.3)[:, None]
    t = (np.arange(-0.5, _LARGEST + 1) / scales) ** 2 + 4
    beyond = np.arange(-0.5, _LARGEST + 1) / scales / np.sqrt(t)
    chances = np.diff(0.75 * beyond - 0.25 * beyond**3, axis=1)
    return -np.log(chances + 1e-9).astype(np.float32)


_COSTS = _costs()


class Surroundings(NamedTuple):
    """What a block's neighbours lead one to expect. Filled by `look_around`."""

    widths: NDArray[np.float32]  # per zigzag position
    borders: NDArray[np.float32]  # [side, frequency]: the neighbour's profile along the seam
    roughness: NDArray[np.float32]  # per side; negative where there is no neighbour
    costs: NDArray[np.float32]  # scratch, per zigzag position
    own_widths: NDArray[np.float32]  # scratch


def empty_surroundings() -> Surroundings:
    shapes = (64, (2, _SEAM_FREQUENCIES), 2, 64, 64)
    return Surroundings(*(np.zeros(shape, np.float32) for shape in shapes))


@kernel
def look_around(
    neighbours: NDArray[np.int16],
    present: tuple[bool, bool],
    steps: NDArray[np.float32],
    typical: NDArray[np.float32],
    around: Surroundings,
) -> None:
    """`neighbours` is [side, zigzag position], and `typical` the component's mean magnitudes."""
    seen = usual = 1.0
    for k in range(1, 64):
        seen += (
            abs(neighbours[ABOVE, k]) * present[ABOVE] + abs(neighbours[LEFT, k]) * present[LEFT]
        )
        usual += typical[k] * (int(present[ABOVE]) + int(present[LEFT]))
    for k in range(64):
        around.widths[k] = typical[k] * seen / usual + 0.01
        for side in range(2):
            if present[side]:
                around.widths[k] += 0.22 * (abs(neighbours[side, k]) - around.widths[k])
    for side in range(2):
        around.roughness[side] = _roughness(neighbours[side], steps, side) if present[side] else -1
        for along in range(_SEAM_FREQUENCIES):
            around.borders[side, along] = 0
            for across in range(8):
                k = _LINES[side, along, across]
                around.borders[side, along] += neighbours[side, k] * steps[k] * _FAR_REACH[across]


@vector_kernel
def surprise(block: NDArray[np.int16], steps: NDArray[np.float32], around: Surroundings) -> float:
    """`block` has its absolute level."""
    seen = expected = np.float32(0)
    total = 0.0
    for k in range(1, 64):
        prior = np.float32(0.6) * around.widths[k] + np.float32(0.5)
        around.own_widths[k] = around.widths[k] * (seen + prior) / (expected + prior)
        around.costs[k] = _cost(block[k], around.own_widths[k])
        total += around.costs[k]
        seen = _MEMORY * seen + np.float32(abs(block[k]))
        expected = _MEMORY * expected + around.widths[k]
    share = 0.7 if min(around.roughness[ABOVE], around.roughness[LEFT]) >= 0 else 1.0
    for side in range(2):
        if around.roughness[side] < 0:
            continue
        for along in range(_SEAM_FREQUENCIES):
            gap = around.borders[side, along]
            for across in range(8):
                k = _LINES[side, along, across]
                gap -= block[k] * steps[k] * _REACH[across]
            k = _LINES[side, along, 0]
            miss = int(abs(gap) / steps[k] + 0.5)
            rough = (around.roughness[side] + _roughness(block, steps, side)) / steps[k]
            if along == 0:
                total += share * _cost(miss, 0.6 + 0.17 * rough)
            else:
                closing = _cost(miss, 0.15 + 0.35 * around.own_widths[k] + 0.07 * rough)
                total += min(closing - around.costs[k], 1.5)
    if max(around.roughness[ABOVE], around.roughness[LEFT]) < 0:
        total += _cost(block[0], 400 / steps[0])
    return total


@inline_kernel
def _cost(value: int, width: float) -> float:
    index = min(int(width / _WIDTH_STEP), len(_WIDTH_CLASSES) - 1)
    return _COSTS[_WIDTH_CLASSES[index], min(abs(value), _LARGEST)]


@inline_kernel
def _roughness(block: NDArray[np.int16], steps: NDArray[np.float32], side: int) -> float:
    total = 0.0
    for across in range(1, 6):
        k = _LINES[side, 0, across]
        total += abs(block[k]) * steps[k] * (0.4 if across == 1 else 1.0)
    return total
