"""Reading a damaged scan part by part.

A cut, a dead run or a lost beginning explains itself, and is no evidence of other damage. So the
parts between them are judged as an intact file is: the cheap screening clears most, the model reads
the others, and only in those that break a rule does it look for garbage as it goes.
"""

import logging
import re

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.bitstream import Scan
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.markers import RST0
from jpegmend.repair.faults import NOTHING_KNOWN, KnownDamage
from jpegmend.repair.model.edges import EDGES, measure_edges
from jpegmend.repair.model.grid import scan_grid
from jpegmend.repair.model.reader import CELL, Reader, working_copy
from jpegmend.repair.model.screening import Screening, Verdict, bits_of_blank_mcu, screen_part
from jpegmend.repair.model.skim import BROKEN, ENDED, Course, Record
from jpegmend.repair.model.walk import ARRIVED, CELL_BITS, FINISHED, GAVE_UP, UNKNOWN
from jpegmend.repair.place.sequential.obstacles import (
    Obstacle,
    cause_of_fault,
    cause_of_surplus,
    find_obstacles,
)
from jpegmend.repair.place.sequential.phases import find_turn, possible_turns
from jpegmend.repair.place.sequential.stream import (
    CLEAR,
    DAMAGED,
    SUSPECT,
    Stream,
    Stretch,
    garbled_start,
)
from jpegmend.repair.thresholds.sequential import READING, STREAM
from jpegmend.storage.damage import Span

_log = logging.getLogger(__name__)

_VERDICTS = {
    CLEAR: "passes the screening",
    SUSPECT: "keeps the rules, but the model is to read it",
    DAMAGED: "is read by the model, as damaged",
}
_FIRST_LESSON, _LONGEST_LESSON = 32, 1024  # cells, after which the model adapts
_RESYNC_OFFSETS = np.arange(0, CELL_BITS, 8)  # readings that start closer than this soon merge
_LONGEST_STRIDE = 256
_REFRESHER = 256  # cells before a dead run from which the model learns, if it has read no others
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")


class RuleBrokenError(Exception):
    """Something other than a cut or a dead run is wrong with the scan."""


def read_stream(
    data: bytes,
    header: Header,
    screening: Screening,
    pinned: bool = True,
    known: KnownDamage = NOTHING_KNOWN,
    *,
    doubted: bool = False,
    gives_up: bool = False,
) -> Stream:
    """A `pinned` scan has its first byte. No part of a `doubted` one is cleared by the screening.

    If it `gives_up`, it raises RuleBrokenError at the first part that breaks a rule.
    """
    scan = screening.scan
    data = data[: scan.end + 2 * scan.closed]
    is_whole = screening.sound and pinned
    obstacles = [] if is_whole else find_obstacles(data, header, scan, known)
    reading = _Reading(data, header, scan, obstacles, doubted, gives_up)
    reading.run(pinned)
    if reading.was_misled:
        first, reading = reading, _Reading(data, header, scan, obstacles, doubted, gives_up)
        reading.reader.learn_from(first.reader)
        reading.run(pinned)
    return reading.stream()


class _Reading:
    def __init__(
        self,
        data: bytes,
        header: Header,
        scan: Scan,
        obstacles: list[Obstacle],
        doubted: bool,
        gives_up: bool,
    ) -> None:
        self.header, self.scan, self.data = header, scan, working_copy(data)
        self._size, self._is_doubted, self._gives_up = len(data), doubted, gives_up
        room = 2 * header.frame.mcu_count * header.frame.blocks_per_mcu + 1024
        self.reader = Reader(
            header, self.data, scan.start, len(data), lenient=True, noted_blocks=room
        )
        self._edges = np.zeros(room, EDGES)
        self._stretches: list[Stretch] = []
        self._ahead = obstacles[::-1]  # the next is last
        self._dead: list[Span] = []
        self._blanks: list[Span] = []
        self._finished = False
        self._next_part: int | None = None  # the byte after the dead run that ended this one
        self._verdict = DAMAGED  # on the part in hand
        self._falls = self._own_falls = 0  # those taken for garbage, and the others
        self._first, self._starts_cleanly, self._next_block = 0, True, 0
        self._begun = self._adapted = self.reader.first_cell
        self._lesson = _FIRST_LESSON
        self._turns = possible_turns(header)
        self._sound = range(0)  # blocks that are in their own slots
        self._doubted: int | None = None  # the first that may not be

    @property
    def was_misled(self) -> bool:
        """Whether the picture is so unlike the prior that its top read as garbage."""
        if self._own_falls <= self._falls:
            return False
        llr = self.reader.notes["llr"].sum() / max(8 * (self.scan.end - self.scan.start), 1)
        return bool(llr < READING.poor_llr)

    def run(self, pinned: bool) -> None:
        if pinned:
            self._read_part(self.reader.first_cell, is_top=True)
        else:
            self._next_part = self.scan.start
        while (start := self._next_part) is not None:
            self._next_part, earlier = None, len(self._stretches)
            self._take_as(DAMAGED)
            cell = self._follow(self._resume(start // CELL), is_lead_in=True)
            if cell is not None:
                fragments = len(self._stretches)
                if self._read_part(cell, is_top=False) != DAMAGED:
                    del self._stretches[earlier:fragments]  # garbage from before it resynchronised
        self.reader.adapt()

    def stream(self) -> Stream:
        reader, frame = self.reader, self.header.frame
        count = self._stretches[-1].end if self._stretches else 0
        notes, coefficients = reader.notes[:count], reader.coefficients[:count]
        clear = [edge for one in self._stretches if one.verdict == CLEAR for edge in one[:2]]
        for first, end in zip([0, *clear[1::2]], [*clear[::2], count], strict=True):
            own = slice(first - first % frame.blocks_per_mcu, end)
            coefficients[own, 0] = np.clip(notes["dc"][own], -30000, 30000)
            scales = reader.model["scales"]
            measure_edges(coefficients[own], frame.slot_components, scales, self._edges[own])
        reader.grid["rows_inside"] = scan_grid(self.header)["rows_inside"]
        # Zeros that were read as flat blocks can only be dead if there are too many blocks.
        has_surplus = count // frame.blocks_per_mcu > frame.mcu_count + READING.large_surplus
        blanks = [(start, end) for start, end in self._blanks if has_surplus or start == end]
        blocks = notes, coefficients, self._edges[:count], self._stretches
        findings = self._finished, self._dead, blanks
        return Stream(self.header, self.scan, reader, self.data, *blocks, *findings)

    def _read_part(self, cell: int, is_top: bool) -> int:
        """Up to the next dead run, from the stretch in hand, which is read up to `cell`."""
        # Components that share their tables break no rule in each other's slots.
        verdict = self._screen(cell, is_top) if is_top or len(self._turns) == 1 else None
        if verdict is None:
            if self._gives_up:
                raise RuleBrokenError
            self._take_as(DAMAGED)
        else:
            self._take_as(SUSPECT if verdict.suspect or self._is_doubted else CLEAR, is_top)
        outcome = self._verdict
        _log.info("the data from byte %d on %s", CELL * self._begun, _VERDICTS[outcome])
        if verdict is not None and outcome == CLEAR:
            self._keep_screened(verdict)
        else:
            self._follow(cell)
        return outcome

    def _take_as(self, verdict: int, is_top: bool = False) -> None:
        self._verdict = verdict
        knows_end = is_top and verdict != DAMAGED
        rows = scan_grid(self.header)["rows_inside"] if knows_end else len(self.reader.notes)
        self.reader.grid["rows_inside"] = rows

    def _screen(self, cell: int, is_top: bool) -> Verdict | None:
        """None if the part breaks a rule. An obstacle that explains one becomes its end."""
        if is_top and self.scan.closed and not self._ahead and len(self.scan.strays):
            return None
        reader, scan = self.reader, self.scan
        read = int(reader.trail["block"][cell])
        lead_in = slice(self._first, read + 1)
        saved = reader.notes[lead_in].copy()
        course = Course.from_top(0) if is_top else self._course(read)
        record = Record(reader.notes, reader.coefficients, self._edges, scan.removed, scan.start)
        while True:
            passed = self._before_certain()
            end = next((one.start for one in self._ahead[::-1] if one.is_certain), scan.end)
            limit = scan.bit_count if end == scan.end else scan.position_of(8 * end)
            verdict = screen_part(self.header, scan, course._replace(limit=limit), record)
            # Read in each other's slots, such components miss the end marker as if it were a cut.
            may_be_turned = len(self._turns) > 1 and scan.closed and end == scan.end
            is_sound = verdict.reason == ENDED if may_be_turned else verdict.reason != BROKEN
            if is_sound and not (verdict.suspect or self._is_doubted):
                break
            reader.notes[read : verdict.end + 1] = 0
            reader.notes[lead_in] = saved
            if is_sound:
                break
            if (cause := self._cause_of(verdict, passed, end)) is None:
                return None
            self._ahead[self._ahead.index(cause)] = cause._replace(is_certain=True)
        del self._ahead[len(self._ahead) - len(passed) :]  # they are picture
        return verdict

    def _course(self, read: int) -> Course:
        """For the stretch in hand, of which the model has `read` the blocks up to this one."""
        notes = self.reader.notes[self._first : max(read, self._first + 1)]
        start, interval = int(notes["start"][0]), int(notes["interval"][0])
        garbage = 0 if self._starts_cleanly else garbled_start(notes["start"], notes["llr"], True)
        position = self.scan.position_of(start)
        return Course(position, 0, self._first, self._first + garbage, interval, False)

    def _before_certain(self) -> list[Obstacle]:
        """The obstacles up to the next one that is certainly damage."""
        ahead = self._ahead[::-1]
        return ahead[: next((n for n, one in enumerate(ahead) if one.is_certain), len(ahead))]

    def _cause_of(self, verdict: Verdict, passed: list[Obstacle], end: int) -> Obstacle | None:
        frame = self.header.frame
        if verdict.end < frame.mcu_count * frame.blocks_per_mcu:
            is_short = verdict.byte >= end - 1 and end == self.scan.end
            joins = [one for one in passed if one.start == one.end]
            return joins[0] if is_short and joins else cause_of_fault(passed, verdict.byte)
        zeros = sum(max(one.end - max(one.start, verdict.byte), 0) for one in passed)
        usual_bits = 8 * (end - self.scan.start) / frame.mcu_count
        surplus = 8 * (end - verdict.byte - zeros) / usual_bits
        surplus += 8 * zeros / (bits_of_blank_mcu(self.header) or usual_bits)
        return cause_of_surplus(passed) if surplus > READING.large_surplus else None

    def _keep_screened(self, verdict: Verdict) -> None:
        dead = self._pass_dead_run() if self._ahead and verdict.reason != ENDED else None
        cut = dead.start if dead else self.scan.end
        self._finished, self._next_block = verdict.reason == ENDED, verdict.end
        self.reader.notes[verdict.end : verdict.end + 1] = 0
        if verdict.end > self._first:
            stretch = Stretch(self._first, verdict.end, self._starts_cleanly, cut, CLEAR)
            self._stretches.append(stretch)
            if not self._finished:
                self._learn_from_end(stretch)

    def _learn_from_end(self, stretch: Stretch) -> None:
        """What the picture is like just before a gap helps to resynchronise after it."""
        starts = self.reader.notes["start"][stretch.first : stretch.end]
        block = stretch.first + int(starts.searchsorted(starts[-1] - _REFRESHER * CELL_BITS))
        position = int(self.reader.notes["start"][block])
        other = Reader(self.header, self.data, position // 8, self._size, lenient=True)
        other.learn_from(self.reader)
        start = other.fresh_starts(np.array([position]), 0)[block % other.grid.per_mcu]
        other.trail[other.first_cell] = start
        if (last := int(starts[-1]) // CELL_BITS) > other.first_cell:
            other.walk(other.first_cell, last, learn=1)
            other.adapt()
            self.reader.learn_from(other)

    def _pass_dead_run(self) -> Obstacle:
        dead = self._ahead.pop()
        while self._ahead and self._ahead[-1].start <= dead.end:
            dead = dead._replace(end=max(dead.end, self._ahead.pop().end))
        self._dead.append((dead.start, dead.end))
        self._next_part = dead.end
        return dead

    def _follow(self, cell: int | None, is_lead_in: bool = False) -> int | None:
        """With the model, to the part's end. A lead-in stops early, and returns its last cell."""
        reader = self.reader
        while cell is not None and not (is_lead_in and cell >= self._begun + STREAM.lead_in):
            if cell >= self._adapted + self._lesson:
                reader.adapt()
                self._lesson = min(self._lesson + self._lesson // 2, _LONGEST_LESSON)
                self._adapted = cell
            last = cell + (self._lesson if self._doubted is None else READING.long_trial)
            last = min(last, self._begun + STREAM.lead_in) if is_lead_in else last
            cell = self._go_on(cell, min(last, reader.last_cell))
        return cell

    def _go_on(self, cell: int, last: int) -> int | None:
        """Read towards `last`. Returns the cell from which to go on, if the part has one."""
        reader, fall = self.reader, READING.fall if self._verdict == DAMAGED else np.inf
        if reader.trail["block"][cell] >= len(reader.notes) or cell >= reader.last_cell:
            self._break_off(cell, self.scan.end, True)
            return None
        dead = self._dead_run_before(last, int(reader.trail["block"][cell]))
        last = max(min(last, dead.start // CELL + 1), cell + 1) if dead else last
        reason, reached = reader.walk(cell, last, fall=fall, learn=1)
        if has_fallen := reason == GAVE_UP:
            # Garbage must not become the usual, but falls without any fault are the picture's own.
            is_garbage = self._falls < READING.falls_per_fault * (len(self._stretches) + 0.5)
            self._falls += is_garbage
            self._own_falls += not is_garbage
            reader.walk(reached, reached + 1, fall=fall, learn=-1)
            clear = reached + READING.garbled_cells
            until = min(clear + READING.telling_cells, last)
            reason, reached = reader.walk(reached, until, learn=not is_garbage)
            if reason == ARRIVED and not dead and self._is_out_of_step(clear, reached):
                self._break_off(reached, CELL * clear, False)
                return self._resume(clear)
        if dead and reached >= dead.start // CELL - (reason != ARRIVED):
            self._break_off(reached, self._pass_dead_run().start, True)
            return None
        if reason == FINISHED and reader.trail["position"][reached] >= 8 * self.scan.end:
            self._break_off(reached, self.scan.end, True)
            self._finished = self._next_block > self._first
            return None
        if reason != ARRIVED:
            return self._after_fault(cell, reached)
        may_turn = len(self._turns) > 1 and self._verdict == DAMAGED
        return self._in_phase(reached, has_fallen) if may_turn else reached

    def _dead_run_before(self, last: int, block: int) -> Obstacle | None:
        """Zeros that spell flat blocks are read, as long as the picture has room for those."""
        while self._ahead and (one := self._ahead[-1]).start < CELL * last:
            mcus = one.flat_mcus + block / self.reader.grid.per_mcu
            is_too_long = one.flat_mcus and mcus > 1.02 * self.header.frame.mcu_count + 16
            if one.is_certain or is_too_long or one.is_whole_sectors:
                return one
            self._blanks.append(self._ahead.pop()[:2])
        return None

    def _after_fault(self, cell: int, reached: int) -> int | None:
        is_at_end = CELL * reached + 2 * CELL >= self.scan.end
        if is_at_end and (self._verdict != DAMAGED or not self.scan.closed):
            self._break_off(reached, self.scan.end, True)
            return None
        earliest = max(cell, reached - 6)
        recent = self.reader.scores[earliest : reached + 1]
        summit = earliest + int((recent - 4 * np.arange(len(recent))).argmax())
        again = min(summit + 2, reached + 1)
        self._break_off(reached, CELL * again, False)
        return self._resume(again)

    def _is_out_of_step(self, cell: int, reached: int) -> bool:
        """After garbage, blocks can be read in wrong slots for dozens of cells without a fault."""
        reader = self.reader
        llr = reader.scores[reached] - reader.scores[cell] if reached > cell + 1 else np.inf
        if llr > 0 or len(self._turns) > 1:
            return False
        starts = reader.fresh_starts(CELL_BITS * cell + _RESYNC_OFFSETS, 0)
        llrs = reader.try_starts(cell, starts, READING.resync_fall, reached - cell)[:, -1]
        is_better = llrs.max() > max(
            READING.rival_llr / (1 + len(self._stretches)), llr + READING.rival_lead
        )
        return is_better and not reader.meets_trail(starts[llrs.argmax() :][:1], cell, reached)

    def _break_off(self, reached: int, byte: int, cleanly: bool) -> None:
        """End the stretch with the last block that lies wholly before `byte`."""
        notes, trail = self.reader.notes, self.reader.trail
        limit = min(int(trail["block"][reached]) + CELL_BITS, len(notes))
        ends = notes["end"][self._first : limit]
        recent = max(len(ends) - 64 * CELL_BITS, 0)
        end = (
            self._first
            + recent
            + int(np.append((ends[recent:] == 0) | (ends[recent:] > 8 * byte), True).argmax())
        )
        notes[end : limit + 1] = 0
        if end > self._first:
            cut = byte if cleanly else None
            self._stretches.append(
                Stretch(self._first, end, self._starts_cleanly, cut, self._verdict)
            )
        self._next_block = end

    def _resume(self, cell: int) -> int | None:
        """The first cell from here on in which a reading resynchronises."""
        first, failed, probes = cell, cell - 1, 0
        while CELL * cell < self.scan.end and self._next_block < len(self.reader.notes) - 64:
            while self._ahead and self._ahead[-1].start <= CELL * cell:
                failed = max(failed, self._pass_dead_run().end // CELL - 1)
                cell, self._next_part = max(cell, failed + 1), None
            probes += 1
            if (start := self._resynchronised(cell, thorough=probes % 4 == 0)) is not None:
                while cell - failed > 1:
                    middle = (failed + cell) // 2
                    if (earlier := self._resynchronised(middle, thorough=False)) is None:
                        failed = middle
                    else:
                        cell, start = middle, earlier
                if len(self._turns) > 1 and self._stretches:
                    self._sound = self._sound or range(self._stretches[0].end)
                    self._doubted = int(start["block"][0])
                return self._begin(cell, start)
            failed, cell = cell, cell + min(1 + (cell - first) // 8, _LONGEST_STRIDE)
        return None

    def _resynchronised(self, cell: int, thorough: bool) -> NDArray[np.void] | None:
        start, llr = self._best_start(cell)
        if llr > READING.resync_llr:
            return start
        if thorough:  # the model gains nothing on some sound data, such as pure noise
            starts = self.reader.fresh_starts(
                CELL_BITS * cell + _RESYNC_OFFSETS[:2], self._next_block
            )
            llrs = self.reader.try_starts(cell, starts, np.inf, READING.long_trial)[:, -1]
            if llrs.max() > READING.poorest_llr * READING.long_trial:
                return starts[llrs.argmax() :][:1]
        return None

    def _best_start(self, cell: int) -> tuple[NDArray[np.void], float]:
        after = max(self._next_block, int(self.reader.trail["block"][cell]))
        starts = self.reader.fresh_starts(CELL_BITS * cell + _RESYNC_OFFSETS, after)
        near = self.data[CELL * cell - 2 : CELL * (cell + 1) - 1].tobytes()
        if self.header.restart_interval and (marker := _RESTART.search(near)):
            starts["position"][0] = 8 * (CELL * cell - 2 + marker.end())
            starts["restart"][0], starts["score"][0] = (
                (marker[0][1] - RST0 + 1) & 7,
                READING.marker_llr,
            )
        llrs = self.reader.try_starts(cell, starts, READING.resync_fall, READING.resync_cells).max(
            axis=1
        )
        return starts[llrs.argmax() :][:1], float(llrs.max())

    def _begin(self, cell: int, start: NDArray[np.void]) -> int:
        self.reader.trail[cell], self._begun = start[0], cell
        self._first, self._starts_cleanly = int(start["block"][0]), start["restart"][0] != UNKNOWN
        return cell

    def _in_phase(self, cell: int, has_fallen: bool) -> int:
        """Go back and read in other slots, if the blocks since the last trouble call for that."""
        reader, per_mcu = self.reader, self.reader.grid.per_mcu
        block = min(int(reader.trail["block"][cell]), len(reader.notes))
        if self._doubted is None:
            if has_fallen:
                self._sound = self._sound or range(block)
                self._doubted = block
            return cell
        doubted = range(self._doubted, block)
        turn = find_turn(reader.coefficients, self._sound, doubted, per_mcu, self._turns)
        if turn is not None:
            self._doubted = block if has_fallen and not turn else None
        if not turn:
            if turn == 0 and len(doubted) > len(self._sound):
                self._sound = doubted
            return cell
        position = int(reader.notes["start"][doubted.start])
        self._break_off(cell, position // 8, False)
        start = reader.fresh_starts(np.array([position]), doubted.start)[
            (doubted.start + turn) % per_mcu :
        ][:1]
        return self._begin(position // CELL_BITS, start)
