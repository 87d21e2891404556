"""The runs of an aligned strand, and their cores: the parts whose place is beyond doubt."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.progressive.ensemble import STEP, Ensemble
from jpegmend.repair.progressive.runs import Run
from jpegmend.repair.progressive.signatures import Numbers
from jpegmend.repair.progressive.strands import Strand

_CONVINCING = 24.0  # bits
_BY_CHANCE = 0.25  # bits a step
_OUT_OF_STEP = 768  # bits on either side of a fault


class Outline(NamedTuple):
    runs: list[Run]  # their ends may be some hundred blocks off
    cores: list[Run]
    has_slipped: bool  # whether any core lies elsewhere than as the scan stands


NO_OUTLINE = Outline([], [], False)


def outline_of(
    bits: ScanBits, strand: Strand, ensemble: Ensemble, shifts: Numbers, track: int
) -> Outline:
    own, tops = shifts[:, track].tolist(), np.flatnonzero(ensemble.tracks[track].is_top)
    edges = [0, *(np.flatnonzero(np.diff(own)) + 1).tolist(), len(own)]
    # The first MCU of each step, and the end.
    mcus = np.append(ensemble.tracks[track].mcus[tops], len(bits.order) // bits.unit)
    mcus = mcus[tops.searchsorted(STEP * np.arange(len(own) + 1))]
    faults, last = strand.starts[strand.is_fault] + 1, strand.shift_at_end(bits)

    def runs_in(first: int, end: int, margin: int) -> list[Run]:
        shift = bits.unit * own[first]
        numbers = bits.unit * np.arange(mcus[first], mcus[end] + 1) + shift
        numbers = numbers[(numbers >= 0) & (numbers < len(strand.starts))]
        numbers = numbers[strand.empty_bands[numbers] == 0]
        spans = np.stack([faults - margin, faults + margin], axis=1)
        return runs_clear_of(spans, numbers - shift, strand.starts[numbers])

    runs, cores, has_slipped, earliest = [], [], False, 0
    for first, end in pairwise(edges):
        runs += runs_in(first, end, 0)
        steps, after = range(first, end), own[end] if end < len(own) else last
        head = _proof(ensemble, shifts, track, steps, own[first - 1] if first else 0)
        tail = _proof(ensemble, shifts, track, steps[::-1], after)
        for core in (
            runs_in(first + head, end - tail, _OUT_OF_STEP) if head + tail < len(steps) else ()
        ):
            if core.start >= earliest:
                cores.append(core)
                earliest, has_slipped = core.stop, has_slipped or own[first] != 0
    return Outline(runs, cores, has_slipped)


def _proof(
    ensemble: Ensemble, all_shifts: Numbers, track: int, steps: range, beyond: int | None
) -> int:
    """How many of a run's steps it takes to rule out the shift `beyond` its end, and near ones."""
    leads = np.zeros(3)
    for done, step in enumerate(steps, 1):
        shifts = all_shifts[step].tolist()
        own = shifts[track]
        rivals = own - 1, own + 1, own + 2 if beyond is None or beyond == own else beyond
        scores = [
            ensemble.agreement((*shifts[:track], shift, *shifts[track + 1 :]), step, track)
            for shift in (own, *rivals)
        ]
        leads = np.maximum(leads + scores[0] - scores[1:] - _BY_CHANCE, -_CONVINCING)
        if leads.min() > _CONVINCING:
            return done
    return len(steps)


def runs_clear_of(spans: Numbers, numbers: Numbers, positions: Numbers) -> list[Run]:
    """The longest from one of these blocks to another. `spans` are in bits: [span, start or end]."""
    begun = np.sort(spans[:, 0]).searchsorted(positions, "right")
    at = np.flatnonzero(begun == np.sort(spans[:, 1]).searchsorted(positions, "right"))
    edges = [0, *(np.flatnonzero(np.diff(begun[at])) + 1).tolist(), len(at)]
    ends = (at[[first, end - 1]] for first, end in pairwise(edges) if end - first > 1)
    return [Run._make([*numbers[two].tolist(), *positions[two].tolist(), 0]) for two in ends]
