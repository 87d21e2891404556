"""How probable a block's coefficients are, given the blocks before it.

Magnitudes are predicted from those of nearby blocks and of the block's own lower frequencies.
Signs and DC follow when the block is complete, from the continuity of its top and left edges.
All results are base-2 logarithms of probabilities.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel, vector_kernel
from jpegmend.jpeg.header import Header
from jpegmend.repair.exact import contexts
from jpegmend.repair.exact.contexts import (
    ABOVE,
    BIN_BITS,
    BINS,
    FROM_ABOVE,
    FROM_LEFT,
    HORIZONTAL,
    LARGEST_MAGNITUDE,
    LEFT,
    OWN,
    RELATED,
    VERTICAL,
    dc_row,
    end_row,
    magnitude_row,
    sign_row,
)
from jpegmend.repair.exact.prior import Prior

ABSENT = -1

_PRIOR_COUNT = 40  # the prior weighs as much as this many of the file's own outcomes
_LONGEST_MEMORY = 2000  # counts fade beyond this, so that a row follows the picture
_LEAST_PROBABILITY = 2.0**-15

_TOP, _LEFT_SIDE, _BOTTOM, _RIGHT_SIDE, _FIRST_ROW, _FIRST_COLUMN = range(6)
_SUMMARY = np.dtype(
    [
        ("nonzero", np.int32),  # AC coefficients
        ("last", np.int32),  # zigzag position
        ("difference", np.int32),  # DC as coded
        ("dc", np.int32),
        ("activity", np.float32),  # sum of dequantised AC magnitudes
    ]
)


class Model(NamedTuple):
    weights: NDArray[np.float32]  # [component, source, from, to], between quantised magnitudes
    own_totals: NDArray[np.float32]  # [component, from]: the OWN weights summed
    steps: NDArray[np.float32]  # [component, zigzag position]
    edge_weights: NDArray[np.float32]
    logs: NDArray[np.float32]  # [row, outcome], for a single magnitude of the outcome's bin
    counts: NDArray[np.float32]


class Blocks(NamedTuple):
    """What is remembered of recent blocks, one entry each."""

    summaries: NDArray[np.void]
    places: NDArray[np.uint8]  # zigzag positions of the AC coefficients that are not zero
    values: NDArray[np.int16]
    expected: NDArray[np.float32]  # magnitudes, as other blocks predict them
    edges: NDArray[np.float32]  # [entry, side, frequency along it], dequantised, without DC
    from_own: NDArray[np.float32]  # what the open block's coefficients add to `expected`


class Site(NamedTuple):
    """A block's entry in `Blocks` and those of its neighbours, which may be ABSENT."""

    own: int
    above: int
    left: int
    related: int  # above left for the first component, else the previous component's block
    previous: int  # the DC predictor
    component: int
    kind: int


def new_model(header: Header, prior: Prior) -> Model:
    steps = header.quantisation.astype(np.float32)
    weights = np.empty((len(steps), *prior.weights.shape[1:]), np.float32)
    for component, own in enumerate(steps):
        sources = np.stack([own, own, steps[max(component - 1, 0)], own])
        kind = min(component, contexts.PICTURE_KINDS - 1)
        weights[component] = prior.weights[kind] * sources[:, :, None] / own
    logs = np.log2(np.maximum(prior.probabilities, np.float32(_LEAST_PROBABILITY))) - BIN_BITS
    totals = weights[:, OWN].sum(axis=2)
    return Model(weights, totals, steps, prior.edge_weights, logs, np.zeros_like(logs))


def new_blocks(entries: int) -> Blocks:
    return Blocks(
        np.zeros(entries, _SUMMARY),
        np.zeros((entries, 64), np.uint8),
        np.zeros((entries, 64), np.int16),
        np.zeros((entries, 64), np.float32),
        np.zeros((entries, 6, 8), np.float32),
        np.zeros(64, np.float32),
    )


@kernel
def adapt(model: Model, prior: NDArray[np.float32], totals: NDArray[np.float32]) -> None:
    """Blend the counts into the probabilities. `totals` holds each row's count at its last turn."""
    for row in range(len(totals)):
        total = np.float32(0)
        for outcome in range(prior.shape[1]):
            total += model.counts[row, outcome]
        if total <= 1.1 * totals[row]:
            continue
        fading = min(1.0, _LONGEST_MEMORY / float(total))
        for outcome in range(prior.shape[1]):
            count = model.counts[row, outcome] + _PRIOR_COUNT * prior[row, outcome]
            probability = max(count / (total + _PRIOR_COUNT), _LEAST_PROBABILITY)
            model.logs[row, outcome] = np.log2(probability) - BIN_BITS[outcome]
            model.counts[row, outcome] *= fading
        totals[row] = total * fading


@inline_kernel
def _observe(model: Model, row: int, outcome: int, learn: bool) -> float:
    if learn:
        model.counts[np.uint64(row), np.uint64(outcome)] += 1
    return model.logs[np.uint64(row), np.uint64(outcome)]


@inline_kernel
def _add_scaled(total: NDArray[np.float32], part: NDArray[np.float32], factor: int) -> None:
    scale = np.float32(factor)
    for k in range(len(total)):
        total[k] += scale * part[k]


@inline_kernel
def _add_predictions(
    total: NDArray[np.float32], weights: NDArray[np.float32], blocks: Blocks, entry: int, count: int
) -> None:
    places, values = blocks.places[entry], blocks.values[entry]
    for index in range(count):
        _add_scaled(total, weights[places[index]], abs(values[index]))


@inline_kernel
def predict_block(model: Model, blocks: Blocks, site: Site) -> None:
    expected = blocks.expected[site.own]
    for k in range(len(expected)):
        expected[k] = 0
    above = site.above if site.above != ABSENT else site.left
    left = site.left if site.left != ABSENT else site.above
    related = site.related if site.related != ABSENT or site.component else left
    for source in (ABOVE, LEFT, RELATED):
        entry = above if source == ABOVE else left if source == LEFT else related
        if entry != ABSENT:
            count = blocks.summaries[entry].nonzero
            _add_predictions(expected, model.weights[site.component, source], blocks, entry, count)


@vector_kernel
def sum_from(first: NDArray[np.float32], second: NDArray[np.float32], start: int) -> float:
    total = np.float32(0)
    for k in range(len(first)):
        total += first[k] + second[k] if k >= start else np.float32(0)
    return total  # type: ignore[return-value]


@inline_kernel
def open_block(model: Model, blocks: Blocks, site: Site, k: int, nonzero: int) -> float:
    """Take up a block at position `k`. Returns the sum of the magnitudes still expected."""
    for index in range(len(blocks.from_own)):
        blocks.from_own[index] = 0
    _add_predictions(blocks.from_own, model.weights[site.component, OWN], blocks, site.own, nonzero)
    return sum_from(blocks.expected[site.own], blocks.from_own, k)


@inline_kernel
def score_end(
    model: Model, blocks: Blocks, site: Site, k: int, to_come: float, ends: bool, learn: bool
) -> float:
    """Whether the block ends before position `k`."""
    above = site.above if site.above != ABSENT else site.left
    left = site.left if site.left != ABSENT else site.above
    longer = 0
    if above != ABSENT:
        longer = int(blocks.summaries[above].last >= k) + int(blocks.summaries[left].last >= k)
    return _observe(model, end_row(site.kind, k, to_come, longer), int(ends), learn)


@inline_kernel
def score_run(
    model: Model, blocks: Blocks, site: Site, first: int, last: int, value: int, learn: bool
) -> tuple[float, float]:
    """Zeros from `first` on and `value` at `last`; also the change in what is still expected."""
    expected = blocks.expected[site.own]
    score = -1.0 if value else 0.0  # the sign
    change = model.own_totals[site.component, last] * abs(value)
    for k in range(first, last + 1):
        from_others, from_own = expected[np.uint64(k)], blocks.from_own[np.uint64(k)]
        outcome = BINS[np.uint64(abs(value) if k == last else 0)]
        score += _observe(model, magnitude_row(site.kind, k, from_others, from_own), outcome, learn)
        change -= from_others + from_own
    _add_scaled(blocks.from_own, model.weights[site.component, OWN, last], abs(value))
    return score, change


@inline_kernel
def _measure_edges(model: Model, blocks: Blocks, site: Site, nonzero: int) -> None:
    edges = blocks.edges[site.own]
    for side in range(6):
        for frequency in range(8):
            edges[side, frequency] = 0
    activity = np.float32(0)
    k = np.uint8(0)
    for index in range(nonzero):
        k = blocks.places[site.own, index]
        value = np.float32(blocks.values[site.own, index]) * model.steps[site.component, k]
        down, across = np.uint64(VERTICAL[k]), np.uint64(HORIZONTAL[k])
        at_top, at_left = value * model.edge_weights[down], value * model.edge_weights[across]
        edges[_TOP, across] += at_top
        edges[_BOTTOM, across] += -at_top if VERTICAL[k] & 1 else at_top
        edges[_LEFT_SIDE, down] += at_left
        edges[_RIGHT_SIDE, down] += -at_left if HORIZONTAL[k] & 1 else at_left
        edges[_FIRST_ROW, across] += value if VERTICAL[k] == 0 else np.float32(0)
        edges[_FIRST_COLUMN, down] += value if HORIZONTAL[k] == 0 else np.float32(0)
        activity += abs(value)
    summary = blocks.summaries[site.own]
    summary.nonzero, summary.last, summary.activity = nonzero, k, activity


@inline_kernel
def _cross_edge(
    model: Model, blocks: Blocks, site: Site, neighbour: int, side: int, learn: bool
) -> tuple[float, float, float]:
    """What an edge gains on its signs, the DC that makes it continuous, and how far to trust it."""
    if neighbour == ABSENT:
        return 0.0, 0.0, 0.0
    own, facing = blocks.edges[site.own, side], blocks.edges[neighbour, side + _BOTTOM]
    along = blocks.edges[site.own, side + _FIRST_ROW]
    step = model.steps[site.component, 0]
    activity = blocks.summaries[site.own].activity + blocks.summaries[neighbour].activity
    gain = 0.0
    mismatch = 0.0
    for frequency in range(1, 8):
        gap = facing[frequency] - own[frequency]
        mismatch += abs(gap)
        value = along[frequency]
        if value != 0:
            wanted = gap + value
            clarity = min(abs(wanted), abs(value)) / (0.02 * activity + 0.25 * step)
            row = sign_row(site.kind, frequency, clarity)
            gain += 1 + _observe(model, row, int(wanted * value > 0), learn)
    level = blocks.summaries[neighbour].dc + (facing[0] - own[0]) / step
    slope = abs(facing[0]) + abs(own[0])
    return gain, level, 0.15 + (0.15 * mismatch + 0.1 * slope + 0.01 * activity) / step


@inline_kernel
def _score_dc(model: Model, row: int, miss: float, learn: bool) -> float:
    magnitude = int(min(abs(miss) + 0.5, LARGEST_MAGNITUDE))
    return _observe(model, row, BINS[magnitude], learn) - int(magnitude > 0)


@inline_kernel
def close_block(model: Model, blocks: Blocks, site: Site, nonzero: int, learn: bool) -> float:
    """The score of signs and DC."""
    _measure_edges(model, blocks, site, nonzero)
    summary = blocks.summaries[site.own]
    previous = blocks.summaries[site.previous].dc if site.previous != ABSENT else 0
    summary.dc = previous + summary.difference
    top_gain, top_level, top_spread = _cross_edge(model, blocks, site, site.above, _TOP, learn)
    gain, level, spread = _cross_edge(model, blocks, site, site.left, _LEFT_SIDE, learn)
    sources = FROM_ABOVE * (site.above != ABSENT) + FROM_LEFT * (site.left != ABSENT)
    if sources == FROM_ABOVE + FROM_LEFT:
        top_share = spread**2 / (spread**2 + top_spread**2)
        level, spread = level + top_share * (top_level - level), top_spread * np.sqrt(top_share)
    elif sources == FROM_ABOVE:
        level, spread = top_level, top_spread
    elif sources == 0:
        level = float(previous)
    row = dc_row(site.kind, sources, spread)
    return _score_dc(model, row, summary.dc - level, learn) + gain + top_gain
