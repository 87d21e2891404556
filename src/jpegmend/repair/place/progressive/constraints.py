"""A person's edits to a progressive scan, as cores: runs that the search has to leave alone."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.edits import EditError, Edits, Place, Range, contradiction
from jpegmend.repair.model.bands import Course, new_trail, walk_blocks
from jpegmend.repair.place.progressive.runs import Placer
from jpegmend.repair.place.progressive.stretches import BitRun, Stretch

_SLACK = 8 * 32  # bits by which a trusted range may reach beyond what can be read


def given_cores(
    placer: Placer, stretch: Stretch, edits: Edits, earlier: list[BitRun]
) -> list[BitRun]:
    """In order. `earlier` are the stretch's runs as they lay without `place` edits."""
    start, end = placer.bits.file_offsets(np.array([stretch.start, stretch.stop])).tolist()
    trusted = [one for one in edits.trusted if one.meets(start, end)]
    places = [one for one in edits.places if start <= one.byte < end]
    given = [(_moved(placer, stretch, earlier, one), one.number) for one in places]
    given.sort(key=lambda pair: pair[0].start)
    for (one, number), (other, other_number) in pairwise(given):
        if one != other and not _precedes(one, other):
            reason = "the runs of a progressive scan cannot overlap, or change their order"
            raise contradiction(number, other_number, reason)
    cores = list(dict.fromkeys(core for core, _ in given))
    others = earlier if places else [_trusted(placer, stretch, earlier, one) for one in trusted]
    return with_cores(cores, sorted(others, key=lambda run: run.start - run.stop))


def with_cores(cores: list[BitRun], others: list[BitRun]) -> list[BitRun]:
    """In order, with those of the `others` that have room."""
    cores = list(cores)
    for other in others:
        if other.first < other.end and all(
            _precedes(other, core) or _precedes(core, other) for core in cores
        ):
            cores.append(other)
    return sorted(cores)


def _precedes(one: BitRun, other: BitRun) -> bool:
    return one.end <= other.first and one.stop <= other.start


def _read(placer: Placer, stretch: Stretch, first: int, end: int, start: int) -> NDArray[np.void]:
    course = Course(placer.bits.data, np.array([stretch.stop]), False, 0, np.inf)
    trail = new_trail(first, end, start)
    return trail[: walk_blocks(placer.reader, course, trail, 0.0) + 1]


def _moved(placer: Placer, stretch: Stretch, earlier: list[BitRun], edit: Place) -> BitRun:
    unit, position = placer.bits.unit, placer.bits.position_of(edit.byte)
    if (run := next((run for run in earlier if position < run.stop), None)) is None:
        raise EditError(edit.number, f"no run holds byte {edit.byte}")
    positions = _read(placer, stretch, run.first, run.end, run.start)["position"]
    block = run.first + max(int(positions.searchsorted(position, "right")) - 1, 0)
    moved = unit * (edit.mcu - block // unit)
    if run.first + moved < stretch.first or block + moved >= stretch.end:
        first, last = stretch.first // unit, stretch.end // unit - 1
        raise EditError(edit.number, f"its run has to stay within MCUs {first} to {last}")
    trail = _read(placer, stretch, run.first + moved, min(run.end + moved, stretch.end), run.start)
    if trail[-1].end <= block + moved:
        raise EditError(
            edit.number, "in that place its run cannot be read: it refines other blocks"
        )
    return BitRun.of(trail[-1])


def _trusted(placer: Placer, stretch: Stretch, earlier: list[BitRun], edit: Range) -> BitRun:
    """As it reads on from the run in which it begins."""
    start = max(placer.bits.position_of(edit.start), stretch.start)
    stop = min(placer.bits.position_of(edit.end), stretch.stop)
    before = [run for run in earlier if run.start <= start + _SLACK]
    first, position = (before[-1].first, before[-1].start) if before else stretch[0:3:2]
    trail = _read(placer, stretch, first, stretch.end, position)
    if trail[-1].position < stop - _SLACK:
        byte = int(placer.bits.file_offsets(np.array([trail[-1].position]))[0])
        raise EditError(edit.number, f"the picture data cannot be read on at byte {byte}")
    ends = np.flatnonzero((trail["position"] >= stop) & (trail["eob_run"] <= 0))
    return BitRun.of(trail[ends[0] if len(ends) else -1])
