"""Placing the long stretches between holes, by everything that they hold.

The runs of a section fit one another, but may all be far from their place. Dynamic programming
over every position of every section finds the likeliest order-keeping arrangement.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import vector_kernel
from jpegmend.repair.guided import cues
from jpegmend.repair.guided.guide import Guide
from jpegmend.repair.guided.layout import EMPTY, measure_seams
from jpegmend.repair.guided.runs import DROPPED, Runs
from jpegmend.repair.guided.seams import score_seams
from jpegmend.repair.guided.stream import Stream

UNKNOWN = DROPPED + 1  # the position of a run that is too short to tell

_FIRM = 20.0  # the most that a seam counts for: rows two apart look alike too
_MOST_SECTIONS = 40
_SHORTEST_SECTION = 12
_GUIDE_SAMPLES = 500
_SEAM_SAMPLES = 256
_WORST_MISFIT = np.float32(3)
_NOWHERE = np.float32(-1e9)


class _Section(NamedTuple):
    runs: NDArray[np.int64]
    members: NDArray[np.int64]  # stream MCUs
    offsets: NDArray[np.int64]  # their positions less `start`
    start: int  # in the loose arrangement
    stiffness: float  # nats for staying as near the section before as it is there

    @property
    def length(self) -> int:
        return int(self.offsets[-1]) + 1


class _Ends(NamedTuple):
    """The best score of the sections so far, by the position where the last one placed ends."""

    scores: NDArray[np.float32]
    last: NDArray[np.int8]  # that section, or -1


class _Step(NamedTuple):
    """A way to reach a section: after a gap of `low` to `high` MCUs."""

    after: _Ends
    low: int
    high: int
    score: float


def place_sections(
    stream: Stream, runs: Runs, loose: NDArray[np.int64], guide: Guide | None, pinned: bool
) -> NDArray[np.int64]:
    """Each run's position, DROPPED or UNKNOWN, from `loose` ones that are right between holes."""
    total = stream.header.frame.mcu_count
    sections, sources = _split(stream, runs, loose)
    size = total + max((section.length for section in sections), default=0) + 1
    start = np.full(size, _NOWHERE)
    start[0] = 0
    best = _Ends(start, np.full(size, -1, np.int8))
    placed: list[_Ends] = []
    steps = []
    for index, section in enumerate(sections):
        steps.append(_steps(stream, runs, sections[: index + 1], sources, best, placed, pinned))
        reached = np.max([_reach(step, total) for step in steps[-1]], axis=0)
        scores = np.full(size, _NOWHERE)
        scores[section.length :][:total] = reached + _own_scores(stream, section, guide)
        placed.append(_Ends(scores, np.broadcast_to(np.int8(index), size)))
        dropped = best.scores - np.float32(_drop_cost(section))
        best = _Ends(np.maximum(scores, dropped), np.where(scores > dropped, index, best.last))

    positions = np.full(len(loose), UNKNOWN)
    for section in sections:
        positions[section.runs] = DROPPED
    end = int(best.scores.argmax())
    index = int(best.last[end])
    while index >= 0:
        section = sections[index]
        position = end - section.length
        positions[section.runs] = loose[section.runs] - section.start + position
        _, end, index = max(_origin(step, position) for step in steps[index])
    return positions


def _split(
    stream: Stream, runs: Runs, loose: NDArray[np.int64]
) -> tuple[list[_Section], NDArray[np.int64]]:
    """The sections, and the stream MCU at each position of the loose arrangement."""
    columns = stream.geometry.mcu_columns
    indices = np.flatnonzero(loose != DROPPED)
    kept, starts = Runs(runs.firsts[indices], runs.ends[indices]), loose[indices]
    members, owners = kept.members()
    places = members + (starts - kept.firsts)[owners]
    sources = np.full(places.max(initial=0) + 1, EMPTY)
    sources[places] = members
    fits = np.append(0, np.cumsum(measure_seams(stream, sources).fits, dtype=np.float64))
    seam = fits[np.minimum(starts + columns, len(sources))] - fits[starts]
    breaks = np.cumsum(stream.breaks)
    unbroken = (np.diff(breaks[kept.firsts], prepend=0) == 0) & (
        np.diff(starts - kept.firsts, prepend=0) == 0
    )
    hinges = np.flatnonzero((seam < _FIRM) | ~unbroken)
    # A hinge that closely follows another says little that the first does not.
    worth = np.minimum(np.diff(starts[hinges], append=len(sources)), columns) / columns
    worth += np.log1p(_likely_gaps(stream, kept)[hinges]) - np.tanh(seam[hinges] / _FIRM)
    hinges = np.union1d(hinges[np.argsort(-worth)[: _MOST_SECTIONS - 1]], indices[:1] * 0)
    sections = []
    for first, end in zip(hinges, np.append(hinges[1:], len(indices)), strict=False):
        own = slice(*np.searchsorted(owners, (first, end)))
        if own.stop - own.start >= _SHORTEST_SECTION or kept.firsts[first] == 0:
            stiffness = min(max(seam[first], 0.4 * seam[first]), _FIRM) + 8 * unbroken[first]
            start = int(places[own].min())
            sections.append(
                _Section(indices[first:end], members[own], places[own] - start, start, stiffness)
            )
    return sections, sources


def _likely_gaps(stream: Stream, runs: Runs) -> NDArray[np.float64]:
    bits = stream.walk.starts[runs.firsts] - np.append(0, stream.walk.ends[runs.ends[:-1] - 1])
    return bits / cues.bits_per_mcu(stream, runs)


def _drop_cost(section: _Section) -> float:
    return 6 + 1.5 * np.sqrt(len(section.members)) + 0.02 * len(section.members)


def _steps(
    stream: Stream,
    runs: Runs,
    sections: list[_Section],
    sources: NDArray[np.int64],
    best: _Ends,
    placed: list[_Ends],
    pinned: bool,
) -> list[_Step]:
    """The ways to reach the last of `sections`."""
    *earlier, section = sections
    columns, total = stream.geometry.mcu_columns, stream.header.frame.mcu_count
    if pinned and section.members[0] == 0 and not stream.breaks[0]:
        return [_Step(best, 0, 0, 1000)]
    bits = stream.walk.starts[section.members[0]]
    bits -= stream.walk.ends[earlier[-1].members[-1]] if earlier else 0
    likely = bits / cues.bits_per_mcu(stream, runs)[section.runs[0]]
    windows = [
        (int(0.8 * likely) - 3, int(1.25 * likely) + 4, 4),
        (int(0.4 * likely) - 3, int(2.5 * likely) + columns, 4),
        (-cues.OVERLAP, total + 3 * columns, 5),
    ]
    steps = [_Step(best, low, high, -cost - np.log(high - low)) for low, high, cost in windows]
    skipped = 0.0
    for index in range(len(earlier) - 1, max(len(earlier) - 4, -1), -1):
        end = earlier[index].start + earlier[index].length
        if not skipped and likely < 12:
            gap = section.start - end
            steps.append(_Step(placed[index], gap, gap, section.stiffness))
        nearest, fit = _best_seam(stream, sources[:end], section)
        for gap, share in ((nearest, 1.0), (nearest + columns, 0.7), (nearest + 2 * columns, 0.5)):
            prior = max(s.score for s in steps[: len(windows)] if s.low <= gap <= s.high)
            steps.append(_Step(placed[index], gap, gap, share * min(fit, _FIRM) + prior - skipped))
        skipped += _drop_cost(earlier[index])
    return steps


def _best_seam(stream: Stream, before: NDArray[np.int64], section: _Section) -> tuple[int, float]:
    columns = stream.geometry.mcu_columns
    above = np.append(np.full(columns, EMPTY), before[-columns:])[-columns:]
    count = 1 + int(np.argmax(np.append(np.diff(section.members[:_SEAM_SAMPLES]), 0) != 1))
    first, gaps = int(section.members[0]), np.arange(columns)
    fits = np.zeros((1, columns))
    ends = np.zeros(1, np.int64)
    score_seams(stream.blocks, stream.geometry, above[None], ends, gaps, first, first + count, fits)
    return int(fits.argmax()), float(fits.max())


def _reach(step: _Step, total: int) -> NDArray[np.float32]:
    """For each position, the best score with which `step` arrives there."""
    width = step.high - step.low + 1
    padding = (max(step.high, 0), max(-step.low, 0))
    scores = np.pad(step.after.scores, padding, constant_values=_NOWHERE)[max(-step.high, 0) :]
    if step.high >= total and step.low <= 0:
        scores = np.maximum.accumulate(scores)[width - 1 :]
    else:
        covered = 1
        while covered < width:
            by = min(covered, width - covered)
            scores, covered = np.maximum(scores[:-by], scores[by:]), covered + by
    return scores[:total] + np.float32(step.score)


def _origin(step: _Step, position: int) -> tuple[float, int, int]:
    """The score of the best arrival at `position`, the end that it left, and that end's section."""
    low = max(position - step.high, 0)
    scores = step.after.scores[low : max(position - step.low + 1, 0)]
    if len(scores) == 0:
        return -np.inf, 0, -1
    end = low + int(scores.argmax())
    return float(scores.max()) + step.score, end, int(step.after.last[end])


def _own_scores(stream: Stream, section: _Section, guide: Guide | None) -> NDArray[np.float32]:
    total, members, offsets = stream.header.frame.mcu_count, section.members, section.offsets
    positions = np.arange(total)
    borders = cues.border_scores(stream, members, offsets)
    scores = np.resize(borders - borders.max(), total)
    scores += cues.end_scores(stream, int(members[-1]) + 1, positions + section.length)
    if (phase := cues.marker_phase(stream, members, offsets)) is not None:
        scores -= cues.MARKER_BONUS * (positions % (8 * stream.header.restart_interval) != phase)
    if guide is not None:
        scores += _guide_scores(stream, section, guide)
    return scores.astype(np.float32)


def _guide_scores(stream: Stream, section: _Section, guide: Guide) -> NDArray[np.float32]:
    """How much better the preview predicts the changes in level than no change at all does."""
    total, lag = len(guide.means), 2 * guide.lag
    at = np.arange(lag, len(section.members), max(lag, len(section.members) // _GUIDE_SAMPLES))
    members, scores = section.members, np.zeros(total, np.float32)
    for c, floor in enumerate(guide.floors.tolist() if len(at) > 0 and lag < total else ()):
        own = stream.means[members[at], c] - stream.means[members[at - lag], c]
        seen = np.pad(guide.means[lag:, c] - guide.means[:-lag, c], (lag, section.length))
        weights = (1 / (np.sqrt(floor) + 0.3 * np.abs(own))).astype(np.float32)
        misfits = np.full(total, 0.4 * len(at), np.float32)
        unguided = misfits[0] + np.minimum(np.abs(own) * weights, _WORST_MISFIT).sum()
        _add_misfits(own, weights, section.offsets[at], seen, misfits)
        scores += 0.5 * len(at) * np.log(unguided / misfits)
    return scores


@vector_kernel
def _add_misfits(
    own: NDArray[np.float32],
    weights: NDArray[np.float32],
    offsets: NDArray[np.int64],
    seen: NDArray[np.float32],
    misfits: NDArray[np.float32],
) -> None:
    for i in range(len(own)):
        there, change, weight = seen[offsets[i] :], own[i], weights[i]
        for position in range(len(misfits)):
            misfits[position] += min(abs(change - there[position]) * weight, _WORST_MISFIT)
