"""A best-first search among sets of edits, within a short stretch of a scan.

Each hypothesis is a set of edits and the score that the scan reaches under it, cell by cell. The
*par* at a cell is the highest score from which steady gains never overtake the best hypothesis
within the next seven cells. A cell is as *suspect* as its starting score lies above the par at its
end: that much would be won if it had merely held random bytes. Suspect cells get their flips
tried, and the candidates that come near par become hypotheses, whose cells may be suspect in turn.
"""

from typing import NamedTuple

import numpy as np

from jpegmend.repair.exact.channel import Edit
from jpegmend.repair.exact.cursor import Cursor
from jpegmend.repair.exact.rate import CROWDED, ErrorRate
from jpegmend.repair.model.reader import TRIAL_CELLS, Scores
from jpegmend.repair.model.walk import FAULT, FINISHED, Limits

CLEAR_LEAD = 40.0  # a hypothesis so far below par is given up

_DEAD_END = 150.0  # the loss that stands for a fault
_NEEDS_ANOTHER_FLIP = 30.0
_MOST_HYPOTHESES = 320

_OUTDONE = 25.0  # by the best candidate of its attempt
_FOLLOWED = 4  # the most candidates of one attempt that become hypotheses
_RESERVE = 30_000  # effort that deep trouble leaves for single flips further on
_CROWDED_WORTH = 600_000  # three flips in each of about three cells
_PLENTY, _THRIFT = 400_000, 13.0  # with less effort to spare, more suspicion is needed
_SLIGHT_WORTH = 2000  # the effort for trouble that is not deep, as is common in intact pictures


class _Attempt(NamedTuple):
    """One way to try a cell. Each is dearer and less often needed than the one before."""

    flips: int
    fall: float  # see Limits
    suspicion: float  # what it takes, beyond the search's threshold
    delay: float  # it waits for cells that are up to so much less suspect


_ATTEMPTS = (
    _Attempt(flips=1, fall=18.0, suspicion=0.0, delay=0.0),
    _Attempt(flips=1, fall=70.0, suspicion=3.0, delay=30.0),
    _Attempt(flips=2, fall=13.0, suspicion=3.0, delay=35.0),
    _Attempt(flips=3, fall=12.0, suspicion=20.0, delay=75.0),
)
_PAIRS, _TRIPLES, _EXHAUSTED = 2, 3, 4
_NEEDED = np.array([*(attempt.suspicion for attempt in _ATTEMPTS), np.inf])
_DELAYS = np.array([*(attempt.delay for attempt in _ATTEMPTS), 0.0])


class Terms(NamedTuple):
    rate: ErrorRate
    steady_gain: float  # a cell; about half of what this scan gains
    threshold: float  # the least suspicion that is followed up
    deep_worth: float  # the effort that deep trouble deserves


class Hypothesis(NamedTuple):
    edits: tuple[Edit, ...]  # in ascending cells
    cost: float  # of the edits
    scores: Scores  # from the window's first cell on, less the flips' cost
    reached: int  # the last cell with a score
    reason: int  # why its walk stopped

    @property
    def arrives(self) -> bool:
        """Whether it gets through the window, or to the end of the scan."""
        return bool(self.scores[-1] > -np.inf)


def suspicion_of(scores: Scores, steady_gain: float) -> Scores:
    """For each cell of a lone hypothesis."""
    return scores[:-1] - _par_of(scores, steady_gain * np.arange(len(scores), dtype=np.float64))[1:]


def _par_of(best: Scores, steady: Scores) -> Scores:
    lowest = best - steady
    for reach in (1, 2, 4):
        lowest[:-reach] = np.minimum(lowest[:-reach], lowest[reach:])
    return lowest + steady


class Window:
    def __init__(
        self, cursor: Cursor, cells: range, reached: int, reason: int, terms: Terms
    ) -> None:
        """The cursor has just walked through `cells` as far as `reached`, and has no edits."""
        self.first, self.last = cells.start, cells.stop
        self.terms = terms
        self.hypotheses: list[Hypothesis] = []
        self.holds_burst = False
        self._rows: dict[tuple[Edit, ...], int] = {}
        self._cursor = cursor
        self._scores = np.empty((_MOST_HYPOTHESES, len(cells) + 1))
        self._next_attempts = np.empty((_MOST_HYPOTHESES, len(cells)), np.int64)
        self._deep = np.empty((_MOST_HYPOTHESES, len(cells)), np.bool_)
        self._crowded = np.empty(_MOST_HYPOTHESES, np.bool_)
        self._spent = np.zeros(len(cells))
        self._best = np.full(len(cells) + 2 + TRIAL_CELLS, -np.inf)
        self._steady = terms.steady_gain * np.arange(len(self._best), dtype=np.float64)
        self._add((), 0.0, np.empty(0), reached, reason)

    def search(self, effort_limit: float) -> None:
        """Follow up what is suspect, until the cursor's effort passes the limit."""
        while (before := self._cursor.effort) < effort_limit:
            if (step := self._choose(effort_limit - _RESERVE - before)) is None:
                return
            self._try(*step)
            self._spent[step[1]] += self._cursor.effort - before

    @property
    def is_full(self) -> bool:
        return len(self.hypotheses) == _MOST_HYPOTHESES

    def deepen(self, cell: int) -> None:
        """Treat the trouble around `cell` as deep from now on."""
        column = cell - self.first
        self._deep[: len(self.hypotheses), max(column - 2, 0) : column + 2] = True

    def expect_burst(self) -> None:
        """Later flips show that the first ones were part of a burst, too."""
        self.holds_burst = self._crowded[:] = self._deep[:] = True

    def try_all(self, edits: tuple[Edit, ...], cells: range) -> None:
        """Try those of `cells` that are still untried under `edits`, suspect or not."""
        row = self._rows[edits]
        for cell in cells:
            if self.first <= cell < self.last and self._next_attempts[row, cell - self.first] == 0:
                self._try(row, cell - self.first)

    def hypothesis_with(self, edits: tuple[Edit, ...]) -> Hypothesis:
        return self.hypotheses[self._rows[edits]]

    def detrended(self, hypothesis: Hypothesis) -> Scores:
        """Its scores less the steady gain: they peak where it begins to go wrong."""
        return hypothesis.scores - self._steady[: len(hypothesis.scores)]

    def _choose(self, spare: float) -> tuple[int, int] | None:
        """The next hypothesis and cell to try. The earliest trouble comes first."""
        count, cells = len(self.hypotheses), self.last - self.first
        if self.is_full:
            return None
        suspicion = self._scores[:count, :cells] - (self._par[1 : cells + 1] + self.terms.threshold)
        suspect = np.zeros(cells + 2, np.bool_)
        suspect[1:-1] = suspicion.max(axis=0) > 0
        for start, end in np.flatnonzero(suspect[1:] != suspect[:-1]).reshape(-1, 2).tolist():
            attempts = self._next_attempts[:count, start:end]
            deep = self._deep[:count, start:end] & (spare > 0)
            needed = _NEEDED[attempts] + _THRIFT * (attempts > 0) * (spare < _PLENTY)
            due = (suspicion[:, start:end] > needed) & (deep | (attempts < _PAIRS))
            crowded = deep & self._crowded[:count, None] & (spare > _PLENTY)
            due &= crowded | (attempts < _TRIPLES)
            worth = self.terms.deep_worth if deep.any() else _SLIGHT_WORTH
            worth += _CROWDED_WORTH if crowded.any() else 0
            if due.any() and self._spent[start:end].sum() < worth:
                rank = self._scores[:count, start:end] - self._steady[start:end] - _DELAYS[attempts]
                row, column = divmod(int(np.where(due, rank, -np.inf).argmax()), end - start)
                return row, start + column
        return None

    def _try(self, row: int, column: int) -> None:
        cursor, parent, cell = self._cursor, self.hypotheses[row], self.first + column
        attempt = _ATTEMPTS[self._next_attempts[row, column]]
        self._next_attempts[row, column] += 1
        if attempt.flips > 1 and not cursor.channel.garbles_cell(cell):
            return
        cursor.load(parent.edits, cell)
        cost = parent.cost + attempt.flips * self.terms.rate.flip_cost(cell, parent.edits)
        changes = cursor.channel.changes(cell, attempt.flips)
        bar = self._par[column : column + TRIAL_CELLS + 1] + (cost - CLEAR_LEAD)
        scores = cursor.try_changes(cell, changes, Limits(bar, attempt.fall))
        alive = np.flatnonzero(scores[:, 0] > -np.inf)
        scores = scores[alive] - cost
        promises = self._promise(scores, column)
        for chosen in np.argsort(-promises)[:_FOLLOWED].tolist():
            is_outdone = promises[chosen] < promises.max() - _OUTDONE
            if is_outdone or self.is_full or self._promise(scores[chosen], column) < -CLEAR_LEAD:
                return
            edits = (*parent.edits, cursor.channel.edit(cell, changes, alive[chosen]))
            if edits not in self._rows:
                cursor.load(edits, cell)
                bar = self._par[column:] + (cost - CLEAR_LEAD)
                reason, reached = cursor.walk(cell, self.last, bar)
                if reason != FINISHED or not cursor.has_forged_end(reached):
                    self._add(edits, cost, parent.scores[: column + 1], reached, reason)

    def _promise(self, scores: Scores, column: int) -> Scores:
        leads = scores - self._par[column + 1 : column + 1 + TRIAL_CELLS]
        return np.maximum(leads[..., -1], leads.max(axis=-1) - _NEEDS_ANOTHER_FLIP)

    def _add(
        self, edits: tuple[Edit, ...], cost: float, shared: Scores, reached: int, reason: int
    ) -> None:
        """Record the walk that the cursor has just made. Its first scores are its parent's."""
        row, own, count = len(self.hypotheses), len(shared), reached + 1 - self.first
        scores = self._scores[row]
        scores[:own] = shared
        scores[own:count] = self._cursor.scores[self.first + own : reached + 1] - cost
        scores[count:] = -np.inf
        if reason == FINISHED:
            scores[count:] = scores[count - 1] + self._steady[1 : len(scores) + 1 - count]
        self._next_attempts[row] = _EXHAUSTED
        self._next_attempts[row, own : count - (reason != FAULT)] = 0
        self.hypotheses.append(Hypothesis(edits, cost, scores, reached, reason))
        self._rows[edits] = row
        self._raise_par(scores)
        # The rarer flips are, the less often two share a cell.
        flip_cost = self.terms.rate.flip_cost(self.first + own, edits)
        depth = min(max(12 * flip_cost - 135, 0), 110)
        self._deep[row] = scores[:-1] - self._par[1 : len(scores)] > depth
        self._deep[row, :own] = False
        self._crowded[row] = self.holds_burst or flip_cost < CROWDED

    def _raise_par(self, scores: Scores) -> None:
        np.maximum(self._best[: len(scores)], scores, out=self._best[: len(scores)])
        known = int(np.isfinite(self._best).sum())
        best = self._best.copy()
        best[known:] = best[known - 1] + self._steady[1 : len(best) + 1 - known]
        if known < len(scores):
            best[known:] -= _DEAD_END
        self._par = _par_of(best, self._steady)
