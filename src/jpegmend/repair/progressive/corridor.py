"""The best way through a short stretch of a first AC scan, whose ends are known.

Its blocks score fairly well even when misplaced, so no fall in the score gives a slip away. All
shifts near the likely ones are therefore read side by side, and matched up like two texts.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inner_kernel, kernel
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.model.bands import (
    STATE,
    BandReader,
    Course,
    foresee,
    new_trail,
    read_next,
    walk_blocks,
    without_rows_above,
)
from jpegmend.repair.progressive.lattice import GAP_COST, Stretch, Terrain
from jpegmend.repair.progressive.strands import Strand, read_strand

import os

LEARN = float(os.environ.get("LEARN", 0.5))
_BESIDE = 16  # shifts on either side of a likely one
_MOST_SHIFTS = 128  # that are read
_MOST_CELLS = 1 << 25

# How a cell of the table was reached: a gap in one of three ways, and a run perhaps from a gap.
_BLOCK_LOST, _BLOCK_SKIPPED, _RUN_ENDED, _RUN_BEGAN = 0, 1, 2, 4


class _Table(NamedTuple):
    """Column n is for the strand's block `lowest` + n + the blocks done."""

    lowest: int
    is_read: NDArray[np.bool_]
    readers: NDArray[np.void]
    gaps: NDArray[np.float64]  # the best score of a way that is in a gap
    moves: NDArray[np.uint8]  # [blocks done, column]


def runs_in_corridor(
    reader: BandReader,
    bits: ScanBits,
    terrain: Terrain,
    stretch: Stretch,
    likely: list[tuple[int, int]],
) -> list[tuple[int, int, int, int]] | None:
    """First block, end, start and stop of each; the first may be empty. None if it is too much work.

    `likely` holds block numbers with their bit positions.
    """
    strand, count = read_strand(bits, stretch[:4]), stretch.end - stretch.first
    last = len(strand.starts) - 1 - count
    inside = [(at, position) for at, position in likely if stretch.start < position < stretch.stop]
    shifts = [strand.starts.searchsorted(p, "right") - 1 - at + stretch.first for at, p in inside]
    centres = np.unique([0, last, *shifts])
    lowest = int(centres[0]) - _BESIDE
    width, beside = int(centres[-1]) + _BESIDE + 1 - lowest, _BESIDE
    distances = np.abs(np.arange(width)[:, None] + lowest - centres).min(axis=1)
    is_read = distances <= (beside if width > _MOST_SHIFTS // 2 else width)
    effort = count * np.count_nonzero(is_read)
    if effort > min(terrain.effort[0], count * _MOST_SHIFTS) or count * width > _MOST_CELLS:
        return None
    terrain.effort[0] -= effort
    moves = np.zeros((count + 1, width), np.uint8)
    table = _Table(lowest, is_read, np.zeros(width, STATE), np.zeros(width), moves)
    # The row above would favour whichever shift it was read at.
    with without_rows_above(reader, stretch.first, stretch.end):
        course = Course(bits.data, np.array([stretch.stop]), False, 0, np.inf)
        for shift in (0, last):
            begins = np.flatnonzero(strand.empty_bands[max(shift, 0) :] == 0)[:1] + max(shift, 0)
            for number in begins[begins - shift < count].tolist():
                trail = new_trail(
                    stretch.first + number - shift, stretch.end, strand.starts[number]
                )
                walk_blocks(reader, course, trail, LEARN)
        ends_in_run = _fill(reader, terrain, strand, stretch.first, table)
    runs = []
    for first, end, shift in _trace_back(table, last - lowest, ends_in_run):
        first += int((strand.empty_bands[first + shift : end + shift + 1] == 0).argmax())
        start, stop = strand.starts[[first + shift, end + shift]].tolist()
        runs.append(
            (
                stretch.first + first,
                stretch.first + end,
                start,
                stop,
                int(strand.empty_bands[end + shift]),
            )
        )
    if not runs or runs[0][::2][:2] != (stretch.first, stretch.start):
        runs.insert(0, (stretch.first, stretch.first, stretch.start, stretch.start, 0))
    return runs


def _trace_back(table: _Table, column: int, in_run: bool) -> list[tuple[int, int, int]]:
    """In order: each run's first block, end and shift."""
    done, runs = len(table.moves) - 1, []
    while done > 0:
        if in_run:
            began = np.flatnonzero(table.moves[:done, column] & _RUN_BEGAN)
            runs.append((int(began[-1]) if len(began) else 0, done, table.lowest + column))
            done, in_run = runs[-1][0], False
        elif (move := table.moves[done, column] & ~np.uint8(_RUN_BEGAN)) == _RUN_ENDED:
            in_run = True
        elif move == _BLOCK_SKIPPED:
            column -= 1
        else:
            done, column = done - 1, column + 1
    return runs[::-1]


@kernel
def _fill(reader: BandReader, terrain: Terrain, strand: Strand, first: int, table: _Table) -> bool:
    """Returns whether the best way ends in a run."""
    readers, count = table.readers, len(table.moves) - 1
    for column in range(len(readers)):
        readers[column].score = 0.0 if column == -table.lowest else -np.inf
        table.gaps[column] = -np.inf
    for done in range(count):
        _open_gaps(table, done)
        foresee(reader, first + done)
        _advance(reader, terrain, strand, table, first + done, done)
    _open_gaps(table, count)
    column = len(strand.starts) - 1 - count - table.lowest
    return bool(readers[column].score >= table.gaps[column])


@inner_kernel
def _open_gaps(table: _Table, done: int) -> None:
    gaps, moves, readers = borrowed(table.gaps), borrowed(table.moves), borrowed(table.readers)
    for column in range(len(gaps)):
        best, move = gaps[column + 1] if column + 1 < len(gaps) else -np.inf, _BLOCK_LOST
        if column and gaps[column - 1] > best:
            best, move = gaps[column - 1], _BLOCK_SKIPPED
        if readers[column].score - GAP_COST > best:
            best, move = readers[column].score - GAP_COST, _RUN_ENDED
        gaps[column], moves[done, column] = best, move


@inner_kernel
def _advance(
    reader: BandReader, terrain: Terrain, strand: Strand, table: _Table, at: int, done: int
) -> None:
    """All read one block."""
    scan, model, forecast, data = reader.scan, reader.model, reader.forecast, borrowed(terrain.data)
    readers = borrowed(table.readers)
    for column in range(len(readers)):
        one, number = readers[column], table.lowest + column + done
        exists = 0 <= number < len(strand.starts) - 1
        if not (table.is_read[column] and exists) or strand.is_fault[number]:
            one.score = -np.inf
            continue
        if table.gaps[column] > one.score:
            one.score = table.gaps[column]
            table.moves[done, column] |= _RUN_BEGAN
        one.end, one.position = at, strand.starts[number]
        one.empty_bands = strand.empty_bands[number] or -1
        read_next(scan, model, forecast, data, one, 0.0)
