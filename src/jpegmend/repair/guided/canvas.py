"""The picture's blocks at their places and levels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.repair.guided.layout import Layout
from jpegmend.repair.guided.levels import Levels
from jpegmend.repair.guided.seams import EDGE_VALUES, Geometry, measure_edges
from jpegmend.repair.guided.stream import Stream


class Canvas(NamedTuple):
    """Arrays indexed [MCU position, slot]."""

    coefficients: NDArray[np.int16]  # DC absolute
    edges: NDArray[np.float32]
    known: NDArray[np.bool_]

    def put(self, first_block: int, blocks: NDArray[np.int16], geometry: Geometry) -> None:
        _put(self, first_block, np.ascontiguousarray(blocks), geometry)


def paint(stream: Stream, layout: Layout, levels: Levels) -> Canvas:
    shape = (len(layout.sources), len(stream.geometry.slot_components))
    canvas = Canvas(
        np.zeros((*shape, 64), np.int16),
        np.zeros((*shape, EDGE_VALUES), np.float32),
        np.zeros(shape, np.bool_),
    )
    components = stream.geometry.slot_components
    steps = stream.geometry.steps[components, 0]
    for position, first, end in zip(
        layout.positions.tolist(),
        layout.runs.firsts.tolist(),
        layout.runs.ends.tolist(),
        strict=True,
    ):
        own = slice(position, position + end - first)
        canvas.coefficients[own] = stream.blocks.coefficients[first:end]
        canvas.edges[own] = stream.blocks.edges[first:end]
        level = stream.blocks.levels[first:end] + levels.offsets[layout.groups[own]][:, components]
        canvas.coefficients[own, :, 0] = np.clip(np.rint(level / steps), -2047, 2047)
        canvas.known[own] = True
    return canvas


@kernel
def _put(canvas: Canvas, first_block: int, blocks: NDArray[np.int16], geometry: Geometry) -> None:
    for index in range(len(blocks)):
        mcu, slot = divmod(first_block + index, len(geometry.slot_components))
        for k in range(64):
            canvas.coefficients[mcu, slot, k] = blocks[index, k]
        steps = geometry.steps[geometry.slot_components[slot]]
        measure_edges(canvas.coefficients[mcu, slot], steps, canvas.edges[mcu, slot])
        canvas.known[mcu, slot] = True
