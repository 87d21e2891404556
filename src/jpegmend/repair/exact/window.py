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
from jpegmend.repair.model.reader import TRIAL_CELLS, Scores
from jpegmend.repair.model.walk import FAULT, FINISHED, Limits

CLEAR_LEAD = 40.0  # a hypothesis so far below par is given up

_DEAD_END = 150.0  # the loss that stands for a fault
_NEEDS_ANOTHER_FLIP = 30.0
_MOST_HYPOTHESES = 160

_FOLLOWED = 4  # the most candidates of one attempt that become hypotheses
_RESERVE = 30_000  # effort that deep trouble leaves for single flips further on
_SLIGHT_WORTH = 2000  # the effort for trouble that is not deep, as is common in intact pictures


class _Attempt(NamedTuple):
    """One way to try a cell. Each is dearer and less often needed than the one before."""

    flips: int
    fall: float  # see Limits
    suspicion: float  # what it takes, beyond the search's threshold
    delay: float  # it waits for cells that are up to so much less suspect


_ATTEMPTS = (
    _Attempt(flips=1, fall=18.0, suspicion=0.0, delay=0.0),
    _Attempt(flips=1, fall=70.0, suspicion=16.0, delay=30.0),
    _Attempt(flips=2, fall=20.0, suspicion=16.0, delay=70.0),
)
_PAIRS, _EXHAUSTED = 2, 3
_NEEDED = np.array([*(attempt.suspicion for attempt in _ATTEMPTS), np.inf])
_DELAYS = np.array([*(attempt.delay for attempt in _ATTEMPTS), 0.0])


class Terms(NamedTuple):
    """All in bits, but for the last."""

    flip_cost: float  # -log2 of the bit error rate
    steady_gain: float  # a cell; about half of what this scan gains
    threshold: float  # the least suspicion that is followed up
    depth: float  # the suspicion, before any try, at which trouble is deep and may be two flips
    deep_worth: float  # the effort that deep trouble deserves


class Hypothesis(NamedTuple):
    edits: tuple[Edit, ...]  # in ascending cells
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
        self._cursor = cursor
        self._scores = np.empty((_MOST_HYPOTHESES, len(cells) + 1))
        self._next_attempts = np.empty((_MOST_HYPOTHESES, len(cells)), np.int64)
        self._deep = np.empty((_MOST_HYPOTHESES, len(cells)), np.bool_)
        self._spent = np.zeros(len(cells))
        self._best = np.full(len(cells) + 2 + TRIAL_CELLS, -np.inf)
        self._steady = terms.steady_gain * np.arange(len(self._best), dtype=np.float64)
        self._add((), np.empty(0), reached, reason)

    def search(self, effort_limit: float) -> None:
        """Follow up what is suspect, until the cursor's effort passes the limit."""
        while (before := self._cursor.effort) < effort_limit:
            if (step := self._choose(go_deep=before < effort_limit - _RESERVE)) is None:
                return
            self._try(*step)
            self._spent[step[1]] += self._cursor.effort - before

    def deepen(self, cell: int) -> None:
        """Treat the trouble around `cell` as deep from now on."""
        column = cell - self.first
        self._deep[: len(self.hypotheses), max(column - 2, 0) : column + 2] = True

    def try_all(self, edits: tuple[Edit, ...], cells: range) -> None:
        """Try those of `cells` that are still untried under `edits`, suspect or not."""
        row = [known.edits for known in self.hypotheses].index(edits)
        for cell in cells:
            if self.first <= cell < self.last and self._next_attempts[row, cell - self.first] == 0:
                self._try(row, cell - self.first)

    def hypothesis_with(self, edits: tuple[Edit, ...]) -> Hypothesis:
        return next(known for known in self.hypotheses if known.edits == edits)

    def detrended(self, hypothesis: Hypothesis) -> Scores:
        """Its scores less the steady gain: they peak where it begins to go wrong."""
        return hypothesis.scores - self._steady[: len(hypothesis.scores)]

    def _choose(self, go_deep: bool) -> tuple[int, int] | None:
        """The next hypothesis and cell to try. The earliest trouble comes first."""
        count, cells = len(self.hypotheses), self.last - self.first
        if count == _MOST_HYPOTHESES:
            return None
        suspicion = self._scores[:count, :cells] - (self._par[1 : cells + 1] + self.terms.threshold)
        suspect = np.zeros(cells + 2, np.bool_)
        suspect[1:-1] = suspicion.max(axis=0) > 0
        for start, end in np.flatnonzero(suspect[1:] != suspect[:-1]).reshape(-1, 2).tolist():
            attempts = self._next_attempts[:count, start:end]
            deep = self._deep[:count, start:end] & go_deep
            due = (suspicion[:, start:end] > _NEEDED[attempts]) & (deep | (attempts < _PAIRS))
            worth = self.terms.deep_worth if deep.any() else _SLIGHT_WORTH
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
        cost = self._cost(parent.edits) + attempt.flips * self.terms.flip_cost
        changes = cursor.channel.changes(cell, attempt.flips)
        bar = self._par[column : column + TRIAL_CELLS + 1] + (cost - CLEAR_LEAD)
        scores = cursor.try_changes(cell, changes, Limits(bar, attempt.fall))
        alive = np.flatnonzero(scores[:, 0] > -np.inf)
        scores = scores[alive] - cost
        for _ in range(min(_FOLLOWED, len(alive))):
            leads = scores - self._par[column + 1 : column + 1 + TRIAL_CELLS]
            promise = np.maximum(leads[:, -1], leads.max(axis=1) - _NEEDS_ANOTHER_FLIP)
            chosen = int(promise.argmax())
            if promise[chosen] < -CLEAR_LEAD or len(self.hypotheses) == _MOST_HYPOTHESES:
                return
            scores[chosen] = -np.inf
            edits = (*parent.edits, cursor.channel.edit(cell, changes, alive[chosen]))
            if all(edits != known.edits for known in self.hypotheses):
                cursor.load(edits, cell)
                bar = self._par[column:] + (cost - CLEAR_LEAD)
                reason, reached = cursor.walk(cell, self.last, bar)
                self._add(edits, parent.scores[: column + 1], reached, reason)

    def _add(self, edits: tuple[Edit, ...], shared: Scores, reached: int, reason: int) -> None:
        """Record the walk that the cursor has just made. Its first scores are its parent's."""
        row, own, count = len(self.hypotheses), len(shared), reached + 1 - self.first
        scores = self._scores[row]
        scores[:own] = shared
        scores[own:count] = self._cursor.scores[self.first + own : reached + 1] - self._cost(edits)
        scores[count:] = -np.inf
        if reason == FINISHED:
            scores[count:] = scores[count - 1] + self._steady[1 : len(scores) + 1 - count]
        self._next_attempts[row] = _EXHAUSTED
        self._next_attempts[row, own : count - (reason != FAULT)] = 0
        self.hypotheses.append(Hypothesis(edits, scores, reached, reason))
        self._raise_par(scores)
        self._deep[row] = scores[:-1] - self._par[1 : len(scores)] > self.terms.depth
        self._deep[row, :own] = False

    def _raise_par(self, scores: Scores) -> None:
        np.maximum(self._best[: len(scores)], scores, out=self._best[: len(scores)])
        known = int(np.isfinite(self._best).sum())
        best = self._best.copy()
        best[known:] = best[known - 1] + self._steady[1 : len(best) + 1 - known]
        if known < len(scores):
            best[known:] -= _DEAD_END
        self._par = _par_of(best, self._steady)

    def _cost(self, edits: tuple[Edit, ...]) -> float:
        return self.terms.flip_cost * sum(len(edit.bits) for edit in edits)
