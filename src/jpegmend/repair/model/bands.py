"""How probable a block's share of one progressive scan is, given the other scans and the row above.

A gain is the logarithm of that probability plus the bits that the block takes, as in `walk`. It
depends on the bit position and the block's number, and hardly on how a reader got there.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import (
    borrowed,
    inline_kernel,
    inner_kernel,
    kernel,
    record_type,
    signed,
    single,
    unsigned,
)
from jpegmend.jpeg.entropy import INVALID
from jpegmend.jpeg.progressive import Bytes, Pass, is_padding, read_block
from jpegmend.repair.model.coefficients import Model, adapt
from jpegmend.repair.model.contexts import (
    BINS,
    FILLER,
    LARGEST_MAGNITUDE,
    VERTICAL,
    dc_row,
    end_row,
    magnitude_row,
    sign_row,
)
from jpegmend.repair.thresholds.model import BANDS

OWN_SOURCES = 3  # the first of a block's sources are earlier blocks of its own scan
HINTS = 7
BUSIER = 6  # the last hint
NO_ROW_ABOVE = 2  # added to the kind, which is 0 for luma and 1 for any other component
NO_RUN = -1  # in place of a count of empty bands: the next block may well begin such a run

_ADAPTS_EVERY = 128  # blocks

_QUIET_CLASS = np.searchsorted([1, 2, 4, 12, 48], np.arange(49), "right")
# Whether a band is empty has rows of its own: those of FILLER, which no AC scan has.
_SPARE_BANDS = np.array([1, 3, 6, 10, 15, 21, 28, 36])
# In noisy texture, edges foretell a level worse than the last level does.
_TRUST_IN_EDGES = np.array([1.0, 0.85, 0.55, 0.25])

Forecast = np.record
FORECAST = record_type(
    ("expected", np.float32, (64,)),  # magnitudes, in units of the scan's bit
    ("to_come", np.float32, (65,)),  # new coefficients expected from each position on
    ("leaning", np.float32, (64,)),  # signed; in a DC scan, the level and its spread
    ("before", np.int16, (64,)),  # the block without this scan
    ("after", np.int16, (64,)),  # as last read
    ("due", np.float32),  # the sum of the new magnitudes expected
    ("kind", np.int64),
)

# A reader, and the run that it has read: blocks `first` up to `end`, from bit `start` on.
State = np.record
STATE = record_type(
    *((name, np.int64) for name in ("first", "end", "start", "position", "eob_run")),
    ("previous", np.int64),  # this and `floor` are for a search to use
    ("floor", np.float64),
    ("score", np.float64),
    ("quiet", np.int64),  # how many blocks in sequence have had nothing new
    ("seen", np.float32),  # fading sums of the new magnitudes, and of those expected
    ("due", np.float32),
)


class Surroundings(NamedTuple):
    """All that predicts one scan's blocks, which are counted in its order."""

    blocks: NDArray[np.int16]  # the picture's, without this scan
    order: NDArray[np.int64]
    own: NDArray[np.int16]  # the scan's blocks with it, as last read
    known: NDArray[np.bool_]  # which of those count
    sources: NDArray[np.int32]  # [block, source]: indices into `own`, then `blocks`; or -1
    weights: NDArray[np.float32]  # [source, from, to]
    hints: NDArray[np.float32]  # [block, HINTS]: see `band_context`
    kinds: NDArray[np.uint8]
    prior: NDArray[np.float32]


class BandReader(NamedTuple):
    scan: Pass
    model: Model
    forecast: Forecast
    around: Surroundings


class Course(NamedTuple):
    """The bits for a walk, and when it gives up."""

    data: Bytes
    stops: NDArray[np.int64]  # the positions of markers and, last, of the end
    closed: bool  # whether that is a marker too
    restart_blocks: int  # 0 if no marker is due anywhere
    depth: float  # how far the score may fall below its peak


@inner_kernel
def foresee(reader: BandReader, at: int) -> None:
    scan, forecast, around = reader.scan, reader.forecast, reader.around
    blocks, own, weights = borrowed(around.blocks), borrowed(around.own), borrowed(around.weights)
    for k in range(64):
        forecast.before[k] = blocks[around.order[at], k]
        forecast.expected[k] = forecast.leaning[k] = 0
    for k in range(BUSIER):
        forecast.leaning[k] = around.hints[at, k]
    forecast.kind = around.kinds[at]
    if scan.first == 0:
        for source in range(2 * scan.refines):
            index = around.sources[at, source]
            if index >= 0 and around.known[index]:
                surplus = (own[index, 0] >> scan.bit & 1) - 0.5
                forecast.leaning[0] += surplus * forecast.leaning[2 + source]
        return
    above = around.sources[at, 0]
    has_above = above >= 0 and around.known[above]
    forecast.kind += 0 if has_above else NO_ROW_ABOVE
    for source in range(len(weights)):
        index = around.sources[at, source]
        if source == OWN_SOURCES:
            for k in range(64):
                forecast.expected[k] *= around.hints[at, BUSIER]
        if index >= 0:
            is_own = source < OWN_SOURCES
            block = own[index] if is_own else blocks[index]
            if not is_own or around.known[index]:
                _add_magnitudes(forecast, weights[source], block, reader.model.width)
    forecast.to_come[scan.last + 1] = forecast.due = 0
    threshold = 1 - 0.5 / (1 << scan.bit)  # of a coefficient that is not zero
    for k in range(scan.last, scan.first - 1, -1):
        expected = (
            forecast.expected[k] + 0.5 * abs(forecast.leaning[k]) + forecast.leaning[0] / k**2
        )
        if has_above and VERTICAL[k] == 0:
            forecast.leaning[k] += BANDS.carried_down * own[above, k] / (1 << scan.bit)
        share = expected / threshold if forecast.before[k] == 0 else 0.0
        chance = share**2 / (share**2 + share + 0.15)
        forecast.due += chance if scan.refines else chance * max(expected, 1.0)
        forecast.expected[k], forecast.to_come[k] = expected, forecast.to_come[k + 1] + chance


@inline_kernel
def _add_magnitudes(
    forecast: Forecast, weights: NDArray[np.float32], block: NDArray[np.int16], width: int
) -> None:
    for source in range(1, 64):
        if block[source] != 0:
            scale = single(abs(block[source]))
            for k in range(width):
                forecast.expected[unsigned(k)] += scale * weights[unsigned(source), unsigned(k)]


@inline_kernel
def _observe(model: Model, row: int, outcome: int, learn: float) -> float:
    if learn:
        model.counts[unsigned(row), unsigned(outcome)] += single(learn)
    return model.logs[unsigned(row), unsigned(outcome)]


@inline_kernel
def _score_level(scan: Pass, model: Model, forecast: Forecast, state: State, learn: float) -> float:
    level, spread = forecast.leaning[0], forecast.leaning[1]
    if scan.refines:
        agrees = (forecast.after[0] != forecast.before[0]) == (level > 0)
        row = sign_row(forecast.kind, 1, BANDS.finer * min(abs(level), 1.0) / spread**2)
        return _observe(model, row, int(agrees), learn)
    difference = forecast.after[0]
    distrust = int(state.seen > -1.0) + int(state.seen > 0.2) + int(state.seen > 1.2)
    miss = abs(difference - np.rint(level * _TRUST_IN_EDGES[distrust]))
    by_edges, by_last = abs(difference - level), abs(difference)
    state.seen = 0.9 * state.seen + (by_edges - by_last) / (by_edges + by_last + 1)
    row = dc_row(forecast.kind, distrust, spread)
    outcome = signed(BINS[int(min(miss, LARGEST_MAGNITUDE))])
    return _observe(model, row, outcome, learn) - int(miss > 0)


@inline_kernel
def _score_band(
    scan: Pass, model: Model, forecast: Forecast, state: State, last_new: int, learn: float
) -> float:
    kind, score, recent, count, total, may_end = forecast.kind, 0.0, 0.0, 0, 0, True
    scale = np.sqrt((state.seen + 2) / (state.due + 2))
    for k in range(scan.first, scan.last + 1):
        before, after = forecast.before[unsigned(k)], forecast.after[unsigned(k)]
        expected = forecast.expected[unsigned(k)]
        if before != 0:
            size = min(max(abs(before) >> (scan.bit + 1), 1), 4)
            score += _observe(model, dc_row(kind, size - 1, expected), int(after != before), learn)
            continue
        if may_end:
            to_come, quiet = scale * forecast.to_come[k], _QUIET_CLASS[min(state.quiet, 48)]
            surplus = count - scale * (forecast.to_come[scan.first] - forecast.to_come[k])
            row = end_row(kind, k, 2 * to_come, int(surplus > 0) + int(surplus > 1.5))
            if count == 0:
                row = end_row(FILLER, _SPARE_BANDS[2 * kind + quiet // 3], 2 * to_come, quiet % 3)
            score += _observe(model, row, int(k > last_new), learn)
            may_end = False
        if k <= last_new:
            size = min(abs(after) >> scan.bit, LARGEST_MAGNITUDE)
            row = magnitude_row(kind, k, BANDS.finer * scale * expected, BANDS.finer * recent)
            score += _observe(model, row, signed(BINS[size]), learn)
            recent = 0.75 * recent + 0.15 * size
            if size:
                leaning = forecast.leaning[k]
                row = sign_row(kind, k, abs(leaning) * min(size, 4) / (0.5 + expected))
                score += _observe(model, row, int(leaning * after > 0), learn) if leaning else -1.0
                count, total, may_end = count + 1, total + size, True
        elif not scan.refines:
            break
    state.quiet = 0 if count else state.quiet + 1
    state.seen, state.due = (
        BANDS.fading * state.seen + total,
        BANDS.fading * state.due + forecast.due,
    )
    return score


@inner_kernel
def read_next(
    scan: Pass, model: Model, forecast: Forecast, data: Bytes, state: State, learn: float
) -> bool:
    """Take `state` past the block that was foreseen. False if that breaks a rule."""
    for k in range(64):
        forecast.after[k] = forecast.before[k]
    run = max(state.eob_run, 0)
    position, run = read_block(scan, data, state.end, state.position, run, forecast.after)
    if position == INVALID:
        return False
    state.score += position - state.position
    if scan.first == 0:
        state.score += _score_level(scan, model, forecast, state, learn)
    else:
        last_new = 0
        for k in range(64):
            last_new = max(last_new, k * ((forecast.before[k] == 0) & (forecast.after[k] != 0)))
        state.score += _score_band(scan, model, forecast, state, last_new, learn)
        if last_new == 0 and state.eob_run == 0 and scan.has_eob_runs:
            state.score -= BANDS.split_run_cost
        run = NO_RUN if last_new == scan.last else run
    state.position, state.eob_run, state.end = position, run, state.end + 1
    return True


@inner_kernel
def keep_block(reader: BandReader, at: int, learn: float) -> None:
    """Let the block that was last read predict those below it."""
    own = reader.around.own
    for k in range(64):
        own[at, k] = reader.forecast.after[k]
    reader.around.known[at] = True
    if learn and at % _ADAPTS_EVERY == _ADAPTS_EVERY - 1:
        adapt(reader.model, reader.around.prior)


@contextmanager
def without_rows_above(reader: BandReader, first: int, end: int) -> Iterator[None]:
    """For a time, these blocks are predicted from the other scans alone."""
    own = reader.around.sources[first:end, :OWN_SOURCES]
    kept, own[:] = own.copy(), -1
    try:
        yield
    finally:
        own[:] = kept


def new_trail(first: int, end: int, position: int) -> NDArray[np.void]:
    """Room for a reader's state before each of these blocks and after the last."""
    trail = np.zeros(end - first + 1, STATE)
    trail[0] = first, first, position, position, NO_RUN, -1, 0.0, 0.0, 0, 0.0, 0.0
    return trail


@kernel
def walk_blocks(reader: BandReader, course: Course, trail: NDArray[np.void], learn: float) -> int:
    """Fill the trail from its first state on. Returns the number of blocks read."""
    scan, model, forecast, data = reader.scan, reader.model, reader.forecast, borrowed(course.data)
    stop, peak = 0, trail[0].score
    for done in range(len(trail) - 1):
        trail[done + 1] = trail[done]
        state = trail[done + 1]
        foresee(reader, state.end)
        if not read_next(scan, model, forecast, data, state, learn):
            return done
        if state.position > course.stops[stop]:
            return done
        is_last = state.end == len(reader.around.order)
        if course.restart_blocks and (is_last or state.end % course.restart_blocks == 0):
            at_end = stop + 1 == len(course.stops)
            in_padding = state.eob_run <= 0 and is_padding(data, state.position, course.stops[stop])
            if not in_padding or at_end != is_last or (at_end and not course.closed):
                return done
            state.position, state.eob_run = course.stops[stop], NO_RUN
            state.score += BANDS.marker_llr
            stop += 1
        keep_block(reader, state.end - 1, learn)
        peak = max(peak, state.score)
        if state.score < peak - course.depth:
            return done + 1
    return len(trail) - 1
