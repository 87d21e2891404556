"""The stream's blocks at their places in the picture, and the seams between them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel, record_type
from jpegmend.repair.guided.placement import Placement
from jpegmend.repair.guided.search import DROPPED
from jpegmend.repair.guided.stream import Stream
from jpegmend.repair.model.contexts import FILLER
from jpegmend.repair.model.edges import TOP, step_across
from jpegmend.repair.model.grid import Grid, neighbours_of
from jpegmend.repair.model.walk import UNKNOWN

EMPTY = -1
ABSOLUTE = 0  # the group of blocks whose levels need no offset

PIECE = record_type(
    ("first", np.int64),  # in the stream
    ("end", np.int64),
    ("place", np.int64),  # of its first block in the picture
    ("junction", np.int64),  # the one before it
)


class Arrangement(NamedTuple):
    """All but the pieces are per block of the picture, in coding order."""

    pieces: NDArray[np.void]  # what lies between two junctions that are damage
    sources: NDArray[np.int32]  # the stream's block, or EMPTY
    groups: NDArray[np.int32]  # blocks whose levels are off together; ascending but for ABSOLUTE
    steps: NDArray[np.float32]  # in level from the block above, as the stream has them
    spreads: NDArray[np.float32]  # infinite where there is no seam


def arrange(
    stream: Stream, junctions: NDArray[np.void], placement: Placement, broken: NDArray[np.bool_]
) -> Arrangement:
    grid = stream.reader.grid
    pieces = _pieces(grid, junctions, placement.shifts, broken)
    sources = np.full(grid.block_count, EMPTY, np.int32)
    groups = np.full(grid.block_count, ABSOLUTE, np.int32)
    numbers = stream.notes["interval"]
    marked = 1 + np.flatnonzero(numbers[1:] != UNKNOWN)
    for index, (first, end, place, junction) in enumerate(pieces.tolist()):
        sources[place : place + end - first] = np.arange(first, end)
        if len(marked):  # levels are absolute again from a restart marker on
            end = int(marked[marked.searchsorted(first) :][:1].min(initial=end))
        groups[place : place + end - first] = index + 1 if broken[junction] else ABSOLUTE
    steps, spreads = np.zeros(len(sources), np.float32), np.full(len(sources), np.inf, np.float32)
    _measure_seams(grid, stream.edges, sources, steps, spreads)
    return Arrangement(pieces, sources, groups, steps, spreads)


def _pieces(
    grid: Grid, junctions: NDArray[np.void], shifts: NDArray[np.int64], broken: NDArray[np.bool_]
) -> NDArray[np.void]:
    borders = np.flatnonzero(broken | (np.arange(len(broken)) % max(len(broken) - 1, 1) == 0))
    pieces = np.zeros(len(borders) - 1, PIECE)
    pieces["junction"] = borders[:-1]
    pieces["first"] = np.where(broken, junctions["end"], junctions["first"])[borders[:-1]]
    pieces["end"] = np.where(broken, junctions["first"], junctions["end"])[borders[1:]]
    pieces["place"] = pieces["first"] + shifts[borders[:-1]] * grid.per_mcu
    pieces = pieces[shifts[borders[:-1]] != DROPPED]
    # Where pieces overlap each other or the end, the earlier one yields.
    early = np.maximum(-pieces["place"], 0)
    pieces["first"] += early
    pieces["place"] += early
    limits = np.minimum.accumulate(np.append(pieces["place"], grid.block_count)[::-1])[::-1][1:]
    pieces["end"] = np.minimum(pieces["end"], pieces["first"] + limits - pieces["place"])
    return pieces[pieces["end"] > pieces["first"]]


@kernel
def _measure_seams(
    grid: Grid,
    edges: NDArray[np.void],
    sources: NDArray[np.int32],
    steps: NDArray[np.float32],
    spreads: NDArray[np.float32],
) -> None:
    for place in range(len(sources)):
        _, kind, above, _, _ = neighbours_of(grid, place, 0, True)
        if kind != FILLER and above >= 0 and sources[place] != EMPTY and sources[above] != EMPTY:
            steps[place], spreads[place], _ = step_across(
                edges[sources[place]], edges[sources[above]], TOP
            )
