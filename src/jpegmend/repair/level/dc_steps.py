"""What the picture says about a suspect: a place after which nothing has moved.

Garbage leaves all later levels off by one amount. That DC step shows along the top of the rest of
its row, and of the next row up to the same column. A bar, a frame or a ruled line is a step as
well, but along one row only, so that explanation competes.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.level.level_map import LOST, LevelMap
from jpegmend.repair.model.contexts import ALIKE, component_kinds
from jpegmend.repair.model.samples import is_impossible, overshoots
from jpegmend.repair.solution import PreviewLevels
from jpegmend.repair.thresholds.level import DC_STEPS
from jpegmend.repair.thresholds.model import NOMINATION

Floats = NDArray[np.float32]

_ROWS = 3
_SAMPLES = 64  # of a component along a row's worth of seams
_RANGE_SAMPLES, _GOLDEN = 256, 0.618034
_PREVIEW_SAMPLES = 16
_ROW_SAMPLES = 96
_BATCH = 512

_BUSIEST = 128


def step_odds(
    chart: LevelMap, suspects: NDArray[np.void], has_flips: bool
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For suspects inside runs: the bits for damage, and the offsets that it would have left."""
    frame, (firsts, ends) = chart.header.frame, np.array([run[:2] for run in chart.scan.runs]).T
    ends = ends[firsts.searchsorted(suspects["first"], "right") - 1]
    resets = np.append(chart.plane.resets[:, 0], np.iinfo(np.int64).max)
    resets = resets[resets.searchsorted(suspects["end"])]
    spans = np.stack([suspects["first"], suspects["end"], np.minimum(resets, ends)], axis=1)
    judge = partial(_in_batches, chart)
    odds, offsets = judge(spans, resets <= ends)
    # Other damage further on can blur a step, and push levels out of range.
    ranges = _range_odds(chart, spans, offsets)
    odds = (
        np.maximum(odds, DC_STEPS.least_among_flips) + ranges.clip(0)
        if has_flips
        else odds + ranges
    )
    # Ruled lines at the pitch of the MCUs show the same step in every row.
    for rows in (-1, 1):
        if len(likely := np.flatnonzero(odds > DC_STEPS.clear)):
            moved = spans[likely] + rows * frame.blocks_per_mcu * frame.mcu_columns
            own, other = offsets[likely], judge(moved, np.zeros(len(likely), np.bool_))[1]
            repeats = 2 * (own * other).sum(axis=1) > (own * own).sum(axis=1)
            odds[likely[repeats]] = DC_STEPS.clear
    return odds, offsets


def _range_odds(
    chart: LevelMap,
    spans: NDArray[np.int64],
    offsets: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Undoing true damage brings levels back between black and white; undoing a bar does not."""
    header = chart.header
    shares = np.arange(_RANGE_SAMPLES) * _GOLDEN % 1
    places = (spans[:, 1:2] + shares * (spans[:, 2:] - spans[:, 1:2])).astype(np.int64)
    places = places.clip(0, len(chart.groups) - 1)
    components = header.frame.slot_components[places % header.frame.blocks_per_mcu]
    own = chart.levels_at(places) + chart.offsets[chart.groups[places], components]
    mended = own - np.take_along_axis(offsets, components, axis=1)
    before, after = (
        is_impossible(level, components, header).sum(axis=1) for level in (own, mended)
    )
    return (DC_STEPS.range_worth * (before - after)).clip(
        -NOMINATION.most_evidence, DC_STEPS.most_from_range
    )


def _in_batches(
    chart: LevelMap,
    spans: NDArray[np.int64],
    is_reset: NDArray[np.bool_],
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    parts = [
        _of_spans(chart, spans[at : at + _BATCH], is_reset[at : at + _BATCH])
        for at in range(0, len(spans), _BATCH)
    ]
    odds, offsets = zip(*parts, strict=True)
    return np.concatenate(odds), np.concatenate(offsets)


def _of_spans(
    chart: LevelMap,
    spans: NDArray[np.int64],
    is_reset: NDArray[np.bool_],
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A span holds the garbage's first block, its end, and the end of what it would offset."""
    frame = chart.header.frame
    as_scene, as_damage, as_edge, edges = np.zeros(
        (4, len(spans), _ROWS)
    )  # what each row of seams costs
    kinds = component_kinds(chart.header)
    leeway = np.zeros(len(spans))  # where seams are vague, many offsets fit as well as the best
    offsets = np.zeros((len(spans), len(frame.components)))
    for component in range(len(frame.components)):
        steps, spreads, rows = _seams(chart, component, spans, is_reset)
        offsets[:, component] = np.rint(_offset(steps, spreads, rows >= 0))
        precision = ((rows >= 0) / spreads**2).sum(axis=1) + DC_STEPS.usual_offset**-2
        leeway += np.log2(np.maximum(DC_STEPS.leeway / np.sqrt(precision), 1))
        standing = _log_density(steps, spreads)
        mended = _log_density(steps - offsets[:, component, None].astype(np.float32), spreads)
        for row in range(rows.max(initial=0) + 1):
            inside = rows == row
            own = _offset(steps, spreads, inside)
            level = _log_density(steps - own[:, None], spreads)
            apart = (np.abs(steps) * inside).sum(axis=1) / (inside.sum(axis=1, dtype="f") + 1e-6)
            unrelated = _log_density(steps, spreads + apart[:, None])
            sums = [
                (fit * inside).sum(axis=1) for fit in (standing, mended, level, unrelated - 0.3)
            ]
            # An edge in the scene is much the same in all of R, G and B.
            alike = edges[:, row] * (kinds[component] == ALIKE)
            as_edge[:, row] -= np.maximum(*(_offset_chance(np.rint(own - by)) for by in (0, alike)))
            edges[:, row] = own
            as_scene[:, row] += _surprise(np.max(sums, axis=0) - sums[0], own)
            as_damage[:, row] += _surprise(
                np.max(sums, axis=0) - sums[1], own - offsets[:, component]
            )
    as_edge += DC_STEPS.scene_edge
    saved = np.minimum(as_scene, as_edge) - np.minimum(as_damage, as_edge)
    return saved.sum(axis=1) + np.minimum(_offset_chance(offsets).sum(axis=1) + leeway, 0), offsets


def _surprise(shortfall: NDArray[np.floating], step: NDArray[np.floating]) -> NDArray[np.floating]:
    """Seams along a row err alike, so their bits add up ever more slowly.

    A `step` in the scene is no cheaper to state than one from damage.
    """
    shortfall = np.maximum(shortfall - DC_STEPS.by_chance, 0)
    stated = np.minimum(shortfall / 4, -_offset_chance(np.rint(step)))
    return np.maximum(DC_STEPS.tail * np.log2(1 + shortfall / (2 * DC_STEPS.tail)), stated)


def _seams(
    chart: LevelMap,
    component: int,
    spans: NDArray[np.int64],
    is_reset: NDArray[np.bool_],
) -> tuple[Floats, Floats, NDArray[np.int64]]:
    """[span, sample]: steps, spreads, and which of three rows a seam lies in, or -1.

    The third is the bottom of a stretch whose levels a restart marker puts right again.
    """
    frame, grid = chart.header.frame, chart.grid
    per_mcu, columns = frame.blocks_per_mcu, frame.mcu_columns
    slot, across = frame.slots(component).start, frame.components[component].horizontal
    garbage, first, end = spans[:, :1], -(-spans[:, 1:2] // per_mcu), spans[:, 2:] // per_mcu
    length = np.clip(end - first, 0, columns) * across
    along = np.arange(_SAMPLES) * np.maximum(length, _SAMPLES) // _SAMPLES
    tops, bottoms = first + along // across, np.maximum(end, first + columns) + along // across
    places = np.hstack([tops, bottoms]) * per_mcu + slot + np.tile(along % across, 2)
    above = places - grid["above"][slot]
    rows = np.hstack(
        [tops // columns - first // columns, np.where(is_reset[:, None], 2, -1) + 0 * tops]
    )
    used = np.tile(along < length, 2) & (places < grid.block_count) & (above >= 0)
    used[:, :_SAMPLES] &= above[:, :_SAMPLES] < garbage
    places, above = places * used, above * used
    steps, spreads = chart.seams(places)
    below, over, own = chart.groups[places], chart.groups[above], chart.offsets[:, component]
    used &= np.isfinite(spreads) & (below != LOST) & (over != LOST)
    steps = steps + own[below] - own[over]
    steps[:, _SAMPLES:] *= -1
    spreads = np.where(used, spreads + 0.4, 1)
    keep = slice(None) if is_reset.any() else slice(_SAMPLES)
    return (
        steps.astype(np.float32)[:, keep],
        spreads.astype(np.float32)[:, keep],
        np.where(used, rows, -1)[:, keep],
    )


def _offset(steps: Floats, spreads: Floats, used: NDArray[np.bool_]) -> NDArray[np.floating]:
    variances = 3 * spreads**2
    weights = used / variances
    for _ in range(4):
        offset = (weights * steps).sum(axis=1) / (weights.sum(axis=1) + 1e-9)
        weights = used / (variances + (steps - offset[:, None]) ** 2)
    return offset


def _offset_chance(offset: NDArray[np.floating]) -> NDArray[np.floating]:
    changed = np.log2(
        0.6 / DC_STEPS.usual_offset / (1 + np.abs(offset) / DC_STEPS.usual_offset) ** 2
    )
    return np.where(offset == 0, DC_STEPS.unchanged_level, changed)


def _log_density(steps: Floats, spreads: Floats) -> Floats:
    """Student's t with three degrees of freedom, but for a constant."""
    # numpy's natural logarithm is vectorised on more processors than log2.
    return np.log(np.square(3 + np.square(steps / spreads)) * spreads) * np.float32(-1 / np.log(2))


def size_odds(
    chart: LevelMap, suspects: NDArray[np.void], offsets: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Against small offsets, where a garbled cipher block holds dozens of DC differences."""
    sizes = 1 + np.abs(offsets * chart.header.quantisation[:, 0] / 8).max(axis=1)
    halvings = np.log2(np.maximum(chart.plane.usual_step / sizes, 1))
    return (
        -np.minimum(DC_STEPS.per_halving * halvings, DC_STEPS.most_from_size) * ~suspects["is_deep"]
    )


def overshoot_odds(chart: LevelMap, suspects: NDArray[np.void]) -> NDArray[np.float64]:
    """For samples at a suspect that lie further out of range than the file's others do."""
    scan, header, per_mcu = chart.scan, chart.header, chart.header.frame.blocks_per_mcu
    firsts, ends = suspects["first"][:, None], suspects["end"][:, None]
    places = np.minimum(firsts + np.arange(DC_STEPS.garbled_blocks), ends + per_mcu - 1)
    places = places.clip(max=len(chart.groups) - 1)
    places = np.where(chart.groups[places] == LOST, firsts, places)
    components = header.frame.slot_components[places % per_mcu]
    own = scan.coefficients[scan.sources[places]].astype(np.int32)
    own[..., 0] += chart.offsets[chart.groups[places], components]
    worst = overshoots(own, components, header)[0].max(axis=1)
    if worst.max() <= DC_STEPS.usual_overshoot:
        return np.zeros(len(suspects))
    activities = chart.plane.edges["activity"][scan.sources] * (chart.groups != LOST)
    busiest = np.argpartition(-activities, min(_BUSIEST, len(activities) - 1))[:_BUSIEST]
    busiest = busiest[chart.groups[busiest] != LOST]
    blocks = scan.coefficients[scan.sources[busiest]]
    others = overshoots(blocks, header.frame.slot_components[busiest % per_mcu], header)[1]
    is_elsewhere = (busiest < firsts - per_mcu) | (busiest > ends + 2 * per_mcu)
    usual = np.maximum(
        2 * (others * is_elsewhere).max(axis=1, initial=0) + 1, DC_STEPS.usual_overshoot
    )
    return DC_STEPS.overshoot_worth * (worst - usual).clip(0, DC_STEPS.most_overshoot)


def preview_odds(
    chart: LevelMap, preview: PreviewLevels, suspects: NDArray[np.void]
) -> NDArray[np.float64]:
    """For levels that are off the preview's by one amount just before a suspect, another after."""
    reach = np.arange(_PREVIEW_SAMPLES) * (1 + preview.lag // 2) + 1
    changes, scatters, counts = _against_preview(chart, preview, suspects, reach)
    noise = DC_STEPS.preview_error * 8 / chart.header.quantisation[:, 0] + scatters
    odds = (np.log2(1 + (changes / noise) ** 2) * (counts >= 4)).sum(axis=1)
    return (DC_STEPS.preview_worth * (odds - 1)).clip(0, DC_STEPS.most_from_preview)


def offset_odds(
    chart: LevelMap,
    preview: PreviewLevels,
    suspects: NDArray[np.void],
    offsets: NDArray[np.float64],
) -> NDArray[np.float64]:
    """For whole rows on either side that differ from the preview by just the seams' `offsets`.

    A coarse preview says little about single blocks, but an edge in the scene it has too.
    """
    rows = np.arange(1, _ROW_SAMPLES + 1) / _ROW_SAMPLES * (DC_STEPS.preview_rows + _GOLDEN / 4)
    reach = 1 + (rows * chart.header.frame.mcu_columns).astype(np.int64)
    changes, scatters, counts = _against_preview(chart, preview, suspects, reach)
    noise = DC_STEPS.rows_error * 8 / chart.header.quantisation[:, 0] + 2 * scatters / np.sqrt(
        counts + 1
    )
    standing, mended = (_log_density(change, noise) for change in (changes, changes - offsets))
    odds = ((mended - standing) * (counts >= 4)).sum(axis=1)
    return odds.clip(-DC_STEPS.most_from_rows, DC_STEPS.most_from_rows)


def _against_preview(
    chart: LevelMap, preview: PreviewLevels, suspects: NDArray[np.void], reach: NDArray[np.int64]
) -> NDArray[np.float32]:
    """Of the levels less the preview's, in the MCUs at each `reach` from a suspect on either side.

    Their median's change, their scatter, and their number on the poorer side: [suspect, component].
    """
    frame, per_mcu = chart.header.frame, chart.header.frame.blocks_per_mcu
    firsts, ends = (suspects[edge][:, None] // per_mcu for edge in ("first", "end"))
    mcus = np.stack([firsts - reach, ends + reach])
    found = np.zeros((3, len(suspects), len(frame.components)), np.float32)
    for component in range(len(frame.components)):
        places = mcus.clip(0, frame.mcu_count - 1) * per_mcu + frame.slots(component).start
        is_own = chart.groups[places] == chart.groups[suspects["first"]][:, None]
        gaps = (chart.levels_at(places) - preview.levels[places]).astype(np.float32)
        gaps, counts = np.sort(np.where(is_own, gaps, np.inf)), is_own.sum(axis=2, keepdims=True)
        quartiles = (np.take_along_axis(gaps, counts * n // 4, axis=2)[..., 0] for n in (1, 2, 3))
        low, middle, high = (np.nan_to_num(quartile, posinf=0) for quartile in quartiles)
        found[..., component] = (
            middle[1] - middle[0],
            (high - low).mean(axis=0),
            counts.min(axis=0)[:, 0],
        )
    return found
