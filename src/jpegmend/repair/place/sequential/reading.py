"""Reading a damaged scan part by part.

A cut, a dead run or a lost beginning explains itself, and is no evidence of other damage. So the
parts between them are judged as an intact file is: the cheap screening clears most, the model reads
the others, and only in those that break a rule does it look for garbage as it goes.
"""

import logging

import numpy as np

from jpegmend.jpeg.bitstream import Scan
from jpegmend.jpeg.header import Header
from jpegmend.repair.faults import NOTHING_KNOWN, KnownDamage
from jpegmend.repair.model.edges import EDGES, measure_edges
from jpegmend.repair.model.grid import scan_grid
from jpegmend.repair.model.reader import CIPHER_BLOCK, Reader
from jpegmend.repair.model.screening import Screening, Verdict, bits_of_blank_mcu, screen_part
from jpegmend.repair.model.skim import BROKEN, ENDED, Course, Record
from jpegmend.repair.model.walk import CIPHER_BLOCK_BITS
from jpegmend.repair.place.sequential.model_reading import ModelReading
from jpegmend.repair.place.sequential.obstacles import (
    Obstacle,
    cause_of_fault,
    cause_of_surplus,
    find_obstacles,
)
from jpegmend.repair.place.sequential.stream import (
    CLEAR,
    DAMAGED,
    SUSPECT,
    Stream,
    Stretch,
    garbled_start,
)
from jpegmend.repair.thresholds.sequential import READING

_log = logging.getLogger(__name__)

_VERDICTS = {
    CLEAR: "passes the screening",
    SUSPECT: "keeps the rules, but the model is to read it",
    DAMAGED: "is read by the model, as damaged",
}
# cipher blocks before a dead run from which the model learns, if it has read no others
_REFRESHER = 256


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


class _Reading(ModelReading):
    def __init__(
        self,
        data: bytes,
        header: Header,
        scan: Scan,
        obstacles: list[Obstacle],
        doubted: bool,
        gives_up: bool,
    ) -> None:
        super().__init__(data, header, scan, obstacles)
        self._size, self._is_doubted, self._gives_up = len(data), doubted, gives_up
        self._edges = np.zeros(len(self.reader.notes), EDGES)

    def run(self, pinned: bool) -> None:
        if pinned:
            self._read_part(self.reader.first_cipher_block, is_top=True)
        else:
            self._next_part = self.scan.start
        while (start := self._next_part) is not None:
            self._next_part, earlier = None, len(self._stretches)
            self._take_as(DAMAGED)
            cipher_block = self._follow(self._resume(start // CIPHER_BLOCK), is_lead_in=True)
            if cipher_block is not None:
                fragments = len(self._stretches)
                if self._read_part(cipher_block, is_top=False) != DAMAGED:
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

    def _read_part(self, cipher_block: int, is_top: bool) -> int:
        """Up to the next dead run, from the stretch in hand, which is read up to `cipher_block`."""
        # Components that share their tables break no rule in each other's slots.
        verdict = self._screen(cipher_block, is_top) if is_top or len(self._turns) == 1 else None
        if verdict is None:
            if self._gives_up:
                raise RuleBrokenError
            self._take_as(DAMAGED)
        else:
            self._take_as(SUSPECT if verdict.suspect or self._is_doubted else CLEAR, is_top)
        outcome = self._verdict
        _log.info("the data from byte %d on %s", CIPHER_BLOCK * self._begun, _VERDICTS[outcome])
        if verdict is not None and outcome == CLEAR:
            self._keep_screened(verdict)
        else:
            self._follow(cipher_block)
        return outcome

    def _take_as(self, verdict: int, is_top: bool = False) -> None:
        self._verdict = verdict
        knows_end = is_top and verdict != DAMAGED
        rows = scan_grid(self.header)["rows_inside"] if knows_end else len(self.reader.notes)
        self.reader.grid["rows_inside"] = rows

    def _screen(self, cipher_block: int, is_top: bool) -> Verdict | None:
        """None if the part breaks a rule. An obstacle that explains one becomes its end."""
        if is_top and self.scan.closed and not self._ahead and len(self.scan.strays):
            return None
        reader, scan = self.reader, self.scan
        read = int(reader.trail["block"][cipher_block])
        lead_in = slice(self._first, read + 1)
        saved = reader.notes[lead_in].copy()
        course = Course.from_top(0) if is_top else self._course(read)
        if course.start < 0:  # not one block of the stretch could be read, so it has no start
            return None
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
        block = stretch.first + int(
            starts.searchsorted(starts[-1] - _REFRESHER * CIPHER_BLOCK_BITS)
        )
        position = int(self.reader.notes["start"][block])
        other = Reader(self.header, self.data, position // 8, self._size, lenient=True)
        other.learn_from(self.reader)
        start = other.fresh_starts(np.array([position]), 0)[block % other.grid.per_mcu]
        other.trail[other.first_cipher_block] = start
        if (last := int(starts[-1]) // CIPHER_BLOCK_BITS) > other.first_cipher_block:
            other.walk(other.first_cipher_block, last, learn=1)
            other.adapt()
            self.reader.learn_from(other)
