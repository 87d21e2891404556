"""A second look at the cuts once the runs are placed and levelled.

Most damage breaks no syntax. It leaves a staircase in the picture: from some MCU on, level and
position differ from the row above, and up to that MCU they differ from the row below.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.repair.guided.guide import Guide
from jpegmend.repair.guided.layout import ABSOLUTE, EMPTY, Layout, Seams, measure_seams
from jpegmend.repair.guided.levels import Levels
from jpegmend.repair.guided.runs import Runs
from jpegmend.repair.guided.stream import NO_MARKER, Stream

_WINDOW = 20  # MCUs either side of a suspected step
_CUT_THRESHOLD = 14.0
_TELLING_DEPTH = 40.0
_TONE_ERROR = 3.0  # grey values by which a fitted preview may differ between regions
_TYPICAL_DAMAGE_STEPS = 10.0  # how far damage throws a DC predictor, in quantiser steps


class Stairs(NamedTuple):
    """Per position, evidence in nats that damage lies just before it."""

    level: NDArray[np.float32]
    shift: NDArray[np.float32]


class _Sums(NamedTuple):
    """Running sums over positions, [position, component]."""

    seams: NDArray[np.float64]
    weight: NDArray[np.float64]
    step: NDArray[np.float64]
    square: NDArray[np.float64]


def levelled_seams(stream: Stream, layout: Layout, levels: Levels) -> Seams:
    columns = stream.geometry.mcu_columns
    offsets = levels.offsets.astype(np.float32)[layout.groups]
    steps = layout.seams.steps.copy()
    steps[columns:] += offsets[columns:] - offsets[:-columns]
    return layout.seams._replace(steps=steps)


def find_stairs(stream: Stream, layout: Layout, seams: Seams, window: int = _WINDOW) -> Stairs:
    total, components = seams.steps.shape
    sums = _Sums(*np.zeros((4, total + 1, components)))
    stairs = Stairs(*np.zeros((2, total), np.float32))
    fits = np.append(0, np.cumsum(np.clip(seams.fits, -6, 6), dtype=np.float64))
    columns = stream.geometry.mcu_columns
    window = max(min(window, columns // 2), 2)
    _sum_seams(seams, sums)
    _find_stairs(sums, fits, layout.positions, layout.runs.lengths, columns, window, stairs)
    return stairs


def missed_cuts(
    stream: Stream,
    layout: Layout,
    stairs: Stairs,
    depths: NDArray[np.float32],
    tried: NDArray[np.bool_],
) -> list[int]:
    """Stream MCUs inside runs that damage seems to lie in, likeliest first."""
    columns = stream.geometry.mcu_columns
    seen = stairs.level + stairs.shift
    at = np.flatnonzero(seen > _CUT_THRESHOLD / 2)
    sources = layout.sources[at]
    broken_join = np.where(at % columns > 0, np.clip(-stream.joins[sources], -6, 12), 0)
    near = np.maximum(depths[sources], depths[np.maximum(sources - 1, 0)])
    # Strong steps are located better by their own peak than by these hints.
    scores = seen[at] + (near + broken_join / 2) * (1 + seen[at] / 100)
    taken = np.zeros(len(layout.sources) + 2 * columns + _WINDOW, np.bool_)
    cuts = []
    for index in np.argsort(-scores).tolist():
        if scores[index] < _CUT_THRESHOLD:
            break
        position, source = int(at[index]), int(sources[index])
        if taken[position]:
            continue
        for centre, reach in ((0, _WINDOW), (-columns, 6), (columns, 6)):  # also its two echoes
            taken[max(position + centre - reach, 0) : max(position + centre + reach, 0)] = True
        if not tried[max(source - 1, 0) : source + 2].any():
            cuts.append(source)
    return cuts


def needless_cuts(
    stream: Stream,
    layout: Layout,
    levels: Levels,
    guide: Guide | None,
    depths: NDArray[np.float32],
    certain: NDArray[np.bool_],
) -> NDArray[np.bool_]:
    """For each run but the last, whether the stream leads undamaged into the next."""
    runs, positions = layout.runs, layout.positions
    if len(positions) < 2:
        return np.zeros(0, np.bool_)
    before, after = runs.ends[:-1] - 1, runs.firsts[1:]
    forced, markers = np.cumsum(certain), np.cumsum(stream.markers != NO_MARKER)
    in_step = (np.diff(positions - runs.firsts) == 0) & (forced[before] == forced[after])
    upper, lower = layout.groups[(positions + runs.lengths - 1)[:-1]], layout.groups[positions[1:]]
    reset = markers[before] != markers[after]
    upper[reset] = ABSOLUTE
    jump = levels.unrounded[lower] - levels.unrounded[upper]
    variances = 1.5 * (levels.variances[lower] + levels.variances[upper])
    level_odds = _level_odds(stream, jump, variances)
    level_odds[(lower == ABSOLUTE) & reset] = 2
    # A horizon on the block grid looks like a wrong level that begins at the left border.
    columns = stream.geometry.mcu_columns
    at_border = (positions[1:] + 1) % columns < 3
    for cut in np.flatnonzero(in_step & ~reset & (level_odds < 0)):
        seen = 0.0
        if guide is not None:
            seen = _jump_in_preview(stream, layout, guide, int(positions[cut + 1]))
            if seen < min(0.35 * np.linalg.norm(jump[cut]), _TONE_ERROR):
                level_odds[cut] = 0
        if at_border[cut] and not seen > 2 * _TONE_ERROR:
            level_odds[cut] = max(level_odds[cut], -3)
    return in_step & (level_odds + 5 - 0.2 * _deepest(runs, depths) > 0)


def _jump_in_preview(stream: Stream, layout: Layout, guide: Guide, position: int) -> float:
    """How far the stream's own levels change against the preview's, over two rows either side."""
    reach, medians = 2 * stream.geometry.mcu_columns, []
    interval = stream.header.restart_interval or len(layout.sources)
    opened = position - position % interval  # a wrong level ends at the next restart marker
    start, end = max(position - reach, opened), min(position + reach, opened + interval)
    for side in (slice(start, position), slice(position, end)):
        sources = layout.sources[side]
        excess = (stream.means[sources] - guide.means[side])[sources != EMPTY]
        medians.append(np.median(excess, axis=0) if len(excess) else np.nan)
    return float(np.linalg.norm(np.subtract(medians[0], medians[1])))


def plainly_needless_cuts(
    stream: Stream, runs: Runs, depths: NDArray[np.float32], certain: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Like `needless_cuts`, before any placing: levels carry on as in the stream's last row."""
    columns, interval = stream.geometry.mcu_columns, stream.header.restart_interval
    seams = measure_seams(stream, np.arange(len(stream)))
    before, after = runs.ends[:-1] - 1, runs.firsts[1:]
    along, odds = np.arange(min(_WINDOW, columns // 2 + 1)), np.zeros(len(after))
    for places in (after[:, None] + along, before[:, None] + columns - along):
        inside = np.clip(places, 0, len(stream) - 1)
        steps, weights = seams.steps[inside], seams.weights[inside] * (inside == places)[..., None]
        weights = weights / (1 + weights * (stream.geometry.steps[:, 0] / 2) ** 2) + 1e-9
        jump = np.average(steps, 1, weights)
        odds += np.maximum(_level_odds(stream, jump, 3 / weights.sum(axis=1)), -3)
    if 0 < interval < columns:  # a wrong level would soon end
        odds = np.minimum(odds, 4)
    forced = np.cumsum(certain)
    return (forced[before] == forced[after]) & (odds - 0.2 * _deepest(runs, depths) > 0)


def _level_odds(
    stream: Stream, jump: NDArray[np.floating], variances: NDArray[np.floating]
) -> NDArray[np.floating]:
    """That a [cut, component] jump in level is noise, against that damage made it."""
    steps = stream.geometry.steps[:, 0]
    noise = variances + 0.04 + (steps / 5) ** 2
    wide = noise + (_TYPICAL_DAMAGE_STEPS * steps) ** 2 + 9
    return (0.5 * np.log(wide / noise) - 0.5 * jump**2 * (1 / noise - 1 / wide)).sum(axis=1)


def _deepest(runs: Runs, depths: NDArray[np.float32]) -> NDArray[np.float32]:
    borders = np.stack([runs.ends[:-1] - 1, runs.firsts[1:] + 1], axis=1).ravel()
    # Rare fine detail in a smooth picture dips as deeply as any garbage.
    return np.minimum(np.maximum.reduceat(np.append(depths, 0), borders)[::2], _TELLING_DEPTH)


@kernel
def _sum_seams(seams: Seams, sums: _Sums) -> None:
    for position in range(len(seams.steps)):
        for c in range(seams.steps.shape[1]):
            weight, step = seams.weights[position, c], seams.steps[position, c]
            sums.seams[position + 1, c] = sums.seams[position, c] + (weight > 0)
            sums.weight[position + 1, c] = sums.weight[position, c] + weight
            sums.step[position + 1, c] = sums.step[position, c] + weight * step
            sums.square[position + 1, c] = sums.square[position, c] + weight * step * step


@inline_kernel
def _window_mean(sums: _Sums, c: int, start: int, end: int) -> tuple[float, float]:
    """The mean step over some positions and its variance, which allows for their own scatter."""
    last = len(sums.seams) - 1
    start, end = min(start, last), min(end, last)
    count = sums.seams[end, c] - sums.seams[start, c]
    if count < 0.5:
        return 0.0, 1e9
    weight = sums.weight[end, c] - sums.weight[start, c]
    mean = (sums.step[end, c] - sums.step[start, c]) / weight
    scatter = sums.square[end, c] - sums.square[start, c] - mean * mean * weight
    return mean, (scatter + 12) / (count + 1) / weight + 0.01


@kernel
def _find_stairs(
    sums: _Sums,
    fits: NDArray[np.float64],
    positions: NDArray[np.int64],
    lengths: NDArray[np.int64],
    columns: int,
    window: int,
    stairs: Stairs,
) -> None:
    for run in range(len(positions)):
        first, end = positions[run], positions[run] + lengths[run]
        for at in range(first + 1, end):
            low, high = max(at - window, first), min(at + window, end)
            total = 0.0
            for c in range(sums.seams.shape[1]):
                left, left_variance = _window_mean(sums, c, low, at)
                right, right_variance = _window_mean(sums, c, at, high)
                top, top_weight = right - left, 1 / (left_variance + right_variance)
                left, left_variance = _window_mean(sums, c, low + columns, at + columns)
                right, right_variance = _window_mean(sums, c, at + columns, high + columns)
                bottom, bottom_weight = left - right, 1 / (left_variance + right_variance)
                # An edge in the scene shows in one seam only, and then the two terms cancel.
                agreed = (top * top_weight + bottom * bottom_weight) ** 2
                disputed = (top - bottom) ** 2 * top_weight * bottom_weight
                total += max(agreed - disputed, 0) / (top_weight + bottom_weight)
            stairs.level[at] = total / 4
            stairs.shift[at] = max(min(fits[at] - fits[low], fits[at] - fits[high]), 0)
