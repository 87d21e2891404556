"""What each sector holds, by counts of its bytes.

In a scan, 0xFF is followed only by 0x00 or a restart marker (T.81 B.1.1.5). One sector of noise in
seven keeps that rule by chance, and flips breach it now and then. So each sector gets a
log-likelihood ratio for being scan data, and a Viterbi search of two states joins them into runs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, kernel, signed, unsigned
from jpegmend.jpeg.markers import EOI, RST0, SOI

BLANK, SCAN, RANDOM, OTHER = range(4)

_SECTOR = 512

# Log-likelihood ratios, in bits.
_STUFFED_BYTE, _RESTART_MARKER, _BREACH = 6.0, 3.0, -6.5
_MOST_FOR_A_SECTOR = 18.0
_NO_BREACH = 0.002  # says next to nothing: at a run's edge, it decides for the run
_MANY_ZEROS = -0.1  # as in a folder, which there decides against it
_END_MARKER = 4.0
_ORDERLY = -10.0  # text, or a third of the bytes 0x00 or 0xFF
_BLANK = -100.0
_CHANGE_OF_STATE = 17.0

_MOST_OF_ONE_VALUE = 12  # in a random sector, which has two of each
_HIGH_BIT, _IMAGE_MARKER = 0x80, 1  # what was seen in a sector
_LOOK_AHEAD = 2


class Sectors(NamedTuple):
    kinds: NDArray[np.uint8]
    opens: NDArray[np.bool_]  # whether a picture may begin anywhere in it
    closes: NDArray[np.bool_]  # whether it keeps the rule up to an end-of-image marker
    keeps_rule: NDArray[np.bool_]  # whether it looks like scan data by itself
    heads: NDArray[np.uint8]  # its first eight bytes


def classify(data: bytes) -> Sectors:
    """A last sector that is not whole is filled with zeros."""
    count = -(-len(data) // _SECTOR)
    flags = np.zeros(count, bool), np.zeros(count, bool), np.zeros(count, bool)
    sectors = Sectors(np.empty(count, np.uint8), *flags, np.empty((count, 8), np.uint8))
    if count:
        last = data[(count - 1) * _SECTOR :].ljust(_SECTOR + _LOOK_AHEAD, b"\0")
        body = data.ljust((count - 1) * _SECTOR + _LOOK_AHEAD, b"\0")
        raw = np.frombuffer(body, np.uint8), np.frombuffer(last, np.uint8)
        _classify(*raw, sectors, np.empty((count, 2), bool))
    return sectors


def runs_of(
    chosen: NDArray[np.bool_], unit: int = _SECTOR, start: int = 0
) -> list[tuple[int, int]]:
    """The spans of bytes in which `chosen` holds, if each of its elements stands for `unit`."""
    if not chosen.any():
        return []
    padded = np.zeros(len(chosen) + 2, bool)
    padded[1:-1] = chosen
    edges = start + unit * np.flatnonzero(padded[1:] != padded[:-1])
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


@kernel
def _classify(
    data: NDArray[np.uint8], last: NDArray[np.uint8], sectors: Sectors, changed: NDArray[np.bool_]
) -> None:
    """`last` is the last sector, with bytes to look ahead into.

    `changed` is room for whether each state, outside a run and inside, was just entered.
    """
    data, last = borrowed(data), borrowed(last)
    kinds, opens, closes, keeps_rule, heads = sectors
    outside = inside = 0.0
    for number in range(len(kinds)):
        sector = data[number * _SECTOR :] if number < len(kinds) - 1 else last
        for at in range(heads.shape[1]):
            heads[number, at] = sector[at]
        kinds[number], ratio, has_image_marker = _judge(sector)
        if has_image_marker:
            opens[number], closes[number], stuffed = _follow(sector)
            if closes[number]:
                ratio = max(ratio, min(_END_MARKER + _STUFFED_BYTE * stuffed, _MOST_FOR_A_SECTOR))
        keeps_rule[number] = ratio > _NO_BREACH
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
    if _is_blank(sector):
        return BLANK, _BLANK, False
    first, second = _count(sector[: _SECTOR // 2 + 1]), _count(sector[_SECTOR // 2 : _SECTOR + 1])
    zeros, ones, stuffed = first[0] + second[0], first[1] + second[1], first[2] + second[2]
    restarts, breaches, seen = first[3] + second[3], first[4] + second[4], first[5] | second[5]
    if sector[_SECTOR - 1] == 0xFF:  # what follows a fragment's last byte is not its own
        breaches = max(0, breaches - 1)
    ratio = min(_STUFFED_BYTE * stuffed + _RESTART_MARKER * restarts, _MOST_FOR_A_SECTOR)
    ratio += _BREACH * breaches + (_NO_BREACH if zeros <= 2 * _MOST_OF_ONE_VALUE else _MANY_ZEROS)
    is_text = not seen & _HIGH_BIT
    if is_text or max(zeros, ones) > _SECTOR // 3:
        ratio = min(ratio, _ORDERLY)
    is_random = not is_text and 0 < max(zeros, ones) <= _MOST_OF_ONE_VALUE
    return RANDOM if is_random else OTHER, ratio, bool(seen & _IMAGE_MARKER)


@inline_kernel
def _is_blank(sector: NDArray[np.uint8]) -> bool:
    if sector[0] != sector[_SECTOR - 1]:
        return False
    changes = np.uint8(0)
    for at in range(_SECTOR):
        changes = np.uint8(changes | (sector[unsigned(at)] ^ sector[0]))
    return bool(changes == 0)


@inline_kernel
def _count(half: NDArray[np.uint8]) -> tuple[int, int, int, int, int, int]:
    """The 0x00, 0xFF, stuffed bytes, restart markers and breaches of 256 bytes, and what was seen.

    The sums have eight bits and no branches, so that LLVM takes 32 bytes at a step.
    """
    zeros = ones = stuffed = restarts = fills = seen = np.uint8(0)
    for at in range(len(half) - 1):
        byte, code = half[unsigned(at)], half[unsigned(at + 1)]
        is_marker = byte == np.uint8(0xFF)
        zeros = np.uint8(zeros + (byte == np.uint8(0)))
        ones = np.uint8(ones + is_marker)
        stuffed = np.uint8(stuffed + (is_marker & (code == np.uint8(0))))
        restarts = np.uint8(restarts + (is_marker & (np.uint8(code & 0xF8) == np.uint8(RST0))))
        fills = np.uint8(fills + (is_marker & (code == np.uint8(0xFF))))
        is_image = is_marker & (np.uint8(code & 0xFE) == np.uint8(SOI))
        seen = np.uint8(seen | np.uint8(byte & _HIGH_BIT) | np.uint8(is_image))
    breaches = np.uint8(ones - stuffed - restarts - fills)
    counts = signed(zeros), signed(ones), signed(stuffed), signed(restarts), signed(breaches)
    return (*counts, signed(seen))


@inline_kernel
def _follow(sector: NDArray[np.uint8]) -> tuple[bool, bool, int]:
    """Whether a picture begins in it, whether its first marker is EOI, and the stuffing before."""
    opens, first, stuffed = False, 0, 0
    for at in range(_SECTOR):
        code = sector[at + 1]
        if sector[at] == 0xFF and code != 0xFF and code & 0xF8 != RST0:
            opens |= code == SOI and sector[at + 2] == 0xFF
            stuffed += code == 0 and first == 0
            first = first or int(code)
    return opens, first == EOI, stuffed
