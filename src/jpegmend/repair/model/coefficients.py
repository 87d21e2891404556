"""How probable a block's coefficients are, given the blocks before it.

Magnitudes are predicted from those of nearby blocks and of the block's own lower frequencies.
Signs and DC follow when the block is complete, from the continuity of its top and left edges.
All results are base-2 logarithms of probabilities. `learn` is the weight with which outcomes are
counted: 0 only scores, and -1 forgets.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import (
    add_scaled,
    inline_kernel,
    inner_kernel,
    inner_vector_kernel,
    kernel,
    new_record,
    record_type,
    signed,
    single,
    unsigned,
)
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.contexts import (
    ABOVE,
    BIN_BITS,
    BINS,
    FROM_ABOVE,
    FROM_LEFT,
    HORIZONTAL,
    LARGEST_MAGNITUDE,
    LEFT,
    OUTCOMES,
    OWN,
    RELATED,
    ROWS,
    VERTICAL,
    component_kinds,
    dc_row,
    end_row,
    magnitude_row,
    sign_row,
)
from jpegmend.repair.model.edges import (
    EDGE_FIELDS,
    LEFT_SIDE,
    OPPOSITE,
    TOP,
    add_to_edges,
    clear_edges,
    edge_scales,
    step_across,
)
from jpegmend.repair.model.prior import Prior, trained_prior
from jpegmend.repair.thresholds.model import COEFFICIENTS

ABSENT = -1  # the last of some `Blocks` stays blank, and stands for a neighbour that is missing


# Per zigzag position: the edge along which its wave runs, and its frequency; 0 if it is oblique.
_SIDE_ALONG = np.where(VERTICAL == 0, TOP, LEFT_SIDE)
_FREQUENCY_ALONG = (VERTICAL + HORIZONTAL) * (VERTICAL * HORIZONTAL == 0)

# Kernels are handed records, which unlike arrays have no reference counts.
Model = np.record
_MODEL = record_type(
    ("weights", np.float32, (4, 4, 64, 64)),  # [component, source, from, to], quantised
    ("logs", np.float32, (ROWS, OUTCOMES)),  # for a single magnitude of the outcome's bin
    ("counts", np.float32, (ROWS, OUTCOMES)),
    ("from_own", np.float32, (64,)),  # what the open block's coefficients add to `expected`
    ("own_totals", np.float32, (4, 64)),  # [component, from]: the OWN weights summed
    ("scales", np.float32, (4, 64, 5)),  # see `edge_scales`
    ("adapted_at", np.float32, (ROWS,)),  # each row's count at its last turn
    ("width", np.int64),  # 64; with a constant, LLVM unrolls a loop and doesn't vectorise it
)

Blocks = NDArray[np.void]
_BLOCK = record_type(
    ("expected", np.float32, (64,)),  # magnitudes, as other blocks predict them
    *EDGE_FIELDS,
    ("places", np.uint8, (64,)),  # zigzag positions of the AC coefficients that are not zero
    ("values", np.int16, (64,)),
    ("count", np.int32),  # of those
    ("last", np.int32),  # zigzag position
    ("left_step", np.float32),  # the size of the step in level at its left
    ("present", np.bool_),
)


class Site(NamedTuple):
    """A block and its neighbours, each one of some `Blocks`."""

    own: np.record
    above: np.record
    left: np.record
    related: np.record  # above left for LUMA, else the previous component's block
    predictor: int  # the DC that the block's is coded against
    component: int
    kind: int
    level_above: bool  # whether the level of the block above says anything about this one's


def new_model(header: Header, prior: Prior | None = None) -> Model:
    model, learnt = new_record(_MODEL), prior or trained_prior()
    steps = header.quantisation.astype(np.float32)
    for component, kind in enumerate(component_kinds(header)):
        own = steps[component]
        sources = np.stack([own, own, steps[component - 1] if kind else own, own])
        model["weights"][component] = learnt.weights[kind] * sources[:, :, None] / own
    model["own_totals"] = model["weights"][:, OWN].sum(axis=2)
    model["scales"][: len(steps)] = edge_scales(header, learnt.edge_weights)
    model["logs"] = _trained_logs() if prior is None else _logs_of(prior)
    model["width"] = 64
    return model


def new_blocks(count: int) -> Blocks:
    return np.zeros(count + 1, _BLOCK)


@cache
def _trained_logs() -> NDArray[np.float32]:
    return _logs_of(trained_prior())


def _logs_of(prior: Prior) -> NDArray[np.float32]:
    return (
        np.log2(np.maximum(prior.probabilities, single(COEFFICIENTS.least_probability))) - BIN_BITS
    )


@kernel
def adapt(model: Model, prior: NDArray[np.float32]) -> None:
    """Blend the counts into the prior's probabilities."""
    for row in range(ROWS):
        total = single(0)
        for outcome in range(OUTCOMES):
            total += model.counts[row, outcome]
        if total <= 1.1 * model.adapted_at[row]:
            continue
        fading = min(1.0, COEFFICIENTS.longest_memory / float(total))
        for outcome in range(OUTCOMES):
            own = max(model.counts[row, outcome], single(0))
            probability = (own + COEFFICIENTS.prior_count * prior[row, outcome]) / (
                total + COEFFICIENTS.prior_count
            )
            log = np.log2(max(probability, COEFFICIENTS.least_probability))
            model.logs[row, outcome] = log - BIN_BITS[outcome]
            model.counts[row, outcome] = own * fading
        model.adapted_at[row] = total * fading


@inline_kernel
def _observe(model: Model, row: int, outcome: int, learn: float) -> float:
    if learn:
        model.counts[unsigned(row), unsigned(outcome)] += single(learn)
    return model.logs[unsigned(row), unsigned(outcome)]


@inner_kernel
def _add_predictions(
    model: Model,
    total: NDArray[np.float32],
    component: int,
    source: int,
    block: np.record,
    count: int,
) -> None:
    for index in range(count):
        weights = model.weights[component, source, block.places[index]]
        add_scaled(total, abs(block.values[index]), weights)


@inline_kernel
def predict_block(model: Model, site: Site) -> None:
    expected, component = site.own.expected, site.component
    for k in range(64):
        expected[k] = 0
    above = site.above if site.above.present else site.left
    left = site.left if site.left.present else site.above
    related = site.related if site.related.present or site.kind else left
    _add_predictions(model, expected, component, ABOVE, above, above.count)
    _add_predictions(model, expected, component, LEFT, left, left.count)
    _add_predictions(model, expected, component, RELATED, related, related.count)


@inline_kernel
def open_block(model: Model, site: Site, k: int, count: int) -> float:
    """Take up a block at position `k`. Returns the sum of the magnitudes still expected."""
    for index in range(64):
        model.from_own[index] = 0
    _add_predictions(model, model.from_own, site.component, OWN, site.own, count)
    return _sum_from(model, site.own, k)


@inner_vector_kernel
def _sum_from(model: Model, block: np.record, start: int) -> float:
    total = single(0)
    for k in range(model.width):
        both = block.expected[unsigned(k)] + model.from_own[unsigned(k)]
        total += both if k >= start else single(0)
    return total


@inline_kernel
def score_end(model: Model, site: Site, k: int, to_come: float, ends: bool, learn: float) -> float:
    """Whether the block ends before position `k`."""
    above = site.above if site.above.present else site.left
    left = site.left if site.left.present else site.above
    longer = int(above.last >= k) + int(left.last >= k)
    return _observe(model, end_row(site.kind, k, to_come, longer), int(ends), learn)


@inline_kernel
def score_run(
    model: Model, site: Site, first: int, last: int, value: int, learn: float
) -> tuple[float, float]:
    """Zeros from `first` on and `value` at `last`; also the change in what is still expected."""
    score = -1.0 if value else 0.0  # the sign
    change = model.own_totals[site.component, last] * abs(value)
    for k in range(first, last + 1):
        from_others, from_own = site.own.expected[unsigned(k)], model.from_own[unsigned(k)]
        outcome = BINS[unsigned(abs(value) if k == last else 0)]
        score += _observe(model, magnitude_row(site.kind, k, from_others, from_own), outcome, learn)
        change -= from_others + from_own
    add_scaled(model.from_own, abs(value), model.weights[site.component, OWN, last])
    return score, change


@inner_kernel
def _measure(model: Model, block: np.record, component: int) -> None:
    clear_edges(block)
    scales, k = model.scales[component], unsigned(0)
    for index in range(block.count):
        k = unsigned(block.places[index])
        add_to_edges(block, scales, k, single(block.values[index]))
    block.last, block.present = k, True


@inline_kernel
def _score_signs(model: Model, site: Site, learn: float) -> float:
    """What the signs of the waves along the top and left edge gain by continuing them."""
    own, llr = site.own, 0.0
    for index in range(own.count):
        k = unsigned(own.places[index])
        frequency = _FREQUENCY_ALONG[k]
        neighbour = site.above if _SIDE_ALONG[k] == TOP else site.left
        if frequency and neighbour.present:
            side = _SIDE_ALONG[k]
            value = own.values[index] * model.scales[site.component, k, 4]
            wanted = neighbour.profiles[side + OPPOSITE, frequency] - own.profiles[side, frequency]
            wanted += value
            noise = 0.02 * (own.activity + neighbour.activity) + 0.25
            row = sign_row(site.kind, frequency, min(abs(wanted), abs(value)) / noise)
            llr += 1 + _observe(model, row, int(wanted * value > 0), learn)
    return llr


@inline_kernel
def _score_level(model: Model, site: Site, learn: float) -> float:
    own, sources = site.own, 0
    miss, spread = float(own.dc - site.predictor), 0.0
    own.left_step = 0
    if site.left.present:
        sources = FROM_LEFT
        miss, spread, _ = step_across(own, site.left, LEFT_SIDE)
        own.left_step = abs(miss)
        spread += COEFFICIENTS.upright_edge * max(site.above.left_step - 2 * spread, 0)
    if site.above.present and site.level_above:
        top_miss, top_spread, _ = step_across(own, site.above, TOP)
        share = spread**2 / (spread**2 + top_spread**2) if sources else 1.0
        miss, spread = miss + share * (top_miss - miss), top_spread * np.sqrt(share)
        sources += FROM_ABOVE
    magnitude = int(min(abs(miss) + 0.5, LARGEST_MAGNITUDE))
    row = dc_row(site.kind, sources, spread)
    return _observe(model, row, BINS[magnitude], learn) - int(magnitude > 0)


@inner_kernel
def close_block(model: Model, site: Site, learn: float) -> float:
    """The score of signs and DC, once the block has its `dc` and all its `values`."""
    _measure(model, site.own, site.component)
    return _score_signs(model, site, learn) + _score_level(model, site, learn)


@inner_kernel
def hold_block(
    model: Model, block: np.record, coefficients: NDArray[np.int16], component: int
) -> None:
    """Make `block` hold 64 coefficients in zigzag order, the first of which is its level."""
    count = 0
    for k in range(1, 64):
        block.places[count], block.values[count] = k, coefficients[k]
        count += coefficients[k] != 0
    block.count, block.dc, block.left_step = count, coefficients[0], 0
    _measure(model, block, component)


@inline_kernel
def score_block(model: Model, site: Site, learn: float) -> float:
    """The whole score of a block that is held, as are its neighbours."""
    predict_block(model, site)
    return score_predicted(model, site, learn)


@inner_kernel
def score_predicted(model: Model, site: Site, learn: float) -> float:
    own = site.own
    score, k, to_come = 0.0, 1, open_block(model, site, 1, 0)
    for index in range(own.count + 1):
        ends = index == own.count
        score += score_end(model, site, k, to_come, ends, learn) if k < 64 else 0.0
        if not ends:
            last = signed(own.places[index])
            run, change = score_run(model, site, k, last, signed(own.values[index]), learn)
            score, to_come, k = score + run, to_come + change, last + 1
    return score + _score_signs(model, site, learn) + _score_level(model, site, learn)
