"""A damaged scan's blocks in the order in which they are stored, each with its gain in bits."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.bitstream import Scan
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.markers import RST0
from jpegmend.repair.guided.phases import find_turn, possible_turns
from jpegmend.repair.model.edges import EDGES, measure_edges
from jpegmend.repair.model.grid import scan_grid
from jpegmend.repair.model.reader import CELL, Reader, working_copy
from jpegmend.repair.model.walk import ARRIVED, CELL_BITS, FINISHED, GAVE_UP, UNKNOWN
from jpegmend.storage.damage import Span

_FIRST_LESSON, _LONGEST_LESSON = 32, 1024  # cells, after which the model adapts
_FALL = 24.0  # after a loss of so many bits, the next cells teach nothing:
_GARBLED_CELLS, _TELLING_CELLS = 2, 3  # those that it spoils, and those that show what follows
_FALLS_PER_FAULT = 5
_POOR_GAIN = 0.13  # a bit; photographs gain about 0.2
_RIVAL_GAIN, _RIVAL_LEAD = 16.0, 30.0
_FOOTING_CELLS, _FOOTING_FALL, _FOOTING_GAIN = 5, 16.0, 14.0
_FOOTING_OFFSETS = np.arange(0, CELL_BITS, 8)  # readings that start closer than this soon merge
_MARKER_GAIN = 8.0
_LONG_TRIAL = 48  # cells; random bytes seldom keep the syntax for so long
_POOREST_GAIN = -24.0  # a cell, on sound data that the model has not adapted to
_LONGEST_STRIDE = 256
_ZEROS, _BLANK_ZEROS = 24, 128  # the shortest dead run, and that where zeros also spell flat blocks
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")


class Stretch(NamedTuple):
    """Blocks that follow each other without a broken rule."""

    first: int
    end: int
    starts_cleanly: bool  # at the top or at a restart marker, and not at a guess
    cut: int | None  # the byte of an end marker, a dead run or the file's end; None at a fault


@dataclass
class Stream:
    """Block numbers keep their slot in the MCU, so a few stay unused between stretches."""

    header: Header
    scan: Scan
    reader: Reader
    data: NDArray[np.uint8]
    stretches: list[Stretch]
    finished: bool  # whether the last block ends right at the end marker
    zeros: list[Span]  # long runs of them
    blanks: list[Span]  # those that were read as flat blocks, which they may well be

    @cached_property
    def notes(self) -> NDArray[np.void]:
        return self.reader.notes[: self.stretches[-1].end if self.stretches else 0]

    @cached_property
    def coefficients(self) -> NDArray[np.int16]:
        """[block, zigzag position]. Levels count from the stretch's start or last marker."""
        coefficients = self.reader.coefficients[: len(self.notes)]
        coefficients[:, 0] = np.clip(self.notes["dc"], -30000, 30000)
        return coefficients

    @cached_property
    def places(self) -> list[NDArray[np.int64]]:
        """For each component, the picture's blocks as [row, column]."""
        frame = self.header.frame
        return [frame.block_grid(component) for component in range(len(frame.components))]

    @cached_property
    def edges(self) -> NDArray[np.void]:
        edges = np.empty(len(self.notes), EDGES)
        components = self.header.frame.slot_components
        measure_edges(self.coefficients, components, self.reader.model["scales"], edges)
        return edges


def read_stream(data: bytes, header: Header, scan: Scan, pinned: bool, sound: bool) -> Stream:
    """A `pinned` scan has its first byte. A `sound` one breaks no rule, and is read as is."""
    reading = _Reading(data[: scan.end + 2 * scan.closed], header, scan, sound)
    reading.run(pinned)
    if reading.was_misled:
        first, reading = reading, _Reading(data[: scan.end + 2 * scan.closed], header, scan, sound)
        reading.reader.learn_from(first.reader)
        reading.run(pinned)
    reading.reader.grid["rows_inside"] = scan_grid(header)["rows_inside"]
    return Stream(
        header,
        scan,
        reading.reader,
        reading.data,
        reading.stretches,
        reading.finished,
        reading.zeros,
        reading.blanks,
    )


class _Reading:
    def __init__(self, data: bytes, header: Header, scan: Scan, sound: bool) -> None:
        self.header, self.scan, self.data = header, scan, working_copy(data)
        total = header.frame.mcu_count * header.frame.blocks_per_mcu
        self.reader = Reader(
            header, self.data, scan.start, len(data), lenient=True, noted_blocks=2 * total + 1024
        )
        self.stretches: list[Stretch] = []
        self.blanks: list[Span] = []
        self.finished = False
        self._fall = np.inf if sound else _FALL
        self._falls = self._own_falls = 0  # those taken for garbage, and the others
        self._first, self._starts_cleanly, self._next_block = 0, True, 0
        self._blank_bits = _bits_of_blank_mcu(header)
        zeros = re.compile(rb"\0" * (_BLANK_ZEROS if self._blank_bits else _ZEROS) + rb"\0*")
        found = () if sound else zeros.finditer(data, scan.start, scan.end)
        self.zeros = [run.span() for run in found]
        self._zeros = self.zeros[::-1]  # those still to come
        self._turns = [0] if sound else possible_turns(header)
        self._sound = range(0)  # blocks that are in their own slots
        self._doubted: int | None = None  # the first that may not be
        if not sound:  # where the picture ends is not known
            self.reader.grid["rows_inside"] = len(self.reader.notes)

    @property
    def was_misled(self) -> bool:
        """Whether the picture is so unlike the prior that its top read as garbage."""
        gain = self.reader.notes["gain"].sum() / max(8 * (self.scan.end - self.scan.start), 1)
        return self._own_falls > self._falls and gain < _POOR_GAIN

    def run(self, pinned: bool) -> None:
        reader = self.reader
        cell = reader.first_cell if pinned else self._resume(reader.first_cell)
        lesson, adapted = _FIRST_LESSON, reader.first_cell
        while cell is not None:
            if cell >= adapted + lesson:
                reader.adapt()
                lesson, adapted = min(lesson + lesson // 2, _LONGEST_LESSON), cell
            last = cell + (lesson if self._doubted is None else _LONG_TRIAL)
            cell = self._go_on(cell, min(last, reader.last_cell))
        reader.adapt()

    def _go_on(self, cell: int, last: int) -> int | None:
        """Read towards `last`. Returns the cell from which to go on, if there is one."""
        reader = self.reader
        if reader.trail["block"][cell] >= len(reader.notes) or cell >= reader.last_cell:
            self._break_off(cell, self.scan.end, True)
            return None
        dead = self._dead_run_before(last, int(reader.trail["block"][cell]))
        last = max(min(last, dead[0] // CELL + 1), cell + 1) if dead else last
        reason, reached = reader.walk(cell, last, fall=self._fall, learn=1)
        if has_fallen := reason == GAVE_UP:
            # Garbage must not become the usual, but falls without any fault are the picture's own.
            is_garbage = self._falls < _FALLS_PER_FAULT * (len(self.stretches) + 0.5)
            self._falls += is_garbage
            self._own_falls += not is_garbage
            reader.walk(reached, reached + 1, fall=self._fall, learn=-1)
            clear = reached + _GARBLED_CELLS
            until = min(clear + _TELLING_CELLS, last)
            reason, reached = reader.walk(reached, until, learn=not is_garbage)
            if reason == ARRIVED and not dead and self._is_out_of_step(clear, reached):
                self._break_off(reached, CELL * clear, False)
                return self._resume(clear)
        if dead and reached >= dead[0] // CELL - (reason != ARRIVED):
            self._zeros.pop()
            self._break_off(reached, dead[0], True)
            return self._resume(dead[1] // CELL)
        if reason == FINISHED and reader.trail["position"][reached] >= 8 * self.scan.end:
            self.finished = True
            self._break_off(reached, self.scan.end, True)
            return None
        if reason != ARRIVED:
            return self._after_fault(cell, reached)
        return self._in_phase(reached, has_fallen) if len(self._turns) > 1 else reached

    def _is_out_of_step(self, cell: int, reached: int) -> bool:
        """After garbage, blocks can be read in wrong slots for dozens of cells without a fault."""
        reader = self.reader
        gain = reader.scores[reached] - reader.scores[cell] if reached > cell + 1 else np.inf
        if gain > 0 or len(self._turns) > 1:
            return False
        starts = reader.fresh_starts(CELL_BITS * cell + _FOOTING_OFFSETS, 0)
        gains = reader.try_starts(cell, starts, _FOOTING_FALL, reached - cell)[:, -1]
        is_better = gains.max() > max(_RIVAL_GAIN / (1 + len(self.stretches)), gain + _RIVAL_LEAD)
        return is_better and not reader.meets_trail(starts[gains.argmax() :][:1], cell, reached)

    def _dead_run_before(self, last: int, block: int) -> Span | None:
        """Zeros that spell flat blocks are read, as long as the picture has room for those."""
        while self._zeros and (run := self._zeros[-1])[0] < CELL * last:
            if not self._blank_bits:
                return run
            mcus = 8 * (run[1] - run[0]) / self._blank_bits + block / self.reader.grid.per_mcu
            if mcus > 1.02 * self.header.frame.mcu_count + 16:
                return run
            self.blanks.append(self._zeros.pop())
        return None

    def _after_fault(self, cell: int, reached: int) -> int | None:
        if CELL * reached + 2 * CELL >= self.scan.end and not self.scan.closed:
            self._break_off(reached, self.scan.end, True)
            return None
        earliest = max(cell, reached - 6)
        recent = self.reader.scores[earliest : reached + 1]
        summit = earliest + int((recent - 4 * np.arange(len(recent))).argmax())
        again = min(summit + 2, reached + 1)
        self._break_off(reached, CELL * again, False)
        return self._resume(again)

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
            self.stretches.append(
                Stretch(self._first, end, self._starts_cleanly, byte if cleanly else None)
            )
        self._next_block = end

    def _resume(self, cell: int) -> int | None:
        """The first cell from here on in which a reading finds its footing."""
        first, failed, probes = cell, cell - 1, 0
        while CELL * cell < self.scan.end and self._next_block < len(self.reader.notes) - 64:
            while self._zeros and self._zeros[-1][0] <= CELL * cell:
                failed = max(failed, self._zeros.pop()[1] // CELL - 1)
                cell = max(cell, failed + 1)
            probes += 1
            if (start := self._footing(cell, thorough=probes % 4 == 0)) is not None:
                while cell - failed > 1:
                    middle = (failed + cell) // 2
                    if (earlier := self._footing(middle, thorough=False)) is None:
                        failed = middle
                    else:
                        cell, start = middle, earlier
                if len(self._turns) > 1 and self.stretches:
                    self._sound = self._sound or range(self.stretches[0].end)
                    self._doubted = int(start["block"][0])
                return self._begin(cell, start)
            failed, cell = cell, cell + min(1 + (cell - first) // 8, _LONGEST_STRIDE)
        return None

    def _footing(self, cell: int, thorough: bool) -> NDArray[np.void] | None:
        start, gain = self._best_start(cell)
        if gain > _FOOTING_GAIN:
            return start
        if thorough:  # the model gains nothing on some sound data, such as pure noise
            starts = self.reader.fresh_starts(
                CELL_BITS * cell + _FOOTING_OFFSETS[:2], self._next_block
            )
            gains = self.reader.try_starts(cell, starts, np.inf, _LONG_TRIAL)[:, -1]
            if gains.max() > _POOREST_GAIN * _LONG_TRIAL:
                return starts[gains.argmax() :][:1]
        return None

    def _best_start(self, cell: int) -> tuple[NDArray[np.void], float]:
        after = max(self._next_block, int(self.reader.trail["block"][cell]))
        starts = self.reader.fresh_starts(CELL_BITS * cell + _FOOTING_OFFSETS, after)
        near = self.data[CELL * cell - 2 : CELL * (cell + 1) - 1].tobytes()
        if self.header.restart_interval and (marker := _RESTART.search(near)):
            starts["position"][0] = 8 * (CELL * cell - 2 + marker.end())
            starts["restart"][0], starts["score"][0] = (marker[0][1] - RST0 + 1) & 7, _MARKER_GAIN
        gains = self.reader.try_starts(cell, starts, _FOOTING_FALL, _FOOTING_CELLS).max(axis=1)
        return starts[gains.argmax() :][:1], float(gains.max())

    def _begin(self, cell: int, start: NDArray[np.void]) -> int:
        self.reader.trail[cell] = start[0]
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


def _bits_of_blank_mcu(header: Header) -> int:
    """If zero bits spell flat blocks at one level, as under tables fitted to a page; else 0."""
    tables = header.coding_tables()
    if any(table.symbols[:1] != b"\0" for table in tables):
        return 0
    lengths = np.array([table.code_lengths()[0] for table in tables]).reshape(-1, 2)
    return int(lengths[header.frame.slot_components].sum())
