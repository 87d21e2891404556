"""All that SCA needs to know of a picture to decide what to do with it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import vector_kernel

Levels = NDArray[np.float32]  # [MCU, channel]
Lines = NDArray[np.float32]  # [MCU, channel, pixel]


class Edges(NamedTuple):
    """Each MCU's outermost pixels."""

    tops: Lines
    bottoms: Lines
    lefts: Lines
    rights: Lines


class Mcus(NamedTuple):
    """MCUs in coding order."""

    columns: int
    means: Levels
    lows: Levels
    highs: Levels
    edges: Edges


def summarise(planes: NDArray[np.float32], mcu_width: int, mcu_height: int) -> Mcus:
    """`planes` is (3, height, width), in whole MCUs."""
    rows, columns = planes.shape[1] // mcu_height, planes.shape[2] // mcu_width
    # [sum, lowest, highest] of each pixel column of each MCU row, then of each MCU
    strips = np.empty((3, 3, rows, planes.shape[2]), np.float32)
    _fold_rows(planes, *strips)
    across = strips.reshape(3, 3, rows * columns, mcu_width).transpose(0, 3, 2, 1).copy()
    tiles = planes.reshape(3, rows, mcu_height, columns, mcu_width).transpose(1, 3, 0, 2, 4)
    lines = (tiles[..., 0, :], tiles[..., -1, :], tiles[..., 0], tiles[..., -1])
    return Mcus(
        columns,
        means=across[0].sum(axis=0) / np.float32(mcu_width * mcu_height),
        lows=across[1].min(axis=0),
        highs=across[2].max(axis=0),
        edges=Edges._make(line.copy().reshape(rows * columns, 3, -1) for line in lines),
    )


@vector_kernel
def _fold_rows(
    planes: NDArray[np.float32],
    sums: NDArray[np.float32],
    lows: NDArray[np.float32],
    highs: NDArray[np.float32],
) -> None:
    mcu_height = planes.shape[1] // sums.shape[1]
    for channel in range(3):
        for row in range(sums.shape[1]):
            total, low, high = sums[channel, row], lows[channel, row], highs[channel, row]
            line = planes[channel, row * mcu_height]
            for x in range(len(line)):
                total[x] = low[x] = high[x] = line[x]
            for y in range(row * mcu_height + 1, (row + 1) * mcu_height):
                line = planes[channel, y]
                for x in range(len(line)):
                    total[x] += line[x]
                    low[x] = min(low[x], line[x])
                    high[x] = max(high[x], line[x])
