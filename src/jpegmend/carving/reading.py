"""Reading a scan that may hold flips or foreign data, for where its MCUs lie and how they meet."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, kernel, single, unsigned
from jpegmend.jpeg.entropy import INVALID, READ_AHEAD_BYTES, Coding, read_mcu, scan_coding
from jpegmend.jpeg.frame import ZIGZAG
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.markers import EOI, RST0

_STRAY = 1  # among the marks


class Reader(NamedTuple):
    """An edge is an MCU's first or last row of pixels: eight frequencies for each block across."""

    coding: Coding
    positions: NDArray[np.uint8]  # [horizontal, vertical frequency]: in zigzag order
    weights: NDArray[np.float32]  # [component, horizontal, vertical frequency], at the top edge
    terms: NDArray[np.int64]  # [top or bottom, slot]: where its eight go in the edge, or -1


class Mcus(NamedTuple):
    """One row for each MCU, and in the first four one more for what follows the last."""

    places: NDArray[np.int64]  # 8 × byte + bit in the data
    phases: NDArray[np.int64]  # 8 × MCUs since a restart marker + the next marker's number
    broken: NDArray[np.bool_]  # whether it, or the way to it, breaks the format's rules
    closings: NDArray[np.int64]  # the end of an end-of-image marker just before it, or 0
    edges: NDArray[np.float32]  # [top or bottom, MCU, term]; may be left empty
    blocks: NDArray[np.int16]  # scratch: one MCU, as [slot, 64]


class Unstuffed(NamedTuple):
    bits: NDArray[np.uint8]
    origins: NDArray[np.int32]  # each byte's place in the data
    marks: NDArray[np.uint8]  # the marker that stood before each byte
    levels: NDArray[np.float32]  # scratch: [DC, top or bottom, component]


def make_reader(header: Header) -> Reader:
    vertical, horizontal = np.divmod(ZIGZAG, 8)
    first_row = np.where(vertical, np.sqrt(2), 1) * np.cos(np.pi * vertical / 16)
    steps = header.quantisation / header.quantisation[:, np.argsort(ZIGZAG)[horizontal]]
    positions = np.ascontiguousarray(np.argsort(ZIGZAG).reshape(8, 8).T, np.uint8)
    weights = np.ascontiguousarray((steps * first_row)[:, positions], np.float32)
    weights[:, 0, 0] = 0  # the DC term is a difference, and is summed apart
    terms, first = np.full((2, header.frame.blocks_per_mcu), -1), 0
    for index, component in enumerate(header.frame.components):
        slots, across = header.frame.slots(index), component.horizontal
        own = first + 8 * np.arange(across)
        terms[0, slots][:across] = terms[1, slots][-across:] = own
        first += 8 * across
    return Reader(scan_coding(header), positions, weights, terms)


def room_for_mcus(reader: Reader, count: int, edges: bool = True) -> Mcus:
    return Mcus(
        np.zeros(count + 1, np.int64),
        np.zeros(count + 1, np.int64),
        np.zeros(count + 1, np.bool_),
        np.zeros(count + 1, np.int64),
        np.empty((2, count * edges, reader.terms.max() + 8), np.float32),
        np.empty((reader.terms.shape[1], 64), np.int16),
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
    blocks, edges = borrowed(out.blocks), borrowed(out.edges)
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
        after = read_mcu(bits, position, 8 * stop, reader.coding, blocks)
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
            _add_edges(blocks, reader, levels, edges, count)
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
def _add_edges(
    blocks: NDArray[np.int16],
    reader: Reader,
    levels: NDArray[np.float32],
    edges: NDArray[np.float32],
    row: int,
) -> None:
    """A block's mean is taken from that of the one before, since damage shifts all later levels."""
    weights, positions = reader.weights, reader.positions
    terms, components = reader.terms, reader.coding.slot_components
    for slot in range(len(blocks)):
        component, top, bottom = components[slot], terms[0, slot], terms[1, slot]
        levels[0, component] += blocks[slot, 0]
        for across in range(8):
            # At the bottom edge, odd vertical frequencies have the other sign.
            even = odd = single(0)
            for down in range(0, 8, 2):
                one, other = positions[across, down], positions[across, down + 1]
                even += single(blocks[slot, one]) * weights[unsigned(component), across, down]
                odd += single(blocks[slot, other]) * weights[unsigned(component), across, down + 1]
            if top >= 0:
                edges[0, row, unsigned(top + across)] = even + odd
            if bottom >= 0:
                edges[1, row, unsigned(bottom + across)] = even - odd
        for side in range(2):
            first = terms[side, slot]
            if first >= 0:
                level = edges[side, row, first] + levels[0, component]
                edges[side, row, first] = level - levels[1 + side, component]
                levels[1 + side, component] = level
