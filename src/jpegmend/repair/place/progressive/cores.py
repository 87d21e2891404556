"""The runs of an aligned strand, and their cores: the parts whose place is beyond doubt."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.place.progressive.ensemble import STEP, Ensemble
from jpegmend.repair.place.progressive.signatures import Floats, Numbers
from jpegmend.repair.place.progressive.strands import Strand
from jpegmend.repair.place.progressive.stretches import BitRun, Outline
from jpegmend.repair.thresholds.progressive import CORES


def outline_of(
    bits: ScanBits, strand: Strand, ensemble: Ensemble, shifts: Numbers, track: int
) -> Outline:
    own, tops = shifts[:, track].tolist(), np.flatnonzero(ensemble.tracks[track].is_top)
    # The first MCU of each step, and the end.
    mcus = np.append(ensemble.tracks[track].mcus[tops], len(bits.order) // bits.unit)
    mcus = mcus[tops.searchsorted(STEP * np.arange(len(own) + 1))]
    faults = strand.starts[strand.is_fault] + 1
    # Zeros read as blocks, whether they are data or not.
    unreadable = np.concatenate([np.stack([faults, faults], axis=1), bits.dead_runs()])

    def runs_in(first: int, end: int, margin: int) -> list[BitRun]:
        shift = bits.unit * own[first]
        numbers = bits.unit * np.arange(mcus[first], mcus[end] + 1) + shift
        numbers = numbers[(numbers >= 0) & (numbers < len(strand.starts))]
        numbers = numbers[strand.eob_run[numbers] == 0]
        spans = unreadable + np.array([-margin, margin])
        return runs_clear_of(spans, numbers - shift, strand.starts[numbers])

    runs, cores, has_slipped, earliest = [], [], False, 0
    beyond = [0, *own, strand.shift_at_end(bits) or 0]
    for first, end in _equal_spans(shifts[:, track]):
        runs += runs_in(first, end, 0)
        leads = _leads(ensemble, shifts, track, range(first, end), (beyond[first], beyond[end + 1]))
        is_firm = _is_firm(leads)
        firm = ((first + a, first + b) for a, b in _equal_spans(is_firm) if is_firm[a])
        for core in (core for steps in firm for core in runs_in(*steps, CORES.out_of_step)):
            if core.start >= earliest:
                cores.append(core)
                earliest, has_slipped = core.stop, has_slipped or own[first] != 0
    return Outline(runs, cores, has_slipped)


def _equal_spans(values: NDArray[np.generic]) -> list[tuple[int, int]]:
    """The first and the end of each span of equal values."""
    return list(pairwise([0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]))


def _leads(
    ensemble: Ensemble, all_shifts: Numbers, track: int, steps: range, beyond: tuple[int, int]
) -> Floats:
    """[step, rival]: how much better near shifts fit than a run's own, and those `beyond` it."""
    leads, own = [], int(all_shifts[steps[0], track])
    far = [shift for shift in beyond if abs(shift - own) > CORES.rivals]
    for step in steps:
        shifts = tuple(all_shifts[step].tolist())
        near = ensemble.agreements(
            track, shifts, step, range(own - CORES.rivals, own + CORES.rivals + 1)
        )
        others = (ensemble.agreements(track, shifts, step, range(n, n + 1)) for n in far)
        leads.append(np.concatenate([near, *others]) - near[CORES.rivals])
    return np.delete(leads, CORES.rivals, axis=1)


def _is_firm(leads: Floats) -> NDArray[np.bool_]:
    """For each step, whether no rival does well over any stretch around it."""
    sums = np.insert(np.cumsum(leads, axis=0), 0, 0, axis=0)
    befores, afters = sums[:-1].copy(), sums[1:].copy()
    befores[0] -= CORES.convincing + CORES.doubt
    afters[-1] += CORES.convincing + CORES.doubt
    best = np.maximum.accumulate(afters[::-1])[::-1] - np.minimum.accumulate(befores)
    is_doubted = np.pad(best.max(axis=1) > CORES.doubt, 1, constant_values=True)
    return ~(is_doubted[:-2] | is_doubted[1:-1] | is_doubted[2:])


def runs_clear_of(spans: Numbers, numbers: Numbers, positions: Numbers) -> list[BitRun]:
    """The longest from one of these blocks to another. `spans` are bits: [span, start or end]."""
    begun = np.sort(spans[:, 0]).searchsorted(positions, "right")
    at = np.flatnonzero(begun == np.sort(spans[:, 1]).searchsorted(positions, "right"))
    ends = (at[[first, end - 1]] for first, end in _equal_spans(begun[at]) if end - first > 1)
    return [BitRun(*numbers[two].tolist(), *positions[two].tolist()) for two in ends]
