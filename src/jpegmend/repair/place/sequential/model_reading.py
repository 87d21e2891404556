"""Reading a scan with the picture model, which looks for garbage and resynchronises behind it."""

import re

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.bitstream import Scan
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.markers import RST0
from jpegmend.repair.model.reader import CIPHER_BLOCK, Reader, working_copy
from jpegmend.repair.model.walk import ARRIVED, CIPHER_BLOCK_BITS, FINISHED, GAVE_UP, UNKNOWN
from jpegmend.repair.place.sequential.obstacles import (
    Obstacle,
)
from jpegmend.repair.place.sequential.phases import find_turn, possible_turns
from jpegmend.repair.place.sequential.stream import (
    DAMAGED,
    Stretch,
)
from jpegmend.repair.thresholds.sequential import READING, STREAM
from jpegmend.storage.damage import Span

_FIRST_LESSON, _LONGEST_LESSON = 32, 1024  # cipher blocks, after which the model adapts
# readings that start closer than this soon merge
_RESYNC_OFFSETS = np.arange(0, CIPHER_BLOCK_BITS, 8)
_LONGEST_STRIDE = 256
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")


class ModelReading:
    """The stretches so far, and the one in hand."""

    def __init__(self, data: bytes, header: Header, scan: Scan, obstacles: list[Obstacle]) -> None:
        self.header, self.scan, self.data = header, scan, working_copy(data)
        room = 2 * header.frame.mcu_count * header.frame.blocks_per_mcu + 1024
        self.reader = Reader(
            header, self.data, scan.start, len(data), lenient=True, noted_blocks=room
        )
        self._stretches: list[Stretch] = []
        self._ahead = obstacles[::-1]  # the next is last
        self._dead: list[Span] = []
        self._blanks: list[Span] = []
        self._finished = False
        self._next_part: int | None = None  # the byte after the dead run that ended this one
        self._verdict = DAMAGED  # on the part in hand
        self._falls = self._own_falls = 0  # those taken for garbage, and the others
        self._first, self._starts_cleanly, self._next_block = 0, True, 0
        self._begun = self._adapted = self.reader.first_cipher_block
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

    def _pass_dead_run(self) -> Obstacle:
        dead = self._ahead.pop()
        while self._ahead and self._ahead[-1].start <= dead.end:
            dead = dead._replace(end=max(dead.end, self._ahead.pop().end))
        self._dead.append((dead.start, dead.end))
        self._next_part = dead.end
        return dead

    def _follow(self, cipher_block: int | None, is_lead_in: bool = False) -> int | None:
        """With the model, to the part's end. A lead-in stops early, and returns where."""
        reader = self.reader
        while cipher_block is not None and not (
            is_lead_in and cipher_block >= self._begun + STREAM.lead_in
        ):
            if cipher_block >= self._adapted + self._lesson:
                reader.adapt()
                self._lesson = min(self._lesson + self._lesson // 2, _LONGEST_LESSON)
                self._adapted = cipher_block
            last = cipher_block + (self._lesson if self._doubted is None else READING.long_trial)
            last = min(last, self._begun + STREAM.lead_in) if is_lead_in else last
            cipher_block = self._go_on(cipher_block, min(last, reader.last_cipher_block))
        return cipher_block

    def _go_on(self, cipher_block: int, last: int) -> int | None:
        """Read towards `last`. Returns the cipher block from which the part goes on, if any."""
        reader, fall = self.reader, READING.fall if self._verdict == DAMAGED else np.inf
        if (
            reader.trail["block"][cipher_block] >= len(reader.notes)
            or cipher_block >= reader.last_cipher_block
        ):
            self._break_off(cipher_block, self.scan.end, True)
            return None
        dead = self._dead_run_before(last, int(reader.trail["block"][cipher_block]))
        last = max(min(last, dead.start // CIPHER_BLOCK + 1), cipher_block + 1) if dead else last
        reason, reached = reader.walk(cipher_block, last, fall=fall, learn=1)
        if has_fallen := reason == GAVE_UP:
            # Garbage must not become the usual, but falls without any fault are the picture's own.
            is_garbage = self._falls < READING.falls_per_fault * (len(self._stretches) + 0.5)
            self._falls += is_garbage
            self._own_falls += not is_garbage
            reader.walk(reached, reached + 1, fall=fall, learn=-1)
            clear = reached + READING.garbled_cipher_blocks
            until = min(clear + READING.telling_cipher_blocks, last)
            reason, reached = reader.walk(reached, until, learn=not is_garbage)
            if reason == ARRIVED and not dead and self._is_out_of_step(clear, reached):
                self._break_off(reached, CIPHER_BLOCK * clear, False)
                return self._resume(clear)
        if dead and reached >= dead.start // CIPHER_BLOCK - (reason != ARRIVED):
            self._break_off(reached, self._pass_dead_run().start, True)
            return None
        if reason == FINISHED and reader.trail["position"][reached] >= 8 * self.scan.end:
            self._break_off(reached, self.scan.end, True)
            self._finished = self._next_block > self._first
            return None
        if reason != ARRIVED:
            return self._after_fault(cipher_block, reached)
        may_turn = len(self._turns) > 1 and self._verdict == DAMAGED
        return self._in_phase(reached, has_fallen) if may_turn else reached

    def _dead_run_before(self, last: int, block: int) -> Obstacle | None:
        """Zeros that spell flat blocks are read, as long as the picture has room for those."""
        while self._ahead and (one := self._ahead[-1]).start < CIPHER_BLOCK * last:
            mcus = one.flat_mcus + block / self.reader.grid.per_mcu
            is_too_long = one.flat_mcus and mcus > 1.02 * self.header.frame.mcu_count + 16
            if one.is_certain or is_too_long or one.is_whole_sectors:
                return one
            self._blanks.append(self._ahead.pop()[:2])
        return None

    def _after_fault(self, cipher_block: int, reached: int) -> int | None:
        is_at_end = CIPHER_BLOCK * reached + 2 * CIPHER_BLOCK >= self.scan.end
        if is_at_end and (self._verdict != DAMAGED or not self.scan.closed):
            self._break_off(reached, self.scan.end, True)
            return None
        earliest = max(cipher_block, reached - 6)
        recent = self.reader.scores[earliest : reached + 1]
        summit = earliest + int((recent - 4 * np.arange(len(recent))).argmax())
        again = min(summit + 2, reached + 1)
        self._break_off(reached, CIPHER_BLOCK * again, False)
        return self._resume(again)

    def _is_out_of_step(self, cipher_block: int, reached: int) -> bool:
        """After garbage, blocks can be read in wrong slots for a kilobyte without a fault."""
        reader = self.reader
        llr = (
            reader.scores[reached] - reader.scores[cipher_block]
            if reached > cipher_block + 1
            else np.inf
        )
        if llr > 0 or len(self._turns) > 1:
            return False
        starts = reader.fresh_starts(CIPHER_BLOCK_BITS * cipher_block + _RESYNC_OFFSETS, 0)
        llrs = reader.try_starts(cipher_block, starts, READING.resync_fall, reached - cipher_block)[
            :, -1
        ]
        is_better = llrs.max() > max(
            READING.rival_llr / (1 + len(self._stretches)), llr + READING.rival_lead
        )
        return is_better and not reader.meets_trail(
            starts[llrs.argmax() :][:1], cipher_block, reached
        )

    def _break_off(self, reached: int, byte: int, cleanly: bool) -> None:
        """End the stretch with the last block that lies wholly before `byte`."""
        notes, trail = self.reader.notes, self.reader.trail
        limit = min(int(trail["block"][reached]) + CIPHER_BLOCK_BITS, len(notes))
        ends = notes["end"][self._first : limit]
        recent = max(len(ends) - 64 * CIPHER_BLOCK_BITS, 0)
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

    def _resume(self, cipher_block: int) -> int | None:
        """The first cipher block from here on in which a reading resynchronises."""
        first, failed, probes = cipher_block, cipher_block - 1, 0
        while (
            CIPHER_BLOCK * cipher_block < self.scan.end
            and self._next_block < len(self.reader.notes) - 64
        ):
            while self._ahead and self._ahead[-1].start <= CIPHER_BLOCK * cipher_block:
                failed = max(failed, self._pass_dead_run().end // CIPHER_BLOCK - 1)
                cipher_block, self._next_part = max(cipher_block, failed + 1), None
            probes += 1
            if (start := self._resynchronised(cipher_block, thorough=probes % 4 == 0)) is not None:
                while cipher_block - failed > 1:
                    middle = (failed + cipher_block) // 2
                    if (earlier := self._resynchronised(middle, thorough=False)) is None:
                        failed = middle
                    else:
                        cipher_block, start = middle, earlier
                if len(self._turns) > 1 and self._stretches:
                    self._sound = self._sound or range(self._stretches[0].end)
                    self._doubted = int(start["block"][0])
                return self._begin(cipher_block, start)
            failed, cipher_block = (
                cipher_block,
                cipher_block + min(1 + (cipher_block - first) // 8, _LONGEST_STRIDE),
            )
        return None

    def _resynchronised(self, cipher_block: int, thorough: bool) -> NDArray[np.void] | None:
        start, llr = self._best_start(cipher_block)
        if llr > READING.resync_llr:
            return start
        if thorough:  # the model gains nothing on some sound data, such as pure noise
            starts = self.reader.fresh_starts(
                CIPHER_BLOCK_BITS * cipher_block + _RESYNC_OFFSETS[:2], self._next_block
            )
            llrs = self.reader.try_starts(cipher_block, starts, np.inf, READING.long_trial)[:, -1]
            if llrs.max() > READING.poorest_llr * READING.long_trial:
                return starts[llrs.argmax() :][:1]
        return None

    def _best_start(self, cipher_block: int) -> tuple[NDArray[np.void], float]:
        after = max(self._next_block, int(self.reader.trail["block"][cipher_block]))
        starts = self.reader.fresh_starts(CIPHER_BLOCK_BITS * cipher_block + _RESYNC_OFFSETS, after)
        near = self.data[
            CIPHER_BLOCK * cipher_block - 2 : CIPHER_BLOCK * (cipher_block + 1) - 1
        ].tobytes()
        if self.header.restart_interval and (marker := _RESTART.search(near)):
            starts["position"][0] = 8 * (CIPHER_BLOCK * cipher_block - 2 + marker.end())
            starts["restart"][0], starts["score"][0] = (
                (marker[0][1] - RST0 + 1) & 7,
                READING.marker_llr,
            )
        llrs = self.reader.try_starts(
            cipher_block, starts, READING.resync_fall, READING.resync_cipher_blocks
        ).max(axis=1)
        return starts[llrs.argmax() :][:1], float(llrs.max())

    def _begin(self, cipher_block: int, start: NDArray[np.void]) -> int:
        self.reader.trail[cipher_block], self._begun = start[0], cipher_block
        self._first, self._starts_cleanly = int(start["block"][0]), start["restart"][0] != UNKNOWN
        return cipher_block

    def _in_phase(self, cipher_block: int, has_fallen: bool) -> int:
        """Go back and read in other slots, if the blocks since the last trouble call for that."""
        reader, per_mcu = self.reader, self.reader.grid.per_mcu
        block = min(int(reader.trail["block"][cipher_block]), len(reader.notes))
        if self._doubted is None:
            if has_fallen:
                self._sound = self._sound or range(block)
                self._doubted = block
            return cipher_block
        doubted = range(self._doubted, block)
        turn = find_turn(reader.coefficients, self._sound, doubted, per_mcu, self._turns)
        if turn is not None:
            self._doubted = block if has_fallen and not turn else None
        if not turn:
            if turn == 0 and len(doubted) > len(self._sound):
                self._sound = doubted
            return cipher_block
        position = int(reader.notes["start"][doubted.start])
        self._break_off(cipher_block, position // 8, False)
        start = reader.fresh_starts(np.array([position]), doubted.start)[
            (doubted.start + turn) % per_mcu :
        ][:1]
        return self._begin(position // CIPHER_BLOCK_BITS, start)
