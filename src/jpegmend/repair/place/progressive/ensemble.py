"""Several tracks along one component, and how well they agree under given shifts."""

from typing import NamedTuple

import numpy as np

from jpegmend.repair.place.progressive.signatures import (
    BUSY,
    NOWHERE,
    Floats,
    Track,
    gathered,
    measure_agreement,
)
from jpegmend.repair.thresholds.progressive import ENSEMBLE

STEP = 64  # places

_MOST_STEPS = 24
_REACH = 512  # blocks, either way
_PEAKS = 2

Shifts = tuple[int, ...]  # for each track, how many MCUs too many it has had


class Fit(NamedTuple):
    """Two tracks agree if the first is shifted by `lead` blocks more than the second."""

    first: int
    second: int
    lead: int


class Ensemble:
    def __init__(self, tracks: list[Track]) -> None:
        self.tracks, self.strides = tracks, [track.stride for track in tracks]
        self.steps = -(-len(tracks[0].indices) // STEP)
        self.pairs = [(a, b) for a in range(len(tracks)) for b in range(a)]
        self._indices = [np.where(track.is_top, track.indices, NOWHERE) for track in tracks]
        self._scores: dict[tuple[int, int, int, int], float] = {}

    def forget(self) -> None:
        """The agreements that were worked out so far."""
        self._scores.clear()

    def lead(self, a: int, b: int, shifts: Shifts) -> int:
        return shifts[a] * self.strides[a] - shifts[b] * self.strides[b]

    def agreement(self, shifts: Shifts, step: int, track: int | None = None) -> float:
        """In bits: of all pairs, or of those that the `track` is in."""
        total = 0.0
        for a, b in self.pairs:
            if track in (None, a, b):
                # Shifting both alike must not change it, or such shifts would differ by chance.
                key = a, b, step, self.lead(a, b, shifts)
                if key not in self._scores:
                    self._scores[key] = self._agreement(a, b, shifts, _places(step, 1))
                total += self._scores[key]
        return total

    def agreements(self, track: int, shifts: Shifts, step: int, tried: range) -> Floats:
        """Of one track with all others, at each of the `tried` shifts."""
        total = np.zeros(len(tried), np.float32)
        for other in (n for n in range(len(shifts)) if n != track):
            total += self._sweep(track, other, tried, shifts[other], _places(step, 1))
        return total

    def steps_to_tell(self, a: int, b: int, shifts: Shifts, step: int) -> int:
        """Sparse tracks take longer to show whether they agree."""
        places = _places(step, _MOST_STEPS)
        own, other = (
            gathered(
                self.tracks[n].signatures[BUSY, None],
                self._indices[n][places] + shifts[n] * self.strides[n],
            )
            for n in (a, b)
        )
        return max(
            int(np.cumsum(own * other != 0).searchsorted(ENSEMBLE.enough)) // STEP,
            ENSEMBLE.fewest_steps,
        )

    def fits(self, a: int, b: int, shifts: Shifts, steps: range, centre: int) -> list[Fit]:
        """With `a` shifted by about `centre`: those that rival the present one."""
        places, stride = _places(steps.start, len(steps)), self.strides[a]
        reach = _REACH // stride
        tried = np.arange(-reach, reach + 1)
        found = self._sweep(a, b, range(centre - reach, centre + reach + 1), shifts[b], places)
        scores = found - 1.5 * np.log2(1 + np.abs(tried) / 8)
        peaks = np.argpartition(-scores, _PEAKS)[:_PEAKS]
        peaks = peaks[
            scores[peaks] > ENSEMBLE.nominated + self._agreement(a, b, shifts, places) / 2
        ]
        moves = (centre + tried[peaks] - shifts[a]).tolist()
        return [Fit(a, b, self.lead(a, b, shifts) + move * stride) for move in moves if move]

    def _agreement(self, a: int, b: int, shifts: Shifts, places: slice) -> float:
        return float(self._sweep(a, b, range(shifts[a], shifts[a] + 1), shifts[b], places)[0])

    def _sweep(self, a: int, b: int, tried: range, other_shift: int, places: slice) -> Floats:
        """The agreement of `a` with `b`, at each of the `tried` shifts."""
        stride = self.strides[a]
        room = np.zeros((3, (len(tried) - 1) * stride + 1), np.float32)
        own = self.tracks[a].signatures, self._indices[a][places], tried.start * stride
        other = self.tracks[b].signatures, self._indices[b][places], other_shift * self.strides[b]
        measure_agreement(*own, *other, room)
        return room[0, ::stride]


def _places(step: int, steps: int) -> slice:
    return slice(step * STEP, (step + steps) * STEP)
