"""Cutting a stream into runs at its likely junctions, and laying them into the picture."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.prior import trained_prior
from jpegmend.repair.model.walk import UNKNOWN
from jpegmend.repair.place.sequential.constraints import Constraints
from jpegmend.repair.place.sequential.cues import (
    NO_PHASE,
    RUN,
    UNPINNED,
    Cues,
    gap_score,
    gap_spread,
    score_joins,
)
from jpegmend.repair.place.sequential.seam_odds import idle_odds
from jpegmend.repair.place.sequential.search import DROPPED, find_shifts
from jpegmend.repair.place.sequential.stream import Stream
from jpegmend.repair.solution import SURE, PreviewLevels
from jpegmend.repair.thresholds.gaps import GAPS
from jpegmend.repair.thresholds.sequential import JUNCTIONS, PLACEMENT, VITERBI
from jpegmend.storage.damage import Span


class Gaps(NamedTuple):
    """The silent gaps that a placing reckons with."""

    spans: tuple[Span, ...] = ()  # the stream's blocks that are garbage, if bytes are gone there
    at_steps: tuple[bool, ...] = ()  # whether a clear DC step begins at each
    bits: float = 0.0  # that one usually takes
    idle_share: float = 1.0  # of the idle odds, that the placing takes off the seams


class Placement(NamedTuple):
    """For each junction, what the picture says of it and where the blocks after it lie."""

    shifts: NDArray[np.int64]  # or DROPPED; the last is the one that would fit the picture's end
    margins: NDArray[np.float64]  # in bits, over any other shift
    rivals: NDArray[np.int64]  # as in `Shifts`
    deficits: NDArray[np.float64]
    odds: NDArray[np.float64]  # for damage; infinite where the shift changes


def as_it_stands(odds: NDArray[np.float64]) -> Placement:
    shifts, none = np.zeros(len(odds), np.int64), np.zeros((len(odds), 0))
    return Placement(shifts, np.full(len(odds), SURE), none.astype(np.int64), none, odds)


class Puzzle:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        grid, seam_odds = stream.reader.grid, trained_prior().seam_odds.ravel()
        joins = np.zeros(len(stream.notes) // grid.per_mcu + 1, np.float32)
        score_joins(grid, stream.edges, seam_odds, joins)
        joins = np.clip(joins, -10, 10)
        nothing = np.empty(0, np.float32)
        self._cues = Cues(
            grid,
            stream.edges,
            seam_odds,
            joins.mean() - joins,
            nothing,
            nothing,
            nothing,
            np.empty(0, np.int64),
        )
        notes = stream.notes
        self._bits = np.append(
            0, np.where(notes["end"] > 0, notes["end"] - notes["start"], 0).cumsum()
        )
        self._gains = np.append(0, notes["llr"].cumsum(dtype=np.float64))

    @cached_property
    def idle_odds(self) -> NDArray[np.float32]:
        return idle_odds(self._stream)

    def solve(
        self,
        junctions: NDArray[np.void],
        odds: NDArray[np.float64],
        spared: NDArray[np.bool_],
        flips: float,
        guide: PreviewLevels | None,
        constraints: Constraints,
        gaps: Gaps,
    ) -> Placement:
        """The junctions that are `spared` move nothing, whatever their `odds` for damage.

        In a scan with silent gaps, each inner junction is taken to have lost their usual bits.
        """
        odds, spared = odds.copy(), spared.copy()
        for pin in constraints.pins:
            spared |= (pin.first < junctions["first"]) & (junctions["end"] < pin.end)
            at_ends = (junctions["first"][:, None] <= pin[:2]) & (
                pin[:2] <= junctions["end"][:, None]
            )
            odds[at_ends.any(axis=1) & (junctions["depth"] != 0)] = np.inf
            if pin.first == 0 and pin.shift:
                odds[0], spared[0] = np.inf, False
        offered = (odds > PLACEMENT.least_odds) & (~spared | (odds == np.inf))
        offered[[0, -1]] = True
        runs = self._runs(
            junctions[offered], odds[offered], flips, spared[0] and odds[0] < np.inf, gaps.bits
        )
        self._pin(runs[1:-1], constraints, holds_end=spared[-1])
        cues = self._with(guide)
        if gaps.bits:
            cues = cues._replace(idle_odds=np.float32(gaps.idle_share) * self.idle_odds)
        found = [values[1:] for values in find_shifts(cues, runs)]
        shifts = found[0]
        grid, own = self._cues.grid, odds[offered]
        lost = runs["first"][1:] - runs["end"][:-1]
        expected = (runs["start_bit"][1:] - runs["end_bit"][:-1]) / runs["block_bits"][1:]
        losses = zip(lost.tolist(), expected.tolist(), runs["rarity"][1:].tolist(), strict=True)
        own += [gap_score(grid, *loss) for loss in losses]
        own[(np.diff(shifts, prepend=0) != 0) | (shifts == DROPPED)] = np.inf
        odds[offered], index = own, offered.cumsum() - 1
        return Placement._make([*(values[index] for values in found), odds])

    def _pin(self, runs: NDArray[np.void], constraints: Constraints, holds_end: bool) -> None:
        """A last part that keeps the rules up to the end marker ends the picture, room allowing."""
        stream, grid = self._stream, self._cues.grid
        shift = (grid.block_count - len(stream.notes)) // grid.per_mcu
        if holds_end and stream.finished and len(runs) > 1 and not constraints.pins:
            unused = (runs["first"][1:] - runs["end"][:-1]).sum() // grid.per_mcu
            runs["pinned"][-1] = shift if shift + unused >= -PLACEMENT.most_overlap else UNPINNED
        for pin in constraints.pins:
            runs["pinned"][(pin.first < runs["end"]) & (runs["first"] < pin.end)] = pin.shift
        for first, end in constraints.trusted:
            runs["stray"][(first < runs["end"]) & (runs["first"] < end)] = -np.inf
        runs["stray"][runs["pinned"] != UNPINNED] = -np.inf

    def _with(self, guide: PreviewLevels | None) -> Cues:
        if guide is None:
            return self._cues
        grid, levels = self._cues.grid, self._stream.edges["dc"]
        per_mcu = grid.per_mcu
        lags = (
            np.full(per_mcu, guide.lag * per_mcu)
            if guide.lag
            else grid["previous"][:per_mcu].copy()
        )
        steps = self._stream.header.quantisation[self._stream.header.frame.slot_components, 0]
        noise = np.empty(per_mcu, np.float32)
        for slot, lag in enumerate(lags.tolist()):
            at = np.arange(
                slot + -(-lag // per_mcu) * per_mcu,
                len(levels),
                per_mcu * (1 + len(levels) // 9000),
            )
            usual = np.median(np.abs(levels[at] - levels[at - lag])) if len(at) else 0
            noise[slot] = 0.5 + 0.5 * usual + 5 / steps[slot]
        return self._cues._replace(guide=guide.levels, guide_noise=noise, guide_lags=lags)

    def _runs(
        self,
        junctions: NDArray[np.void],
        odds: NDArray[np.float64],
        flips: float,
        holds_top: bool,
        gap_bits: float,
    ) -> NDArray[np.void]:
        stream, grid, notes = self._stream, self._cues.grid, self._stream.notes
        runs = np.zeros(len(junctions) + 1, RUN)
        inner = runs[1:-1]
        inner["first"], inner["end"] = junctions["end"][:-1], junctions["first"][1:]
        inner["start_bit"], inner["end_bit"] = (
            notes["start"][inner["first"]],
            notes["end"][inner["end"] - 1],
        )
        runs["end_bit"][0], runs["start_bit"][-1] = 8 * stream.scan.start, 8 * stream.scan.end
        runs["first"][-1] = runs["end"][-1] = -(-len(notes) // grid.per_mcu) * grid.per_mcu

        odds = np.where(odds > JUNCTIONS.beyond_doubt, odds, odds - PLACEMENT.unproven_move)
        is_short = stream.finished and len(notes) < grid.block_count - grid.columns * grid.per_mcu
        if odds[0] <= JUNCTIONS.beyond_doubt or holds_top:  # the top anchors all the rest
            odds[0] = PLACEMENT.graft_odds if is_short and not holds_top else -np.inf
        odds[-1] = max(odds[-1], PLACEMENT.early_end_odds)
        odds[-1] -= GAPS.early_end_cost * bool(gap_bits and stream.finished)
        runs["broken"][1:], runs["unbroken"][1:] = -np.logaddexp2(0, -odds), -np.logaddexp2(0, odds)
        llrs = self._gains[inner["end"]] - self._gains[inner["first"]]
        # Flips make no other damage likelier, so among many junctions each is seldom of that kind.
        runs["rarity"] = rarity = (1 + flips / PLACEMENT.few_flips) ** -PLACEMENT.rarity_power
        inner["stray"] = -np.clip(llrs / 2, 0, PLACEMENT.most_stray - 2 * np.log2(rarity))
        inner["may_stray"] = odds[:-1] > -PLACEMENT.unproven_move
        runs["phase"], runs["pinned"] = NO_PHASE, UNPINNED
        runs["near"] = GAPS.near if gap_bits else VITERBI.near
        inner["phase"] = self._phases(inner)

        if gap_bits:  # as if the bytes were there
            runs["rarity"][2:-1] = GAPS.rarity
            earlier = int(gap_bits) * np.arange(-1, len(junctions)).clip(0, len(junctions) - 2)
            runs["start_bit"] += earlier
            runs["end_bit"] += earlier
        gaps = runs["start_bit"][1:] - runs["end_bit"][:-1]
        runs["block_bits"][1:] = self._block_bits(runs, np.maximum(gaps, PLACEMENT.nearby_bits))
        chance = np.exp2(runs["broken"][1:])
        expected = gaps / runs["block_bits"][1:]
        moves = chance * (expected - runs["first"][1:] + runs["end"][:-1])
        moves[-1] *= stream.scan.closed
        ahead, variance = (
            np.cumsum(x[::-1])[::-1] for x in (moves, chance * gap_spread(expected) ** 2)
        )
        closing = (grid.block_count - runs["first"][-1] - np.append(ahead, 0)) / grid.per_mcu
        runs["closing_shift"] = closing
        spreads = np.sqrt(np.append(variance, 0)) * 3 / grid.per_mcu
        runs["closing_spread"] = spreads if stream.scan.closed else np.inf
        return runs

    def _block_bits(self, runs: NDArray[np.void], reach: NDArray[np.int64]) -> NDArray[np.float64]:
        """Over so many bits of the stream on either side of each junction."""
        bits, before, after = (
            self._bits,
            runs["end"][:-1],
            np.minimum(runs["first"][1:], len(self._bits) - 1),
        )
        first = np.searchsorted(bits, bits[before] - reach)
        end = np.minimum(np.searchsorted(bits, bits[after] + reach), len(bits) - 1)
        total = bits[before] - bits[first] + bits[end] - bits[after]
        return (total + 4) / (before - first + end - after + 1)

    def _phases(self, runs: NDArray[np.void]) -> NDArray[np.int64]:
        header, numbers = self._stream.header, self._stream.notes["interval"]
        marked = 1 + np.flatnonzero(numbers[1:] != UNKNOWN)
        if not header.restart_interval or len(marked) == 0:
            return np.full(len(runs), NO_PHASE)
        own = marked[np.minimum(np.searchsorted(marked, runs["first"]), len(marked) - 1)]
        phases = (
            numbers[own].astype(np.int64) * header.restart_interval
            - own // header.frame.blocks_per_mcu
        )
        is_inside = (runs["first"] <= own) & (own < runs["end"])
        return np.where(is_inside, phases % (8 * header.restart_interval), NO_PHASE)
