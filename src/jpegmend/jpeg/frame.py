"""The frame header (T.81 B.2.2) and the grid of MCUs and blocks that it implies (A.2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.errors import MalformedError, UnsupportedError
from jpegmend.jpeg.markers import SOF_PROGRESSIVE, Segment

_Scalar = TypeVar("_Scalar", bound=np.generic)

MAX_BLOCKS_PER_MCU = 10

# ZIGZAG[k] is the row-major place of the k-th coefficient in the stream (figure A.6).
ZIGZAG = np.array(
    sorted(range(64), key=lambda i: (i // 8 + i % 8, i // 8 if (i // 8 + i % 8) % 2 else i % 8))
)

UNSUPPORTED_PROCESSES = {
    0xC3: "lossless JPEG",
    0xC9: "arithmetic-coded JPEG",
    0xCA: "arithmetic-coded progressive JPEG",
    0xCB: "arithmetic-coded lossless JPEG",
    0xF7: "JPEG-LS",
} | dict.fromkeys((0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF, 0xDE), "hierarchical JPEG")


class Component(NamedTuple):
    identifier: int
    horizontal: int  # blocks across one MCU
    vertical: int  # blocks down one MCU
    quantisation_table: int


@dataclass(frozen=True)
class Frame:
    """Blocks are kept in coding order: arrays are indexed [MCU, slot within the MCU, ...]."""

    width: int
    height: int
    components: tuple[Component, ...]
    progressive: bool = False

    @cached_property
    def mcu_width(self) -> int:
        return 8 * max(component.horizontal for component in self.components)

    @cached_property
    def mcu_height(self) -> int:
        return 8 * max(component.vertical for component in self.components)

    @property
    def mcu_columns(self) -> int:
        return -(-self.width // self.mcu_width)

    @property
    def mcu_rows(self) -> int:
        return -(-self.height // self.mcu_height)

    @property
    def mcu_count(self) -> int:
        return self.mcu_columns * self.mcu_rows

    @cached_property
    def slot_components(self) -> NDArray[np.int64]:
        """The component of each block of an MCU."""
        counts = [component.horizontal * component.vertical for component in self.components]
        return np.repeat(np.arange(len(counts)), counts)

    @property
    def blocks_per_mcu(self) -> int:
        return len(self.slot_components)

    def slots(self, component: int) -> slice:
        counts = [across * down for _, across, down, _ in self.components[: component + 1]]
        return slice(sum(counts[:-1]), sum(counts))

    def to_grid(self, per_block: NDArray[_Scalar], component: int) -> NDArray[_Scalar]:
        """One component's part of an [MCU, slot] array, as [block row, block column]."""
        _, across, down, _ = self.components[component]
        own = per_block[:, self.slots(component)]
        tiles = own.reshape(self.mcu_rows, self.mcu_columns, down, across)
        return tiles.swapaxes(1, 2).reshape(self.mcu_rows * down, self.mcu_columns * across)

    def block_grid(self, component: int) -> NDArray[np.int64]:
        """The flat index (MCU × blocks per MCU + slot) of each of a component's blocks."""
        flat = np.arange(self.mcu_count * self.blocks_per_mcu).reshape(self.mcu_count, -1)
        return np.ascontiguousarray(self.to_grid(flat, component))

    def covered_cells(self, blocks: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The picture's 8×8 pixel cells that lie under any of the [MCU, slot] `blocks`."""
        rows, columns = np.arange(-(-self.height // 8)), np.arange(-(-self.width // 8))
        cells = np.zeros((len(rows), len(columns)), np.bool_)
        for index, (_, across, down, _) in enumerate(self.components):
            grid = self.to_grid(blocks, index)[rows * 8 * down // self.mcu_height]
            cells |= grid[:, columns * 8 * across // self.mcu_width]
        return cells


def parse_frame(segment: Segment) -> Frame:
    """Read a frame header. A height of 0 means that a DNL segment gives it after the scan."""
    if segment.marker in UNSUPPORTED_PROCESSES:
        raise UnsupportedError(f"{UNSUPPORTED_PROCESSES[segment.marker]} is not supported")
    payload = segment.payload
    if len(payload) < 9 or len(payload) != 6 + 3 * payload[5]:
        raise MalformedError("damaged frame header: its length does not fit its components")
    if payload[0] == 12:
        raise UnsupportedError("12-bit JPEG is not supported")
    if payload[0] != 8:
        raise MalformedError(f"damaged frame header: {payload[0]} bits per sample")
    height, width = int.from_bytes(payload[1:3]), int.from_bytes(payload[3:5])
    if width == 0:
        raise MalformedError("damaged frame header: the width is 0")
    components = tuple(
        Component(payload[at], payload[at + 1] >> 4, payload[at + 1] & 15, payload[at + 2])
        for at in range(6, len(payload), 3)
    )
    if not all(1 <= c.horizontal <= 4 and 1 <= c.vertical <= 4 for c in components):
        raise MalformedError("damaged frame header: sampling factors outside 1 to 4")
    if len(components) not in (1, 3, 4):
        raise UnsupportedError(f"JPEG with {len(components)} colour components is not supported")
    if len(components) == 1:  # a lone component is never interleaved (A.2.2)
        components = (components[0]._replace(horizontal=1, vertical=1),)
    return Frame(width, height, components, segment.marker == SOF_PROGRESSIVE)
