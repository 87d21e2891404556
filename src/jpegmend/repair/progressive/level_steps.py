"""Steps in level that damage to a DC scan leaves when it breaks no rule.

Such a step begins within a row of MCUs, runs to its end, and goes on one row lower up to the same
column. No bar, frame or box does. Arrays are one component's, indexed [row, column].
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.edges import LEFT_SIDE, TOP
from jpegmend.repair.model.level_seams import Seams
from jpegmend.repair.progressive.levels import Floats, Pieces, likeliest_offset, seam_fit

_STEP_COST = 50.0  # bits, as are the next four
_COST_PER_COLUMN = 0.5
_LEAST_TURN = 24.0  # by which the step must beat a straight edge
_MOST_PER_SEAM = 5.0
_DENIAL = 2.5
_FAINTEST = 2.4  # grey levels
_MOST_DENIALS = 0.12  # of its seams, those that are plainly without a step
_VARIED = 0.3  # of the neighbours in a row, those whose levels differ
_IMPOSSIBLE = 175  # grey levels from the middle; some encoders overshoot white on purpose
_NOMINATED = 3.0  # standard deviations
_MOST_NOMINATIONS = 32
_UNSURE_COLUMNS = 10  # on either side of a step: a garbled cell may lie there


class Coded(NamedTuple):
    """How a scan codes one component's levels."""

    numbers: NDArray[np.int64]  # each block's in the scan, or -1 if it is lost
    rows: int  # of blocks in an MCU
    unit: int  # in DC steps
    grey: float  # a DC step in grey levels
    garbled: NDArray[np.bool_]  # blocks whose bytes look like garbage
    has_flips: bool  # whether the file shows damage that does not explain itself


def split_at_steps(
    levels: NDArray[np.int16], seams: Seams, pieces: Pieces, coded: Coded
) -> NDArray[np.bool_]:
    """Begin a floating piece at each step. Returns the blocks around their beginnings."""
    numbers, rows = coded.numbers, coded.rows
    unsure, width = np.zeros(levels.shape, np.bool_), levels.shape[1]
    tops = _Tops(levels, seams, pieces, coded)
    strengths = np.abs(window_sums(np.clip(tops.misses / tops.spreads, -2, 2), width)) / width**0.5
    # In some pictures whole rows of seams are off together.
    cost = (_STEP_COST + _COST_PER_COLUMN * width) * max(np.percentile(strengths, 75) / 1.5, 1)
    for _ in range(_MOST_NOMINATIONS):
        if strengths[at := int(strengths.argmax())] < _NOMINATED:
            break
        strengths[max(at - width // 2, 0) : at + width // 2 + 1] = 0
        if (start := tops.step_near(at, cost)) is None:
            continue
        strengths[max(start - width, 0) : start + width] = 0
        row, column = divmod(start, width)
        if (number := numbers[row * rows, column]) >= 0:
            later = (pieces.firsts == pieces.firsts[row * rows, column]) & (numbers >= number)
            pieces.firsts[later], pieces.floating[later] = number, True
            around = np.arange(start - _UNSURE_COLUMNS, start + _UNSURE_COLUMNS)
            y, x = np.divmod(around[(around >= 0) & (around < len(strengths))], width)
            unsure[y[:, None] * rows + np.arange(rows), x[:, None]] = True
    return unsure


class _Tops:
    """The seams along the top of each row of MCUs, one row after the other."""

    def __init__(
        self, levels: NDArray[np.int16], seams: Seams, pieces: Pieces, coded: Coded
    ) -> None:
        self.coded, self.width, known = coded, levels.shape[1], coded.numbers >= 0
        is_seam = (pieces.firsts == np.roll(pieces.firsts, 1, 0)) & known & np.roll(known, 1, 0)
        is_seam[0] = False
        # Along a ruled line all seams miss alike, and are no more evidence than one.
        is_seam &= (seams.rises[TOP] == 0) | (seams.rises[TOP] != np.roll(seams.rises[TOP], 1, 1))
        self.impossible = (known & (np.abs(levels * coded.grey) > _IMPOSSIBLE))[
            :: coded.rows
        ].ravel()
        self.levels, misses = levels[:: coded.rows].ravel(), seams.pulls(levels)[0]
        self.misses = misses[TOP, :: coded.rows].ravel()
        self.spreads = np.where(is_seam, seams.spreads[TOP] + 0.3, 1e6)[:: coded.rows].ravel()
        self.left_misses, self.left_spreads = misses[LEFT_SIDE], seams.spreads[LEFT_SIDE] + 0.3

    def step_near(self, start: int, cost: float) -> int | None:
        width = self.width
        near = slice(max(start - 2 * width, 0), start + 3 * width)
        misses, spreads, start = self.misses[near], self.spreads[near], start - near.start
        without = seam_fit(misses, spreads)
        for _ in range(2):
            own = slice(start, start + width)
            offset = likeliest_offset(misses[own], spreads[own], self.coded.unit)
            with_step = seam_fit(misses - offset, spreads)
            gains = np.clip(with_step - without, -_MOST_PER_SEAM, _MOST_PER_SEAM)
            breaks = self._breaks(near.start + np.arange(len(gains)), offset)
            start = int((window_sums(gains, width) + breaks).argmax())
        if abs(offset) * self.coded.grey < _FAINTEST:
            return None
        end, boost = start + width, max(breaks[start], 0)
        gain = gains[start:end].sum() + boost
        if self._has_witness(near.start + start):
            return near.start + start if gain > cost / 3 else None
        if end > len(gains):  # it cannot be told from an edge
            return None
        turn = end - (near.start + start) % width
        right = gains[start:turn].sum() - gains[end : turn + width].sum()
        left = gains[turn:end].sum() - gains[max(turn - width, 0) : start].sum()
        needed = _LEAST_TURN + _COST_PER_COLUMN * min(turn - start, end - turn)
        denials = (gains[start:end] < -_DENIAL).mean()
        # A true edge wavers. Without the step, these seams must be as good as those around them.
        others = np.append(without[:start], without[end:])
        gain -= width * max(others.sum() / max(len(others), 1) - with_step[start:end].mean(), 0)
        turns = min(left, right) + boost > needed
        # Near a row's end a step hardly turns.
        turns |= self.coded.has_flips and gain > 2 * cost and self._cuts_detail(near.start + start)
        return near.start + start if gain > cost and turns and denials < _MOST_DENIALS else None

    def _cuts_detail(self, start: int) -> bool:
        """Whether the levels vary on both sides. Along a bar's edge, one side is flat."""
        sides = self.levels[start - self.width : start], self.levels[start : start + self.width]
        return start >= self.width and all((np.diff(side) != 0).mean() > _VARIED for side in sides)

    def _has_witness(self, start: int) -> bool:
        """Whether the bytes there look like garbage, or impossible levels begin there."""
        row, column = divmod(start, self.width)
        beside = slice(max(column - _UNSURE_COLUMNS, 0), column + _UNSURE_COLUMNS)
        before = self.impossible[: max(start - _UNSURE_COLUMNS, 0)][-self.width :]
        overshoots = self.impossible[start : start + self.width].mean() > 0.25 and not before.any()
        return bool(overshoots or self.coded.garbled[row * self.coded.rows, beside].any())

    def _breaks(self, starts: NDArray[np.int64], offset: int) -> Floats:
        """What the upright seams gain if the step begins at each of these."""
        rows, columns = np.divmod(starts, self.width)
        own = rows[:, None] * self.coded.rows + np.arange(self.coded.rows), columns[:, None]
        misses, spreads = self.left_misses[own], self.left_spreads[own]
        gains = seam_fit(misses - offset, spreads) - seam_fit(misses, spreads)
        return np.clip(gains, -_MOST_PER_SEAM, 2 * _MOST_PER_SEAM).sum(axis=1) * (columns > 0)


def window_sums(values: Floats, width: int) -> Floats:
    """Of the `width` values from each one on, or of all that are left."""
    sums = np.insert(np.cumsum(values, axis=0, dtype=np.float64), 0, 0, axis=0)
    return sums[np.minimum(np.arange(len(values)) + width, len(values))] - sums[:-1]
