"""Silent gaps: bytes are gone, as when a link drops packets, and no rule breaks where they were.

The reading resynchronises within a block or two, so half of these places leave no dip. But for the
next row's worth of MCUs, each fits under a later MCU than the one that lies above it.
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.dc_steps import measure_leanings, step_strengths
from jpegmend.repair.place.sequential.constraints import Constraints
from jpegmend.repair.place.sequential.junctions import JUNCTION, Junctions, steps_as_read
from jpegmend.repair.place.sequential.losses import Break, find_breaks, usual_loss
from jpegmend.repair.place.sequential.placement import Gaps
from jpegmend.repair.place.sequential.seam_odds import AS_BEFORE, score_seams, topmost
from jpegmend.repair.place.sequential.stream import Stream
from jpegmend.repair.solution import EMPTY, PlacedScan
from jpegmend.repair.thresholds.gaps import GAPS, LOSSES
from jpegmend.repair.thresholds.sequential import JUNCTIONS
from jpegmend.storage.damage import Span

Numbers = NDArray[np.int64]

_MOST_LAGS = 96
_MOST_SEAMS = 1 << 20  # that one search for nominees scores


class GapSearch:
    """In a scan as it is placed and levelled so far."""

    def __init__(self, stream: Stream, scan: PlacedScan) -> None:
        self._stream, self._grid = stream, stream.reader.grid
        self._sources = np.where(scan.held(), scan.sources, EMPTY)
        self._added = np.zeros(len(scan.sources), np.int64)
        scan._replace(order=None).add_levels(self._added)
        self.breaks = find_breaks(stream, scan)
        self._tops = topmost(stream, len(scan.sources))
        self._aboves = self._tops - self._grid["above"][self._tops % self._grid.per_mcu]

    def fit(self, idle_odds: NDArray[np.float32]) -> float:
        """In bits: how well the rows continue each other, less what the breaks cost."""
        lowers, uppers = self._sources[self._tops], self._at(self._aboves)
        steps = self._added[self._aboves.clip(0)] - self._added[self._tops]
        seams = score_seams(self._stream, lowers, uppers, steps.astype(float)).sum(dtype=float)
        seams -= idle_odds[lowers[np.minimum(lowers, uppers) != EMPTY]].sum(dtype=float)
        lengths = np.array([one.gone for one in self.breaks if one.gone > LOSSES.least_gone])
        oddity = np.abs(np.log2(lengths / usual_loss(self.breaks))).sum()
        cost = GAPS.break_cost * len(self.breaks) + GAPS.length_cost * oddity
        return float(GAPS.seam_trust * seams - cost)

    def gaps(self, junctions: Junctions, earlier: Gaps) -> Gaps:
        """The breaks that there are, located anew, and then further places.

        If the `earlier` gaps led beyond the picture's end, long ones were favoured too much.
        """
        overflows = any(not one.is_inner and one.gone < -LOSSES.least_gone for one in self.breaks)
        share = earlier.idle_share * (GAPS.idle_retreat if overflows and earlier.bits else 1)
        found = [span for one in self.breaks if one.is_inner for span in self._located(one)]
        spans, per_mcu = (*found, *self._nominees(junctions.places)), self._grid.per_mcu
        is_step = steps_as_read(self._stream) > GAPS.clear_step
        at_steps = (bool(is_step[a // per_mcu : b // per_mcu + 2].any()) for a, b in spans)
        return Gaps(spans, tuple(at_steps), usual_loss(self.breaks), share)

    def _nominees(self, junctions: NDArray[np.void]) -> list[Span]:
        per_mcu, firsts = int(self._grid.per_mcu), self._sources[:: self._grid.per_mcu]
        depths = np.zeros(len(self._stream.notes) // per_mcu + 1)
        np.maximum.at(
            depths, junctions["first"] // per_mcu, junctions["depth"].clip(0, GAPS.deepest)
        )
        evidence = self._shift_evidence() + GAPS.step_worth * np.sqrt(self._step_strengths())
        evidence += GAPS.dip_worth * depths[firsts // per_mcu]
        is_whole = (firsts > 0) & (self._sources[per_mcu - 1 :: per_mcu] == firsts + per_mcu - 1)
        evidence[~is_whole] = -np.inf
        apart = max(int(GAPS.apart * self._grid.columns), 2)
        padded = np.pad(evidence, apart, constant_values=-np.inf)
        leaders = np.lib.stride_tricks.sliding_window_view(padded, 2 * apart + 1).argmax(axis=1)
        peaks = firsts[(leaders == apart) & (evidence > GAPS.least_evidence)]
        return [(first, first + max(per_mcu - 1, 1)) for first in peaks.tolist()]

    def _shift_evidence(self) -> NDArray[np.float64]:
        """For each MCU, the bits that the seams gain if a gap of the best length precedes it."""
        per_mcu, columns = int(self._grid.per_mcu), int(self._grid.columns)
        count, lowers = len(self._sources) // per_mcu, self._sources[self._tops]
        mcus = self._tops // per_mcu

        def sums(lost: int) -> NDArray[np.float64]:
            uppers = self._at(self._aboves + lost * per_mcu)
            seams = score_seams(self._stream, lowers, uppers, AS_BEFORE)
            totals = np.append(0, np.bincount(mcus, seams, count + columns).cumsum())
            return totals[columns - lost :][:count] - totals[:count]

        best = np.zeros(count)  # a gap of a row or more leaves no seam
        for lost in range(1, min(columns - 2, _MOST_LAGS, 8 + _MOST_SEAMS // len(lowers))):
            np.maximum(best, sums(lost), out=best)
        return GAPS.seam_trust * (best - sums(0))

    def _step_strengths(self) -> NDArray[np.float32]:
        header, edges = self._stream.header, self._stream.edges.copy()
        is_held = self._sources != EMPTY
        edges["dc"][self._sources[is_held]] += self._added[is_held]
        leanings = np.zeros((len(header.frame.components), header.frame.mcu_count), np.float32)
        measure_leanings(self._grid, edges, self._sources, leanings)
        return step_strengths(leanings, header.frame.mcu_columns, header.restart_interval)

    def _located(self, found: Break) -> list[Span]:
        """Where the blocks stop fitting in the upper piece's place, and fit in the lower one's."""
        per_mcu, llrs, upper, lower = self._grid.per_mcu, self._stream.notes["llr"], *found[:2]
        reach = int(GAPS.reach * self._grid.columns + 1) * per_mcu
        blocks = np.arange(
            max(upper.end - reach, (upper.first + upper.end + 1) // 2),
            min(lower.first + reach, (lower.first + lower.end) // 2),
        )
        if len(blocks) == 0:
            return []
        own, slots = GAPS.llr_trust * np.minimum(llrs[blocks], GAPS.most_llr), blocks % per_mcu
        last_mcu = upper.end - 1 - (upper.end - 1 - slots) % per_mcu
        first_mcu = lower.first + (slots - lower.first) % per_mcu
        as_upper = own + self._fits(blocks, upper.place - upper.first, last_mcu)
        as_lower = own + self._fits(blocks, lower.place - lower.first, first_mcu)
        before, after = as_upper.cumsum() - as_upper, as_lower.sum() - as_lower.cumsum()
        last = int((np.maximum.accumulate(before) + after).argmax())
        first, end = int(blocks[before[: last + 1].argmax()]), int(blocks[last]) + 1
        is_long = end - first > GAPS.longest_garbage * per_mcu
        if is_long and llrs[first:end].sum() > GAPS.picture_llr:  # it lies between two gaps
            return [(first, first + 1), (end - 1, end)]
        return [(first, end)]

    def _fits(self, blocks: Numbers, moved: int, models: Numbers) -> NDArray[np.floating]:
        """With the rows above and below, were the blocks moved and levelled as their `models`."""
        grid, last = self._grid, len(self._sources) - 1
        tops = np.flatnonzero(grid["topmost"][: grid.per_mcu])
        ups, downs = np.zeros((2, grid.per_mcu), np.int64)
        ups[tops] = downs[(tops - grid["above"][tops]) % grid.per_mcu] = grid["above"][tops]
        places, added = blocks + moved, self._added[(models + moved).clip(0, last)]
        above, below = places - ups[blocks % grid.per_mcu], places + downs[blocks % grid.per_mcu]
        uppers, lowers = (np.where(at == places, EMPTY, self._at(at)) for at in (above, below))
        over, under = (self._added[at.clip(0, last)] - added.astype(float) for at in (above, below))
        stream = self._stream
        odds = score_seams(stream, blocks, uppers, over) + score_seams(
            stream, lowers, blocks, -under
        )
        return GAPS.seam_trust * odds

    def _at(self, places: Numbers) -> Numbers:
        is_inside = (places >= 0) & (places < len(self._sources))
        return np.where(is_inside, self._sources[places * is_inside], EMPTY)


def with_gaps(
    junctions: Junctions, odds: NDArray[np.float64], gaps: Gaps, constraints: Constraints
) -> tuple[Junctions, NDArray[np.float64]]:
    """And their odds. A gap takes the place of the dips that it meets, unless one is deep."""
    places, is_fixed = junctions.places, np.isinf(odds)
    by_depth = np.log2(places["depth"].clip(1, JUNCTIONS.shifting) / JUNCTIONS.middling)
    odds = np.where(is_fixed, odds, np.maximum(odds, GAPS.odds + GAPS.depth_worth * by_depth))
    is_kept, is_taken = np.ones(len(places), np.bool_), np.zeros(places["end"][-1] + 1, np.bool_)
    for first, end in [*constraints.trusted, *(place[:2] for place in places[is_fixed].tolist())]:
        is_taken[first : end + 1] = True
    added, added_odds, added_steps = [], [], []
    for (first, end), is_step in zip(gaps.spans, gaps.at_steps, strict=True):
        if is_taken[first : end + 1].any():
            continue
        is_taken[first : end + 1] = True
        is_met = (places["first"] <= end) & (first <= places["end"])
        if not (places["depth"][is_met] > JUNCTIONS.deep).any():
            is_kept &= ~is_met
            added.append((first, end, JUNCTIONS.shallowest))
            added_odds.append(odds[is_met].max(initial=GAPS.odds))
            added_steps.append(is_step)
    places = np.concatenate([places[is_kept], np.array(added, JUNCTION)])
    order = places["first"].argsort(kind="stable")
    oddities = np.append(junctions.oddities[is_kept], np.zeros(len(added)))[order]
    at_steps = np.append(junctions.at_steps[is_kept], np.array(added_steps, np.bool_))[order]
    junctions = junctions._replace(places=places[order], oddities=oddities, at_steps=at_steps)
    return junctions, np.append(odds[is_kept], added_odds)[order]
