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
    NO_RUN,
    STATE,
    BandReader,
    Course,
    foresee,
    new_trail,
    read_next,
    walk_blocks,
    without_rows_above,
)
from jpegmend.repair.place.progressive.strands import Strand, read_strand
from jpegmend.repair.place.progressive.stretches import BitRun, Stretch, Terrain
from jpegmend.repair.thresholds.progressive import GAPS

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


def banded_runs(
    reader: BandReader, bits: ScanBits, terrain: Terrain, stretch: Stretch, likely: list[BitRun]
) -> list[BitRun] | None:
    """In order. The first begins with the stretch, and may be empty. None if it takes too long."""
    strand, count = read_strand(bits, stretch[:4]), stretch.end - stretch.first
    last = len(strand.starts) - 1 - count
    shifts = [
        int(strand.starts.searchsorted(position, "right")) - 1 - (at - stretch.first)
        for run in likely
        for at, position in ((run.first, run.start), (run.end, run.stop))
        if stretch.start < position < stretch.stop
    ]
    if (table := _new_table([0, last, *shifts], count, terrain)) is None:
        return None
    # The row above would favour whichever shift it was read at.
    with without_rows_above(reader, stretch.first, stretch.end):
        for shift in (0, last):
            _learn(reader, bits, stretch, strand, shift)
        ends_in_run = _fill(reader, terrain, strand, stretch.first, table)
    runs = [BitRun(stretch.first, stretch.first, stretch.start, stretch.start)]
    for first, end, shift in _trace_back(table, last - table.lowest, ends_in_run):
        if (number := _first_to_begin(strand, first + shift)) < end + shift:
            blocks = stretch.first + number - shift, stretch.first + end
            start, stop = strand.starts[[number, end + shift]].tolist()
            runs.append(BitRun(*blocks, start, stop, int(strand.eob_run[end + shift])))
    begins_alike = len(runs) > 1 and (runs[1].first, runs[1].start) == (
        stretch.first,
        stretch.start,
    )
    return runs[begins_alike:]


def _new_table(shifts: list[int], count: int, terrain: Terrain) -> _Table | None:
    lowest, width = min(shifts) - _BESIDE, max(shifts) - min(shifts) + 2 * _BESIDE + 1
    if count * width > _MOST_CELLS:
        return None
    is_read = np.full(width, width <= _MOST_SHIFTS // 2)
    for shift in shifts:
        is_read[shift - lowest - _BESIDE : shift - lowest + _BESIDE + 1] = True
    effort = count * np.count_nonzero(is_read) + count * width // _MOST_SHIFTS
    if effort > min(terrain.effort[0], count * _MOST_SHIFTS):
        return None
    terrain.effort[0] -= effort
    moves = np.zeros((count + 1, width), np.uint8)
    return _Table(lowest, is_read, np.zeros(width, STATE), np.zeros(width), moves)


def _first_to_begin(strand: Strand, number: int) -> int:
    """The first block from this one on that lies in no EOB run."""
    return number + int(strand.eob_run[number])


def _learn(
    reader: BandReader, bits: ScanBits, stretch: Stretch, strand: Strand, shift: int
) -> None:
    """The model comes to favour what it has learnt, so each end's shift gets half."""
    number = _first_to_begin(strand, max(shift, 0))
    if number < len(strand.starts) and (first := stretch.first + number - shift) < stretch.end:
        course = Course(bits.data, np.array([stretch.stop]), False, 0, np.inf)
        walk_blocks(reader, course, new_trail(first, stretch.end, strand.starts[number]), 0.5)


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
        if readers[column].score - GAPS.gap_cost > best:
            best, move = readers[column].score - GAPS.gap_cost, _RUN_ENDED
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
        one.eob_run = strand.eob_run[number] or NO_RUN
        read_next(scan, model, forecast, data, one, 0.0)
