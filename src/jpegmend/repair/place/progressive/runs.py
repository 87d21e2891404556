"""The runs of blocks that survive in a damaged stretch of a scan, each at its place."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.progressive import Intervals
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.model.bands import (
    NO_RUN,
    BandReader,
    Course,
    new_trail,
    walk_blocks,
    without_rows_above,
)
from jpegmend.repair.place.progressive.banded import banded_runs
from jpegmend.repair.place.progressive.lattice import best_runs
from jpegmend.repair.place.progressive.patches import ODD_PATCH
from jpegmend.repair.place.progressive.stretches import (
    BitRun,
    Outline,
    Placement,
    Stretch,
    Terrain,
    is_at_end,
)
from jpegmend.repair.thresholds.progressive import GAPS, PATCHES, PROGRESSIVE_RUNS

# All in bits.
_ODD_BEFORE_CUT = 8 * GAPS.gap_cost  # a cut explains itself
_CLEAR_LEAD = 5 * GAPS.gap_cost  # of the runs that a search found, over the scan as it stands
_FIRST_LESSON = 16_000

_MOST_RESTARTS = 8
_RIVAL_RUNS = 5  # that the scan as it stands is followed past


class Placer(NamedTuple):
    """All that placing one scan's stretches takes."""

    reader: BandReader
    bits: ScanBits
    terrain: Terrain
    outline: Outline
    is_edited: bool = False  # whether a person has put walls into the scan

    def place(self, stretch: Stretch) -> Placement:
        reader, bits, terrain, outline, _ = self
        near, is_banded = None, stretch.closed and not (bits.codes_levels or bits.refines)
        if is_banded and (runs := banded_runs(reader, bits, terrain, stretch, outline.runs)):
            judge = _Judge(reader, bits, stretch)
            near = judge.judged(judge.bridged(runs))
            if (
                stretch.stop - stretch.start - sum(r.stop - r.start for r in near.runs)
                < PROGRESSIVE_RUNS.hole
            ):
                return near
        judge = _Judge(reader, bits, stretch)
        if not (near or outline.cores):
            judge.get_acquainted()
        runs = judge.bridged([BitRun.of(one) for one in best_runs(reader, terrain, stretch)])
        if bits.codes_levels or not bits.refines:
            runs = judge.with_earlier_joints(runs)
        anywhere = judge.judged(runs)
        return max(near, anywhere, key=_worth) if near else anywhere


def _worth(placement: Placement) -> float:
    return sum(placement.llrs) - GAPS.gap_cost * len(placement.runs)


class _Judge:
    def __init__(self, reader: BandReader, bits: ScanBits, stretch: Stretch) -> None:
        self.reader, self.bits, self.stretch = reader, bits, stretch
        self.course = Course(bits.data, np.array([stretch.stop]), stretch.closed, 0, np.inf)
        self.doubts: list[slice] = []

    def get_acquainted(self) -> None:
        """Even a misplaced reading shows what a first scan is like, with the row above or not.

        A misread refinement shows nothing, but its beginning is seldom damaged.
        """
        course, trail = self.course, new_trail(*self.stretch[:3])
        if self.bits.refines:
            course = course._replace(stops=np.minimum(course.stops // 8, _FIRST_LESSON))
        elif not self.bits.codes_levels:
            with without_rows_above(self.reader, *self.stretch[:2]):
                walk_blocks(self.reader, course, trail, 1.0)
        if not self.bits.refines or self.stretch.first == 0:
            walk_blocks(self.reader, course, trail, 1.0)

    def bridged(self, found: list[BitRun]) -> list[BitRun]:
        """The scan as it stands competes with each gap: an odd picture is no damage."""
        runs, index = found[:1], 1
        while index <= len(found):
            last, aims = runs[-1], found[index : index + _RIVAL_RUNS]
            end = aims[-1].end if len(aims) == _RIVAL_RUNS else self.stretch.end
            trail = self._walk(last.end, end, last.stop, last.eob_run)
            passed = next((n for n, aim in enumerate(aims) if self._meets(trail, aim)), len(aims))
            if passed < len(aims):
                trail = trail[: aims[passed].end - last.end + 1]
                gap = trail[: aims[passed].first - last.end + 1]
            elif len(aims) < _RIVAL_RUNS and self._finishes(BitRun.of(trail[-1])):
                gap = trail
            else:
                gap = trail[:0]
            is_unrivalled = 2 * sum(aim.end - aim.first for aim in aims) < len(gap)
            competes = len(gap) > 0 and not self._is_beaten(trail, aims[: passed + 1])
            if competes and self._is_plausible(gap, passed < len(aims), is_unrivalled):
                runs[-1] = last.up_to(trail[-1])
                index += passed
            else:
                runs += aims[:1]
            index += 1
        return runs

    def _is_beaten(self, trail: NDArray[np.void], aims: list[BitRun]) -> bool:
        """A misreading wanders until it meets the true one, so to meet it proves little."""
        theirs, own = 0.0, 0.0
        for aim in aims:
            steps = np.array([aim.first, aim.end]) - trail[0]["end"]
            before, after = trail["score"].take(steps, mode="clip")
            theirs += self._walk(aim.first, aim.end, aim.start)["score"][-1]
            own += max(after - before, 0)
        # A misplaced band still scores fairly well. If it does not, the picture is odd there.
        is_odd = not (self.bits.refines or self.bits.codes_levels) and own < 0.6 * theirs
        return theirs > own + _CLEAR_LEAD and not is_odd

    def _is_plausible(self, gap: NDArray[np.void], rejoins: bool, is_unrivalled: bool) -> bool:
        """Whether to keep a reading through a gap that ends where it should."""
        falls = np.maximum.accumulate(gap["score"]) - gap["score"]
        length, is_checked = (
            gap["position"][-1] - gap["position"][0],
            rejoins or self.stretch.closed,
        )
        # Garbage seldom holds the right number of blocks, and a long stretch never does.
        is_kept = falls.max() < ODD_PATCH or (length > PROGRESSIVE_RUNS.long_gap and is_checked)
        is_kept |= not is_checked and (is_unrivalled or falls.max() < _ODD_BEFORE_CUT)
        is_kept |= self.bits.refines  # one that still reads is better than none
        is_kept |= self.bits.codes_levels and is_checked  # levelling tells a DC step from an edge
        if is_kept and self.stretch.closed and falls.max() > GAPS.gap_cost:
            worst = int(falls.argmax())
            peak = int(gap["score"][: worst + 1].argmax())
            self.doubts.append(slice(gap[peak]["end"], gap[worst]["end"]))
        return bool(is_kept)

    def with_earlier_joints(self, runs: list[BitRun]) -> list[BitRun]:
        """These scans fall into step by themselves, so a misplaced part may score well enough."""
        first, end, _, stop, closed, _ = self.stretch
        if closed and not self._is_anchored(runs[-1]):
            runs = [*runs, BitRun(end, end, stop, stop, NO_RUN)]
        settled = runs[-1:]
        for earlier in runs[-2::-1]:
            earlier, settled[-1] = self._joint(earlier, settled[-1])
            if earlier.end > earlier.first or earlier.first == first:
                settled.append(earlier)
        return settled[::-1]

    def judged(self, runs: list[BitRun]) -> Placement:
        kept, llrs = [], []
        self.reader.around.known[self.stretch.first : self.stretch.end] = False
        for run in runs:
            scores = self._walk(run.first, run.end, run.start)["score"]
            is_first, is_last = run is runs[0], self._is_anchored(run)
            if run.end == run.first or (not is_first and scores.max() < PROGRESSIVE_RUNS.least_llr):
                continue
            kept.append(run)
            llrs.append(float(scores[-1]))
            if (
                not (is_first or is_last)
                and run.end - run.first < 2 * self.bits.columns * self.bits.unit
            ):
                self.doubts.append(slice(run.first, run.end))  # too short to be sure of its place
            if not is_first:
                unsure = np.flatnonzero(scores < PROGRESSIVE_RUNS.blurred_end)[-1]
                self.doubts.append(slice(run.first, run.first + int(unsure) + 1))
            if not is_last and (self.stretch.closed or run is not runs[-1]):
                unsure = np.flatnonzero(scores > scores[-1] - PROGRESSIVE_RUNS.blurred_end)[0]
                self.doubts.append(slice(max(run.first + int(unsure) - 1, run.first), run.end))
        return Placement(kept, llrs, self.doubts)

    def _walk(self, first: int, end: int, position: int, eob_run: int = NO_RUN) -> NDArray[np.void]:
        trail = new_trail(first, end, position)
        trail[0]["eob_run"] = eob_run
        return trail[: walk_blocks(self.reader, self.course, trail, 0.0) + 1]

    def _meets(self, trail: NDArray[np.void], run: BitRun) -> bool:
        steps = run.end - trail[0]["end"]
        if steps >= len(trail):
            return False
        reached = BitRun.of(trail[steps])
        return reached.stop == run.stop and max(reached.eob_run, 0) == max(run.eob_run, 0)

    def _finishes(self, run: BitRun) -> bool:
        return self._is_anchored(run) if self.stretch.closed else self.stretch.stop - run.stop < 512

    def _is_anchored(self, run: BitRun) -> bool:
        is_whole = self.stretch.closed and run.end == self.stretch.end and run.eob_run <= 0
        return is_whole and bool(is_at_end(self.bits.data, run.stop, self.stretch))

    def _joint(self, earlier: BitRun, later: BitRun) -> tuple[BitRun, BitRun]:
        """Both runs, with the later one drawn back over the earlier if that scores better."""
        starts = self._starts_leading_to(earlier, later)
        first = later.end - len(starts) + 1
        # A block without bits lies within an EOB run, where nothing can begin.
        can_begin = np.append(np.diff(starts) > 0, True)
        can_begin[: max(earlier.first - first, 0)] = False
        if len(starts) < 2 or (first + (skipped := int(can_begin.argmax()))) >= later.first:
            return earlier, later
        first, starts, can_begin = first + skipped, starts[skipped:], can_begin[skipped:]
        own = self._walk(earlier.first, earlier.end, earlier.start)
        drawn = self._walk(first, later.end, int(starts[0]))
        if len(drawn) < len(starts) or (drawn["position"] != starts).any():
            return earlier, later
        # For each beginning of the later run: how many blocks of the earlier fit before it.
        room = np.searchsorted(own["position"], starts, "right") - 1
        room = np.minimum(room, np.arange(len(starts)) + first - earlier.first)
        totals = np.maximum.accumulate(own["score"])[room] - drawn["score"]
        if earlier.start > self.stretch.start:  # without the earlier run there is one gap less
            totals[room == 0] += GAPS.gap_cost + PROGRESSIVE_RUNS.better_joint
        best = int(np.where(can_begin, totals, -np.inf)[: later.first - first + 1].argmax())
        holds_garbage = later.start - earlier.stop >= PATCHES.patch // 2 and later.end > later.first
        needed = PROGRESSIVE_RUNS.better_joint if holds_garbage else PROGRESSIVE_RUNS.least_llr / 2
        if totals[best] < totals[later.first - first] + needed:
            return earlier, later
        kept = int(own["score"][: room[best] + 1].argmax())
        return (
            BitRun.of(own[kept]),
            later._replace(first=first + best, start=int(starts[best]), stop=int(starts[-1])),
        )

    def _starts_leading_to(self, earlier: BitRun, later: BitRun) -> NDArray[np.int64]:
        """The positions between the blocks of an unbroken reading that ends as `later` does."""
        start, room = earlier.start, 2 * (later.end - earlier.first) + 64
        is_last = self._is_anchored(later)
        stop = self.stretch.stop if is_last else later.stop
        scratch, nowhere = np.zeros((1, 64), np.int16), np.zeros(room + self.bits.unit, np.int64)
        for _ in range(_MOST_RESTARTS):
            first = earlier.first % self.bits.unit
            part = Intervals(*np.array([[first], [room], [start], [stop]]))
            positions, (reached,) = self.bits.read_parts(scratch, part, nowhere)
            starts = np.append(start, positions[first : reached - max(later.eob_run, 0)])
            if starts[-1] == later.stop or (
                is_last and is_at_end(self.bits.data, starts[-1], self.stretch)
            ):
                return starts
            start = int(starts[-1]) + 8
        return starts[:0]
