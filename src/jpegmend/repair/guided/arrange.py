"""Cutting, placing and levelling in turn, until the picture shows no more reason to cut."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.guided.guide import (
    GOOD_MATCH,
    LIKELY_MATCH,
    Framing,
    Guide,
    fit_guide,
    plain_guide,
)
from jpegmend.repair.guided.layout import Layout, Seams, lay_out
from jpegmend.repair.guided.levels import Levels, solve_levels
from jpegmend.repair.guided.placement import place_runs
from jpegmend.repair.guided.review import (
    find_stairs,
    levelled_seams,
    missed_cuts,
    needless_cuts,
    plainly_needless_cuts,
)
from jpegmend.repair.guided.runs import Runs, certain_cuts, dips, plausible_mcus
from jpegmend.repair.guided.stream import Stream

_MOST_ROUNDS = 6


class Arrangement(NamedTuple):
    layout: Layout
    levels: Levels
    seams: Seams  # levelled
    guide: Guide | None
    preview: int | None  # the index of the preview that became the guide


def arrange(stream: Stream, previews: Iterable[NDArray[np.uint8]], pinned: bool) -> Arrangement:
    """Use the first preview that matches the picture, if any does."""
    cutter = _Cutter(stream, pinned)
    first = cutter.round(None)
    for index, preview in enumerate(previews):
        guide = _fit(stream, first, preview, None)
        if guide.match < LIKELY_MATCH:
            if not cutter.has_holes:
                continue
            guide = plain_guide(stream.header, preview)  # most of the picture may be misplaced
        arrangement = cutter.settle(guide)
        guide = _fit(stream, arrangement, preview, guide.framing)
        if guide.match >= GOOD_MATCH:
            final = _levelled(stream, arrangement.layout, guide)
            guide = guide.levelled(_means(stream, final), final.layout.filled)
            return final._replace(guide=guide, preview=index)
    return cutter.settle(None)


def _fit(
    stream: Stream, arrangement: Arrangement, preview: NDArray[np.uint8], start: Framing | None
) -> Guide:
    layout, means = arrangement.layout, _means(stream, arrangement)
    return fit_guide(stream.header, preview, means, layout.filled, layout.groups, start)


def _means(stream: Stream, arrangement: Arrangement) -> NDArray[np.float64]:
    layout = arrangement.layout
    means = arrangement.levels.offsets[layout.groups]
    means[layout.filled] += stream.means[layout.sources[layout.filled]]
    return means


def _levelled(stream: Stream, layout: Layout, guide: Guide | None) -> Arrangement:
    levels = solve_levels(stream, layout, guide)
    return Arrangement(layout, levels, levelled_seams(stream, layout, levels), guide, None)


class _Cutter:
    """Holds which MCUs are kept and where the stream is cut, and improves both."""

    def __init__(self, stream: Stream, pinned: bool) -> None:
        self.stream, self.pinned = stream, pinned
        self.depths = dips(stream)
        self.kept = plausible_mcus(stream)
        self.certain = certain_cuts(stream, self.depths, self.kept)
        self.cuts = self.certain.copy()
        self.tried = np.zeros(len(stream), np.bool_)
        self.settled = self.has_holes = False
        if len((runs := Runs.of(self.kept, self.cuts)).firsts) > 1:
            self._heal(runs, plainly_needless_cuts(stream, runs, self.depths, self.certain))

    def _heal(self, runs: Runs, needless: NDArray[np.bool_]) -> None:
        for first, last in zip(runs.ends[:-1][needless], runs.firsts[1:][needless], strict=True):
            self.kept[first:last], self.cuts[first : last + 1] = True, False

    def settle(self, guide: Guide | None) -> Arrangement:
        for remaining in reversed(range(_MOST_ROUNDS)):
            arrangement = self.round(guide, cut=remaining > 0)
            if self.settled:
                break
        return arrangement

    def round(self, guide: Guide | None, cut: bool = True) -> Arrangement:
        stream, runs = self.stream, Runs.of(self.kept, self.cuts)
        positions, self.has_holes = place_runs(stream, runs, guide, self.pinned, self.has_holes)
        arrangement = _levelled(stream, lay_out(stream, runs, positions, self.pinned), guide)
        layout = arrangement.layout
        needless = needless_cuts(
            stream, layout, arrangement.levels, guide, self.depths, self.certain
        )
        if needless.any():
            self._heal(layout.runs, needless)
            opens, closes = np.append(True, ~needless), np.append(~needless, True)
            joined = Runs(layout.runs.firsts[opens], layout.runs.ends[closes])
            layout = lay_out(stream, joined, layout.positions[opens], self.pinned)
            arrangement = _levelled(stream, layout, guide)
        missed = []
        if cut:
            stairs = find_stairs(stream, layout, arrangement.seams)
            missed = missed_cuts(stream, layout, stairs, self.depths, self.tried)
        self.tried[missed] = self.cuts[missed] = True
        self.settled = not missed
        return arrangement
