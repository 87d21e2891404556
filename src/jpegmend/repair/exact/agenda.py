"""Which cipher block of which hypothesis a search should try next, and in what way.

The *par* at a cipher block is the highest score from which steady gains never overtake the best
hypothesis within the next seven cipher blocks. A cipher block is as *suspect* as its starting score
lies above the par at its end: that much would be won if it had merely held random bytes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.repair.model.reader import TRIAL_CIPHER_BLOCKS, Scores
from jpegmend.repair.thresholds.exact import AGENDA

_CROWDED_WORTH = 600_000  # three flips in each of about three cipher blocks
_PLENTY = 400_000
_SLIGHT_WORTH = 2000  # the effort for trouble that is not deep, as is common in intact pictures


class Attempt(NamedTuple):
    """One way to try a cipher block. Each is dearer and less often needed than the one before."""

    flips: int
    fall: float  # see Limits
    suspicion: float  # what it takes, beyond the search's threshold
    delay: float  # it waits for cipher blocks that are up to so much less suspect


ATTEMPTS = (
    Attempt(flips=1, fall=18.0, suspicion=0.0, delay=0.0),
    Attempt(flips=1, fall=70.0, suspicion=3.0, delay=30.0),
    Attempt(flips=2, fall=13.0, suspicion=3.0, delay=35.0),
    Attempt(flips=3, fall=12.0, suspicion=20.0, delay=75.0),
)
_PAIRS, _TRIPLES, EXHAUSTED = 2, 3, 4
_NEEDED = np.array([*(attempt.suspicion for attempt in ATTEMPTS), np.inf])
_DELAYS = np.array([attempt.delay for attempt in ATTEMPTS])


class Agenda(NamedTuple):
    """A row for each hypothesis, and a column for each cipher block of a window."""

    scores: Scores  # [row, column], at the cipher block's start
    next_attempts: NDArray[np.int8]  # [row, column]
    deep: NDArray[np.bool_]  # [row, column]: whether the trouble there may take several flips
    crowded: NDArray[np.bool_]  # [row]
    spent: Scores  # [column]: effort
    steady: Scores  # [column]: the score under steady gains
    best: Scores  # [column]
    par: Scores  # [column]


def new_agenda(rows: int, cipher_blocks: int, steady_llr: float) -> Agenda:
    beyond = cipher_blocks + 2 + TRIAL_CIPHER_BLOCKS
    return Agenda(
        np.empty((rows, cipher_blocks + 1)),
        np.empty((rows, cipher_blocks), np.int8),
        np.empty((rows, cipher_blocks), np.bool_),
        np.empty(rows, np.bool_),
        np.zeros(cipher_blocks),
        steady_llr * np.arange(beyond, dtype=np.float64),
        np.full(beyond, -np.inf),
        np.empty(beyond),
    )


def suspicion_of(scores: Scores, steady_llr: float) -> Scores:
    """For each cipher block of a lone hypothesis."""
    par = np.array(scores)
    _lower_to_par(par, float(steady_llr))
    return scores[:-1] - par[1:]


def raise_par(agenda: Agenda, row: int) -> None:
    steady_llr = agenda.steady[1]
    _extend_best(agenda.scores[row], steady_llr, agenda.best, agenda.par)
    _lower_to_par(agenda.par, steady_llr)


@kernel
def _extend_best(scores: Scores, steady_llr: float, best: Scores, extended: Scores) -> None:
    for column in range(len(best)):
        if column < len(scores):
            best[column] = max(best[column], scores[column])
        extended[column] = best[column]
        if column and best[column] == -np.inf:
            is_fault = column < len(scores) and best[column - 1] > -np.inf
            extended[column] = extended[column - 1] + steady_llr - AGENDA.dead_end * is_fault


@kernel
def _lower_to_par(scores: Scores, steady_llr: float) -> None:
    for column in range(len(scores)):
        for ahead in range(1, min(AGENDA.par_reach, len(scores) - column)):
            scores[column] = min(scores[column], scores[column + ahead] - steady_llr * ahead)


@kernel
def next_try(
    agenda: Agenda, rows: int, threshold: float, deep_worth: float, spare: float
) -> tuple[int, int]:
    """Its row and column, or -1. The earliest stretch of suspect cipher blocks comes first."""
    start = 0
    for end in range(len(agenda.spent) + 1):
        is_suspect = False
        for row in range(rows if end < len(agenda.spent) else 0):
            is_suspect |= agenda.scores[row, end] > agenda.par[end + 1] + threshold
        if not is_suspect:
            chosen = _best_due(agenda, rows, range(start, end), threshold, deep_worth, spare)
            if chosen[0] >= 0:
                return chosen
            start = end + 1
    return -1, -1


@inline_kernel
def _best_due(
    agenda: Agenda, rows: int, columns: range, threshold: float, deep_worth: float, spare: float
) -> tuple[int, int]:
    chosen, highest, spent = (-1, -1), -np.inf, 0.0
    any_deep = any_crowded = False
    for column in columns:
        spent += agenda.spent[column]
        for row in range(rows):
            attempt, score = agenda.next_attempts[row, column], agenda.scores[row, column]
            is_deep = agenda.deep[row, column] and spare > 0
            is_crowded = is_deep and agenda.crowded[row] and spare > _PLENTY
            any_deep, any_crowded = any_deep or is_deep, any_crowded or is_crowded
            needed = _NEEDED[attempt] + AGENDA.thrift * (attempt > 0 and spare < _PLENTY)
            is_allowed = is_crowded or attempt < (_TRIPLES if is_deep else _PAIRS)
            if is_allowed and score - (agenda.par[column + 1] + threshold) > needed:
                rank = score - agenda.steady[column] - _DELAYS[attempt]
                if rank > highest:
                    chosen, highest = (row, column), rank
    worth = (deep_worth if any_deep else _SLIGHT_WORTH) + _CROWDED_WORTH * any_crowded
    return chosen if spent < worth else (-1, -1)
