"""The model's score of MCUs that are decoded already, wherever in a scan they were read."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, kernel, signed
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.coefficients import (
    ABSENT,
    Blocks,
    Model,
    Site,
    hold_block,
    new_blocks,
    new_model,
    score_block,
)
from jpegmend.repair.model.grid import Grid, neighbours_of, scan_grid


def score_mcus(header: Header, mcus: NDArray[np.int16]) -> NDArray[np.float64]:
    """The log2 probability of each of `mcus`, [MCU, slot, zigzag position] with DC as coded.

    Their column is unknown, and levels may jump between rows. Add an MCU's length for its LLR.
    """
    grid, scores = scan_grid(header, lenient=True), np.zeros(len(mcus))
    blocks = np.array(mcus).reshape(-1, 64)
    grid["ring"] = min(grid.ring, 1 << len(blocks).bit_length())
    _score_all(new_model(header), grid, new_blocks(grid.ring), blocks, scores)
    return scores


@kernel
def _score_all(
    model: Model,
    grid: Grid,
    ring: Blocks,
    coefficients: NDArray[np.int16],
    scores: NDArray[np.float64],
) -> None:
    ring, coefficients, mask = borrowed(ring), borrowed(coefficients), grid.ring - 1
    for block in range(len(coefficients)):
        slot, kind, above, left, related = neighbours_of(grid, block, 0, False)
        previous = block - grid.previous[slot]
        predictor = signed(ring[previous & mask].dc if previous >= 0 else 0)
        own, component = ring[block & mask], grid.component[slot]
        hold_block(model, own, coefficients[block], component)
        own.dc += predictor
        site = Site(
            own,
            ring[above & mask if above >= 0 else ABSENT],
            ring[left & mask if left >= 0 else ABSENT],
            ring[related & mask if related >= 0 else ABSENT],
            predictor,
            component,
            kind,
            not grid.topmost[slot],
        )
        scores[block // grid.per_mcu] += score_block(model, site, 0.0)
