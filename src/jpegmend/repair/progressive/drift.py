"""Undoing a drift: the strands agree with each other, but end beside their ends.

Two slips in one place can look like one, in the wrong strand. The others then follow that one.
"""

from typing import NamedTuple

import numpy as np

from jpegmend.repair.progressive.alignment import END_GAIN
from jpegmend.repair.progressive.ensemble import STEP, Ensemble
from jpegmend.repair.progressive.signatures import Numbers, Track
from jpegmend.repair.progressive.slips import Slips

_NEAR = 4  # steps, within which slips count as one event
_CLEAR_LEAD = 8.0  # bits
_MOST_TRUSTED = 30  # slips; among more, a drift and its return often go unnoticed


class _Remedy(NamedTuple):
    gain: float
    step: int
    moves: tuple[int, ...]  # of each track's shifts, from that step on


def undo_drift(ensemble: Ensemble, slips: list[Slips], shifts: Numbers) -> bool:
    """Changes the `shifts`. Returns whether they can then be trusted as a whole."""
    events = np.flatnonzero(np.diff(shifts, axis=0, prepend=0).any(axis=1)).tolist()
    if len(ensemble.tracks) > len(slips) or not events:  # the last track holds them in place
        return True
    misses = [
        None if one.at_end is None else (one.at_end - int(own)) * stride
        for one, own, stride in zip(slips, shifts[-1], ensemble.strides, strict=True)
    ]
    remedies = [
        remedy
        for blocks in {miss for miss in misses if miss}
        for remedy in _remedies(ensemble, slips, shifts, misses, blocks, events)
        if remedy.gain > 0
    ]
    is_sure = 0 in misses
    if remedies:
        best = max(remedies)
        shifts[best.step :] += best.moves
        rivals = (one.gain for one in remedies if abs(one.step - best.step) > _NEAR)
        is_sure = best.gain - max(rivals, default=0) > _CLEAR_LEAD
    return is_sure and len(events) <= _MOST_TRUSTED


def _remedies(
    ensemble: Ensemble,
    slips: list[Slips],
    shifts: Numbers,
    misses: list[int | None],
    blocks: int,
    events: list[int],
) -> list[_Remedy]:
    """Moving all strands by so many `blocks`, except those that end where they should."""
    pairs = zip(misses, ensemble.strides, strict=True)
    moves = tuple(0 if miss == 0 else blocks // stride for miss, stride in pairs)
    changes = [
        ensemble.agreement(tuple((old + moves).tolist()), step)
        - ensemble.agreement(tuple(old.tolist()), step)
        for step, old in enumerate(shifts)
    ]
    gains = END_GAIN * misses.count(blocks) + np.cumsum(changes[::-1])[::-1]
    strands = list(zip(ensemble.tracks, slips, shifts.T, moves, strict=True))
    return [
        _Remedy(gains[step] - sum(_extra_cost(*one, step) for one in strands), step, moves)
        for step in events
    ]


def _extra_cost(track: Track, slips: Slips, shifts: Numbers, move: int, step: int) -> float:
    first, last = max(step - _NEAR, 0), min(step + _NEAR // 2, len(shifts) - 1)
    before = int(shifts[first - 1]) if first else 0
    low, high = track.mcus_at(first * STEP, (last + 1) * STEP)
    length = int(shifts[last]) - before
    old, new = (
        slips.cost(low + before, high + before, n) if n else 0.0 for n in (length, length + move)
    )
    return new - old
