"""Winning back single blocks on both sides of each cut.

Forward there is one way to read on. Backward, every bit offset is tried for a block that ends
where the known ones begin. Each side keeps as much as looks true among its placed neighbours.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.jpeg.entropy import INVALID, read_block, skip_block
from jpegmend.repair.guided.canvas import Canvas
from jpegmend.repair.guided.seams import (
    EDGE_VALUES,
    Geometry,
    level_score,
    level_variance,
    measure_edges,
    seam_roughness,
    shape_score,
    side_level,
)
from jpegmend.repair.guided.stream import Scores, Stream
from jpegmend.repair.guided.symbols import last_coefficient, symbol_score

MAX_BLOCKS = 160  # on either side
_MAX_BITS = 1 << 16  # looked back over
_BEAM = 3
_GIVE_UP = 25.0  # nats below the best so far
_BLOCK_COST = 1.0  # any block that fits by chance must also beat an estimate


class Gap(NamedTuple):
    """Blocks are numbered MCU position × slots + slot. Everything between the two is unknown."""

    first_block: int
    first_bit: int
    forward_blocks: int  # how many may be read on from the first
    end_block: int
    end_bit: int
    backward_blocks: int  # how many may be read back from the end
    lowest_bit: int  # for reading back
    highest_bit: int  # for reading on


class _Reader(NamedTuple):
    data: NDArray[np.uint8]
    lookup: NDArray[np.uint16]
    geometry: Geometry
    scores: Scores
    same_tables: NDArray[np.bool_]  # per component, whether it is coded like the one before
    reach: NDArray[np.int64]  # per component, the most bits that a block is expected to take


class _Path(NamedTuple):
    """Node 0 is the empty path; [depth, beam entry] after that."""

    bits: NDArray[np.int64]  # where reading goes on from this node
    totals: NDArray[np.float64]
    parents: NDArray[np.int64]
    predictors: NDArray[np.int64]  # per component, the DC next to this node on the far side
    blocks: NDArray[np.int16]  # with absolute DC
    edges: NDArray[np.float32]


class Bridged(NamedTuple):
    """The blocks won on each side, outermost last: the bit position after each, and its score."""

    forward_bits: NDArray[np.int64]
    forward_totals: NDArray[np.float64]
    backward_bits: NDArray[np.int64]
    backward_totals: NDArray[np.float64]


class Bridge:
    def __init__(self, stream: Stream, canvas: Canvas) -> None:
        self.canvas = canvas
        count = len(stream.geometry.noise)
        tables = stream.header.coding_tables()
        same = [tables[2 * c : 2 * c + 2] == tables[2 * c - 2 : 2 * c] for c in range(count)]
        self.reader = _Reader(
            stream.scan.bits.data,
            stream.scan.coding.lookup,
            stream.geometry,
            stream.scores,
            np.array(same),
            np.zeros(count, np.int64),
        )
        shape = (MAX_BLOCKS + 2, _BEAM + 1)
        self.forward, self.backward = (
            _Path(
                np.zeros(shape, np.int64),
                np.zeros(shape),
                np.zeros(shape, np.int64),
                np.zeros((*shape, count), np.int64),
                np.zeros((*shape, 64), np.int16),
                np.zeros((*shape, EDGE_VALUES), np.float32),
            )
            for _ in range(2)
        )
        self.block_ends = np.empty((count, _MAX_BITS), np.int64)
        self.is_end = np.empty((count, _MAX_BITS + 1), np.bool_)

    def close(
        self, gap: Gap, before: NDArray[np.int64], after: NDArray[np.int64], block_bits: float
    ) -> Bridged:
        """Write what can be won into the canvas.

        `before` holds the DC predictors at the gap's first block, `after` those at its end.
        """
        forward, backward, canvas = self.forward, self.backward, self.canvas
        self.reader.reach[:] = min(3 * block_bits + 100, 1700)
        forward.predictors[0, 0], backward.predictors[0, 0] = before, after
        ahead = _read_forward(self.reader, canvas, gap, forward)
        behind = _read_backward(self.reader, canvas, gap, backward, self.block_ends, self.is_end)

        # The best pair of paths that claim neither the same blocks nor the same bits.
        totals = forward.totals[: ahead + 1, :1] + backward.totals[: behind + 1, 0]
        blocks = np.arange(ahead + 1)[:, None] + np.arange(behind + 1)
        totals[blocks > gap.end_block - gap.first_block] = -np.inf
        totals[forward.bits[: ahead + 1, :1] > backward.bits[: behind + 1, 0]] = -np.inf
        ahead, behind = divmod(int(totals.argmax()), behind + 1)
        chain = np.zeros(behind + 1, np.int64)
        for depth in range(behind, 0, -1):
            chain[depth - 1] = backward.parents[depth, chain[depth]]
        depths = np.arange(behind + 1)
        canvas.put(gap.first_block, forward.blocks[1 : ahead + 1, 0], self.reader.geometry)
        canvas.put(
            gap.end_block - behind, backward.blocks[depths, chain][:0:-1], self.reader.geometry
        )
        return Bridged(
            forward.bits[: ahead + 1, 0].copy(),
            forward.totals[: ahead + 1, 0].copy(),
            backward.bits[depths, chain],
            backward.totals[depths, chain],
        )


@kernel
def _score_node(
    reader: _Reader, canvas: Canvas, path: _Path, depth: int, entry: int, block: int, direction: int
) -> float:
    """How true the node's block looks at `block`, beside the canvas and the path that led to it."""
    geometry = reader.geometry
    slots = len(geometry.slot_components)
    mcu, slot = block // slots, block % slots
    component = geometry.slot_components[slot]
    own, edges = path.blocks[depth, entry], path.edges[depth, entry]
    measure_edges(own, geometry.steps[component], edges)
    step, noise = geometry.steps[component, 0], geometry.noise[component]
    total = 0.0
    reaches = neighbours = 0
    for side in range(4):
        other_mcu = mcu + geometry.neighbour_steps[slot, side]
        other_slot = geometry.neighbour_slots[slot, side]
        wraps = side > 1 and other_mcu // geometry.mcu_columns != mcu // geometry.mcu_columns
        if wraps or not 0 <= other_mcu < len(canvas.known):
            continue
        back = (block - other_mcu * slots - other_slot) * direction
        if 0 < back < depth:
            ancestor = entry
            for level in range(depth, depth - back, -1):
                ancestor = path.parents[level, ancestor]
            other, other_edges = (
                path.blocks[depth - back, ancestor],
                path.edges[depth - back, ancestor],
            )
        elif canvas.known[other_mcu, other_slot]:
            other, other_edges = (
                canvas.coefficients[other_mcu, other_slot],
                canvas.edges[other_mcu, other_slot],
            )
        else:
            continue
        rise = (
            (np.float32(own[0]) - other[0]) * step
            + side_level(edges, side)
            - side_level(other_edges, side ^ 1)
        )
        variance = level_variance(seam_roughness(edges, other_edges, side), noise)
        # A level that fits proves little, as it mostly comes from other blocks' differences.
        total += min(level_score(rise, variance) - 1, 0.7) + shape_score(
            edges, other_edges, side, noise
        )
        reaches += last_coefficient(other)
        neighbours += 1
    reach = reaches // neighbours if neighbours else last_coefficient(own)
    return total + symbol_score(own, reach, reader.scores.symbols[component], 0.0) - _BLOCK_COST


@kernel
def _read_forward(reader: _Reader, canvas: Canvas, gap: Gap, path: _Path) -> int:
    """Returns the number of blocks read."""
    components = reader.geometry.slot_components
    path.bits[0, 0] = gap.first_bit
    best = 0.0
    for depth in range(1, gap.forward_blocks + 1):
        block = gap.first_block + depth - 1
        component = components[block % len(components)]
        own = path.blocks[depth, 0]
        end = read_block(reader.data, path.bits[depth - 1, 0], reader.lookup, component, own)
        if end == INVALID or end > gap.highest_bit:
            return depth - 1
        for c in range(path.predictors.shape[2]):
            path.predictors[depth, 0, c] = path.predictors[depth - 1, 0, c]
        path.predictors[depth, 0, component] += own[0]
        own[0] = path.predictors[depth, 0, component]
        path.bits[depth, 0] = end
        path.totals[depth, 0] = path.totals[depth - 1, 0] + _score_node(
            reader, canvas, path, depth, 0, block, 1
        )
        best = max(best, path.totals[depth, 0])
        if path.totals[depth, 0] < best - _GIVE_UP:
            return depth
    return gap.forward_blocks


@kernel
def _read_backward(
    reader: _Reader,
    canvas: Canvas,
    gap: Gap,
    path: _Path,
    block_ends: NDArray[np.int64],
    is_end: NDArray[np.bool_],
) -> int:
    """A beam search; entry 0 of each depth is its best. Returns the depth reached.

    `block_ends[c, n]` is where a block of component c ends that begins n + 1 bits before the gap's
    end, and `is_end[c, n]` whether any ends n bits before it.
    """
    components = reader.geometry.slot_components
    lowest = max(gap.lowest_bit, gap.end_bit - _MAX_BITS)
    scanned = gap.end_bit
    path.bits[0, 0] = gap.end_bit
    entries = 1
    best = 0.0
    for depth in range(1, gap.backward_blocks + 1):
        block = gap.end_block - depth
        component = components[block % len(components)]
        earlier = components[(block - 1) % len(components)]
        found = 0
        for parent in range(entries):
            end = path.bits[depth - 1, parent]
            if path.totals[depth - 1, parent] < path.totals[depth - 1, 0] - _GIVE_UP / 2:
                break
            low = max(end - reader.reach[component], lowest)
            scanned = _scan_back(
                reader, gap.end_bit, scanned, max(low - 100, lowest), block_ends, is_end
            )
            for start in range(end - 1, low - 1, -1):
                # A true block also begins where another ends, even if that one is garbled.
                follows = is_end[earlier, gap.end_bit - start] or start == gap.lowest_bit
                if follows and block_ends[component, gap.end_bit - start - 1] == end:
                    _try_node(reader, canvas, path, depth, parent, start, block)
                    found = _keep_node(path, depth, found)
        if found == 0:
            return depth - 1
        entries = found
        best = max(best, path.totals[depth, 0])
        if path.totals[depth, 0] < best - _GIVE_UP / 2:
            return depth
    return gap.backward_blocks


@kernel
def _scan_back(
    reader: _Reader,
    origin: int,
    scanned: int,
    wanted: int,
    block_ends: NDArray[np.int64],
    is_end: NDArray[np.bool_],
) -> int:
    """Extend the two tables down to the bit `wanted`. Returns how far they now reach."""
    for start in range(scanned - 1, wanted - 1, -1):
        for c in range(len(block_ends)):
            is_end[c, origin - start] = False
            if reader.same_tables[c]:
                end = block_ends[c - 1, origin - start - 1]
            else:
                end = skip_block(reader.data, start, reader.lookup, c)
            block_ends[c, origin - start - 1] = end
            if end != INVALID and end <= origin:
                is_end[c, origin - end] = True
    return min(scanned, wanted)


@inline_kernel
def _try_node(
    reader: _Reader, canvas: Canvas, path: _Path, depth: int, parent: int, start: int, block: int
) -> None:
    """Read and score the block at bit `start` in the spare entry of `depth`."""
    component = reader.geometry.slot_components[block % len(reader.geometry.slot_components)]
    own = path.blocks[depth, _BEAM]
    read_block(reader.data, start, reader.lookup, component, own)
    for c in range(path.predictors.shape[2]):
        path.predictors[depth, _BEAM, c] = path.predictors[depth - 1, parent, c]
    path.predictors[depth, _BEAM, component] -= own[0]
    own[0] = path.predictors[depth - 1, parent, component]
    path.bits[depth, _BEAM], path.parents[depth, _BEAM] = start, parent
    score = _score_node(reader, canvas, path, depth, _BEAM, block, -1)
    path.totals[depth, _BEAM] = path.totals[depth - 1, parent] + score


@kernel
def _keep_node(path: _Path, depth: int, found: int) -> int:
    """Sort the spare entry in among the `found` ones. Returns their new number."""
    place = found
    while place > 0 and path.totals[depth, place - 1] < path.totals[depth, _BEAM]:
        place -= 1
    for entry in range(min(found, _BEAM - 1), place - 1, -1):
        source = _BEAM if entry == place else entry - 1
        path.bits[depth, entry] = path.bits[depth, source]
        path.totals[depth, entry] = path.totals[depth, source]
        path.parents[depth, entry] = path.parents[depth, source]
        for c in range(path.predictors.shape[2]):
            path.predictors[depth, entry, c] = path.predictors[depth, source, c]
        for k in range(64):
            path.blocks[depth, entry, k] = path.blocks[depth, source, k]
        for i in range(EDGE_VALUES):
            path.edges[depth, entry, i] = path.edges[depth, source, i]
    return min(found + 1, _BEAM)
