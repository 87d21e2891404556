"""What each sector holds, by counts of its bytes.

In a scan, 0xFF is followed only by 0x00 or a restart marker (T.81 B.1.1.5). One sector of noise in
seven keeps that rule by chance, and flips breach it now and then. So each sector gets a
log-likelihood ratio for being scan data, and a Viterbi search of two states joins them into runs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.jpeg.markers import EOI, RST0, SOI

BLANK, SCAN, RANDOM, OTHER = range(4)

_SECTOR = 512

# Log-likelihood ratios, in bits.
_STUFFED_BYTE, _RESTART_MARKER, _BREACH = 6.0, 3.0, -6.5
_MOST_FOR_A_SECTOR = 18.0
_NO_BREACH = 0.002  # says next to nothing: at a run's edge, it decides for the run
_END_MARKER = 4.0
_ORDERLY = -10.0  # text, or a third of the bytes 0x00 or 0xFF
_BLANK = -100.0
_CHANGE_OF_STATE = 17.0

_MOST_OF_ONE_VALUE = 12  # in a random sector, which has two of each
_HIGH_BYTES_SPREAD = 48  # about half of a random sector's bytes are 0x80 or more


class Sectors(NamedTuple):
    kinds: NDArray[np.uint8]
    opens: NDArray[np.bool_]  # whether a start-of-image marker lies anywhere in it
    closes: NDArray[np.bool_]  # whether it keeps the rule up to an end-of-image marker


def classify(data: bytes) -> Sectors:
    """A last sector that is not whole is filled with zeros."""
    count = -(-len(data) // _SECTOR)
    raw = np.frombuffer(data.ljust(count * _SECTOR, b"\0"), np.uint8)
    sectors = Sectors(np.empty(count, np.uint8), np.zeros(count, bool), np.zeros(count, bool))
    _classify(raw, *sectors, np.empty((count, 2), bool))
    return sectors


def runs_of(
    chosen: NDArray[np.bool_], unit: int = _SECTOR, start: int = 0
) -> list[tuple[int, int]]:
    """The spans of bytes in which `chosen` holds, if each of its elements stands for `unit`."""
    edges = start + unit * np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


@kernel
def _classify(
    data: NDArray[np.uint8],
    kinds: NDArray[np.uint8],
    opens: NDArray[np.bool_],
    closes: NDArray[np.bool_],
    changed: NDArray[np.bool_],
) -> None:
    """`changed` is room for whether each state, outside a run and inside, was just entered."""
    outside = inside = 0.0
    for number in range(len(kinds)):
        sector = data[number * _SECTOR : (number + 1) * _SECTOR + 1]  # and the byte after it
        kinds[number], ratio, has_image_marker = _judge(sector)
        if has_image_marker:
            opens[number], closes[number], stuffed = _follow(sector)
            if closes[number]:
                ratio = max(ratio, min(_END_MARKER + _STUFFED_BYTE * stuffed, _MOST_FOR_A_SECTOR))
        entering = max(outside, inside) - _CHANGE_OF_STATE
        changed[number, 0], changed[number, 1] = entering > outside, entering > inside
        outside, inside = max(outside, entering), max(inside, entering) + ratio
    is_inside = inside > outside
    for number in range(len(kinds) - 1, -1, -1):
        if is_inside:
            kinds[number] = SCAN
        is_inside = is_inside != changed[number, 1 if is_inside else 0]


@inline_kernel
def _judge(sector: NDArray[np.uint8]) -> tuple[int, float, bool]:
    """Its kind if it is no scan data, the ratio for being that, and whether it has SOI or EOI."""
    # Sums of 16 bits without branches, which LLVM vectorises.
    zeros = ones = high = changes = stuffed = restarts = fills = image_markers = np.int16(0)
    for at in range(len(sector) - 1):
        byte, code = sector[np.uint64(at)], sector[np.uint64(at + 1)]
        is_marker = byte == np.uint8(0xFF)
        zeros = np.int16(zeros + (byte == np.uint8(0)))
        ones = np.int16(ones + is_marker)
        high = np.int16(high + (byte >= np.uint8(0x80)))
        changes = np.int16(changes + (byte != sector[0]))
        stuffed = np.int16(stuffed + (is_marker & (code == np.uint8(0))))
        restarts = np.int16(restarts + (is_marker & (np.uint8(code & 0xF8) == np.uint8(RST0))))
        fills = np.int16(fills + (is_marker & (code == np.uint8(0xFF))))
        is_image = np.uint8(code & 0xFE) == np.uint8(SOI)
        image_markers = np.int16(image_markers + (is_marker & is_image))
    if changes == 0:
        return BLANK, _BLANK, False
    # What follows a fragment's last byte is not its own.
    breaches = max(0, ones - stuffed - restarts - fills - (sector[-2] == 0xFF))
    ratio = min(_STUFFED_BYTE * stuffed + _RESTART_MARKER * restarts, _MOST_FOR_A_SECTOR)
    ratio += _NO_BREACH + _BREACH * breaches
    if high == 0 or max(zeros, ones) > _SECTOR // 3:
        ratio = min(ratio, _ORDERLY)
    is_even = abs(high - _SECTOR // 2) <= _HIGH_BYTES_SPREAD
    is_random = is_even and max(zeros, ones) <= _MOST_OF_ONE_VALUE
    return RANDOM if is_random else OTHER, ratio, bool(image_markers)


@inline_kernel
def _follow(sector: NDArray[np.uint8]) -> tuple[bool, bool, int]:
    """Whether it has SOI, whether its first marker is EOI, and the stuffed bytes before that."""
    opens, first, stuffed = False, 0, 0
    for at in range(len(sector) - 1):
        code = sector[at + 1]
        if sector[at] == 0xFF and code != 0xFF and code & 0xF8 != RST0:
            opens |= code == SOI
            stuffed += code == 0 and first == 0
            first = first or int(code)
    return opens, first == EOI, stuffed
