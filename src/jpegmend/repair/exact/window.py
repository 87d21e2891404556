"""A best-first search among sets of edits, within a short stretch of a scan.

Each hypothesis is a set of edits and the score that the scan reaches under it, cipher block by
cipher block. Suspect cipher blocks (see `agenda`) get their flips tried, and the candidates that
come near par become hypotheses, whose cipher blocks may be suspect in turn.
"""

from typing import NamedTuple

import numpy as np

from jpegmend.repair.exact.agenda import ATTEMPTS, EXHAUSTED, new_agenda, next_try, raise_par
from jpegmend.repair.exact.channel import Edit
from jpegmend.repair.exact.cursor import Cursor
from jpegmend.repair.exact.rate import ErrorRate
from jpegmend.repair.model.reader import TRIAL_CIPHER_BLOCKS, Scores
from jpegmend.repair.model.walk import FAULT, FINISHED, Limits
from jpegmend.repair.thresholds.exact import RATE, WINDOW_SEARCH

_MOST_HYPOTHESES = 320

_FOLLOWED = 4  # the most candidates of one attempt that become hypotheses
_RESERVE = 30_000  # effort that deep trouble leaves for single flips further on


class Terms(NamedTuple):
    rate: ErrorRate
    steady_llr: float  # a cipher block; about half of what this scan gains
    threshold: float  # the least suspicion that is followed up
    deep_worth: float  # the effort that deep trouble deserves


class Hypothesis(NamedTuple):
    edits: tuple[Edit, ...]  # in ascending cipher blocks
    cost: float  # of the edits
    scores: Scores  # from the window's first cipher block on, less the flips' cost
    reached: int  # the last cipher block with a score
    reason: int  # why its walk stopped

    @property
    def arrives(self) -> bool:
        """Whether it gets through the window, or to the end of the scan."""
        return bool(self.scores[-1] > -np.inf)


class Window:
    def __init__(
        self, cursor: Cursor, cipher_blocks: range, reached: int, reason: int, terms: Terms
    ) -> None:
        """The cursor has just walked through them as far as `reached`, and has no edits."""
        self.first, self.last = cipher_blocks.start, cipher_blocks.stop
        self.terms = terms
        self.hypotheses: list[Hypothesis] = []
        self.holds_burst = False
        self._rows: dict[tuple[Edit, ...], int] = {}
        self._cursor = cursor
        self._agenda = new_agenda(_MOST_HYPOTHESES, len(cipher_blocks), terms.steady_llr)
        self._add((), 0.0, np.empty(0), reached, reason)

    def search(self, effort_limit: float) -> None:
        """Follow up what is suspect, until the cursor's effort passes the limit."""
        terms = float(self.terms.threshold), float(self.terms.deep_worth)
        while (before := self._cursor.effort) < effort_limit and not self.is_full:
            spare = effort_limit - _RESERVE - before
            row, column = next_try(self._agenda, len(self.hypotheses), *terms, spare)
            if row < 0:
                return
            self._try(row, column)
            self._agenda.spent[column] += self._cursor.effort - before

    @property
    def is_full(self) -> bool:
        return len(self.hypotheses) == _MOST_HYPOTHESES

    def deepen(self, cipher_block: int) -> None:
        """Treat the trouble around `cipher_block` as deep from now on."""
        column = cipher_block - self.first
        self._agenda.deep[: len(self.hypotheses), max(column - 2, 0) : column + 2] = True

    def expect_burst(self) -> None:
        """Later flips show that the first ones were part of a burst, too."""
        self.holds_burst = self._agenda.crowded[:] = self._agenda.deep[:] = True

    def try_all(self, edits: tuple[Edit, ...], cipher_blocks: range) -> None:
        """Try those of `cipher_blocks` that are still untried under `edits`, suspect or not."""
        row = self._rows[edits]
        for cipher_block in cipher_blocks:
            if (
                self.first <= cipher_block < self.last
                and self._agenda.next_attempts[row, cipher_block - self.first] == 0
            ):
                self._try(row, cipher_block - self.first)

    def hypothesis_with(self, edits: tuple[Edit, ...]) -> Hypothesis:
        return self.hypotheses[self._rows[edits]]

    def detrended(self, hypothesis: Hypothesis) -> Scores:
        """Its scores less the steady gain: they peak where it begins to go wrong."""
        return hypothesis.scores - self._agenda.steady[: len(hypothesis.scores)]

    def _try(self, row: int, column: int) -> None:
        cursor, parent, cipher_block = self._cursor, self.hypotheses[row], self.first + column
        attempt = ATTEMPTS[self._agenda.next_attempts[row, column]]
        self._agenda.next_attempts[row, column] += 1
        if attempt.flips > 1 and not cursor.channel.garbles_cipher_block(cipher_block):
            return
        cursor.load(parent.edits, cipher_block)
        cost = parent.cost + attempt.flips * self.terms.rate.flip_cost(cipher_block, parent.edits)
        changes = cursor.channel.changes(cipher_block, attempt.flips)
        bar = self._agenda.par[column : column + TRIAL_CIPHER_BLOCKS + 1] + (
            cost - WINDOW_SEARCH.clear_lead
        )
        scores = cursor.try_changes(cipher_block, changes, Limits(bar, attempt.fall))
        alive = np.flatnonzero(scores[:, 0] > -np.inf)
        scores = scores[alive] - cost
        promises = self._promise(scores, column)
        for chosen in np.argsort(-promises)[:_FOLLOWED].tolist():
            is_outdone = promises[chosen] < promises.max() - WINDOW_SEARCH.outdone
            if (
                is_outdone
                or self.is_full
                or self._promise(scores[chosen], column) < -WINDOW_SEARCH.clear_lead
            ):
                return
            edits = (*parent.edits, cursor.channel.edit(cipher_block, changes, alive[chosen]))
            if edits not in self._rows:
                cursor.load(edits, cipher_block)
                bar = self._agenda.par[column:] + (cost - WINDOW_SEARCH.clear_lead)
                reason, reached = cursor.walk(cipher_block, self.last, bar)
                if reason != FINISHED or not cursor.has_forged_end(reached):
                    self._add(edits, cost, parent.scores[: column + 1], reached, reason)

    def _promise(self, scores: Scores, column: int) -> Scores:
        leads = scores - self._agenda.par[column + 1 : column + 1 + TRIAL_CIPHER_BLOCKS]
        return np.maximum(leads[..., -1], leads.max(axis=-1) - WINDOW_SEARCH.needs_another_flip)

    def _add(
        self, edits: tuple[Edit, ...], cost: float, shared: Scores, reached: int, reason: int
    ) -> None:
        """Record the walk that the cursor has just made. Its first scores are its parent's."""
        row, own, count = len(self.hypotheses), len(shared), reached + 1 - self.first
        scores = self._agenda.scores[row]
        scores[:own] = shared
        scores[own:count] = self._cursor.scores[self.first + own : reached + 1] - cost
        scores[count:] = -np.inf
        if reason == FINISHED:
            scores[count:] = scores[count - 1] + self._agenda.steady[1 : len(scores) + 1 - count]
        self._agenda.next_attempts[row] = EXHAUSTED
        self._agenda.next_attempts[row, own : count - (reason != FAULT)] = 0
        self.hypotheses.append(Hypothesis(edits, cost, scores, reached, reason))
        self._rows[edits] = row
        raise_par(self._agenda, row)
        # The rarer flips are, the less often two share a cipher block.
        flip_cost = self.terms.rate.flip_cost(self.first + own, edits)
        depth = min(max(12 * flip_cost - 135, 0), 110)
        self._agenda.deep[row] = scores[:-1] - self._agenda.par[1 : len(scores)] > depth
        self._agenda.deep[row, :own] = False
        self._agenda.crowded[row] = self.holds_burst or flip_cost < RATE.crowded
