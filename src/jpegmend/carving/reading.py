"""Reading a scan that may hold flips or foreign data, for where its MCUs lie and how they meet."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, kernel, single, unsigned
from jpegmend.jpeg.entropy import (
    INVALID,
    MAX_AC_SIZE,
    MAX_DC_SIZE,
    READ_AHEAD_BYTES,
    SIXTEEN_ZEROS,
    Coding,
    peek,
    read_code,
    read_value,
    scan_coding,
)
from jpegmend.jpeg.frame import ZIGZAG
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.markers import EOI, RST0

_STRAY = 1  # among the marks
_BINS = 16


class Reader(NamedTuple):
    """An edge is an MCU's first or last row of pixels: eight frequencies for each block across."""

    coding: Coding
    bins: NDArray[np.uint8]  # of each zigzag position: its horizontal frequency, + 8 if odd down
    weights: NDArray[np.float32]  # [component, zigzag position], at the top edge
    terms: NDArray[np.int64]  # [top or bottom, slot]: where its eight go in the edge, or -1


class Mcus(NamedTuple):
    """One row for each MCU, and in the first four one more for what follows the last."""

    places: NDArray[np.int64]  # 8 × byte + bit in the data
    phases: NDArray[np.int64]  # 8 × MCUs since a restart marker + the next marker's number
    broken: NDArray[np.bool_]  # whether it, or the way to it, breaks the format's rules
    closings: NDArray[np.int64]  # the end of an end-of-image marker just before it, or 0
    edges: NDArray[np.float32]  # [top or bottom, MCU, term]; may be left empty
    sums: NDArray[np.float32]  # scratch: [slot, bin] of one MCU, and last the DC difference


class Unstuffed(NamedTuple):
    bits: NDArray[np.uint8]
    origins: NDArray[np.int32]  # each byte's place in the data
    marks: NDArray[np.uint8]  # the marker that stood before each byte
    levels: NDArray[np.float32]  # scratch: [DC, top or bottom, component]


def make_reader(header: Header) -> Reader:
    vertical, horizontal = np.divmod(ZIGZAG, 8)
    first_row = np.where(vertical, np.sqrt(2), 1) * np.cos(np.pi * vertical / 16)
    steps = header.quantisation / header.quantisation[:, np.argsort(ZIGZAG)[horizontal]]
    bins = (horizontal + 8 * (vertical % 2)).astype(np.uint8)
    weights = (steps * first_row).astype(np.float32)
    terms, first = np.full((2, header.frame.blocks_per_mcu), -1), 0
    for index, component in enumerate(header.frame.components):
        slots, across = header.frame.slots(index), component.horizontal
        own = first + 8 * np.arange(across)
        terms[0, slots][:across] = terms[1, slots][-across:] = own
        first += 8 * across
    return Reader(scan_coding(header), bins, np.ascontiguousarray(weights), terms)


def room_for_mcus(reader: Reader, count: int, edges: bool = True) -> Mcus:
    return Mcus(
        np.zeros(count + 1, np.int64),
        np.zeros(count + 1, np.int64),
        np.zeros(count + 1, np.bool_),
        np.zeros(count + 1, np.int64),
        np.empty((2, count * edges, reader.terms.max() + 8), np.float32),
        np.empty((reader.terms.shape[1], _BINS + 1), np.float32),
    )


def room_for_bytes(count: int) -> Unstuffed:
    room = count + READ_AHEAD_BYTES + 1
    arrays = np.empty(room, np.uint8), np.empty(room, np.int32), np.empty(room, np.uint8)
    return Unstuffed(*arrays, np.empty((3, 4), np.float32))


@kernel
def read_mcus(
    data: NDArray[np.uint8], reader: Reader, last: int, most_errors: int, work: Unstuffed, out: Mcus
) -> int:
    """Reads on from the place and phase in the first row of `out`, and returns the MCUs read.

    An end-of-image marker ends the reading only before MCU number `last`, where it is due.
    """
    data, bits, marks = borrowed(data), borrowed(work.bits), borrowed(work.marks)
    origins, levels = borrowed(work.origins), borrowed(work.levels)
    sums, edges = borrowed(out.sums), borrowed(out.edges)
    lookup, components = borrowed(reader.coding.lookup), borrowed(reader.coding.slot_components)
    bins, weights, terms = borrowed(reader.bins), borrowed(reader.weights), borrowed(reader.terms)
    size = _unstuff(data, reader.coding.restart_interval > 0, bits, origins, marks)
    position, (since, number) = out.places[0], divmod(out.phases[0], 8)
    interval, capacity = reader.coding.restart_interval, len(out.places) - 1
    stop, longest, count, errors = _next_stop(marks, 0, size), 512, 0, 0
    out.broken[0], out.closings[0], placed = False, 0, -1
    levels[:] = 0
    while errors <= most_errors:
        left, mark = 8 * stop - position, marks[stop]
        padding = (1 << max(0, min(left, 8))) - 1
        is_due = count == last or since == interval > 0
        if mark and left < 8 and (is_due or bits[position >> 3] & padding == padding):
            if mark == EOI:
                out.closings[count] = out.closings[count] or origins[stop]
                if count == last:
                    break
            else:
                out.broken[count] |= since != interval or mark & 7 != number
                since, number = 0, (mark + 1) & 7
                levels[0] = 0
            position, marks[stop] = 8 * stop, 0
            stop = _next_stop(marks, stop, size)
            continue
        if placed < count:  # where it should have begun, and not where a second try did
            out.places[count] = 8 * np.int64(origins[position >> 3]) + (position & 7)
            out.phases[count], placed = 8 * since + number, count
        if count == capacity:
            break
        after = position
        for slot in range(len(components)):
            after = _read_block(bits, after, lookup, components[slot], bins, weights, sums, slot)
            if after == INVALID or after > 8 * stop:
                after = INVALID
                break
        if after == INVALID:
            if not mark and left < 2 * longest:  # the data ends inside this MCU
                break
            errors += not out.broken[count]
            out.broken[count], position = True, min(position + 8, 8 * stop)
            continue
        for at in range(position >> 3, after >> 3):
            out.broken[count] |= marks[at] == _STRAY
        out.broken[count] |= since == interval > 0
        if edges.shape[1]:
            _add_edges(sums, components, terms, levels, edges, count)
        errors += out.broken[count]
        longest, position = max(longest, after - position), after
        count, since = count + 1, since + 1
        out.broken[count], out.closings[count] = False, 0
        out.places[count] = 8 * np.int64(origins[position >> 3]) + (position & 7)
    return count


@inline_kernel
def _unstuff(
    data: NDArray[np.uint8],
    has_restarts: bool,
    bits: NDArray[np.uint8],
    origins: NDArray[np.int32],
    marks: NDArray[np.uint8],
) -> int:
    """Stray markers are kept as data (T.81 B.1.1.5)."""
    size, at, mark = 0, 0, 0
    while at < len(data):
        byte, step = data[at], 1
        if byte == 0xFF and at + 1 < len(data):
            code = data[at + 1]
            if code == EOI or (has_restarts and code & 0xF8 == RST0 and mark != EOI):
                at, mark = at + 2, code
                continue
            if code == 0xFF:
                at += 1
                continue
            step = 1 + (code == 0)
            mark = mark or (_STRAY if code else 0)
        bits[size], origins[size], marks[size] = byte, at, mark
        size, at, mark = size + 1, at + step, 0
    origins[size], marks[size] = at, mark
    for at in range(size, size + READ_AHEAD_BYTES):
        bits[at] = 0xFF
    return size


@inline_kernel
def _next_stop(marks: NDArray[np.uint8], at: int, size: int) -> int:
    while at < size and marks[at] <= _STRAY:
        at += 1
    return at


@inline_kernel
def _read_block(
    bits: NDArray[np.uint8],
    position: int,
    lookup: NDArray[np.uint16],
    component: int,
    bins: NDArray[np.uint8],
    weights: NDArray[np.float32],
    sums: NDArray[np.float32],
    slot: int,
) -> int:
    """As `entropy.read_block`, but it sums the coefficients as they come, in half the time."""
    own, row = unsigned(component), unsigned(slot)
    for each in range(_BINS):
        sums[row, unsigned(each)] = 0
    k, table, largest = 0, 2 * component, MAX_DC_SIZE
    while k < 64:
        window = peek(bits, position)
        length, symbol = read_code(lookup, table, window)
        size = symbol & 15 if k else symbol
        if length == 0 or size > largest:
            return INVALID
        position += length + size
        value = single(read_value(window, length, size))
        if k == 0:
            sums[row, _BINS], table, largest = value, table + 1, MAX_AC_SIZE
        elif size == 0 and symbol != SIXTEEN_ZEROS:
            break
        else:
            k += symbol >> 4
            if k > 63:
                return INVALID
            sums[row, bins[unsigned(k)]] += value * weights[own, unsigned(k)]
        k += 1
    return position


@inline_kernel
def _add_edges(
    sums: NDArray[np.float32],
    components: NDArray[np.int64],
    terms: NDArray[np.int64],
    levels: NDArray[np.float32],
    edges: NDArray[np.float32],
    row: int,
) -> None:
    """A block's mean is taken from that of the one before, since damage shifts all later levels."""
    for slot in range(len(components)):
        component = components[slot]
        levels[0, component] += sums[slot, _BINS]
        for side in range(2):
            first = terms[side, slot]
            if first < 0:
                continue
            sign = single(1 - 2 * side)  # of odd vertical frequencies, at the bottom edge
            for across in range(8):
                term = sums[slot, across] + sign * sums[slot, across + 8]
                edges[side, row, unsigned(first + across)] = term
            level = edges[side, row, first] + levels[0, component]
            edges[side, row, first] = level - levels[1 + side, component]
            levels[1 + side, component] = level
