"""The shifts of several strands along one component, found together.

One strand at a time would not do: it would follow any other that has slipped. But they are damaged
in different places, so at each slip the others and the row above tell which one it was.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.progressive.signatures import NOWHERE, Track, gathered, measure_agreement
from jpegmend.repair.progressive.slips import Slips

STEP = 128  # places

# All in bits.
_IN_STEP = 8.0  # a step; a strand that agrees so well is not searched
_NOMINATED = 8.0
_END_GAIN = 40.0
_BEAM = 100.0

# All in steps.
_AHEAD = 4
_FURTHEST_AHEAD = 16
_FURTHEST_BACK = 64

_GROUPS = 10
_PATHS_IN_GROUP = 12
_REACH = 512  # blocks, either way
_ENOUGH = 200  # signatures that are not zero

Shifts = tuple[int, ...]  # for each track, how many MCUs too many it has had


class _Fit(NamedTuple):
    """Two tracks agree if the first is `lead` blocks more shifted than the second."""

    first: int
    second: int
    lead: int


class _Path(NamedTuple):
    score: float
    shifts: Shifts
    before: "_Path | None"  # up to the last slip
    since: int  # the step


class Alignment:
    """`tracks` begin with those that may have `slips`."""

    def __init__(self, tracks: list[Track], slips: list[Slips]) -> None:
        self.tracks, self.slips = tracks, slips
        self._indices = [np.where(one.is_top, one.indices, NOWHERE) for one in tracks]
        self.steps = -(-len(tracks[0].indices) // STEP)
        self._one = np.zeros((3, 1), np.float32)
        self._pairs: dict[tuple[int, int, int, int], float] = {}
        self._in_step = [0] * len(slips)  # the last step at which each was
        self.shifts = self._best_shifts()  # [step, track]

    def _best_shifts(self) -> NDArray[np.int64]:
        paths = [_Path(0.0, (0,) * len(self.tracks), None, 0)]
        loose = range(len(self.slips))
        nominees: dict[_Fit, int] = {}  # and the last step to try each at
        due = {
            (a, b): 0
            for a in loose
            for b in range(len(self.tracks))
            if a != b and (b < a or b not in loose)
        }
        for step in range(self.steps):
            for pair in (pair for pair in due if step >= due[pair]):
                ahead = self._steps_to_tell(*pair, paths[0].shifts, step)
                nominees |= dict.fromkeys(
                    self._nominate(*pair, paths[0].shifts, step, ahead), step + ahead
                )
                due[pair] = step + ahead // 2
            nominees = {fit: last for fit, last in nominees.items() if last >= step}
            leads = self._leads(paths[0].shifts)
            fits = nominees and [*nominees, *(_Fit(a, b, leads[a] - leads[b]) for a, b in due)]
            for track in loose:
                if slipped := self._slipped(paths, track, list(fits), step):
                    paths = self._best(paths + slipped, step)
                if self.agreement(track, paths[0].shifts, step) > _IN_STEP:
                    self._in_step[track] = step
            paths = self._best(paths, step, is_done=True)
        path: _Path | None = max(paths, key=self._final_score)
        self.paths = paths
        shifts, end = np.zeros((self.steps, len(self.tracks)), np.int64), self.steps
        while path:
            shifts[path.since : end], end, path = path.shifts, path.since, path.before
        return shifts

    def agreement(self, track: int, shifts: Shifts, step: int) -> float:
        """Of one track with all others."""
        pairs = (sorted((track, other)) for other in range(len(shifts)) if other != track)
        return sum(self._pair(a, b, shifts, step) for a, b in pairs)

    def _score(self, shifts: Shifts, step: int) -> float:
        return sum(self._pair(a, b, shifts, step) for b in range(len(shifts)) for a in range(b))

    def _final_score(self, path: _Path) -> float:
        ends = zip(path.shifts, self.slips, strict=False)
        return path.score + _END_GAIN * sum(shift == slips.at_end for shift, slips in ends)

    def _pair(self, a: int, b: int, shifts: Shifts, step: int) -> float:
        """Shifting both alike must not change it, or paths would differ by chance."""
        key = a, b, step, shifts[a] * self.tracks[a].stride - shifts[b] * self.tracks[b].stride
        if key not in self._pairs:
            places = slice(step * STEP, (step + 1) * STEP)
            self._pairs[key] = float(
                self._measure(a, b, shifts[a], shifts[b], places, self._one)[0]
            )
        return self._pairs[key]

    def _measure(
        self, a: int, b: int, shift: int, other_shift: int, places: slice, room: NDArray[np.float32]
    ) -> NDArray[np.float32]:
        own, other = self.tracks[a], self.tracks[b]
        measure_agreement(
            own.signatures,
            self._indices[a][places],
            shift * own.stride,
            other.signatures,
            self._indices[b][places],
            other_shift * other.stride,
            room,
        )
        return room[0, :: own.stride]

    def _leads(self, shifts: Shifts) -> Shifts:
        """All that agreement depends on."""
        blocks = [shift * track.stride for shift, track in zip(shifts, self.tracks, strict=True)]
        return tuple(own - blocks[-1] for own in blocks)

    def _best(self, paths: list[_Path], step: int, is_done: bool = False) -> list[_Path]:
        groups: dict[Shifts, dict[Shifts, _Path]] = {}
        for path in sorted(paths, key=lambda path: -path.score):
            groups.setdefault(self._leads(path.shifts), {}).setdefault(path.shifts, path)
        ahead, outlooks = range(step, min(step + _AHEAD, self.steps)), []
        for group in groups.values():
            first, *_ = members = list(group.values())[:_PATHS_IN_GROUP]
            scores = [self._score(first.shifts, later) for later in ahead]
            members = [p for p in members if p.score > first.score - _BEAM]
            if is_done:
                members = [_Path(p.score + scores[0], *p[1:]) for p in members]
            outlooks.append((first.score + sum(scores), members))
        outlooks.sort(key=lambda outlook: -outlook[0])
        least = outlooks[0][0] - _BEAM
        return [
            path for outlook, members in outlooks[:_GROUPS] if outlook > least for path in members
        ]

    def _steps_to_tell(self, a: int, b: int, shifts: Shifts, step: int) -> int:
        """Sparse tracks take longer to show whether they agree."""
        places = slice(step * STEP, (step + _FURTHEST_AHEAD) * STEP)
        seen = [
            gathered(
                self.tracks[n].signatures[2:3],
                self._indices[n][places] + shifts[n] * self.tracks[n].stride,
            )
            != 0
            for n in (a, b)
        ]
        return max(int(np.cumsum(seen[0] & seen[1]).searchsorted(_ENOUGH)) // STEP, _AHEAD)

    def _nominate(self, a: int, b: int, shifts: Shifts, step: int, ahead: int) -> list[_Fit]:
        places, found = slice(step * STEP, (step + ahead) * STEP), []
        now = float(self._measure(a, b, shifts[a], shifts[b], places, self._one)[0])
        searches = [(a, b, shifts[a])]
        for own, other in ((a, b), (b, a)):
            if own < len(self.slips) and step - self._in_step[own] > _AHEAD:
                last = self.slips[own].at_end
                if last is not None and abs(last - shifts[own]) > _REACH // 4:
                    searches.append((own, other, last))
        for own, other, centre in searches:
            stride = self.tracks[own].stride
            reach = _REACH // stride
            room = np.zeros((3, 2 * reach * stride + 1), np.float32)
            scores = self._measure(own, other, centre - reach, shifts[other], places, room)
            scores -= 1.5 * np.log2(1 + np.abs(np.arange(-reach, reach + 1)) / 8)
            for index in np.argpartition(-scores, 2)[:2].tolist():
                shift = centre - reach + index
                if shift != shifts[own] and scores[index] > _NOMINATED + now / 2:
                    found.append(
                        _Fit(own, other, shift * stride - shifts[other] * self.tracks[other].stride)
                    )
        return found

    def _slipped(self, paths: list[_Path], track: int, fits: list[_Fit], step: int) -> list[_Path]:
        stride, costs, found = self.tracks[track].stride, {}, []
        for a, b, lead in (fit for fit in fits if track in fit[:2]):
            other, lead = (b, lead) if track == a else (a, -lead)
            for path in paths:
                shift, rest = divmod(lead + path.shifts[other] * self.tracks[other].stride, stride)
                if not rest and (length := shift - path.shifts[track]):
                    if length not in costs:
                        costs[length] = self._slip_cost(track, paths[0].shifts[track], length, step)
                    shifts = (*path.shifts[:track], shift, *path.shifts[track + 1 :])
                    found.append(_Path(path.score - costs[length], shifts, path, step))
        return found

    def _slip_cost(self, track: int, shift: int, length: int, step: int) -> float:
        back = max(min(self._in_step[track], step - 1) - 1, step - _FURTHEST_BACK, 0)
        near = self.tracks[track].mcus[back * STEP : (step + 1) * STEP + STEP // 2] + shift
        return self.slips[track].cost(int(near.min()), int(near.max()) + 1, length)
