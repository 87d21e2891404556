"""A cheap look at whether MCUs go on from the row above. It nominates breaks and continuations.

Two edge terms t and b agree by 2tb / (t² + b² + 1). For unrelated data that is as likely negative
as positive, so 1 + trust × agreement is a likelihood ratio. Scores are its logarithm, in nats.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.carving.reading import Mcus, Reader, Unstuffed, read_mcus
from jpegmend.compiled import borrowed, kernel, vector_kernel

# A garbled cipher block adds or swallows MCUs, which shifts the next row against the one above.
MAX_SHIFT = 24
ALIGNED = MAX_SHIFT  # the states are the shifts from -MAX_SHIFT on, and then:
LOST = 2 * MAX_SHIFT + 1  # nothing in the row above fits

CHANGE_COST = 12.0
ERROR_COST = 8.0
CLOSING_GAIN = 30.0  # for an end-of-image marker just where it is due

# Shifts are not tried where so many MCUs ahead fit so well without: that saves most of the time.
_QUIET_MCUS, _QUIET_GAIN = 12, 1.0

_PROBED_SHIFT, _PROBED_ERRORS = 6, 2  # what one flip causes, as a rule
_SAMPLED_MCUS = 4096
_CAUTION = 0.7  # parts of a picture agree less than its mean


class Track(NamedTuple):
    states: NDArray[np.int64]
    gains: NDArray[np.float64]  # of each MCU in its state
    score: float


class Probe(NamedTuple):
    """What a continuation has to fit."""

    lead_in: NDArray[np.uint8]  # the bytes of the MCU that the break cuts
    bit: int
    phase: int
    due: int  # MCUs until the picture's end
    drift: int  # by how many that may be out, after flips
    has_flips: bool  # then one may lie just before the break, or just behind
    above: NDArray[np.float32]  # the bottom edges of the row before the break
    columns: int
    trust: NDArray[np.float32]


def estimate_trust(edges: NDArray[np.float32], columns: int) -> NDArray[np.float32]:
    """How well each term agrees across rows in this picture, judged by its better half."""
    count = edges.shape[1] - columns
    if count < 16:
        return np.full(edges.shape[2], 0.2, np.float32)
    chosen = np.unique(np.geomspace(1, count, _SAMPLED_MCUS).astype(np.int64) - 1)
    top, bottom = edges[0, chosen + columns], edges[1, chosen]
    agreement = 2 * top * bottom / (top**2 + bottom**2 + 1)
    trust = agreement.sum(axis=0) / (np.square(agreement).sum(axis=0) + 8)
    return np.clip(_CAUTION * trust, 0.1, 0.8).astype(np.float32)


def follow_rows(
    tops: NDArray[np.float32],
    bottoms: NDArray[np.float32],
    broken: NDArray[np.bool_],
    columns: int,
    trust: NDArray[np.float32],
    first_state: int = ALIGNED,
) -> Track:
    """The likeliest state of each of `tops`. `bottoms` end with the same MCU, and begin earlier."""
    states, changes = np.empty(len(tops), np.int64), np.empty(len(tops), np.int64)
    scores = np.full(LOST + 1, -CHANGE_COST)
    scores[first_state] = 0
    gains = np.zeros(len(tops))
    _viterbi(tops, bottoms, broken, columns, trust, scores, changes, states, gains)
    return Track(states, gains, float(scores.max()))


@vector_kernel
def _fit(
    tops: NDArray[np.float32],
    row: int,
    bottoms: NDArray[np.float32],
    above: int,
    trust: NDArray[np.float32],
) -> float:
    if not 0 <= above < len(bottoms):
        return 0.0
    one = ratio = np.float32(1)
    for term in range(len(trust)):
        top, bottom = tops[row, term], bottoms[above, term]
        ratio *= one + trust[term] * (top + top) * bottom / (top * top + bottom * bottom + one)
    return math.log(ratio + 1e-30)


@kernel
def _viterbi(
    tops: NDArray[np.float32],
    bottoms: NDArray[np.float32],
    broken: NDArray[np.bool_],
    columns: int,
    trust: NDArray[np.float32],
    scores: NDArray[np.float64],
    changes: NDArray[np.int64],
    states: NDArray[np.int64],
    gains: NDArray[np.float64],
) -> None:
    """`changes` gets a bit for each state that was entered from the best one before."""
    tops, bottoms, trust = borrowed(tops), borrowed(bottoms), borrowed(trust)
    first_above = len(bottoms) - len(tops) - columns
    for row in range(len(tops)):
        gains[row] = _fit(tops, row, bottoms, first_above + row, trust)
    for row in range(len(tops)):
        states[row], changes[row] = scores.argmax(), 0
        ahead = 0.0
        for later in range(row, min(row + _QUIET_MCUS, len(tops))):
            ahead += gains[later]
        is_quiet = states[row] == ALIGNED and ahead > _QUIET_GAIN and not broken[row]
        entering = scores[states[row]] - CHANGE_COST
        for state in range(LOST + 1):
            if scores[state] < entering:
                scores[state] = entering
                changes[row] |= 1 << state
            shift = state - MAX_SHIFT
            if state == ALIGNED:
                scores[state] += gains[row]
            elif state != LOST and shift < columns // 2 and not is_quiet:
                scores[state] += _fit(tops, row, bottoms, first_above + row + shift, trust)
            if state != LOST and broken[row]:
                scores[state] -= ERROR_COST / 2
    state = int(scores.argmax())
    for row in range(len(tops) - 1, -1, -1):
        before = states[row] if changes[row] >> state & 1 else state
        if state == LOST:
            gains[row] = 0
        elif state != ALIGNED:
            gains[row] = _fit(tops, row, bottoms, first_above + row + state - MAX_SHIFT, trust)
        states[row], state = state, before


@kernel
def score_continuations(
    chunk: NDArray[np.uint8],
    offsets: NDArray[np.int64],
    probe: Probe,
    reader: Reader,
    joined: NDArray[np.uint8],
    work: Unstuffed,
    mcus: Mcus,
    scores: NDArray[np.float64],
) -> None:
    """How well the bytes at each offset go on from the break. `joined` is room for both."""
    lead, tops = len(probe.lead_in), borrowed(mcus.edges)[0]
    above, trust = borrowed(probe.above), borrowed(probe.trust)
    first_above = len(probe.above) - probe.columns
    max_shift = min(_PROBED_SHIFT * probe.has_flips, probe.columns // 2)
    most_errors = _PROBED_ERRORS * probe.has_flips
    for at in range(lead):
        joined[at] = probe.lead_in[at]
    for index, offset in enumerate(offsets):
        size = min(len(joined) - lead, len(chunk) - offset)
        for at in range(size):
            joined[lead + at] = chunk[offset + at]
        mcus.places[0], mcus.phases[0] = probe.bit, probe.phase
        count = read_mcus(joined[: lead + size], reader, probe.due, most_errors, work, mcus)
        best = -math.inf
        for shift in range(-max_shift, max_shift + 1):
            score = -CHANGE_COST / 2 if shift else 0.0
            for row in range(count):
                score += _fit(tops, row, above, first_above + row + shift, trust)
                best = max(best, score - CHANGE_COST)  # the fragment may end here
                if probe.has_flips:
                    score = max(score, -CHANGE_COST / 2)
                elif score < best - 2 * CHANGE_COST:
                    break
            best = max(best, score)
        if mcus.closings[count] and abs(count - probe.due) <= probe.drift:
            best += CLOSING_GAIN if count == probe.due else ERROR_COST
        elif mcus.broken[: count + 1].any():
            best -= ERROR_COST
        scores[index] = best
