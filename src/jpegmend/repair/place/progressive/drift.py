"""Bringing aligned strands to their ends, where each one's shift is known.

Two slips in one place can look like one, in the wrong strand. The others follow that one, and so
all drift together. And a slip in a blank part at the bottom shows in no other strand.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.place.progressive.ensemble import STEP, Ensemble, Shifts
from jpegmend.repair.place.progressive.signatures import Numbers
from jpegmend.repair.place.progressive.slips import Slips
from jpegmend.repair.thresholds.progressive import ALIGNMENT, DRIFT


class _Remedy(NamedTuple):
    llr: float
    step: int
    moves: Shifts  # from that step on


def undo_drift(ensemble: Ensemble, slips: list[Slips], shifts: Numbers) -> bool:
    """Changes the `shifts`. Returns whether they can then be trusted as a whole."""
    ends = _Ends(ensemble, slips, shifts)
    is_held = len(ensemble.tracks) > len(slips)  # by the last track, which cannot slip
    is_sure = is_held or ends.move_all()
    for track in range(len(slips)):
        ends.move_one(track)
    return is_sure


class _Ends:
    def __init__(self, ensemble: Ensemble, slips: list[Slips], shifts: Numbers) -> None:
        self._ensemble, self._slips, self._shifts = ensemble, slips, shifts

    def move_all(self) -> bool:
        """At one of the slips, move all that miss their ends alike. Returns whether it is sure."""
        events = np.flatnonzero(np.diff(self._shifts, axis=0, prepend=0).any(axis=1)).tolist()
        strides = self._ensemble.strides
        misses = [self._miss(track) for track in range(len(self._slips))]
        blocks = [miss and miss * stride for miss, stride in zip(misses, strides, strict=True)]
        remedies = []
        for length in {length for length in blocks if length}:
            pairs = zip(misses, strides, strict=True)
            moves = tuple(0 if miss == 0 else length // stride for miss, stride in pairs)
            llrs = ALIGNMENT.end_llr * blocks.count(length) + self._gains_from(moves)
            remedies += [self._remedy(llrs[step], step, moves) for step in events]
        is_sure = 0 in misses or not events
        if remedies and (best := max(remedies)).llr > 0:
            self._shifts[best.step :] += best.moves
            rival = max(
                (one.llr for one in remedies if abs(one.step - best.step) > DRIFT.near), default=0
            )
            is_sure = best.llr - max(rival, 0) > DRIFT.clear_lead
        return is_sure and len(events) <= DRIFT.most_trusted

    def move_one(self, track: int) -> None:
        if miss := self._miss(track):
            moves = tuple(miss * (n == track) for n in range(len(self._ensemble.tracks)))
            llrs = self._gains_from(moves)
            steps = np.flatnonzero(llrs > llrs.max() - ALIGNMENT.end_llr)[:: -DRIFT.near].tolist()
            best = max(self._remedy(llrs[step], step, moves) for step in steps)
            self._shifts[best.step :] += moves

    def _miss(self, track: int) -> int | None:
        at_end = self._slips[track].at_end
        return None if at_end is None else at_end - int(self._shifts[-1, track])

    def _gains_from(self, moves: Shifts) -> NDArray[np.float64]:
        """For each step: in agreement, by these moves from there on."""
        before, after = (
            [self._ensemble.agreement(tuple(row), step) for step, row in enumerate(shifts.tolist())]
            for shifts in (self._shifts, self._shifts + moves)
        )
        return np.cumsum(np.subtract(after, before)[::-1])[::-1]

    def _remedy(self, llr: float, step: int, moves: Shifts) -> _Remedy:
        first, last = max(step - DRIFT.near, 0), min(step + DRIFT.near // 2, len(self._shifts) - 1)
        for track, move in ((n, move) for n, move in enumerate(moves) if move):
            before = int(self._shifts[first - 1, track]) if first else 0
            low, high = self._ensemble.tracks[track].mcus_at(first * STEP, (last + 1) * STEP)
            length = int(self._shifts[last, track]) - before
            old, new = (
                self._slips[track].cost(low + before, high + before, n) if n else 0.0
                for n in (length, length + move)
            )
            llr -= new - old
        return _Remedy(llr, step, moves)
