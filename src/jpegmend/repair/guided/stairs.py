"""What the picture says about a junction after which nothing has moved.

Garbage leaves all later levels off by one amount. That shows as a stair: along the top of the rest
of its row, and of the next row up to the same column. A bar, a frame or a ruled line is a step as
well, but along one row only, so that explanation competes.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.guided.arrangement import EMPTY, Arrangement
from jpegmend.repair.guided.guide import Guide
from jpegmend.repair.guided.levels import Levels
from jpegmend.repair.guided.stream import Stream
from jpegmend.repair.model.contexts import ALIKE, component_kinds
from jpegmend.repair.model.samples import is_impossible, overshoots
from jpegmend.repair.model.walk import UNKNOWN

Floats = NDArray[np.float32]

MOST_EVIDENCE = 24.0

_SCENE_EDGE = 5.0  # bits: the cost of an edge in the scene along one row, but for its size
_ROWS = 3
_SAMPLES = 64  # of a component along a row's worth of seams
_TAIL, _BY_CHANCE = 1.7, 2.0
_UNCHANGED_LEVEL = -1.5  # the log chance that garbage leaves a component's level as it was
_USUAL_OFFSET = 8.0  # in steps
_RANGE_SAMPLES, _GOLDEN = 256, 0.618034
_RANGE_WORTH, _MOST_FROM_RANGE = 2.0, 6.0
_PREVIEW_SAMPLES, _PREVIEW_ERROR = 16, 1.5  # MCUs on either side, and grey values
_PREVIEW_WORTH, MOST_FROM_PREVIEW = 3.0, 18.0
_LEAST_AMONG_FLIPS = -4.5
_CLEAR = 4.0
_LEEWAY = 3.0
_BATCH = 512

_GARBLED_BLOCKS, _BUSIEST = 24, 128
_USUAL_OVERSHOOT, _MOST_OVERSHOOT, _OVERSHOOT_WORTH = 3.0, 5.0, 4.0


def stair_odds(
    stream: Stream,
    arrangement: Arrangement,
    levels: Levels,
    junctions: NDArray[np.void],
    shifts: NDArray[np.int64],
    has_flips: bool,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For junctions inside pieces: the bits for damage, and the offsets that it would have left."""
    per_mcu, pieces = stream.header.frame.blocks_per_mcu, arrangement.pieces
    marked = np.append(np.flatnonzero(stream.notes["interval"] != UNKNOWN), len(stream.notes))
    ends = marked[np.minimum(marked.searchsorted(junctions["end"]), len(marked) - 1)]
    own = np.maximum(pieces["first"].searchsorted(junctions["first"], "right") - 1, 0)
    is_reset = (ends < pieces["end"][own]) | (
        (ends == pieces["end"][own]) & (ends < len(stream.notes)) & np.isin(ends, marked)
    )
    ends = np.minimum(ends, pieces["end"][own])
    spans = np.stack([junctions["first"], junctions["end"], ends], 1) + shifts[:, None] * per_mcu
    judge = partial(_in_batches, stream, arrangement, levels)
    odds, offsets = judge(spans, is_reset)
    # Other damage further on can blur a stair, and push levels out of range.
    ranges = _range_odds(stream, arrangement, levels, spans, offsets)
    odds = np.maximum(odds, _LEAST_AMONG_FLIPS) + ranges.clip(0) if has_flips else odds + ranges
    # Ruled lines at the pitch of the MCUs show the same step in every row.
    for rows in (-1, 1):
        if len(likely := np.flatnonzero(odds > _CLEAR)):
            moved = spans[likely] + rows * per_mcu * stream.header.frame.mcu_columns
            own, other = offsets[likely], judge(moved, np.zeros(len(likely), np.bool_))[1]
            repeats = 2 * (own * other).sum(axis=1) > (own * own).sum(axis=1)
            odds[likely[repeats]] = _CLEAR
    return odds, offsets


def _range_odds(
    stream: Stream,
    arrangement: Arrangement,
    levels: Levels,
    spans: NDArray[np.int64],
    offsets: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Undoing true damage brings levels back between black and white; undoing a bar does not."""
    header = stream.header
    shares = np.arange(_RANGE_SAMPLES) * _GOLDEN % 1
    places = (spans[:, 1:2] + shares * (spans[:, 2:] - spans[:, 1:2])).astype(np.int64)
    places = places.clip(0, len(arrangement.sources) - 1)
    components = header.frame.slot_components[places % header.frame.blocks_per_mcu]
    own = (
        stream.edges["dc"][arrangement.sources[places]]
        + levels.offsets[arrangement.groups[places], components]
    )
    mended = own - np.take_along_axis(offsets, components, axis=1)
    before, after = (
        is_impossible(level, components, header).sum(axis=1) for level in (own, mended)
    )
    return (_RANGE_WORTH * (before - after)).clip(-MOST_EVIDENCE, _MOST_FROM_RANGE)


def _in_batches(
    stream: Stream,
    arrangement: Arrangement,
    levels: Levels,
    spans: NDArray[np.int64],
    is_reset: NDArray[np.bool_],
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    parts = [
        _of_spans(stream, arrangement, levels, spans[at : at + _BATCH], is_reset[at : at + _BATCH])
        for at in range(0, len(spans), _BATCH)
    ]
    odds, offsets = zip(*parts, strict=True)
    return np.concatenate(odds), np.concatenate(offsets)


def _of_spans(
    stream: Stream,
    arrangement: Arrangement,
    levels: Levels,
    spans: NDArray[np.int64],
    is_reset: NDArray[np.bool_],
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A span holds the garbage's first block, its end, and the end of what it would offset."""
    frame = stream.header.frame
    as_scene, as_damage, as_edge, edges = np.zeros(
        (4, len(spans), _ROWS)
    )  # what each row of seams costs
    kinds = component_kinds(stream.header)
    leeway = np.zeros(len(spans))  # where seams are vague, many offsets fit as well as the best
    offsets = np.zeros((len(spans), len(frame.components)))
    for component in range(len(frame.components)):
        steps, spreads, rows = _seams(stream, arrangement, levels, component, spans, is_reset)
        offsets[:, component] = np.rint(_offset(steps, spreads, rows >= 0))
        precision = ((rows >= 0) / spreads**2).sum(axis=1) + _USUAL_OFFSET**-2
        leeway += np.log2(np.maximum(_LEEWAY / np.sqrt(precision), 1))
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
    as_edge += _SCENE_EDGE
    saved = np.minimum(as_scene, as_edge) - np.minimum(as_damage, as_edge)
    return saved.sum(axis=1) + np.minimum(_offset_chance(offsets).sum(axis=1) + leeway, 0), offsets


def _surprise(shortfall: NDArray[np.floating], step: NDArray[np.floating]) -> NDArray[np.floating]:
    """Seams along a row err alike, so their bits add up ever more slowly.

    A `step` in the scene is no cheaper to state than one from damage.
    """
    shortfall = np.maximum(shortfall - _BY_CHANCE, 0)
    stated = np.minimum(shortfall / 4, -_offset_chance(np.rint(step)))
    return np.maximum(_TAIL * np.log2(1 + shortfall / (2 * _TAIL)), stated)


def _seams(
    stream: Stream,
    arrangement: Arrangement,
    levels: Levels,
    component: int,
    spans: NDArray[np.int64],
    is_reset: NDArray[np.bool_],
) -> tuple[Floats, Floats, NDArray[np.int64]]:
    """[span, sample]: steps, spreads, and which of three rows a seam lies in, or -1.

    The third is the bottom of a stretch whose levels a restart marker puts right again.
    """
    frame, grid = stream.header.frame, stream.reader.grid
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
    used &= np.isfinite(arrangement.spreads[places]) & (arrangement.sources[places] != EMPTY)
    own = levels.offsets[:, component]
    steps = (
        arrangement.steps[places] + own[arrangement.groups[places]] - own[arrangement.groups[above]]
    )
    steps[:, _SAMPLES:] *= -1
    spreads = np.where(used, arrangement.spreads[places] + 0.4, 1)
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
    changed = np.log2(0.6 / _USUAL_OFFSET / (1 + np.abs(offset) / _USUAL_OFFSET) ** 2)
    return np.where(offset == 0, _UNCHANGED_LEVEL, changed)


def _log_density(steps: Floats, spreads: Floats) -> Floats:
    """Student's t with three degrees of freedom, but for a constant."""
    # numpy's natural logarithm is vectorised on more processors than log2.
    return np.log(np.square(3 + np.square(steps / spreads)) * spreads) * np.float32(-1 / np.log(2))


def overshoot_odds(
    stream: Stream,
    arrangement: Arrangement,
    levels: Levels,
    junctions: NDArray[np.void],
    shifts: NDArray[np.int64],
) -> NDArray[np.float64]:
    """For samples at a junction that lie further out of range than the file's others do."""
    header, per_mcu = stream.header, stream.header.frame.blocks_per_mcu
    firsts, last = junctions["first"][:, None], len(stream.notes) - 1
    blocks = np.minimum(
        firsts + np.arange(_GARBLED_BLOCKS), junctions["end"][:, None] + per_mcu - 1
    ).clip(max=last)
    groups = arrangement.groups[
        (blocks + shifts[:, None] * per_mcu).clip(0, len(arrangement.groups) - 1)
    ]
    components = header.frame.slot_components[blocks % per_mcu]
    own = stream.coefficients[blocks].astype(np.int32)
    own[..., 0] += levels.offsets[groups, components]
    worst = overshoots(own, components, header)[0].max(axis=1)
    if worst.max() <= _USUAL_OVERSHOOT:
        return np.zeros(len(junctions))
    busiest = np.argpartition(-stream.edges["activity"], min(_BUSIEST, last))[:_BUSIEST]
    others = overshoots(
        stream.coefficients[busiest], header.frame.slot_components[busiest % per_mcu], header
    )[1]
    is_elsewhere = (busiest < firsts - per_mcu) | (
        busiest > junctions["end"][:, None] + 2 * per_mcu
    )
    usual = np.maximum(2 * (others * is_elsewhere).max(axis=1) + 1, _USUAL_OVERSHOOT)
    return _OVERSHOOT_WORTH * (worst - usual).clip(0, _MOST_OVERSHOOT)


def preview_odds(
    stream: Stream,
    arrangement: Arrangement,
    guide: Guide,
    junctions: NDArray[np.void],
    shifts: NDArray[np.int64],
) -> NDArray[np.float64]:
    """For levels that are off the preview's by one amount before a junction and another after."""
    frame, per_mcu = stream.header.frame, stream.header.frame.blocks_per_mcu
    reach = np.arange(_PREVIEW_SAMPLES) * (1 + guide.lag // 2) + 1
    firsts, ends = (
        junctions[edge][:, None] // per_mcu + shifts[:, None] for edge in ("first", "end")
    )
    mcus = np.stack([firsts - reach, ends + reach]).clip(0, frame.mcu_count - 1)
    odds = np.zeros(len(junctions))
    for component in range(len(frame.components)):
        places = mcus * per_mcu + frame.slots(component).start
        sources, groups = arrangement.sources[places], arrangement.groups[places]
        is_own = (sources != EMPTY) & (groups == groups[:1, :, :1])
        gaps = (stream.edges["dc"][sources] - guide.levels.ravel()[places]).astype(np.float32)
        gaps, counts = np.sort(np.where(is_own, gaps, np.inf)), is_own.sum(axis=2, keepdims=True)
        low, middle, high = (
            np.nan_to_num(
                np.take_along_axis(gaps, counts * quarters // 4, axis=2)[..., 0], posinf=0
            )
            for quarters in (1, 2, 3)
        )
        noise = (
            _PREVIEW_ERROR * 8 / stream.header.quantisation[component, 0]
            + (high - low).sum(axis=0) / 2
        )
        odds += np.log2(1 + ((middle[1] - middle[0]) / noise) ** 2) * (
            counts.min(axis=0)[:, 0] >= 4
        )
    return (_PREVIEW_WORTH * (odds - 1)).clip(0, MOST_FROM_PREVIEW)
