"""Reading a progressive picture scan by scan, each up to its damage."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg import markers
from jpegmend.jpeg.entropy import READ_AHEAD_BYTES
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.huffman import HuffmanTable, decoding_lookup, default_huffman_tables
from jpegmend.jpeg.progressive import Intervals, Pass, read_intervals
from jpegmend.jpeg.scans import CodedScan, block_order
from jpegmend.repair.progressive.agreement import (
    band_agreement,
    end_of_agreement,
    level_agreement,
    start_of_level_step,
)
from jpegmend.repair.progressive.levels import seams_above
from jpegmend.storage.damage import Span

_NO_CODES = HuffmanTable(bytes(16), b"")
_DEAD_RUN = re.compile(rb"\x00{480}|\xff{16}")
_LEVEL_LIMIT = 1400  # 1024 by the format; some encoders overshoot white on purpose
_MARGIN = 16  # units before a point of damage that was found from the picture, not the syntax


class _Bits(NamedTuple):
    data: NDArray[np.uint8]
    intervals: Intervals
    strays: NDArray[np.int64]  # bit positions of markers that cannot be right
    counted: bool  # whether all restart markers are there
    barriers: NDArray[np.int64]  # bit positions of stray markers and dead runs, and the cut


class _Doubt(NamedTuple):
    """Blocks `first` up to `end` of a scan were read without error, but damage may lie in them."""

    scan: CodedScan
    first: int
    end: int
    is_certain: bool  # nothing else explains why the scan is wrong
    is_located: bool  # a dead run, a stray marker or the end of the file lies at `end`
    positions: NDArray[np.int64]


class Progression:
    """The coefficients so far, and for each block a bit for every one that damage has spoilt."""

    def __init__(self, data: bytes, header: Header) -> None:
        self.data, self.header = data, header
        frame = header.frame
        self.blocks = np.zeros((frame.mcu_count * frame.blocks_per_mcu, 64), np.int16)
        self.spoilt = np.zeros(len(self.blocks), np.uint64)
        self.lost = np.zeros(len(self.blocks), np.bool_)  # not even the level is known
        self.damaged_bytes: list[Span] = []
        self._level_doubts: list[_Doubt] = []

    def read(self, scan: CodedScan) -> None:
        grid = block_order(self.header.frame, scan.header.components)
        order = grid.ravel()
        unit_count = grid.shape[0] * grid.shape[1]
        bits = _unstuff(self.data, scan, unit_count, grid.shape[2])
        wanted = bits.intervals
        possible = wanted._replace(ends=self._readable_ends(scan, order, wanted))
        positions, reached = np.zeros(len(order), np.int64), np.empty_like(wanted.ends)
        coded = self._pass(scan, bits.data, order)
        read_intervals(coded, possible, self.blocks, np.empty(4, np.int64), positions, reached)

        blocked = (reached == possible.ends) & (reached < wanted.ends)
        faulty = ~blocked & ~_end_in_padding(bits, positions, reached)
        faulty |= (
            np.diff(np.searchsorted(bits.strays, [wanted.starts, wanted.stops]), axis=0)[0] > 0
        )
        doubt = None
        if faulty.any() or not bits.counted:
            doubt = _keep_before_faults(scan, bits, faulty, positions, reached)
        edges = np.bincount(wanted.firsts, minlength=len(order) + 1)
        edges -= np.bincount(reached, minlength=len(order) + 1)
        self._drop(scan, order[np.cumsum(edges)[:-1] <= 0])
        if doubt and scan.header.first_coefficient == 0 and not scan.header.previous_bit:
            self._level_doubts.append(doubt)  # levels are judged by the detail, which comes later
        elif doubt:
            self._settle(doubt)

    def finish(self) -> None:
        for doubt in self._level_doubts:
            self._settle(doubt)

    def _pass(self, scan: CodedScan, data: NDArray[np.uint8], order: NDArray[np.int64]) -> Pass:
        components, dc_keys, ac_keys, first, last, previous_bit, bit = scan.header
        tables = {**default_huffman_tables(), **scan.huffman}
        lookup = decoding_lookup(
            [tables.get(k, _NO_CODES) for k in (ac_keys if first else dc_keys)]
        )
        slots = self.header.frame.slot_components
        units = np.searchsorted(components, slots[np.isin(slots, components)])
        steps = self.header.quantisation[list(components)]  # the DC step itself may be damaged
        limits = _LEVEL_LIMIT // steps.min(axis=1).astype(np.int64) + 1
        return Pass(data, lookup, units, order, first, last, bit, previous_bit > 0, limits)

    def _readable_ends(
        self, scan: CodedScan, order: NDArray[np.int64], intervals: Intervals
    ) -> NDArray[np.int64]:
        """Refining a band takes knowing which of its coefficients are zero so far."""
        if not scan.header.first_coefficient or not scan.header.previous_bit:
            return intervals.ends
        spoilt = np.append(np.flatnonzero(self.spoilt[order] & _band_mask(scan)), len(order))
        return np.minimum(intervals.ends, spoilt[np.searchsorted(spoilt, intervals.firsts)])

    def _settle(self, doubt: _Doubt) -> None:
        scan, first, end = doubt.scan, doubt.first, doubt.end
        grid = block_order(self.header.frame, scan.header.components)
        unit = grid.shape[2]
        kept, own = end, slice(first // unit, end // unit)
        units = None
        if scan.header.first_coefficient:
            agreement = band_agreement(self.blocks, grid[..., 0], scan.header)
            units = end_of_agreement(agreement[own], doubt.is_certain)
        elif not scan.header.previous_bit and not doubt.is_located:
            units = start_of_level_step(self._seams(scan, grid)[own], grid.shape[1])
            if units is None:
                units = end_of_agreement(level_agreement(self.blocks, grid)[own], doubt.is_certain)
            units = own.stop - own.start if units is None else units
        if units is not None:
            kept = first + unit * max(units - _MARGIN, 0)
        self._drop(scan, grid.ravel()[kept:end])
        start = scan.start + (int(doubt.positions[kept - 1]) >> 3 if kept else 0)
        self.damaged_bytes.append((min(start, scan.end), scan.end))

    def _seams(self, scan: CodedScan, grid: NDArray[np.int64]) -> NDArray[np.float32]:
        """[unit, component]: the step in level at the top of each unit."""
        frame, seams = self.header.frame, np.zeros(len(self.blocks), np.float32)
        for c in scan.header.components:
            own = frame.block_grid(c)
            seams[own] = seams_above(self.blocks[own], self.header.quantisation[c])
        slots = frame.slot_components[grid[0, 0] % frame.blocks_per_mcu]
        return seams[grid[..., np.searchsorted(slots, scan.header.components)]].reshape(
            -1, len(scan.header.components)
        )

    def _drop(self, scan: CodedScan, indices: NDArray[np.int64]) -> None:
        """Take back what `scan` gave to some blocks."""
        header = scan.header
        band = (indices, slice(header.first_coefficient, header.last_coefficient + 1))
        self.spoilt[indices] |= _band_mask(scan)
        if not header.previous_bit:
            self.lost[indices] |= header.first_coefficient == 0
            self.blocks[band] = 0
            return
        values, kept_bits = self.blocks[band], np.int16(-1 << header.previous_bit)
        is_dc = header.first_coefficient == 0  # is shifted where AC coefficients are divided
        self.blocks[band] = (
            values & kept_bits if is_dc else np.sign(values) * (abs(values) & kept_bits)
        )


def _band_mask(scan: CodedScan) -> np.uint64:
    return np.uint64((2 << scan.header.last_coefficient) - (1 << scan.header.first_coefficient))


def _unstuff(data: bytes, scan: CodedScan, unit_count: int, unit: int) -> _Bits:
    coded = data[scan.start : scan.end]
    raw = np.frombuffer(coded, np.uint8)
    at = np.flatnonzero((raw[:-1] == 0xFF) & (raw[1:] != 0xFF))
    codes = raw[at + 1]
    is_restart = (codes & 0xF8 == markers.RST0) & (scan.restart_interval > 0)
    is_stray = (codes != 0) & ~is_restart
    dropped = np.sort(np.concatenate([at[~is_stray] + 1, at[is_restart]]))

    def bit_positions(offsets: NDArray[np.int64]) -> NDArray[np.int64]:
        return 8 * (offsets - np.searchsorted(dropped, offsets))

    strays = at[is_stray | ((codes == 0) & (at > 0) & (raw[at - 1] == 0xFF))]
    barriers = [*strays[:64], *(found.start() for found in _DEAD_RUN.finditer(coded))]
    if scan.end == len(data):
        barriers.append(len(coded.rstrip(b"\0")))
    edges = bit_positions(np.concatenate([[0], at[is_restart], [len(raw)]]))
    interval = scan.restart_interval or unit_count
    count = -(-unit_count // interval)
    pieces, numbers = _number_intervals(codes[is_restart] & 7, count, scan.end < len(data))
    firsts = numbers * interval * unit
    ends = np.minimum(firsts + interval * unit, unit_count * unit)
    return _Bits(
        np.concatenate([np.delete(raw, dropped), np.full(READ_AHEAD_BYTES, 0xFF, np.uint8)]),
        Intervals(firsts, ends, edges[pieces], edges[pieces + 1]),
        bit_positions(strays),
        len(pieces) == count,
        bit_positions(np.sort(np.array(barriers, np.int64))),
    )


def _number_intervals(
    marks: NDArray[np.uint8], count: int, closed: bool
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The stretches between markers that can be placed, counting from either end, and where."""
    pieces = np.arange(len(marks) + 1)
    from_end = pieces + count - len(pieces)
    head = 1 + int(np.append(marks == pieces[:-1] % 8, False).argmin())
    tail = int(np.append((marks == from_end[:-1] % 8)[::-1], False).argmin()) if closed else 0
    head = min(head, count)
    tail = min(tail, len(pieces) - head, count - head)
    own = np.append(pieces[:head], pieces[len(pieces) - tail :])
    return own, np.append(pieces[:head], from_end[len(pieces) - tail :])


def _end_in_padding(
    bits: _Bits, positions: NDArray[np.int64], reached: NDArray[np.int64]
) -> NDArray[np.bool_]:
    intervals = bits.intervals
    last = positions[np.maximum(reached - 1, 0)]
    # Whole bytes may be left over if they are fill bytes or zeros.
    meaningful = np.append(np.flatnonzero((bits.data != 0) & (bits.data != 0xFF)), len(bits.data))
    surplus = meaningful[np.searchsorted(meaningful, (last + 7) >> 3)] < intervals.stops >> 3
    return (
        (reached == intervals.ends)
        & ~surplus
        & (intervals.stops - last < 8 * 16)
        & (last <= intervals.stops)
    )


def _keep_before_faults(
    scan: CodedScan,
    bits: _Bits,
    faulty: NDArray[np.bool_],
    positions: NDArray[np.int64],
    reached: NDArray[np.int64],
) -> _Doubt:
    """Lower `reached`: of the faulty intervals, only the first keeps its beginning."""
    intervals = bits.intervals
    index = int(faulty.argmax()) if faulty.any() else len(faulty) - 1
    first, end = int(intervals.firsts[index]), int(reached[index])
    is_certain = bool(faulty.any()) and end > intervals.ends[index] - (end - first) // 50 - 2
    own = (bits.barriers >= intervals.starts[index]) & (bits.barriers <= intervals.stops[index])
    if own.any():
        end = first + int(np.searchsorted(positions[first:end], bits.barriers[own][0], "right"))
        is_certain = False
    reached[faulty] = intervals.firsts[faulty]
    if not bits.counted:  # eight markers may have been lost in one piece, which their numbers hide
        unanchored = intervals.firsts == np.append(0, intervals.ends[:-1])
        later = np.logical_and.accumulate(unanchored) & (np.arange(len(faulty)) > index)
        reached[later] = intervals.firsts[later]
    reached[index] = end
    return _Doubt(scan, first, end, is_certain, bool(own.any()), positions)
