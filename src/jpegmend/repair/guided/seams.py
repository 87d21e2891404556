"""How well two blocks fit side by side, judged from their coefficients.

Scores are log-likelihood ratios in nats: positive where the blocks look like neighbours. Levels
are in grey values. The constants were fitted on photographs at qualities 50 to 97.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel, vector_kernel
from jpegmend.jpeg.frame import ZIGZAG
from jpegmend.jpeg.header import Header

TOP, BOTTOM, LEFT, RIGHT = range(4)  # side ^ 1 is the opposite side
FREQUENCIES = 4  # of the profile along a side; the first is its mean less the block's
ROUGHNESS = 4 * FREQUENCIES  # where a block's two roughness figures follow its profiles
EDGE_VALUES = ROUGHNESS + 2

# What each frequency across a side contributes to the value on the side itself.
_REACH = np.sqrt(2) * np.array([np.sqrt(0.5), 1.05, 0.97, 0.92, 0.9, 0.85, 0.75, 0.55])
_ROWS, _COLUMNS = ZIGZAG // 8, ZIGZAG % 8
_ROUGHNESS_WEIGHTS = np.outer(np.arange(8) > 0, (1 + np.arange(8) / 2) ** -2.0)
_SEAM_SAMPLES = 129  # MCUs; more add little, and would make time grow faster than the picture
_UNRELATED_VARIANCE = 30.0**2  # of the level step between far parts of a picture


class Blocks(NamedTuple):
    """Arrays indexed [MCU, slot]."""

    coefficients: NDArray[np.int16]
    levels: NDArray[np.float32]  # block means in grey values less 128
    edges: NDArray[np.float32]  # see `measure_edges`


class Geometry(NamedTuple):
    """What the kernels need to know about a frame's blocks."""

    mcu_columns: int
    slot_components: NDArray[np.int64]
    neighbour_slots: NDArray[np.int64]  # [slot, side]
    neighbour_steps: NDArray[np.int64]  # [slot, side]: the neighbour's MCU less this one's
    leaves_mcu: NDArray[np.bool_]  # [slot, side]
    steps: NDArray[np.float32]  # [component, zigzag position]: quantiser steps in grey values
    noise: NDArray[np.float32]  # [component]: mean square of the steps that matter at a side


def frame_geometry(header: Header) -> Geometry:
    frame = header.frame
    slots = np.zeros((frame.blocks_per_mcu, 4), np.int64)
    leaves = np.zeros((frame.blocks_per_mcu, 4), np.bool_)
    for index, (_, across, down, _) in enumerate(frame.components):
        first = frame.slots(index).start
        rows, columns = np.divmod(np.arange(across * down), across)
        for side, (dy, dx) in enumerate(((-1, 0), (1, 0), (0, -1), (0, 1))):
            y, x = rows + dy, columns + dx
            slots[frame.slots(index), side] = first + y % down * across + x % across
            leaves[frame.slots(index), side] = (y % down != y) | (x % across != x)
    mcu_steps = leaves * np.array([-frame.mcu_columns, frame.mcu_columns, -1, 1])
    steps = (header.quantisation / 8).astype(np.float32)
    noise = (steps[:, :4] ** 2).mean(axis=1)
    return Geometry(
        frame.mcu_columns, frame.slot_components, slots, mcu_steps, leaves, steps, noise
    )


@vector_kernel
def measure_edges(
    block: NDArray[np.int16], steps: NDArray[np.float32], edges: NDArray[np.float32]
) -> None:
    """A block's profile along each side, and its roughness across rows and across columns."""
    for i in range(EDGE_VALUES):
        edges[i] = 0
    last = 0
    for k in range(len(block)):
        last = max(last, k if block[k] != 0 else 0)
    for k in range(1, last + 1):
        value = block[k] * steps[k]
        row, column = _ROWS[k], _COLUMNS[k]
        if column < FREQUENCIES:
            edges[TOP * FREQUENCIES + column] += value * _REACH[row]
            edges[BOTTOM * FREQUENCIES + column] += value * _REACH[row] * (1 - 2 * (row & 1))
        if row < FREQUENCIES:
            edges[LEFT * FREQUENCIES + row] += value * _REACH[column]
            edges[RIGHT * FREQUENCIES + row] += value * _REACH[column] * (1 - 2 * (column & 1))
        edges[ROUGHNESS] += value * value * _ROUGHNESS_WEIGHTS[row, column]
        edges[ROUGHNESS + 1] += value * value * _ROUGHNESS_WEIGHTS[column, row]


@inline_kernel
def side_level(edges: NDArray[np.float32], side: int) -> float:
    """The mean along a side less the block's mean."""
    return edges[side * FREQUENCIES]


@inline_kernel
def seam_roughness(own: NDArray[np.float32], other: NDArray[np.float32], side: int) -> float:
    return own[ROUGHNESS + (side >> 1)] + other[ROUGHNESS + (side >> 1)]


@inline_kernel
def level_variance(roughness: float, noise: float) -> float:
    """The squared scale of the level step across a true seam."""
    return 0.25 * noise + 0.15 * roughness + 0.02


@inline_kernel
def log_density(step: float, variance: float) -> float:
    """Student's t with 3 degrees of freedom: edges that fall on a seam give it long tails."""
    spread = variance + step * step / 3
    return 0.5 * np.log(variance * variance * variance / (spread * spread) ** 2) - 1.0


@inline_kernel
def level_score(step: float, variance: float) -> float:
    """Neighbours, against blocks from far parts of the picture."""
    wide = variance + _UNRELATED_VARIANCE
    ratio = variance / wide
    spread = (wide + step * step / 3) / (variance + step * step / 3)
    return 0.5 * np.log(ratio * ratio * ratio * (spread * spread) ** 2)


# A kernel's plain Python works on whole arrays.
log_densities: Callable[..., Any] = getattr(log_density, "py_func", log_density)
level_scores: Callable[..., Any] = getattr(level_score, "py_func", level_score)


@inline_kernel
def shape_score(
    own: NDArray[np.float32], other: NDArray[np.float32], side: int, noise: float
) -> float:
    """Whether the profiles agree along the seam on `own`'s `side`. Needs no levels."""
    together = apart = 0.0
    for frequency in range(1, FREQUENCIES):
        a = own[side * FREQUENCIES + frequency]
        b = other[(side ^ 1) * FREQUENCIES + frequency]
        together += (a + b) * (a + b)
        apart += (a - b) * (a - b)
    floor = 10 * noise + 0.8 * seam_roughness(own, other, side)
    informative = (together + apart) / (together + apart + 2 * floor)
    return 1.6 * np.log((together + floor) / (apart + floor)) - 1.0 * informative * informative


@inline_kernel
def slope_score(a: float, b: float, floor: float) -> float:
    """Whether two level changes along a seam, one from each of its sides, are the same change."""
    together, apart = (a + b) * (a + b), (a - b) * (a - b)
    informative = (together + apart) / (together + apart + 2 * floor)
    return 1.9 * np.log((together + floor) / (apart + floor)) - 3.0 * informative * informative


@kernel
def fit_below(blocks: Blocks, geometry: Geometry, upper: int, lower: int) -> float:
    """Whether MCU `lower` belongs under MCU `upper`, whatever their levels."""
    total = 0.0
    for slot in range(len(geometry.slot_components)):
        if not geometry.leaves_mcu[slot, TOP]:
            continue
        noise = geometry.noise[geometry.slot_components[slot]]
        above = geometry.neighbour_slots[slot, TOP]
        own, other = blocks.edges[lower, slot], blocks.edges[upper, above]
        total += shape_score(own, other, TOP, noise)
        if min(upper, lower) > 0:
            floor = 40 * noise + 3.2 * seam_roughness(own, other, TOP)
            a = _slope(blocks, geometry, lower, slot, TOP)
            b = _slope(blocks, geometry, upper, above, BOTTOM)
            total += slope_score(a, b, floor)
    return total


@kernel
def score_seams(
    blocks: Blocks,
    geometry: Geometry,
    above: NDArray[np.int64],
    ends: NDArray[np.int64],
    positions: NDArray[np.int64],
    first: int,
    end: int,
    scores: NDArray[np.float64],
) -> None:
    """How the MCUs from `first` to `end` fit at each position, under each row of `above`.

    A row holds the MCUs, or -1, at the last row's worth of positions before its entry in `ends`.
    """
    columns = geometry.mcu_columns
    for row in range(len(ends)):
        twin = _first_equal_row(above, row)
        for candidate in range(len(positions)):
            gap = positions[candidate] - ends[row]
            same = candidate + ends[twin] - ends[row]
            if twin < row and 0 <= same < len(positions) and positions[same] - ends[twin] == gap:
                scores[row, candidate] = scores[twin, same]
                continue
            total = 0.0
            stop = min(end - first, columns - gap, columns) * (gap > -8)
            for i in range(max(-gap, 0), stop, 1 + min(end - first, columns) // _SEAM_SAMPLES):
                if above[row, gap + i] >= 0:
                    total += fit_below(blocks, geometry, above[row, gap + i], first + i)
            scores[row, candidate] = total


@inline_kernel
def _first_equal_row(table: NDArray[np.int64], row: int) -> int:
    for other in range(row):
        column = 0
        while column < table.shape[1] and table[other, column] == table[row, column]:
            column += 1
        if column == table.shape[1]:
            return other
    return row


@inline_kernel
def _slope(blocks: Blocks, geometry: Geometry, mcu: int, slot: int, side: int) -> float:
    """The change in level along the top or bottom, from the block on the left to this one."""
    left = (mcu + geometry.neighbour_steps[slot, LEFT], geometry.neighbour_slots[slot, LEFT])
    own = blocks.levels[mcu, slot] + side_level(blocks.edges[mcu, slot], side)
    return own - blocks.levels[left] - side_level(blocks.edges[left], side)
