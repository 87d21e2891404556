"""Where each run belongs: a beam search down the picture, one run at a time.

A position is scored by the seam with the row above, the picture's left and right borders, the
preview, restart markers, the end of the scan, and the number of bits that the gap before it holds.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.repair.guided import cues
from jpegmend.repair.guided.cues import OVERLAP
from jpegmend.repair.guided.guide import Guide
from jpegmend.repair.guided.runs import DROPPED, Runs
from jpegmend.repair.guided.seams import score_seams, slope_score
from jpegmend.repair.guided.sections import UNKNOWN, place_sections
from jpegmend.repair.guided.stream import Stream

_BEAM = 8
_BEAM_DEPTH = 25.0  # nats below the best
_UNDAMAGED_BONUS = 3.0
_DOUBT = 0.4  # an edge along a seam speaks against the true position too
_GUIDE_SAMPLES = 96
_NEAR = 24  # MCUs that a search near the last run can be trusted to cover


class _Hypothesis(NamedTuple):
    score: float
    end: int  # the position after the last run that was placed
    stream_end: int  # that run's end in the stream
    above: NDArray[np.int64]  # the stream MCU at each of the last row's worth of positions, or -1
    position: int  # of the newest run
    parent: "_Hypothesis | None"


class Placement(NamedTuple):
    positions: NDArray[np.int64]  # of each run's first MCU, or DROPPED
    has_holes: bool  # gaps too wide for the bits in them to say where they end


def place_runs(
    stream: Stream, runs: Runs, guide: Guide | None, pinned: bool, has_holes: bool
) -> Placement:
    """If `pinned`, the stream begins at the top left. Holes are looked for even if not expected."""
    if len(runs.firsts) == 0:
        return Placement(runs.firsts, True)
    if not has_holes and pinned:
        search = _Search(stream, runs, guide, pinned)
        positions = search.run()
        if search.explains(positions):
            return Placement(positions, False)
    loose = _Search(stream, runs, None, pinned, loose=True).run()
    hints = place_sections(stream, runs, loose, guide, pinned)
    return Placement(_Search(stream, runs, guide, pinned, hints=hints).run(), True)


class _Search:
    """A `loose` search only fits runs to each other. `hints` come from `place_sections`."""

    def __init__(
        self,
        stream: Stream,
        runs: Runs,
        guide: Guide | None,
        pinned: bool,
        *,
        loose: bool = False,
        hints: NDArray[np.int64] | None = None,
    ) -> None:
        self.stream, self.runs, self.guide, self.pinned = stream, runs, guide, pinned
        self.loose = loose
        self.hints = np.full(len(runs.firsts), UNKNOWN) if hints is None else hints
        self.columns = stream.geometry.mcu_columns
        self.limit = stream.header.frame.mcu_count + loose * 2 * len(stream)
        self.breaks_before = np.cumsum(stream.breaks)
        self.bit_ends = np.append(0, stream.walk.ends)
        self.mcu_bits = cues.bits_per_mcu(stream, runs)
        # A run that fits nowhere is garbage or another file's data.
        evidence = np.append(0, np.cumsum(stream.evidence.sum(axis=1), dtype=np.float64))
        self.drop_costs = np.minimum(
            5 + 2 * np.sqrt(runs.lengths),
            0.2 * np.maximum(evidence[runs.ends] - evidence[runs.firsts], 0) + runs.lengths / 2,
        )
        self.drop_costs[runs.lengths >= (_NEAR if loose else 2 * self.columns)] = 1e4
        # No run may take the place of a later one that has a hint.
        far = self.limit + len(stream)
        hinted = np.where(self.hints > UNKNOWN, self.hints, far)
        self.last_ends = np.append(np.minimum.accumulate(hinted[:0:-1])[::-1], far)
        self.last_ends[self.hints > UNKNOWN] = far

    def run(self) -> NDArray[np.int64]:
        beam = [_Hypothesis(0.0, 0, 0, np.full(self.columns, -1), 0, None)]
        for index in range(len(self.hints)):
            beam = self._extend(beam, index)
        positions = np.empty(len(self.hints), np.int64)
        best: _Hypothesis | None = beam[0]
        for index in reversed(range(len(positions))):
            assert best is not None
            positions[index], best = best.position, best.parent
        return positions

    def explains(self, positions: NDArray[np.int64]) -> bool:
        """Whether small gaps alone account for the whole picture."""
        placed, lengths = positions != DROPPED, self.runs.lengths
        ends = np.append(0, (positions + lengths)[placed])
        gaps = np.append(positions[placed], self.limit) - ends
        skipped = np.append(self.runs.firsts[placed], len(self.stream))
        skipped -= np.append(0, self.runs.ends[placed])
        exact_end = gaps[-1] == 0 or not self.stream.closes_at(self.runs.ends[-1])
        return bool(max(np.abs(gaps).max(), skipped.max()) < _NEAR and exact_end)

    def _extend(self, beam: list[_Hypothesis], index: int) -> list[_Hypothesis]:
        first, end = int(self.runs.firsts[index]), int(self.runs.ends[index])
        if first == 0 and self.pinned and not self.stream.breaks[0]:
            return [self._advance(beam[0], 0.0, 0, first, end)]
        if self.hints[index] == DROPPED:
            return [h._replace(position=DROPPED, parent=h) for h in beam]
        drop_cost = float(self.drop_costs[index])
        options = [h._replace(score=h.score - drop_cost, position=DROPPED, parent=h) for h in beam]

        members = np.arange(first, end)
        phase = cues.marker_phase(self.stream, members, members - first)
        positions, scores = self._candidates(beam, index, phase)
        scores += self._content_scores(beam, positions, first, end)
        scores += cues.border_scores(self.stream, members, members - first)[
            positions % self.columns
        ]
        if phase is not None:
            period = 8 * self.stream.header.restart_interval
            scores -= cues.MARKER_BONUS * (positions % period != phase)
        if not self.loose:
            scores += cues.end_scores(self.stream, end, positions + end - first)

        parents, best = scores.argmax(axis=0), scores.max(axis=0, initial=-np.inf)
        floor = max(best.max(initial=-np.inf), options[0].score) - _BEAM_DEPTH
        for column in np.argsort(-best)[:_BEAM].tolist():
            if best[column] > floor:
                parent = beam[parents[column]]
                options.append(self._advance(parent, best[column], positions[column], first, end))
        options.sort(key=lambda hypothesis: -hypothesis.score)
        return options[:1] + [h for h in options[1:_BEAM] if h.score > floor]

    def _candidates(
        self, beam: list[_Hypothesis], index: int, phase: int | None
    ) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Positions to try, and their [hypothesis, position] scores by the gaps that they leave."""
        first, end = int(self.runs.firsts[index]), int(self.runs.ends[index])
        ends, before = np.array([(h.end, h.stream_end) for h in beam]).T[:, :, None]
        likely = (self.stream.walk.starts[first] - self.bit_ends[before]) / self.mcu_bits[index]
        if self.loose:  # a hole is a hinge anyway
            likely = np.minimum(likely, _NEAR)
        in_step = ends + first - before
        unbroken = (before > 0) & (self.breaks_before[before - 1] == self.breaks_before[first])
        hint = int(self.hints[index])
        if hint == UNKNOWN:
            reach = int((ends + np.minimum(2 * likely + 7, 2 * self.columns)).max())
            wanted = [np.arange(ends.min() - OVERLAP, reach), in_step[:, 0]]
        else:
            wanted = [np.arange(hint - 4, hint + 5)]
        near = hint if hint != UNKNOWN else int(ends[0, 0] + likely[0, 0])
        if phase is not None:
            period = 8 * self.stream.header.restart_interval
            wanted.append(near + (phase - near) % period + period * np.arange(-1, 2))
        if self.stream.closes_at(end) and not self.loose:
            wanted.append(np.array([self.limit - (end - first)]))
        positions = np.unique(np.concatenate(wanted))
        latest = min(self.limit - 1, self.last_ends[index] + OVERLAP - (end - first))
        positions = positions[(positions >= 0) & (positions <= latest)]

        gaps, spread = positions - ends, 1 + 0.3 * likely
        if hint == UNKNOWN:
            prior = -2 * np.log1p(((gaps - likely) / spread) ** 2) - np.log(spread)
        else:
            prior = np.tile(-2.0 * np.minimum(np.abs(positions - hint), 10), (len(beam), 1))
        prior += _UNDAMAGED_BONUS * (unbroken & (positions == in_step))
        prior[gaps < -OVERLAP] = -np.inf
        return positions, prior + np.array([[h.score] for h in beam])

    def _content_scores(
        self, beam: list[_Hypothesis], positions: NDArray[np.int64], first: int, end: int
    ) -> NDArray[np.float64]:
        stream, guide = self.stream, self.guide
        content = np.zeros((len(beam), len(positions)))
        ends, above = np.array([h.end for h in beam]), np.array([h.above for h in beam])
        score_seams(stream.blocks, stream.geometry, above, ends, positions, first, end, content)
        if guide is not None:
            guided = np.zeros(len(positions))
            _score_guide(
                stream.means, guide.means, guide.floors, guide.lag, positions, first, end, guided
            )
            content += guided - 0.8 * min(
                guided.max(initial=-np.inf), 0
            )  # a poor preview fits nowhere
        return np.maximum(content, _DOUBT * content)

    def _advance(
        self, parent: _Hypothesis, score: float, position: int, first: int, end: int
    ) -> _Hypothesis:
        gap = position - parent.end
        before = parent.above[:gap] if gap < 0 else parent.above
        lost = np.full(min(max(gap, 0), self.columns) + OVERLAP, -1)
        own = np.arange(max(first, end - self.columns), end)
        above = np.concatenate([lost[:OVERLAP], before, lost[OVERLAP:], own])[-self.columns :]
        return _Hypothesis(score, int(position) + end - first, end, above, int(position), parent)


@kernel
def _score_guide(
    means: NDArray[np.float32],
    guide: NDArray[np.float32],
    floors: NDArray[np.float32],
    lag: int,
    positions: NDArray[np.int64],
    first: int,
    end: int,
    scores: NDArray[np.float64],
) -> None:
    """Compare changes in level along the run with the preview's; its own levels are unknown."""
    stride = max(lag, (end - first) // _GUIDE_SAMPLES)
    for candidate in range(len(positions)):
        position = positions[candidate]
        total = 0.0
        for i in range(lag, min(end - first, len(guide) - position), stride):
            for c in range(means.shape[1]):
                own = means[first + i, c] - means[first + i - lag, c]
                seen = guide[position + i, c] - guide[position + i - lag, c]
                total += slope_score(own, seen, floors[c] + 0.05 * own * own)
        scores[candidate] = 0.7 * total
