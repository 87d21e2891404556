"""The shifts of several strands along one component, found together by a beam search.

One strand at a time would not do: it would follow any other that has slipped. But they are damaged
in different places, so at each slip the others and the row above tell which one it was.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.place.progressive.ensemble import STEP, Ensemble, Fit, Shifts
from jpegmend.repair.place.progressive.slips import Slips
from jpegmend.repair.thresholds.progressive import ALIGNMENT

# The effort counts the slips that are weighed. Once it is spent, few are tried, on the best paths.
_FREE_EFFORT, _EFFORT_PER_STEP = 3000.0, 3.0
_MCUS_PER_EFFORT = 2000  # that weighing a slip looks at
_THRIFTY_PATHS, _THRIFTY_FITS = 2, 2
_FORGETS_EVERY = 256  # steps
_FURTHEST_BACK = 128  # steps

# Paths whose tracks agree alike form a group. They differ in which strands slipped.
_GROUPS = 10
_PATHS_IN_GROUP = 12


class _Path(NamedTuple):
    score: float
    shifts: Shifts
    before: "_Path | None"  # up to the last slip
    since: int  # the step


def align(ensemble: Ensemble, slips: list[Slips]) -> NDArray[np.int64]:
    """Shifts as [step, track]. The first tracks may have `slips`, and any other stays."""
    search = _Search(ensemble, slips)
    for step in range(ensemble.steps):
        search.advance(step)
    path: _Path | None = max(search.paths, key=search.final_score)
    shifts, end = np.zeros((ensemble.steps, len(ensemble.tracks)), np.int64), ensemble.steps
    while path:
        shifts[path.since : end], end, path = path.shifts, path.since, path.before
    return shifts


class _Search:
    def __init__(self, ensemble: Ensemble, slips: list[Slips]) -> None:
        self._ensemble, self._slips = ensemble, slips
        self.paths = [_Path(0.0, (0,) * len(ensemble.tracks), None, 0)]  # the best is first
        self._in_step = [0] * len(slips)  # the last step at which each was
        self._fits: dict[Fit, int] = {}  # with the last step to try each at
        self._due = dict.fromkeys(ensemble.pairs, 0)  # the step of the next search for fits
        self._effort = _FREE_EFFORT
        self._random = np.random.default_rng(0)
        self._group_of = cache(lambda s: tuple(ensemble.lead(n, 0, s) for n in range(1, len(s))))

    def final_score(self, path: _Path) -> float:
        ends = zip(path.shifts, self._slips, strict=False)
        return path.score + ALIGNMENT.end_llr * sum(shift == slips.at_end for shift, slips in ends)

    def advance(self, step: int) -> None:
        ensemble, fits = self._ensemble, self._fits_at(step)
        self._effort += _EFFORT_PER_STEP
        if step % _FORGETS_EVERY == 0:
            ensemble.forget()
            self._group_of.cache_clear()
        for track, slips in enumerate(self._slips):
            near = self._mcus(track, step - 1, step + 1)
            lengths = slips.evident_lengths(*near)
            if slipped := self._slipped(track, fits, lengths, step):
                self._keep_best(self.paths + slipped, step)
            if ensemble.agreement(self.paths[0].shifts, step, track) > ALIGNMENT.in_step:
                self._in_step[track] = step
        self._keep_best(self.paths, step, is_done=True)

    def _fits_at(self, step: int) -> list[Fit]:
        ensemble, shifts = self._ensemble, self.paths[0].shifts
        for a, b in (pair for pair, due in self._due.items() if step >= due):
            steps = range(step, step + ensemble.steps_to_tell(a, b, shifts, step))
            found = ensemble.fits(a, b, shifts, steps, shifts[a])
            for own, other in (a, b), (b, a):
                for centre in self._far_shifts(own, step):
                    found += ensemble.fits(own, other, shifts, steps, centre)
            self._fits |= dict.fromkeys(found, steps.stop)
            self._due[a, b] = step + len(steps) // 2
        self._fits = {fit: last for fit, last in self._fits.items() if last >= step}
        # Two strands that agree now may both slip.
        present = (Fit(a, b, ensemble.lead(a, b, shifts)) for a, b in ensemble.pairs)
        return [*self._fits, *present] if self._fits else []

    def _far_shifts(self, track: int, step: int) -> list[int]:
        """After a large hole, a strand has the shift of its end, or one on the way there."""
        if track >= len(self._slips) or step - self._in_step[track] <= 2 * ALIGNMENT.ahead:
            return []
        own, last = self.paths[0].shifts[track], self._slips[track].at_end
        if last is None or abs(last - own) <= ALIGNMENT.far:
            return []
        return [last, *(own + round((last - own) * self._random.random()) for _ in range(2))]

    def _slipped(self, track: int, fits: list[Fit], lengths: list[int], step: int) -> list[_Path]:
        paths, fits = self.paths, [fit for fit in fits if track in fit[:2]]
        if self._effort < 0:  # a pattern that repeats fits in many places
            paths, fits = paths[:_THRIFTY_PATHS], fits[:_THRIFTY_FITS]
        if self._effort < -_FREE_EFFORT:
            return []
        moves = {(n, length) for n in range(len(paths)) for length in lengths}
        for a, b, lead in fits:
            for n, path in enumerate(paths):
                blocks = (lead - self._ensemble.lead(a, b, path.shifts)) * (1 if track == a else -1)
                length, rest = divmod(blocks, self._ensemble.strides[track])
                if length and not rest:
                    moves.add((n, length))
        back = max(min(self._in_step[track], step - 1) - 1, step - _FURTHEST_BACK)
        near = self._mcus(track, back, step + 2)
        costs = {length: self._slips[track].cost(*near, length) for length in {m for _, m in moves}}
        self._effort -= len(costs) * (1 + (near[1] - near[0]) / _MCUS_PER_EFFORT)
        found = []
        for n, length in sorted(moves):
            path = self.paths[n]
            shifts = (*path.shifts[:track], path.shifts[track] + length, *path.shifts[track + 1 :])
            found.append(_Path(path.score - costs[length], shifts, path, step))
        return found

    def _mcus(self, track: int, first: int, end: int) -> tuple[int, int]:
        """The strand's first and end, for these steps on the best path."""
        low, high = self._ensemble.tracks[track].mcus_at(max(first, 0) * STEP, end * STEP)
        return low + self.paths[0].shifts[track], high + self.paths[0].shifts[track]

    def _keep_best(self, paths: list[_Path], step: int, is_done: bool = False) -> None:
        """Once the step `is_done`, its agreement counts towards their scores."""
        groups: dict[Shifts, dict[Shifts, _Path]] = {}
        for path in sorted(paths, key=lambda path: -path.score):
            groups.setdefault(self._group_of(path.shifts), {}).setdefault(path.shifts, path)
        ahead, outlooks = range(step, min(step + ALIGNMENT.ahead, self._ensemble.steps)), []
        for group in groups.values():
            first, *_ = members = list(group.values())[:_PATHS_IN_GROUP]
            scores = [self._ensemble.agreement(first.shifts, later) for later in ahead]
            members = [path for path in members if path.score > first.score - ALIGNMENT.beam]
            if is_done:
                members = [_Path(path.score + scores[0], *path[1:]) for path in members]
            outlooks.append((first.score + sum(scores), members))
        outlooks.sort(key=lambda outlook: -outlook[0])
        kept = (
            members
            for best, members in outlooks[:_GROUPS]
            if best > outlooks[0][0] - ALIGNMENT.beam
        )
        self.paths = [path for members in kept for path in members]
