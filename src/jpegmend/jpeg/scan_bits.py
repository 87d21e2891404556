"""One progressive scan's bits, cut into restart intervals, and whether they keep the rules."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import new_record
from jpegmend.jpeg import markers
from jpegmend.jpeg.dead_runs import dead_runs
from jpegmend.jpeg.entropy import READ_AHEAD_BYTES
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.huffman import HuffmanTable, decoding_lookup, default_huffman_tables
from jpegmend.jpeg.progressive import PASS, Intervals, Pass, read_intervals
from jpegmend.jpeg.scans import CodedScan, block_order
from jpegmend.report import merge_spans

_NO_CODES = HuffmanTable(bytes(16), b"")
_MOST_FILL_BITS = 8 * 16
_AT_ONCE = 4096  # blocks

Numbers = NDArray[np.int64]


class ScanBits:
    """An interval is what lies between two markers: several of the format's, if some are lost."""

    def __init__(self, file: bytes, frame: Frame, scan: CodedScan) -> None:
        self.scan, self._frame = scan, frame
        grid = block_order(frame, scan.header.components)
        self.order, (_, self.columns, self.unit) = grid.ravel(), grid.shape
        self.restart_blocks = scan.restart_interval * self.unit or len(self.order)
        self.closed = scan.end < len(file)  # whether a marker follows
        self._coded = file[scan.start : scan.end]
        raw = np.frombuffer(self._coded, np.uint8)
        at = np.flatnonzero((raw[:-1] == 0xFF) & (raw[1:] != 0xFF))
        codes = raw[at + 1]
        is_restart = (codes & 0xF8 == markers.RST0) & (scan.restart_interval > 0)
        count = -(-len(self.order) // self.restart_blocks)
        is_real, numbers = _number_markers(
            codes[is_restart] & 7, at[is_restart], count, self.closed
        )
        is_restart[is_restart] = is_real
        is_stray = (codes != 0) & ~is_restart
        self._dropped = np.sort(np.concatenate([at[~is_stray] + 1, at[is_restart]]))
        spare = np.full(READ_AHEAD_BYTES, 0xFF, np.uint8)
        self.data = np.concatenate([np.delete(raw, self._dropped), spare])
        edges = self._positions(np.concatenate([[0], at[is_restart], [len(raw)]]))
        firsts = np.append(0, numbers) * self.restart_blocks
        ends = np.append(firsts[1:], len(self.order))
        self.intervals = Intervals(firsts, ends, edges[:-1], edges[1:])
        is_stray |= (codes == 0) & (at > 0) & (raw[at - 1] == 0xFF)
        self._strays = self._positions(at[is_stray])
        self._struck = np.zeros((0, 2), np.int64)
        self._removed = self._dropped - np.arange(len(self._dropped))

    def strike_out(self, start: int, end: int) -> None:
        """Make these bytes of the file a dead run, of ones. It has two bytes at least."""
        first, last = (self.position_of(byte) >> 3 for byte in (start, end))
        last = min(max(last, first + 2), self.intervals.stops[-1] >> 3)
        self.data[first:last] = 0xFF
        self._struck = np.append(self._struck, [[8 * first, 8 * last]], axis=0)
        self._strays = np.union1d(self._strays, [8 * first])

    @property
    def codes_levels(self) -> bool:
        return self.scan.header.first_coefficient == 0

    @property
    def refines(self) -> bool:
        return self.scan.header.previous_bit > 0

    @property
    def band(self) -> slice:
        return slice(self.scan.header.first_coefficient, self.scan.header.last_coefficient + 1)

    @cached_property
    def coding(self) -> Pass:
        components, dc_keys, ac_keys, first, last, _, bit = self.scan.header
        known = {**default_huffman_tables(), **self.scan.huffman}
        tables = [known.get(key, _NO_CODES) for key in (ac_keys if first else dc_keys)]
        slots, coding = self._frame.slot_components, new_record(PASS)
        coding["lookup"][: len(tables)] = decoding_lookup(tables)
        rows = np.searchsorted(components, slots[np.isin(slots, components)])
        coding["unit_components"][: self.unit], coding["unit"] = rows[: self.unit], self.unit
        coding["first"], coding["last"], coding["bit"] = first, last, bit
        coding["refines"] = self.refines
        coding["has_eob_runs"] = any(s & 15 == 0 and 0 < s < 0xF0 for s in tables[0].symbols)
        return coding

    def read(self, blocks: NDArray[np.int16]) -> NDArray[np.bool_]:
        """Add the scan as it stands to `blocks`. Returns which intervals keep every rule."""
        firsts, ends, starts, stops = self.intervals
        positions, reached = self.read_parts(blocks, self.intervals)
        last = positions[np.maximum(reached - 1, 0)]
        sound = (reached == ends) & (last <= stops) & (stops - last < _MOST_FILL_BITS)
        # Whole bytes may be left over if they are fill bytes or zeros.
        for index in np.flatnonzero(sound & (stops - last >= 8)).tolist():
            surplus = self.data[(last[index] + 7) >> 3 : stops[index] >> 3]
            sound[index] = not surplus.tobytes().strip(b"\0\xff")
        has_strays = np.searchsorted(self._strays, starts) < np.searchsorted(self._strays, stops)
        return sound & ~has_strays & (ends - firsts <= self.restart_blocks)

    def read_parts(
        self, blocks: NDArray[np.int16], parts: Intervals, order: Numbers | None = None
    ) -> tuple[Numbers, Numbers]:
        """Returns the position after each block, and the block at which each part stopped."""
        order = self.order if order is None else order
        positions, reached = np.zeros(len(order), np.int64), np.empty_like(parts.ends)
        predictors = np.empty(4, np.int64)
        read_intervals(self.coding, self.data, order, parts, blocks, predictors, positions, reached)
        return positions, reached

    def take_back(self, blocks: NDArray[np.int16]) -> None:
        """Remove from `blocks` what this scan gave them."""
        if not self.refines:
            blocks[self.order, self.band] = 0
            return
        kept = np.int16(-1 << self.scan.header.previous_bit)
        for part in self._parts():
            values = blocks[part, self.band]
            # DC is shifted, where AC coefficients are divided.
            blocks[part, self.band] = (
                values & kept if self.codes_levels else np.sign(values) * (abs(values) & kept)
            )

    def of_blocks(
        self, blocks: NDArray[np.int16], measure: Callable[[NDArray[np.int16]], Any]
    ) -> NDArray[Any]:
        """The `measure` of this scan's blocks, taken a few at a time to spare a whole copy."""
        return np.concatenate([measure(blocks[part]) for part in self._parts()])

    def _parts(self) -> Iterator[Numbers]:
        return (self.order[at : at + _AT_ONCE] for at in range(0, len(self.order), _AT_ONCE))

    def dead_runs(self) -> Numbers:
        """[run, start or end]: the positions of long stretches of 0x00 or 0xFF."""
        spans = dead_runs(self._coded)
        runs = self._positions(np.array(spans, np.int64).reshape(-1, 2))
        if len(self._struck) == 0:
            return runs
        return np.array(merge_spans(np.append(runs, self._struck, axis=0).tolist()), np.int64)

    def position_of(self, byte: int) -> int:
        """Of a byte of the file, or of the scan's nearer end."""
        offset = min(max(byte, self.scan.start), self.scan.end) - self.scan.start
        return int(self._positions(np.array(offset)))

    def file_offsets(self, positions: Numbers) -> Numbers:
        """Of the bytes that hold these bit positions."""
        kept = positions >> 3
        offsets = self.scan.start + kept + np.searchsorted(self._removed, kept, "right")
        return np.minimum(offsets, self.scan.end)

    def _positions(self, offsets: Numbers) -> Numbers:
        return 8 * (offsets - np.searchsorted(self._dropped, offsets))


def _number_markers(
    marks: NDArray[np.uint8], offsets: Numbers, count: int, closed: bool
) -> tuple[NDArray[np.bool_], Numbers]:
    """Which restart markers are real, and the number of the interval that each of those begins.

    A real one continues the count of a neighbour. Eight may be lost in one piece, which their
    numbers hide: they are taken to be missing where the count breaks, or in the longest interval.
    """
    chain = np.concatenate([[7], marks, [(count - 1) % 8]]).astype(np.int64)
    follows = np.diff(chain) % 8 == 1
    is_real = follows[:-1] | follows[1:]
    steps = (np.diff(np.append(chain[:-1][np.append(True, is_real)], chain[-1])) - 1) % 8 + 1
    if closed and steps.sum() < count:
        lengths = np.diff(offsets[is_real], prepend=0)
        usual = np.median(lengths) if len(lengths) else 0
        suspicion = np.append(lengths, usual) + 4 * usual * (steps > 1)
        steps[suspicion.argmax()] += count - steps.sum()
    numbers = np.cumsum(steps[:-1])
    is_real[is_real] = numbers < count
    return is_real, numbers[numbers < count]
