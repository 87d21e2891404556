"""Undoing a drift: all strands agree with each other, but end beside their ends.

Two slips in one place can look like one, in the wrong strand. All then follow that one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.progressive.alignment import END_GAIN
from jpegmend.repair.progressive.ensemble import STEP, Ensemble
from jpegmend.repair.progressive.signatures import Track
from jpegmend.repair.progressive.slips import Slips

_NEAR = 4  # steps, within which slips count as one event
_CLEAR_LEAD = 8.0  # bits
_MOST_TRUSTED = 1000  # events; among more, a drift and its return often go unnoticed


class _Remedy(NamedTuple):
    gain: float
    step: int
    blocks: int


def undo_drift(ensemble: Ensemble, slips: list[Slips], shifts: NDArray[np.int64]) -> bool:
    """Changes the `shifts`. Returns whether they can then be trusted as a whole."""
    events = np.flatnonzero(np.diff(shifts, axis=0, prepend=0).any(axis=1)).tolist()
    if len(ensemble.tracks) > len(slips) or not events:  # the last track holds them in place
        return True
    strides, strands = (
        np.array(ensemble.strides),
        list(zip(ensemble.tracks, slips, shifts.T, strict=True)),
    )
    misses = [
        int(one.at_end - own[-1]) * track.stride
        for track, one, own in strands
        if one.at_end is not None
    ]
    remedies = [
        _Remedy(gain - sum(_extra_cost(*strand, step, blocks) for strand in strands), step, blocks)
        for blocks in set(misses)
        if (gain := END_GAIN * (misses.count(blocks) - misses.count(0))) > 0
        and not (blocks % strides).any()
        for step in events
    ]
    if not remedies or (best := max(remedies)).gain <= 0:
        return 0 in misses and not remedies and len(events) <= _MOST_TRUSTED
    shifts[best.step :] += best.blocks // strides
    rival = max(0, 0, *(one.gain for one in remedies if abs(one.step - best.step) > _NEAR))
    return best.gain - rival > _CLEAR_LEAD and len(events) <= _MOST_TRUSTED


def _extra_cost(
    track: Track, slips: Slips, shifts: NDArray[np.int64], step: int, blocks: int
) -> float:
    first, last = max(step - _NEAR, 0), min(step + _NEAR // 2, len(shifts) - 1)
    before = int(shifts[first - 1]) if first else 0
    low, high = track.mcus_at(first * STEP, (last + 1) * STEP)
    length = int(shifts[last]) - before
    old, new = (
        slips.cost(low + before, high + before, n) if n else 0.0
        for n in (length, length + blocks // track.stride)
    )
    return new - old
