"""A scan's bits without byte stuffing (T.81 B.1.1.5), and its markers, true or stray."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.jpeg import markers
from jpegmend.jpeg.entropy import INVALID, READ_AHEAD_BYTES, Coding, peek, read_mcu, scan_coding
from jpegmend.jpeg.header import Header

END = -1  # the number of the stop that ends a scan

# How far from the frame's MCU count an exact fit may be and still beat a ragged end, as a share.
_RAGGED_END_PENALTY = 0.3
_ENOUGH_BEFORE_NEXT_IMAGE = 0.25


class Bits(NamedTuple):
    """A stop is a restart marker or, last of all, the end. Positions count bits."""

    data: NDArray[np.uint8]
    stops: NDArray[np.int64]
    padding_starts: NDArray[np.int64]  # from here to its stop all bits are 1
    stop_numbers: NDArray[np.int64]


@dataclass(frozen=True)
class Scan:
    bits: Bits
    coding: Coding
    start: int  # in the file
    end: int  # in the file: where the closing marker begins, or the file ends
    closed: bool  # whether a marker ends the scan
    strays: NDArray[np.int64]  # bit positions of markers that cannot be right
    removed: NDArray[np.int64]  # for each file byte left out, the number of bytes kept before it

    @property
    def bit_count(self) -> int:
        return int(self.bits.stops[-1])

    def file_offsets(self, positions: ArrayLike) -> NDArray[np.int64]:
        """The file offset of the byte that holds each bit position."""
        kept = np.asarray(positions, np.int64) >> 3
        offsets = self.start + kept + np.searchsorted(self.removed, kept, "right")
        return np.minimum(offsets, self.end)

    def position_of(self, file_bit: int) -> int:
        """The reverse of `file_offsets`, for one bit of the file."""
        left_out = self.removed + np.arange(len(self.removed))
        gone = int(left_out.searchsorted((file_bit >> 3) - self.start))
        return file_bit - 8 * (self.start + gone)


def read_scan(data: bytes, header: Header) -> Scan:
    """Find a single scan's bits. Stray markers are kept as data: they don't end it."""
    coding = scan_coding(header)
    raw = np.frombuffer(data, np.uint8)[header.scan_start :]
    at = np.flatnonzero((raw[:-1] == 0xFF) & (raw[1:] != 0xFF))
    codes = raw[at + 1]
    is_restart = (codes & 0xF8 == markers.RST0) & (header.restart_interval > 0)
    is_stray = (codes != 0) & ~is_restart
    is_closer = codes == markers.EOI
    if is_stray.any():  # a sound scan ends at its first marker, whichever that is
        first = is_stray.argmax()
        is_closer[first] |= _begins_last_segments(data, header.scan_start + int(at[first]))

    dropped = np.sort(np.concatenate([at[~is_stray] + 1, at[is_restart]]))
    unstuffed = np.concatenate([np.delete(raw, dropped), np.full(READ_AHEAD_BYTES, 255, np.uint8)])
    positions = 8 * (at - np.searchsorted(dropped, at))
    is_stop = is_restart | is_closer
    offsets = np.append(at[is_stop], len(raw)) + header.scan_start
    stops = np.append(positions[is_stop], 8 * (len(raw) - len(dropped)))
    numbers = np.append(np.where(is_restart, codes.astype(np.int64) & 7, END)[is_stop], END)
    everything = Bits(unstuffed, stops, np.empty_like(stops), numbers)
    _find_padding(everything)

    last = _choose_end(data, everything, offsets, coding, header.frame.mcu_count)
    restarts = np.flatnonzero(numbers[:last] != END)
    real, renumbered = _check_sequence(numbers[restarts])
    wrong = restarts[~real | (renumbered != numbers[restarts])]
    kept = np.append(restarts[real], last)
    # Fill bytes may only stand before a marker.
    is_stray |= (codes == 0) & (at > 0) & (raw[at - 1] == 0xFF)
    strays = positions[is_stray & (at + header.scan_start < offsets[last])]
    return Scan(
        Bits(
            unstuffed,
            stops[kept],
            everything.padding_starts[kept],
            np.append(renumbered[real], END),
        ),
        coding,
        header.scan_start,
        int(offsets[last]),
        last < len(stops) - 1,
        np.union1d(strays, stops[wrong]),
        dropped - np.arange(len(dropped)),
    )


@inline_kernel
def at_stop(bits: Bits, stop: int, position: int, due: bool) -> bool:
    """Whether only padding is left before `stop`. Where one is `due`, zeros pass as padding too."""
    return position >= bits.padding_starts[stop] or (due and bits.stops[stop] - position < 8)


@inline_kernel
def is_zero_padding(bits: Bits, stop: int, position: int) -> bool:
    """Some cameras pad a scan with zero bytes before its end marker, which harms nothing."""
    if bits.stop_numbers[stop] != END:
        return False
    position = (position + 7) & ~7
    while position < bits.padding_starts[stop] and peek(bits.data, position) >> 24 == 0:
        position += 8
    return position >= bits.padding_starts[stop]


def image_end(data: bytes, scan: Scan) -> int:
    """The offset after the end-of-image marker, where a trailer begins."""
    found = data.find(markers.END_OF_IMAGE, scan.end) if scan.closed else -1
    return found + 2 if found >= 0 else len(data)


def _begins_last_segments(data: bytes, position: int) -> bool:
    """Whether whole segments lead from `position` to the end-of-image marker."""
    while position + 4 <= len(data) and data[position] == 0xFF:
        marker = data[position + 1]
        if marker not in (markers.DNL, markers.COM) and not markers.APP0 <= marker <= markers.APP15:
            break
        position += 2 + int.from_bytes(data[position + 2 : position + 4])
    return data.startswith(markers.END_OF_IMAGE, position)


def _check_sequence(numbers: NDArray[np.int64]) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """Which restart markers are real, and their numbers, judged by their neighbours'."""
    real = np.ones(len(numbers), np.bool_)
    renumbered = numbers.copy()
    before = np.concatenate([[7], numbers])[:-1]
    for index in np.flatnonzero((numbers - before) % 8 != 1)[: 1 << 16].tolist():
        previous = index - 1 if real[index - 1] else index - 2
        expected = (renumbered[previous] + 1) % 8 if previous >= 0 else 0
        if numbers[index] == expected:
            continue
        following = numbers[index + 1] if index + 1 < len(numbers) else (expected + 1) % 8
        if following == expected:
            real[index] = False
        elif following == (expected + 1) % 8 and index + 1 < len(numbers):
            renumbered[index] = expected
    return real, renumbered


def _choose_end(
    data: bytes, bits: Bits, offsets: NDArray[np.int64], coding: Coding, mcu_count: int
) -> int:
    """The stop that ends the scan. Damage fakes end markers, and trailers hold further images."""
    ends = np.flatnonzero(bits.stop_numbers == END)
    if len(ends) == 1 or offsets[ends[0]] + 2 == len(data):
        return int(ends[0])
    counts = np.full(len(bits.stops), 2 * mcu_count)
    fits = np.zeros(len(bits.stops), np.bool_)
    scratch = np.empty((len(coding.slot_components), 64), np.int16)
    _count_mcus(bits, coding, mcu_count, scratch, counts, fits)
    for stop in ends[fits[ends] & (counts[ends] > _ENOUGH_BEFORE_NEXT_IMAGE * mcu_count)]:
        after = data[offsets[stop] + 2 : offsets[stop] + 4096].lstrip(b"\0\xff")
        if after.startswith(bytes([markers.SOI, 0xFF])):
            return int(stop)
    misfit = np.abs(counts[ends] / mcu_count - 1) + _RAGGED_END_PENALTY * ~fits[ends]
    if offsets[ends[-2]] + 2 == len(data):
        misfit[-1] = np.inf
    elif not fits[ends[-1]]:
        misfit[-1] += 0.02  # of two ragged ends, believe the one with a marker
    return int(ends[misfit.argmin()])


@kernel
def _find_padding(bits: Bits) -> None:
    floor = 0
    for stop in range(len(bits.stops)):
        position = bits.stops[stop]
        while position > floor and bits.data[(position - 1) >> 3] >> (-position & 7) & 1:
            position -= 1
        bits.padding_starts[stop] = position
        floor = bits.stops[stop]


@kernel
def _count_mcus(
    bits: Bits,
    coding: Coding,
    mcu_count: int,
    scratch: NDArray[np.int16],
    counts: NDArray[np.int64],
    fits: NDArray[np.bool_],
) -> None:
    """For each stop, the MCUs before it and whether the last of them ends right at it."""
    position = 0
    count = 0
    for stop in range(len(bits.stops)):
        unbroken = 0
        while not at_stop(bits, stop, position, count == mcu_count):
            after = read_mcu(bits.data, position, bits.stops[stop], coding, scratch)
            if after == INVALID:
                position += 8
                unbroken = 0
            else:
                position = after
                count += 1
                unbroken += 1
            if count > mcu_count + mcu_count // 2 + 16:
                return
        counts[stop] = count
        fits[stop] = unbroken > 0
        if bits.stop_numbers[stop] == END and fits[stop] and count == mcu_count:
            return
        position = bits.stops[stop]
