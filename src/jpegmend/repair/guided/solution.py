"""Placing, levelling and judging junctions in turn, until the picture shows no more damage."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.guided.arrangement import EMPTY, Arrangement, arrange
from jpegmend.repair.guided.foreign import believed, incoherent_spans, spans_unlike
from jpegmend.repair.guided.guide import (
    GOOD_MATCH,
    LIKELY_MATCH,
    Framing,
    Guide,
    fit_guide,
    plain_guide,
)
from jpegmend.repair.guided.junctions import BEYOND_DOUBT, DEEP, find_junctions
from jpegmend.repair.guided.levels import Levels, solve_levels
from jpegmend.repair.guided.placement import Placement, Puzzle, as_it_stands
from jpegmend.repair.guided.stairs import (
    MOST_EVIDENCE,
    MOST_FROM_PREVIEW,
    overshoot_odds,
    preview_odds,
    stair_odds,
)
from jpegmend.repair.guided.stream import DAMAGED, Stream
from jpegmend.repair.miniature import Miniature
from jpegmend.storage.damage import Span

_MOST_ROUNDS = 4
_WORTH_JUDGING = -4.0
_SETTLED_MATCH, _FEW_MOVED = 0.99, 0.05  # no second fit would improve on it
_CLEARLY_WORSE = 0.05  # of a match
_MOST_OFFERED, _OFFERED = 256, -7.0  # junctions, and odds at which they may move blocks
_FIRM = 15.0  # a margin that no preview would overturn
_WORTH_A_LOOK = -10.0  # odds that one intact file in fifty reaches


class Outlook(NamedTuple):
    """What a solution takes the file's damage to be."""

    flips: float
    is_lenient: bool = False  # whether unlikely junctions may move blocks too
    spares_sound: bool = False  # whether stretches that keep the rules stay in one piece


class Solution(NamedTuple):
    outlook: Outlook
    junctions: NDArray[np.void]
    placement: Placement
    broken: NDArray[np.bool_]  # per junction
    arrangement: Arrangement
    levels: Levels
    risks: NDArray[np.float64]  # [junction, component]: the offset that an unbroken one may hide
    is_miscounted: bool  # whether the pieces miss the end of a scan that is whole
    guide: Guide | None = None
    preview: int | None = None  # the index of the one that became the guide


class Solver:
    def __init__(
        self,
        stream: Stream,
        foreign: Sequence[Span] = (),
        unsolved: Sequence[int] = (),
    ) -> None:
        """`unsolved` are bytes near which a search with the key found garbled cells."""
        self.stream, self._unsolved = stream, unsolved
        foreign = believed(stream, [*incoherent_spans(stream), *foreign])
        self.junctions = find_junctions(stream, foreign, unsolved)
        places = self.junctions.places
        keeps_rules = stream.verdicts(places["first"]) != DAMAGED
        self._in_sound = np.isfinite(places["depth"]) & keeps_rules
        self._in_sound[-1] &= len(stream.stretches) == 1

    @cached_property
    def unguided(self) -> Solution:
        """The prior follows the file: each flip that is found makes the next one likelier."""
        outlook = Outlook(self.junctions.flips, spares_sound=True)
        solution = self._solve(None, outlook)
        is_found = solution.broken & np.isfinite(self.junctions.places["depth"])
        flips = min(float(np.count_nonzero(is_found[:-1])), self.junctions.most_flips)
        if flips > 2 * outlook.flips + 1 or (is_found & self._in_sound).any():
            solution = self._solve(None, Outlook(max(flips, outlook.flips)))
        if solution.is_miscounted:  # blocks have moved at some place that the bytes hardly show
            other = self._solve(None, solution.outlook._replace(is_lenient=True))
            solution = solution if other.is_miscounted else other
        return solution

    def guided(self, previews: Iterable[Miniature]) -> Solution:
        """By the first preview that matches the picture, if any does."""
        if not (first := self.unguided).broken.any():
            return first
        is_loose = (
            first.placement.margins.min() < 10 or (first.arrangement.sources == EMPTY).mean() > 0.05
        )
        for index, preview in enumerate(previews):
            fitted = self._fit(first, preview, None)
            guides = [fitted] if fitted.match >= LIKELY_MATCH else []
            if is_loose and fitted.match < GOOD_MATCH:  # much may be misplaced, and mislead the fit
                guides.insert(0, plain_guide(self.stream.header, preview))
            for start in guides:
                solution, guide = self._follow(start, preview, fitted)
                if guide.match >= GOOD_MATCH:
                    if solution is first or guide is not start:
                        levels = solve_levels(self.stream, solution.arrangement, guide)
                        solution = solution._replace(levels=levels)
                    solution = solution._replace(preview=index)
                    return solution._replace(guide=guide.levelled(*self._means(solution)[:2]))
        return first

    def _follow(self, guide: Guide, preview: Miniature, fitted: Guide) -> tuple[Solution, Guide]:
        """The solution under a `guide`, and the `preview` fitted to that.

        `fitted` is the preview as the unguided solution has it.
        """
        first = self.unguided
        is_firm = first.placement.margins.min() >= _FIRM and not first.risks.any()
        is_firm &= guide.match >= GOOD_MATCH
        if is_firm and not self._unlike(first, guide):
            return first, guide
        solution = self._solve(guide, first.outlook)
        if foreign := self._unlike(solution, guide):
            other = Solver(self.stream, foreign, self._unsolved)
            solution = other._solve(guide, Outlook(other.junctions.flips, spares_sound=True))
        moved = (solution.arrangement.sources != first.arrangement.sources).mean()
        if guide is fitted and guide.match >= _SETTLED_MATCH and moved < _FEW_MOVED and not foreign:
            return solution, guide
        refitted = self._fit(solution, preview, guide.framing)
        # In the top row no seam checks the preview, and a wrong place there moves all that follows.
        is_worse = fitted.match > max(refitted.match + _CLEARLY_WORSE, GOOD_MATCH) and not foreign
        return (first, fitted) if is_worse else (solution, refitted)

    def _unlike(self, solution: Solution, guide: Guide) -> list[Span]:
        return believed(self.stream, spans_unlike(self.stream, solution.arrangement, guide))

    @cached_property
    def _puzzle(self) -> Puzzle:
        return Puzzle(self.stream, self.junctions.places)

    def _solve(self, guide: Guide | None, outlook: Outlook) -> Solution:
        stream, places = self.stream, self.junctions.places
        odds = self.junctions.odds(outlook.flips)
        if outlook.is_lenient:
            likeliest = np.argsort(-odds - MOST_EVIDENCE * self.junctions.at_stairs)[:_MOST_OFFERED]
            likeliest = likeliest[places["depth"][likeliest] != 0]
            odds[likeliest] = np.maximum(odds[likeliest], _OFFERED)
        is_spared = self._in_sound & outlook.spares_sound & (not outlook.is_lenient)
        if len(places) == 1 or is_spared[:-1].all():
            placement = as_it_stands(odds)
        else:
            placement = self._puzzle.solve(odds, is_spared, outlook.flips, guide)
        broken = np.maximum(odds, placement.odds) > BEYOND_DOUBT
        risks = np.zeros((len(places), len(stream.header.frame.components)))
        for remaining in reversed(range(_MOST_ROUNDS)):
            arrangement = arrange(stream, places, placement, broken)
            levels = solve_levels(stream, arrangement, guide)
            is_likely = (placement.odds > _WORTH_JUDGING) | (places["depth"] > DEEP)
            is_likely |= self.junctions.at_stairs & (placement.odds > -MOST_EVIDENCE)
            if len(arrangement.pieces) == 0:
                break
            by_preview = np.zeros(len(places))
            if guide is not None and outlook.flips:
                by_preview = preview_odds(stream, arrangement, guide, places, placement.shifts)
                is_likely |= by_preview >= MOST_FROM_PREVIEW
            if len(open_ := np.flatnonzero(~broken & is_likely)) == 0:
                break
            picture = stream, arrangement, levels, places[open_], placement.shifts[open_]
            stairs, offsets = stair_odds(*picture, has_flips=outlook.flips > 0)
            total = (placement.odds + by_preview)[open_] + stairs + overshoot_odds(*picture)
            risks[open_] = offsets * (total > _WORTH_A_LOOK)[:, None]
            chosen = _leaders(places["first"][open_], total, stream)
            if not chosen.any() or not remaining:
                break
            broken[open_[chosen]] = True
        is_miscounted = bool(places["depth"][-1] == 0 and broken[-1])
        risks *= ~broken[:, None]
        return Solution(
            outlook, places, placement, broken, arrangement, levels, risks, is_miscounted
        )

    def _means(
        self, solution: Solution
    ) -> tuple[NDArray[np.floating], NDArray[np.bool_], NDArray[np.int64]]:
        """Each MCU's level in grey values, whether it is whole, and its group."""
        header, (_, sources, groups, *_) = self.stream.header, solution.arrangement
        frame = header.frame
        sources, groups = (values.reshape(frame.mcu_count, -1) for values in (sources, groups))
        whole = (sources[:, 0] != EMPTY) & (
            sources[:, -1] - sources[:, 0] == frame.blocks_per_mcu - 1
        )
        own = np.append(self.stream.coefficients[:, 0], 0)[sources]
        means = np.stack(
            [own[:, frame.slots(c)].mean(axis=1) for c in range(len(frame.components))], 1
        )
        means = (means + solution.levels.offsets[groups[:, 0]]) * (header.quantisation[:, 0] / 8)
        return means, whole, groups[:, 0].astype(np.int64)

    def _fit(self, solution: Solution, preview: Miniature, start: Framing | None) -> Guide:
        return fit_guide(self.stream.header, preview, *self._means(solution), start)


def _leaders(
    blocks: NDArray[np.int64], odds: NDArray[np.float64], stream: Stream
) -> NDArray[np.bool_]:
    """Junctions within a row of each other see the same stair, which only the likeliest gets."""
    frame, chosen = stream.header.frame, np.zeros(len(blocks), np.bool_)
    for index in np.argsort(-odds)[: np.count_nonzero(odds > 0)].tolist():
        is_near = np.abs(blocks[chosen] - blocks[index]) < frame.mcu_columns * frame.blocks_per_mcu
        chosen[index] = not is_near.any()
    return chosen
