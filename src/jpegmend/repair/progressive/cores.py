"""The runs of an aligned strand, and their cores: the parts whose place is beyond doubt."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.progressive.alignment import STEP, Alignment
from jpegmend.repair.progressive.runs import Run
from jpegmend.repair.progressive.strands import Strand

_CONVINCING = 24.0  # bits
_OUT_OF_STEP = 768  # bits on either side of a fault

Numbers = NDArray[np.int64]


class Outline(NamedTuple):
    runs: list[Run]  # their ends may be some hundred blocks off
    cores: list[Run]
    has_slipped: bool


def outline_of(bits: ScanBits, strand: Strand, alignment: Alignment, track: int) -> Outline:
    shifts, own = alignment.shifts[:, track].tolist(), alignment.tracks[track]
    last = alignment.slips[track].at_end
    edges = [0, *(np.flatnonzero(np.diff(shifts)) + 1).tolist(), len(shifts)]
    # The first MCU of each step, and the end.
    mcus = np.append(own.mcus[own.is_top], len(bits.order) // bits.unit)
    mcus = mcus[np.flatnonzero(own.is_top).searchsorted(STEP * np.arange(len(shifts) + 1))]
    faults = strand.starts[strand.is_fault]
    runs, cores, has_slipped, earliest = [], [], False, 0
    for first, end in pairwise(edges):
        shift, after = shifts[first], shifts[end] if end < len(shifts) else last
        head = _proof(alignment, track, range(first, end), shifts[first - 1] if first else 0)
        tail = _proof(alignment, track, range(end - 1, first - 1, -1), after)
        numbers = bits.unit * (np.arange(mcus[first], mcus[end] + 1) + shift)
        runs += _runs_among(strand, numbers, bits.unit * shift, faults, 0)
        if first + head < end - tail:
            numbers = bits.unit * (np.arange(mcus[first + head], mcus[end - tail] + 1) + shift)
            found = _runs_among(strand, numbers, bits.unit * shift, faults, _OUT_OF_STEP)
            for core in (core for core in found if core.start >= earliest):
                cores.append(core)
                earliest, has_slipped = core.stop, has_slipped or shift != 0
    return Outline(runs, cores, has_slipped)


def _proof(alignment: Alignment, track: int, steps: range, beyond: int | None) -> int:
    """How many of a run's steps it takes to rule out the shift `beyond` its end, and near ones."""
    leads = np.zeros(3)
    for done, step in enumerate(steps, 1):
        shifts = alignment.shifts[step].tolist()
        own = shifts[track]
        rivals = own - 1, own + 1, own + 2 if beyond is None or beyond == own else beyond
        scores = [
            alignment.agreement(track, (*shifts[:track], shift, *shifts[track + 1 :]), step)
            for shift in (own, *rivals)
        ]
        leads += scores[0] - np.array(scores[1:])
        if leads.min() > _CONVINCING:
            return done
    return len(steps)


def _runs_among(
    strand: Strand, numbers: Numbers, shift: int, faults: Numbers, margin: int
) -> list[Run]:
    """The longest that begin and end at these blocks of the strand, and keep clear of faults."""
    numbers = numbers[(numbers >= 0) & (numbers < len(strand.starts))]
    numbers = numbers[strand.empty_bands[numbers] == 0]
    spans = np.stack([faults - margin + 1, faults + margin + 1], axis=1)
    return runs_clear_of(spans, numbers - shift, strand.starts[numbers])


def runs_clear_of(spans: Numbers, numbers: Numbers, positions: Numbers) -> list[Run]:
    """Runs from one of the blocks to another. `spans` are bit positions, as [span, start or end]."""
    begun = np.sort(spans[:, 0]).searchsorted(positions, "right")
    at = np.flatnonzero(begun == np.sort(spans[:, 1]).searchsorted(positions, "right"))
    edges = [0, *(np.flatnonzero(np.diff(begun[at])) + 1).tolist(), len(at)]
    ends = (at[[first, end - 1]] for first, end in pairwise(edges) if end - first > 1)
    return [Run._make([*numbers[two].tolist(), *positions[two].tolist(), 0]) for two in ends]
