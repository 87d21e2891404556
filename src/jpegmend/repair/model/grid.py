"""Where each block of a scan lies, and which earlier blocks are its neighbours."""

import numpy as np

from jpegmend.compiled import (
    inline_kernel,
    new_record,
    pasted_kernel,
    record_type,
    signed,
)
from jpegmend.jpeg.frame import MAX_BLOCKS_PER_MCU
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.coefficients import ABSENT, Blocks, Site
from jpegmend.repair.model.contexts import FILLER, LUMA, component_kinds

SCRATCH_ENTRIES = 1 << 10  # for the blocks of a trial
_FEWEST_ENTRIES = 1 << 10
_LOOK_BACK = 300 * 64  # blocks: as many as the longest window of a search can hold

# Per slot of the MCU. Distances count blocks backwards in coding order.
_PER_SLOT = (
    *("component", "kind", "above", "left", "related", "previous"),
    *("leftmost", "topmost", "columns_inside", "rows_inside"),
)

Grid = np.record
_GRID = record_type(
    *((name, np.int64, (MAX_BLOCKS_PER_MCU,)) for name in _PER_SLOT),
    ("per_mcu", np.int64),
    ("columns", np.int64),  # of MCUs
    ("block_count", np.int64),
    ("restart_blocks", np.int64),  # between restart markers; 0 for none
    ("end", np.int64),  # the byte at which the image must have ended
    ("ring", np.int64),  # blocks are remembered modulo this power of two
    # For a scan whose damage is to stay: markers may come after any MCU, and levels may jump
    # from one row of MCUs to the next.
    ("lenient", np.bool_),
)


def scan_grid(header: Header, end: int = 0, lenient: bool = False) -> Grid:
    frame, grid = header.frame, new_record(_GRID)
    per_mcu = frame.blocks_per_mcu
    per_row = frame.mcu_columns * per_mcu
    slots = []
    for component, kind in enumerate(component_kinds(header)):
        _, across, down, _ = frame.components[component]
        width = -(-frame.width * across // frame.mcu_width)  # in blocks
        height = -(-frame.height * down // frame.mcu_height)
        for index in range(across * down):
            y, x = divmod(index, across)
            above = across if y else per_row - across * (down - 1)
            left = 1 if x else per_mcu - across + 1
            related = above + left if kind == LUMA else index + 1
            previous = 1 if index else per_mcu - across * down + 1
            inside = -(-(width - x) // across), -(-(height - y) // down)
            slots.append((component, kind, above, left, related, previous, x == 0, y == 0, *inside))
    for name, values in zip(_PER_SLOT, zip(*slots, strict=True), strict=True):
        grid[name][:per_mcu] = values
    count = frame.mcu_count * per_mcu
    entries = max(min(count, _LOOK_BACK) + 2 * per_row, _FEWEST_ENTRIES)
    grid["per_mcu"], grid["columns"], grid["block_count"] = per_mcu, frame.mcu_columns, count
    grid["restart_blocks"], grid["end"] = header.restart_interval * per_mcu, end
    grid["ring"], grid["lenient"] = 1 << (entries - 1).bit_length(), lenient
    return grid


@inline_kernel
def entry_of(grid: Grid, block: int, floor: int, scratch_from: int) -> int:
    """A trial keeps its blocks, those from `scratch_from` on, apart from the ring."""
    if block < floor:
        return ABSENT
    if block >= scratch_from:
        return grid.ring + ((block - scratch_from) & (SCRATCH_ENTRIES - 1))
    return block & (grid.ring - 1)


@inline_kernel
def neighbours_of(
    grid: Grid, block: int, floor: int, placed: bool
) -> tuple[int, int, int, int, int]:
    """The block's slot and kind, and the blocks above, left and related; below `floor` if none."""
    mcu = np.uint32(block) // np.uint32(grid.per_mcu)  # narrow divisions are far faster
    row = signed(np.uint32(mcu) // np.uint32(grid.columns))
    slot, column = block - signed(mcu) * grid.per_mcu, signed(mcu) - row * grid.columns
    kind, none = grid.kind[slot], floor - 1
    above, left, related = (
        block - grid.above[slot],
        block - grid.left[slot],
        block - grid.related[slot],
    )
    if placed and (column >= grid.columns_inside[slot] or row >= grid.rows_inside[slot]):
        above, left, related, kind = none, none, none, FILLER
    elif placed and column == 0 and grid.leftmost[slot]:
        left, related = none, none if kind == LUMA else related
    return slot, kind, above, left, related


@pasted_kernel
def locate(grid: Grid, blocks: Blocks, state: np.record, scratch_from: int) -> Site:
    slot, kind, above, left, related = neighbours_of(grid, state.block, state.floor, state.placed)
    previous = entry_of(grid, state.block - grid.previous[slot], state.origin, scratch_from)
    return Site(
        blocks[entry_of(grid, state.block, state.floor, scratch_from)],
        blocks[entry_of(grid, above, state.floor, scratch_from)],
        blocks[entry_of(grid, left, state.floor, scratch_from)],
        blocks[entry_of(grid, related, state.floor, scratch_from)],
        signed(blocks[previous].dc),
        grid.component[slot],
        kind,
        not (grid.lenient and grid.topmost[slot]),
    )
