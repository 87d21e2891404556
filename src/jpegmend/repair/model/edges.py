"""A block's four edges, and the level that makes two blocks meet without a step.

Everything counts in DC quantisation steps.
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, kernel, record_type, single, unsigned
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.contexts import HORIZONTAL, VERTICAL

TOP, LEFT_SIDE, BOTTOM, RIGHT_SIDE = range(4)
OPPOSITE = 2  # added to TOP or LEFT_SIDE

EDGE_FIELDS = [
    ("dc", np.int32),
    ("activity", np.float32),  # the sum of the AC magnitudes
    ("profiles", np.float32, (4, 8)),  # [side, frequency along it], without DC
]
EDGES = record_type(*EDGE_FIELDS)


def edge_scales(header: Header, edge_weights: NDArray[np.float32]) -> NDArray[np.float32]:
    """[component, zigzag position]: a unit coefficient's share in each side, and its size."""
    steps = header.quantisation / header.quantisation[:, :1]
    top, left = edge_weights[VERTICAL], edge_weights[HORIZONTAL]
    shares = [top, left, top * (-1) ** VERTICAL, left * (-1) ** HORIZONTAL, np.ones(64)]
    return (steps[:, :, None] * np.stack(shares, axis=1)).astype(np.float32)


@inline_kernel
def clear_edges(block: np.record) -> None:
    block.activity = 0
    for side in range(4):
        for frequency in range(8):
            block.profiles[side, frequency] = 0


@inline_kernel
def add_to_edges(block: np.record, scales: NDArray[np.float32], k: int, value: float) -> None:
    down, across = unsigned(VERTICAL[k]), unsigned(HORIZONTAL[k])
    block.profiles[TOP, across] += value * scales[k, TOP]
    block.profiles[BOTTOM, across] += value * scales[k, BOTTOM]
    block.profiles[LEFT_SIDE, down] += value * scales[k, LEFT_SIDE]
    block.profiles[RIGHT_SIDE, down] += value * scales[k, RIGHT_SIDE]
    block.activity += abs(value) * scales[k, 4]


@inline_kernel
def step_across(block: np.record, neighbour: np.record, side: int) -> tuple[float, float, float]:
    """The step in level from the `neighbour` on the block's TOP or LEFT_SIDE.

    Also the spread that it would have in a sound picture, and how far the two profiles differ.
    """
    mismatch = single(0)
    for frequency in range(1, 8):
        mismatch += abs(
            neighbour.profiles[side + OPPOSITE, frequency] - block.profiles[side, frequency]
        )
    own, facing = block.profiles[side, 0], neighbour.profiles[side + OPPOSITE, 0]
    activity = block.activity + neighbour.activity
    spread = 0.15 + 0.15 * mismatch + 0.1 * (abs(own) + abs(facing)) + 0.01 * activity
    return block.dc - neighbour.dc + own - facing, spread, mismatch


@kernel
def measure_edges(
    coefficients: NDArray[np.int16],
    slot_components: NDArray[np.int64],
    scales: NDArray[np.float32],
    edges: NDArray[np.void],
) -> None:
    """Of blocks in coding order, [block, zigzag position], the first of which begins an MCU."""
    scales, slot = borrowed(scales), 0
    for index in range(len(edges)):
        block, own = edges[index], scales[slot_components[slot]]
        clear_edges(block)
        block.dc = coefficients[index, 0]
        for k in range(1, coefficients.shape[1]):
            if coefficients[index, k] != 0:
                add_to_edges(block, own, unsigned(k), single(coefficients[index, k]))
        slot = slot + 1 if slot + 1 < len(slot_components) else 0
