"""Where each block of a scan lies, and which earlier blocks are its neighbours."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel
from jpegmend.jpeg.entropy import scan_coding
from jpegmend.jpeg.header import Header
from jpegmend.repair.exact.contexts import FILLER, PICTURE_KINDS
from jpegmend.repair.exact.model import ABSENT, Site

SCRATCH_ENTRIES = 1 << 10  # for the blocks of a trial
_MOST_ENTRIES = 1 << 15

# Distances count blocks backwards in coding order.
_SLOT = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("component", "above", "left", "related", "previous"),
            *("leftmost", "columns_inside", "rows_inside"),
        )
    ]
)


class Layout(NamedTuple):
    lookup: NDArray[np.uint16]
    slots: NDArray[np.void]
    columns: int  # of MCUs
    block_count: int
    restart_blocks: int  # between restart markers; 0 for none
    end: int  # the byte at which the image must have ended
    ring: int  # blocks are remembered modulo this power of two


def scan_layout(header: Header, end: int) -> Layout:
    frame = header.frame
    per_mcu = frame.blocks_per_mcu
    per_row = frame.mcu_columns * per_mcu
    slots = np.zeros(per_mcu, _SLOT)
    for component, (_, across, down, _) in enumerate(frame.components):
        width = -(-frame.width * across // frame.mcu_width)  # in blocks
        height = -(-frame.height * down // frame.mcu_height)
        for index in range(across * down):
            y, x = divmod(index, across)
            above = across if y else per_row - across * (down - 1)
            left = 1 if x else per_mcu - across + 1
            slots[frame.slots(component).start + index] = (
                component,
                above,
                left,
                index + 1 if component else above + left,
                1 if index else per_mcu - across * down + 1,
                x == 0,
                -(-(width - x) // across),
                -(-(height - y) // down),
            )
    count = frame.mcu_count * per_mcu
    ring = 1 << (min(count + per_row, max(_MOST_ENTRIES, 8 * per_row)) - 1).bit_length()
    restart_blocks = header.restart_interval * per_mcu
    lookup = scan_coding(header).lookup
    return Layout(lookup, slots, frame.mcu_columns, count, restart_blocks, end, ring)


@inline_kernel
def entry_of(layout: Layout, block: int, floor: int, scratch_from: int) -> int:
    """A trial keeps its blocks, those from `scratch_from` on, apart from the ring."""
    if block < floor:
        return ABSENT
    if block >= scratch_from:
        return layout.ring + ((block - scratch_from) & (SCRATCH_ENTRIES - 1))
    return block & (layout.ring - 1)


@inline_kernel
def locate(layout: Layout, state: np.record, scratch_from: int) -> Site:
    block, floor = state.block, state.floor
    mcu, index = divmod(block, len(layout.slots))
    row, column = divmod(mcu, layout.columns)
    slot = layout.slots[index]
    own = entry_of(layout, block, floor, scratch_from)
    previous = entry_of(layout, block - slot.previous, state.origin, scratch_from)
    if state.placed and (column >= slot.columns_inside or row >= slot.rows_inside):
        return Site(own, ABSENT, ABSENT, ABSENT, previous, slot.component, FILLER)
    above = entry_of(layout, block - slot.above, floor, scratch_from)
    left = entry_of(layout, block - slot.left, floor, scratch_from)
    related = entry_of(layout, block - slot.related, floor, scratch_from)
    if state.placed and column == 0 and slot.leftmost:
        left = ABSENT
        related = related if slot.component else ABSENT
    kind = min(slot.component, PICTURE_KINDS - 1)
    return Site(own, above, left, related, previous, slot.component, kind)
