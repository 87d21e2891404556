"""The front end for one sequential scan under a header that fits it."""

import logging
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.bitstream import image_end
from jpegmend.jpeg.header import Header
from jpegmend.repair.edits import Edits
from jpegmend.repair.faults import NOTHING_KNOWN, Fault, KnownDamage
from jpegmend.repair.model.screening import Screening, screen
from jpegmend.repair.model.top import end_of_cleared_top
from jpegmend.repair.place.sequential.arrangement import arrange
from jpegmend.repair.place.sequential.constraints import Constraints, constraints_of
from jpegmend.repair.place.sequential.foreign import incoherent_spans, spans_unlike
from jpegmend.repair.place.sequential.gaps import GapSearch, with_gaps
from jpegmend.repair.place.sequential.junctions import Junctions, are_garbled, find_junctions
from jpegmend.repair.place.sequential.losses import (
    count_gaps,
    count_others,
    doubts_of,
    find_breaks,
    lack_bytes,
)
from jpegmend.repair.place.sequential.painting import paint_scan
from jpegmend.repair.place.sequential.placement import Gaps, Puzzle, as_it_stands
from jpegmend.repair.place.sequential.reading import RuleBrokenError, read_stream
from jpegmend.repair.place.sequential.stream import DAMAGED, Stream
from jpegmend.repair.recent import remembering
from jpegmend.repair.solution import Canvas, Damage, PlacedScan, Solution, Task
from jpegmend.repair.thresholds.gaps import GAPS
from jpegmend.repair.thresholds.model import NOMINATION
from jpegmend.repair.thresholds.sequential import JUNCTIONS, SINGLE_SCAN
from jpegmend.repair.thresholds.top import TOP
from jpegmend.report import merge_spans
from jpegmend.storage.damage import Span

_log = logging.getLogger(__name__)

_MOST_OFFERED = 256
_MOST_GAP_ROUNDS = 4


class Role(NamedTuple):
    """Of a scan that is one of several."""

    number: int
    components: tuple[int, ...]
    order: NDArray[np.int64] | None


class _Outlook(NamedTuple):
    """What a placement takes the file's damage to be."""

    flips: float
    spares_sound: bool = False  # whether stretches that keep the rules stay in one piece
    is_lenient: bool = False  # whether unlikely junctions may move blocks too
    gaps: Gaps = Gaps()  # at which bytes may be gone
    is_gappy: bool = False  # whether they are so many that rows seem to be another photo's


class _Attempt(NamedTuple):
    solution: Solution
    outlook: _Outlook
    found: NDArray[np.int64]  # the first blocks of the dips that proved to be damage
    is_miscounted: bool  # whether the runs miss the end of a scan that is whole


class SingleScan:
    def __init__(
        self,
        data: bytes,
        header: Header,
        starts_at_top: bool = True,
        unsolved: Sequence[int] = (),
        screening: Screening | None = None,
        known: KnownDamage = NOTHING_KNOWN,
        role: Role | None = None,
    ) -> None:
        """Unless it `starts_at_top`, the scan's beginning is gone and its data starts at any bit.

        `unsolved` are bytes near which a search with the key found garbled cipher blocks. Pass the
        `screening` if that has been done already.
        """
        self._data, self._header, self._starts_at_top = data, header, starts_at_top
        self._unsolved, self._known = unsolved, known
        self._role = role or Role(0, tuple(range(len(header.frame.components))), None)
        self._screening = screening or screen(data, header)
        self._scan = scan = self._screening.scan
        has_hole = any(start < scan.end and scan.start < end for start, end in known.holes)
        self._screening = self._screening._replace(sound=self._screening.sound and not has_hole)
        self.breaks_rules = not (starts_at_top and self._screening.sound)
        self.is_clear = not (self.breaks_rules or self._screening.suspect or unsolved)
        self.scan_spans, self.trailer_start = [(scan.start, scan.end)], image_end(data, scan)
        self._read_already: Stream | None = None
        self._outlook: _Outlook | None = None  # that the solution without preview or edits has
        self._doubts: list[Fault] = []  # about that solution's gaps
        self._junctions = remembering(4, self._find_junctions)

    @cached_property
    def missing_mcus(self) -> int | None:
        """None unless cuts and dead runs alone break rules, and much is left to show that."""
        try:
            self._read_already = stream = self._read(gives_up=True)
        except RuleBrokenError:
            return None
        frame, kept = self._header.frame, [s for s in stream.stretches if s.verdict != DAMAGED]
        bits = sum(stream.notes["end"][s.end - 1] - stream.notes["start"][s.first] for s in kept)
        missing = frame.mcu_count - len(stream.notes) // frame.blocks_per_mcu
        return missing if bits >= 8 * SINGLE_SCAN.fewest_proving_bytes else None

    def solve(self, task: Task) -> Solution:
        constraints = constraints_of(self._stream, task.edits, task.earlier)
        junctions = self._junctions(constraints, (), False)
        if task.preview is None and task.edits.total and self._outlook:
            return self._under_edits(task, constraints, self._outlook)
        if task.preview is None or self._outlook is None:
            attempt = self._best_attempt(task, junctions, constraints)
            attempt = self._among_gaps(task, constraints, attempt)
            if self._outlook is None:
                self._outlook, scan = attempt.outlook, attempt.solution.scans[0]
                self._doubts = doubts_of(find_breaks(self._stream, scan))
            return attempt.solution
        earlier = task.earlier
        may_stay = task.preview.is_good and not task.edits.total
        if earlier and may_stay and self._is_firm(earlier) and not self._foreign(earlier, task):
            return earlier
        if self._outlook.is_gappy:
            junctions = self._junctions(constraints, (), True)
        solution = self._attempt(task, junctions, constraints, self._outlook).solution
        # A run that a person has placed is picture, whatever the preview shows there.
        foreign = tuple(
            (first, end)
            for first, end in self._foreign(solution, task)
            if not any(pin.first < end and first < pin.end for pin in constraints.pins)
        )
        if not foreign:
            return solution
        junctions = self._junctions(constraints, foreign, self._outlook.is_gappy)
        outlook = self._outlook._replace(flips=junctions.flips, is_lenient=False)
        solution = self._attempt(task, junctions, constraints, outlook).solution
        return solution._replace(has_foreign=True)

    def paint(self, solution: Solution, edits: Edits) -> tuple[Solution, Canvas]:
        constraints = constraints_of(self._stream, edits.of_damage)
        placed = [one.byte for one in edits.places if self._scan.start <= one.byte < self._scan.end]
        scan, canvas = paint_scan(self._stream, self._own(solution), constraints, placed)
        return solution._replace(scans=[scan]), canvas

    def damage(self, solution: Solution | None) -> Damage:
        if solution is None:
            return Damage([], self._scan.closed)
        stream, scan, closed = self._stream, self._own(solution), self._scan.closed
        spans = self._gaps(scan)
        dead = [*stream.dead, *stream.blanks, *[(self._scan.end,) * 2] * (not closed)]
        are_dead = all(any(a <= end and start <= b for a, b in dead) for start, end in spans)
        places = self._junctions(Constraints(), (), False).places
        garbled = are_garbled(stream, places, spans)
        is_explained = bool(spans) and are_dead and not solution.flips
        return Damage(spans, closed, self._doubts, garbled, is_explained)

    @cached_property
    def _stream(self) -> Stream:
        return self._read_already or self._read()

    @cached_property
    def _puzzle(self) -> Puzzle:
        return Puzzle(self._stream)

    @cached_property
    def _cleared(self) -> int:
        """The blocks at the top of a damaged part that the screening finds nothing wrong with."""
        stream = self._stream
        is_damaged = bool(stream.stretches) and stream.stretches[0].verdict == DAMAGED
        if not (is_damaged and self._starts_at_top) or self._unsolved:
            return 0
        return stream.block_at(end_of_cleared_top(self._header, self._scan))

    def _read(self, gives_up: bool = False) -> Stream:
        scan = self._data, self._header, self._screening, self._starts_at_top, self._known
        return read_stream(*scan, doubted=bool(self._unsolved), gives_up=gives_up)

    def _find_junctions(
        self, constraints: Constraints, foreign: tuple[Span, ...], is_gappy: bool
    ) -> Junctions:
        spans = [*([] if is_gappy else incoherent_spans(self._stream)), *foreign]
        return find_junctions(self._stream, spans, self._unsolved, constraints)

    def _own(self, solution: Solution) -> PlacedScan:
        return next(scan for scan in solution.scans if scan.number == self._role.number)

    def _is_firm(self, solution: Solution) -> bool:
        scan = self._own(solution)
        has_risks = scan.plane is not None and scan.plane.suspects["risks"].any()
        return not has_risks and all(run.margin >= SINGLE_SCAN.firm for run in scan.runs)

    def _foreign(self, solution: Solution, task: Task) -> tuple[Span, ...]:
        assert task.preview is not None and self._outlook is not None
        scan, spares_sound = self._own(solution), self._outlook.spares_sound
        return tuple(
            spans_unlike(self._stream, scan.sources, task.preview.of_scan(scan), spares_sound)
        )

    def _best_attempt(self, task: Task, junctions: Junctions, constraints: Constraints) -> _Attempt:
        """The prior follows the file: each flip that is found makes the next one likelier."""
        attempt = self._attempt(task, junctions, constraints, _Outlook(junctions.flips, True))
        flips = min(float(len(attempt.found)), junctions.most_flips)
        is_in_sound = (self._stream.verdicts(attempt.found) != DAMAGED).any()
        if flips > 2 * junctions.flips + 1 or is_in_sound:
            _log.info("placing again, for %.0f flips", flips := max(flips, junctions.flips))
            attempt = self._attempt(task, junctions, constraints, _Outlook(flips))
        if attempt.is_miscounted:  # blocks have moved at some place that the bytes hardly show
            _log.info("the runs miss the scan's end: placing again, with unlikely junctions too")
            outlook = _Outlook(attempt.outlook.flips, is_lenient=True)
            other = self._attempt(task, junctions, constraints, outlook)
            attempt = attempt if other.is_miscounted else other
        return attempt

    def _under_edits(self, task: Task, constraints: Constraints, outlook: _Outlook) -> Solution:
        """Silent gaps are not sought again: a run that a person has moved would pass for one."""
        junctions = self._junctions(constraints, (), outlook.is_gappy)
        if outlook.gaps.bits:
            return self._attempt(task, junctions, constraints, outlook).solution
        return self._best_attempt(task, junctions, constraints).solution

    def _among_gaps(self, task: Task, constraints: Constraints, first: _Attempt) -> _Attempt:
        """Where bytes are gone, more may be gone at places that leave no trace in the reading."""
        stream, scan = self._stream, first.solution.scans[0]
        if not lack_bytes(breaks := find_breaks(stream, scan)):
            return first
        is_lone = count_gaps(breaks) < 2 and not first.is_miscounted
        if is_lone and not stream.finished:  # nothing would check the sum of further gaps
            return first
        is_gappy = count_gaps(breaks) >= GAPS.many
        junctions = self._junctions(constraints, (), is_gappy)
        search, gaps = GapSearch(stream, scan), Gaps()
        best, most = first, (last := search.fit(self._puzzle.idle_odds))
        for _ in range(_MOST_GAP_ROUNDS):
            gaps = search.gaps(junctions, gaps)
            outlook = _Outlook(first.outlook.flips, gaps=gaps, is_gappy=is_gappy)
            attempt = self._attempt(task, junctions, constraints, outlook)
            search = GapSearch(stream, attempt.solution.scans[0])
            fit = search.fit(self._puzzle.idle_odds)
            _log.info("placed among silent gaps, the rows fit %.1f bits better", fit - most)
            # Drawings can fit better with parts moved, but true gaps add up to the scan's end.
            is_sound = best.is_miscounted or not attempt.is_miscounted
            if is_lone:  # one loss makes no other kind of damage likelier
                is_sound = is_sound and count_others(search.breaks) <= count_others(breaks)
            if is_sound and fit > most:
                best, most = attempt, fit
            is_still_lone = is_lone and (best is first or count_gaps(search.breaks) < 2)
            if is_still_lone or abs(fit - last) < GAPS.settled:
                break
            last = fit
        return best

    def _attempt(
        self, task: Task, junctions: Junctions, constraints: Constraints, outlook: _Outlook
    ) -> _Attempt:
        stream, odds = self._stream, junctions.odds(outlook.flips)
        if outlook.gaps.bits:
            junctions, odds = with_gaps(junctions, odds, outlook.gaps, constraints)
        places, is_dip = junctions.places, np.isfinite(junctions.places["depth"])
        if outlook.is_lenient:
            likeliest = np.argsort(-odds - NOMINATION.most_evidence * junctions.at_steps)[
                :_MOST_OFFERED
            ]
            likeliest = likeliest[places["depth"][likeliest] != 0]
            odds[likeliest] = np.maximum(odds[likeliest], SINGLE_SCAN.offered)
        # The screening has no eye for a gap.
        is_cleared = is_dip & (places["end"] < self._cleared) & (not outlook.gaps.bits)
        odds -= is_cleared * TOP.cleared_cost / (1 + outlook.flips / JUNCTIONS.rife)
        spared = is_dip & (stream.verdicts(places["first"]) != DAMAGED) & outlook.spares_sound
        if len(places) == 1 or (spared[:-1].all() and not constraints.pins):
            placement = as_it_stands(odds)
        else:
            guide = task.preview and task.preview.of_scan(self._placed(np.zeros(0, np.int64)))
            placement = self._puzzle.solve(
                places, odds, spared, outlook.flips, guide, constraints, outlook.gaps
            )
        broken = np.maximum(odds, placement.odds) > JUNCTIONS.beyond_doubt
        _log_junctions(stream, places[broken], np.maximum(odds, placement.odds)[broken])
        sources, runs, plane = arrange(stream, junctions, placement, broken, constraints.pins)
        is_miscounted = bool(places["depth"][-1] == 0 and broken[-1] and not constraints.pins)
        if is_miscounted:  # some damage that moved blocks has not been found
            runs = [run._replace(margin=0.0) for run in runs]
        scan = self._placed(sources)._replace(runs=runs, plane=plane)
        solution = task.level(Solution(self._header, [scan], outlook.flips))
        judged = solution.scans[0].plane
        assert judged is not None
        steps = sources[judged.suspects["first"][judged.suspects["is_damage"]]]
        dips = places["first"][broken & is_dip & (places["depth"] != 0)]
        return _Attempt(solution, outlook, np.append(dips, steps), is_miscounted)

    def _placed(self, sources: NDArray[np.int64]) -> PlacedScan:
        (number, components, order), coefficients = self._role, self._stream.coefficients
        scan = PlacedScan(number, self._header, components, order, sources, coefficients, [], None)
        return scan._replace(offsets=partial(self._stream.offsets, sources))

    def _gaps(self, placed: PlacedScan) -> list[Span]:
        """The bytes between the runs."""
        scan, stream, runs = self._scan, self._stream, sorted(placed.runs, key=lambda r: r.bytes)
        spans, byte, place = [], scan.start, 0
        for run in runs:
            if run.floats or run.first != place or run.bytes[0] > byte + 2:
                spans.append((min(byte, run.bytes[0]), min(run.bytes[0] + 1, scan.end)))
            byte, place = run.bytes[1], run.end
        is_read = bool(runs) and byte >= stream.ends[-1] // 8
        ends_well = is_read and (stream.finished or stream.stretches[-1].verdict != DAMAGED)
        if place < len(placed.sources) or not ends_well:
            spans.append((min(byte, scan.end), scan.end))
        strays = [(at, at + 1) for at in scan.file_offsets(scan.strays).tolist()]
        found = merge_spans([*spans, *strays])
        # A rule may be broken at no place that the lenient reading minds.
        is_unplaced = not found and self.breaks_rules and scan.closed
        return [(scan.start, scan.end)] if is_unplaced else found


def _log_junctions(stream: Stream, junctions: NDArray[np.void], odds: NDArray[np.float64]) -> None:
    if _log.isEnabledFor(logging.INFO):
        for first, bits in zip(junctions["first"].tolist(), odds.tolist(), strict=True):
            byte = stream.ends[first - 1] // 8 if first else stream.scan.start
            why = "the reading or the places break off" if bits == np.inf else f"by {bits:.1f} bits"
            _log.info("damage at byte %d: %s", byte, why)
