"""Where each run belongs: a beam search down the picture, one run at a time.

A position is scored by the seam with the row above, the picture's left and right borders, the
preview, restart markers, the end of the scan, and the number of bits that the gap before it holds.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.repair.guided.guide import Guide
from jpegmend.repair.guided.runs import DROPPED, Runs
from jpegmend.repair.guided.seams import Blocks, Geometry, fit_below, slope_score
from jpegmend.repair.guided.stream import NO_MARKER, Stream

_BEAM = 8
_BEAM_DEPTH = 25.0  # nats below the best
_OVERLAP = 3  # MCUs that runs may share, since garbage at their ends can pass as picture data
_WORST_GAP = 16.0  # dropped bytes make any gap possible
_UNDAMAGED_BONUS = 3.0
_DOUBT = 0.4  # an edge along a seam speaks against the true position too
_MARKER_BONUS = 60.0
_END_BONUS = 30.0
_GUIDE_SAMPLES = 192
_WIDE_SEARCH_BUDGET = 600  # MCU comparisons, per MCU of the picture


class _Hypothesis(NamedTuple):
    score: float
    end: int  # the position after the last run that was placed
    stream_end: int  # that run's end in the stream
    above: NDArray[np.int64]  # the stream MCU at each of the last row's worth of positions, or -1
    position: int  # of the newest run
    parent: "_Hypothesis | None"


def place_runs(stream: Stream, runs: Runs, guide: Guide | None, pinned: bool) -> NDArray[np.int64]:
    """Each run's first MCU position, or DROPPED. If `pinned`, the stream begins at the top left."""
    search = _Search(stream, runs, guide, pinned)
    beam = [_Hypothesis(0.0, 0, 0, np.full(search.columns, -1), 0, None)]
    for index in range(len(runs.firsts)):
        beam = search.extend(beam, index)
    positions = np.empty(len(runs.firsts), np.int64)
    best: _Hypothesis | None = beam[0]
    for index in reversed(range(len(positions))):
        assert best is not None
        positions[index], best = best.position, best.parent
    return positions


class _Search:
    def __init__(self, stream: Stream, runs: Runs, guide: Guide | None, pinned: bool) -> None:
        self.stream, self.runs, self.guide, self.pinned = stream, runs, guide, pinned
        self.columns = stream.geometry.mcu_columns
        self.total = stream.header.frame.mcu_count
        self.budget = _WIDE_SEARCH_BUDGET * (self.total + 10_000)
        self.breaks_before = np.cumsum(stream.breaks)
        self.bit_ends = np.append(0, stream.walk.ends)
        self.remaining = np.cumsum(runs.lengths[::-1])[::-1]
        # Bits per MCU near each cut, for guessing how many MCUs the bits in a gap stood for.
        near = np.minimum(runs.lengths, 8)
        starts = stream.walk.starts
        head = self.bit_ends[runs.firsts + near] - starts[runs.firsts]
        tail = self.bit_ends[runs.ends] - starts[runs.ends - near]
        self.mcu_bits = (head + np.append(0, tail[:-1])) / (near + np.append(0, near[:-1]))
        gaps = (starts[runs.firsts] - self.bit_ends[np.append(0, runs.ends[:-1])]) / self.mcu_bits
        self.unexplained = self.total - runs.lengths.sum() - 1.15 * gaps.sum()

    def extend(self, beam: list[_Hypothesis], index: int) -> list[_Hypothesis]:
        first, end = int(self.runs.firsts[index]), int(self.runs.ends[index])
        if first == 0 and self.pinned and not self.stream.breaks[0]:
            return [self._advance(beam[0], 0.0, 0, first, end)]
        expected = [self._expected_gap(hypothesis, index) for hypothesis in beam]
        lowest = min(hypothesis.end for hypothesis in beam)
        wanted = [
            np.arange(h.end - _OVERLAP, h.end + min(2 * gap + 7, 4 * self.columns), dtype=np.int64)
            for h, gap in zip(beam, expected, strict=True)
        ]
        wanted.append(self._anchored_positions(beam[0].end + int(expected[0]), first, end))
        positions = np.unique(np.concatenate(wanted))
        positions = positions[(positions >= max(lowest - _OVERLAP, 0)) & (positions < self.total)]
        scores, fit = self._score(beam, expected, positions, first, end)
        far = self._far_positions(beam[0], expected[0], fit, index)
        if len(far):
            far_scores = np.full((len(beam), len(far)), -np.inf)
            far_scores[:1] = self._score(beam[:1], expected[:1], far, first, end)[0]
            positions, scores = np.append(positions, far), np.hstack([scores, far_scores])

        # A run that fits nowhere is garbage or another file's data.
        drop_cost = 5 + 2 * np.sqrt(end - first)
        options = [h._replace(score=h.score - drop_cost, position=DROPPED, parent=h) for h in beam]
        parents, best = scores.argmax(axis=0), scores.max(axis=0, initial=-np.inf)
        floor = max(best.max(initial=-np.inf), options[0].score) - _BEAM_DEPTH
        for column in np.argsort(-best)[:_BEAM].tolist():
            if best[column] > floor:
                parent = beam[parents[column]]
                options.append(self._advance(parent, best[column], positions[column], first, end))
        options.sort(key=lambda hypothesis: -hypothesis.score)
        return [hypothesis for hypothesis in options[:_BEAM] if hypothesis.score > floor]

    def _expected_gap(self, hypothesis: _Hypothesis, index: int) -> float:
        start = self.stream.walk.starts[self.runs.firsts[index]]
        return float((start - self.bit_ends[hypothesis.stream_end]) / self.mcu_bits[index])

    def _far_positions(
        self, best: _Hypothesis, expected: float, fit: float, index: int
    ) -> NDArray[np.int64]:
        """More positions to try, if none nearby convinces and MCUs may be missing."""
        length = int(self.runs.lengths[index])
        reach = max(self.unexplained, 0) + 3 * expected
        if length < 8 or reach < 2 * expected + 8 or fit > 12 + 0.5 * min(length, self.columns):
            return np.empty(0, np.int64)
        last = min(best.end + int(reach) + 8, self.total - length + _OVERLAP + 1, self.total)
        if self.guide is None:  # without a preview only the column can be told from far away
            last = min(last, best.end + int(3 * expected) + 4 * self.columns)
        cost = min(last - best.end, self.columns) * min(length, self.columns)
        cost += (last - best.end) * (min(length, _GUIDE_SAMPLES) if self.guide else 1)
        if cost > self.budget:
            return np.empty(0, np.int64)
        self.budget -= max(cost, 0)
        return np.arange(best.end + min(int(2 * expected) + 7, 4 * self.columns), last)

    def _marker_phase(self, first: int, end: int) -> int | None:
        """The run's position modulo eight restart intervals, by most of its markers."""
        interval = self.stream.header.restart_interval
        if not interval:
            return None
        markers = self.stream.markers[first : min(end + 1, first + 8 * interval)]
        at = np.flatnonzero(markers != NO_MARKER)
        if len(at) == 0:
            return None
        phases = ((markers[at] + 1) * interval - at) % (8 * interval)
        return int(np.sort(phases)[len(phases) // 2])

    def _ends_scan(self, end: int) -> bool:
        return end == len(self.stream) and self.stream.ends_cleanly

    def _anchored_positions(self, near: int, first: int, end: int) -> NDArray[np.int64]:
        anchored = [near]
        if (phase := self._marker_phase(first, end)) is not None:
            period = 8 * self.stream.header.restart_interval
            anchored += [near + (phase - near) % period + turn * period for turn in (-1, 0, 1)]
        if self._ends_scan(end):
            anchored.append(self.total - (end - first))
        return np.array(anchored)

    def _score(
        self,
        beam: list[_Hypothesis],
        expected: list[float],
        positions: NDArray[np.int64],
        first: int,
        end: int,
    ) -> tuple[NDArray[np.float64], float]:
        """[hypothesis, position] totals, and the best score by the picture's content alone."""
        stream = self.stream
        content = np.zeros((len(beam), len(positions)))
        ends = np.array([hypothesis.end for hypothesis in beam])
        above = np.stack([hypothesis.above for hypothesis in beam])
        _score_seams(stream.blocks, stream.geometry, above, ends, positions, first, end, content)
        if self.guide is not None:
            guided = np.zeros(len(positions))
            guide = self.guide
            _score_guide(
                stream.means, guide.means, guide.floors, guide.lag, positions, first, end, guided
            )
            content += guided
        fit = float(content.max(initial=0))
        content *= np.where(content < 0, _DOUBT, 1)

        # At the left border an MCU does not continue the one before it.
        columns = np.arange(1, end - first) % self.columns
        joins = np.clip(stream.joins[first + 1 : end], -8, 8)
        borders = np.bincount(columns, joins, self.columns)
        own = 0.6 * (borders.mean() - borders[-positions % self.columns])
        if (phase := self._marker_phase(first, end)) is not None:
            own += _MARKER_BONUS * (positions % (8 * stream.header.restart_interval) == phase)
        overrun = positions + (end - first) - self.total
        own += self._ends_scan(end) * _END_BONUS * (overrun == 0)
        own -= np.minimum(4 * np.maximum(overrun, 0), 40) + 0.3 * np.maximum(overrun, 0)

        gaps = positions - ends[:, None]
        likely = np.array(expected)[:, None]
        prior = -np.minimum(2 * np.log1p(((gaps - likely) / (1 + 0.3 * likely)) ** 2), _WORST_GAP)
        prior -= np.clip(0.2 * (gaps - 2 * likely - max(self.unexplained, 0) - 8), 0, 60)
        prior[gaps < -_OVERLAP] = -np.inf
        for row, hypothesis in zip(prior, beam, strict=True):
            row += hypothesis.score
            before = hypothesis.stream_end
            if before and self.breaks_before[first] == self.breaks_before[before - 1]:
                row[positions == hypothesis.end + first - before] += _UNDAMAGED_BONUS
        return content + own + prior, fit

    def _advance(
        self, parent: _Hypothesis, score: float, position: int, first: int, end: int
    ) -> _Hypothesis:
        gap = position - parent.end
        before = parent.above[:gap] if gap < 0 else parent.above
        lost = np.full(min(max(gap, 0), self.columns) + _OVERLAP, -1)
        own = np.arange(max(first, end - self.columns), end)
        above = np.concatenate([lost[:_OVERLAP], before, lost[_OVERLAP:], own])[-self.columns :]
        return _Hypothesis(score, int(position) + end - first, end, above, int(position), parent)


@kernel
def _score_seams(
    blocks: Blocks,
    geometry: Geometry,
    above: NDArray[np.int64],
    ends: NDArray[np.int64],
    positions: NDArray[np.int64],
    first: int,
    end: int,
    scores: NDArray[np.float64],
) -> None:
    columns = geometry.mcu_columns
    for hypothesis in range(len(ends)):
        for candidate in range(len(positions)):
            gap = positions[candidate] - ends[hypothesis]
            if gap < -_OVERLAP:
                continue
            total = 0.0
            for i in range(max(-gap, 0), min(end - first, columns - gap, columns)):
                if above[hypothesis, gap + i] >= 0:
                    total += fit_below(blocks, geometry, above[hypothesis, gap + i], first + i)
            scores[hypothesis, candidate] = total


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
