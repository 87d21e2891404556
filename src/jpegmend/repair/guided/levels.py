"""Each run's DC offsets: robust least squares over all seams and the preview at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve_banded, cholesky_banded

from jpegmend.compiled import kernel
from jpegmend.repair.guided.guide import Guide
from jpegmend.repair.guided.layout import ABSOLUTE, Layout, Seams
from jpegmend.repair.guided.stream import Stream

_REWEIGHTINGS = 5
_USUAL_SAMPLES = 3000
_SEAM_CORRELATION = 2.0  # neighbouring steps err alike, so a seam counts for less than its length
_NEXT_RUN_VARIANCE = 25.0**2  # between the end of one run and the start of the next
_MID_GREY_VARIANCE = 300.0**2  # the last resort, when nothing else fixes a level


class Levels(NamedTuple):
    """[group, component], in grey values."""

    offsets: NDArray[np.float64]  # whole quantiser steps
    unrounded: NDArray[np.float64]
    variances: NDArray[np.float64]  # given the neighbouring groups


class _Links(NamedTuple):
    """Observations that offsets[lower] - offsets[upper] + step should be 0."""

    upper: NDArray[np.int64]
    lower: NDArray[np.int64]
    steps: NDArray[np.floating]  # [link, component]
    weights: NDArray[np.floating]


def solve_levels(stream: Stream, layout: Layout, guide: Guide | None) -> Levels:
    count = len(layout.positions) + 1
    seams, gaps = _seam_links(stream, layout), _gap_links(stream, layout, guide)
    links = _Links._make(np.concatenate(pair) for pair in zip(seams, gaps, strict=True))
    filled = np.flatnonzero(layout.filled)
    groups, means = layout.groups[filled], stream.means[layout.sources[filled]]
    sizes = np.bincount(groups, minlength=count)
    levels = Levels(*np.zeros((3, count, means.shape[1])))
    for component in range(means.shape[1]):
        own_means = np.bincount(groups, means[:, component], count) / np.maximum(sizes, 1)
        pull = (-own_means, np.full(count, 1 / _MID_GREY_VARIANCE))
        anchor = None
        if guide is not None and len(filled):
            anchor = _anchor(
                groups,
                guide.means[filled, component] - means[:, component],
                sizes,
                guide,
                component,
            )
        step = float(stream.geometry.steps[component, 0])
        solution = _solve(links, component, pull, anchor, step)
        for whole, part in zip(levels, solution, strict=True):
            whole[:, component] = part
    return levels


def _seam_links(stream: Stream, layout: Layout) -> _Links:
    columns = stream.geometry.mcu_columns
    groups, seams = layout.groups, layout.seams
    measured, crossing = seams.weights[columns:, 0] > 0, groups[columns:] != groups[:-columns]
    at, inner = (columns + np.flatnonzero(measured & part) for part in (crossing, ~crossing))
    steps = seams.steps[at] - _usual_step(seams, inner[:: 1 + len(inner) // _USUAL_SAMPLES])
    return _Links(groups[at - columns], groups[at], steps, seams.weights[at])


def _usual_step(seams: Seams, at: NDArray[np.int64]) -> NDArray[np.floating]:
    """Light from above tilts all seams alike, which would add up from run to run."""
    steps, weights = seams.steps[at], seams.weights[at]
    usual = np.zeros(steps.shape[1])
    for _ in range(3 if len(at) > _USUAL_SAMPLES / 8 else 0):
        usual = np.average(steps, 0, weights / (3 + (steps - usual) ** 2 * weights))
    return usual


def _gap_links(stream: Stream, layout: Layout, guide: Guide | None) -> _Links:
    """Weak links across lost MCUs, for runs that share no seam with what lies above."""
    columns = stream.geometry.mcu_columns
    places = np.where(layout.filled, np.arange(len(layout.sources)), -1).reshape(-1, columns)
    nearest = np.maximum.accumulate(places, axis=0)[:-1].ravel()
    lower = columns + np.flatnonzero(
        layout.filled[columns:] & ~layout.filled[:-columns] & (nearest >= 0)
    )
    upper = nearest[lower - columns]
    variances = 30.0 * ((lower - upper) // columns) ** 2
    lower = np.append(lower, layout.positions[1:])
    upper = np.append(upper, (layout.positions + layout.runs.lengths - 1)[:-1])
    variances = np.append(variances, np.full(len(lower) - len(variances), _NEXT_RUN_VARIANCE))
    # Far-apart groups would widen the band of the system for little gain.
    groups = layout.groups
    useful = (groups[lower] != groups[upper]) & (
        (groups[lower] - groups[upper] < 2 * columns) | (groups[upper] == ABSOLUTE)
    )
    lower, upper = lower[useful], upper[useful]
    steps = stream.means[layout.sources[lower]] - stream.means[layout.sources[upper]]
    if guide is not None:
        steps -= guide.means[lower] - guide.means[upper]
    return _Links(
        groups[upper], groups[lower], steps, np.ones_like(steps) / variances[useful, None]
    )


class _Anchor(NamedTuple):
    """Each group's offset according to the preview, give or take one bias that all share."""

    offsets: NDArray[np.float64]
    weights: NDArray[np.float64]
    bias_weight: float


def _anchor(
    groups: NDArray[np.int64],
    gaps: NDArray[np.float32],
    sizes: NDArray[np.int64],
    guide: Guide,
    component: int,
) -> _Anchor:
    weights = np.ones(len(gaps))
    for _ in range(3):
        totals = np.maximum(np.bincount(groups, weights, len(sizes)), 1e-9)
        offsets = np.bincount(groups, weights * gaps, len(sizes)) / totals
        misfit = gaps - offsets[groups]
        scatter = 2.2 * float(np.median(misfit[:: 1 + len(misfit) // 4000] ** 2)) + 0.01
        weights = 1 / (1 + misfit**2 / (4 * scatter))
    # A preview errs alike over whole regions; the two halves of each group show by how much.
    order = np.argsort(groups, kind="stable")
    rank = np.empty(len(groups), np.int64)
    rank[order] = np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups[order]]
    halves = np.where(2 * rank < sizes[groups], 1, -1)
    drift = np.bincount(groups, halves * weights * misfit, len(sizes)) / totals
    long = sizes >= 16
    regional = 2 * (np.sum(drift[long] ** 2) + scatter / 50) / (long.sum() + 1) + 0.002
    group_weights = (sizes > 0) / (regional + 3 * guide.lag * scatter / np.maximum(sizes, 1))
    return _Anchor(offsets, group_weights, guide.level_errors[component] ** -2)


def _solve(
    links: _Links,
    component: int,
    pull: tuple[NDArray[np.float64], NDArray[np.float64]],
    anchor: _Anchor | None,
    step: float,
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    count = len(pull[0])
    free = (links.upper != ABSOLUTE) & (links.lower != ABSOLUTE)
    band = int(np.abs(links.lower - links.upper)[free].max(initial=0))
    steps = np.ascontiguousarray(links.steps[:, component], np.float64)
    weights = np.ascontiguousarray(links.weights[:, component], np.float64)
    offsets = np.zeros(count)
    for round_ in range(_REWEIGHTINGS):
        # Row count - 1 - g stands for group g, so that rounding can start at the top.
        matrix, right = np.zeros((band + 1, count)), (pull[0] * pull[1])[::-1].copy()
        _add_links(links.upper, links.lower, steps, weights, offsets, round_ > 0, matrix, right)
        matrix[band] += pull[1][::-1]
        tied = np.zeros(count) if anchor is None else anchor.weights[::-1].copy()
        if anchor is not None:
            matrix[band] += tied
            right += tied * anchor.offsets[::-1]
        matrix[band, -1], right[-1], tied[-1] = 1e12, 0, 0  # pins ABSOLUTE to 0
        factor = cholesky_banded(matrix, check_finite=False)
        solved, per_bias = cho_solve_banded(
            (factor, False), np.stack([right, tied], 1), check_finite=False
        ).T
        if anchor is not None:
            excess = anchor.weights @ (solved[::-1] - anchor.offsets)
            solved = solved + per_bias * excess / (
                anchor.weights @ (1 - per_bias[::-1]) + anchor.bias_weight
            )
        offsets = solved[::-1].copy()
    rounded = np.empty(count)
    _round_in_turn(np.ascontiguousarray(factor), np.ascontiguousarray(solved), step, rounded)
    return rounded[::-1], offsets, 1 / matrix[band, ::-1]


@kernel
def _add_links(
    upper: NDArray[np.int64],
    lower: NDArray[np.int64],
    steps: NDArray[np.float64],
    weights: NDArray[np.float64],
    offsets: NDArray[np.float64],
    robust: bool,
    matrix: NDArray[np.float64],
    right: NDArray[np.float64],
) -> None:
    """Add to the normal equations, in LAPACK's upper band storage."""
    band, last = matrix.shape[0] - 1, matrix.shape[1] - 1
    for link in range(len(steps)):
        weight = weights[link]
        if robust:
            misfit = offsets[lower[link]] - offsets[upper[link]] + steps[link]
            weight *= 4 / (3 + misfit * misfit * weight)
        weight /= _SEAM_CORRELATION
        a, b = last - upper[link], last - lower[link]
        matrix[band, a] += weight
        matrix[band, b] += weight
        right[a] += weight * steps[link]
        right[b] -= weight * steps[link]
        if a != last and b != last:
            matrix[band - abs(a - b), max(a, b)] -= weight


@kernel
def _round_in_turn(
    factor: NDArray[np.float64],
    exact: NDArray[np.float64],
    step: float,
    rounded: NDArray[np.float64],
) -> None:
    """Babai's rounding: each offset allows for how those before it were rounded."""
    band = factor.shape[0] - 1
    for i in range(len(exact) - 1, -1, -1):
        value = exact[i]
        for j in range(i + 1, min(i + band + 1, len(exact))):
            value -= factor[band + i - j, j] / factor[band, i] * (rounded[j] - exact[j])
        rounded[i] = step * np.rint(value / step)
