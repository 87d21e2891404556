"""Reading a scan as it is stored, since a correction can make or unmake stuffing and markers."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, inner_kernel
from jpegmend.jpeg.entropy import INVALID
from jpegmend.jpeg.markers import APP0, COM, DNL, EOI

_LOW_BITS = np.uint64(0x0101010101000000)
_HIGH_BITS = np.uint64(0x8080808080000000)
_LONGEST_FILL = 1 << 16


@inline_kernel
def peek_stuffed(data: NDArray[np.uint8], position: int) -> tuple[int, bool]:
    """The next 32 bits without stuffing, and whether they are free of 0xFF bytes."""
    at = np.uint64(position >> 3)
    word = np.uint64(0)
    for offset in range(8):
        word = word << np.uint64(8) | np.uint64(data[at + np.uint64(offset)])
    plain = (~word - _LOW_BITS) & word & _HIGH_BITS == 0
    if not plain:
        for _ in range(5):
            word = word << np.uint64(8) | np.uint64(data[at])
            at += np.uint64(2 if data[at] == 0xFF else 1)
        word <<= np.uint64(24)
    window = np.int64(word << np.uint64(position & 7) >> np.uint64(32))
    return window, plain  # type: ignore[return-value]


@inner_kernel
def skip_stuffed(data: NDArray[np.uint8], position: int, count: int) -> int:
    """The position `count` bits on, or INVALID if a marker is in the way."""
    at = position >> 3
    left = (position & 7) + count
    while left > 0:
        if data[at] == 0xFF and data[at + 1] != 0:
            return INVALID
        if left < 8:
            break
        at += 2 if data[at] == 0xFF else 1
        left -= 8
    return 8 * at + left


@inner_kernel
def marker_ahead(data: NDArray[np.uint8], position: int, end: int, last: bool) -> tuple[int, int]:
    """The offset after the marker that follows the padding, or INVALID; and the bits foreseen.

    Before the `last` marker, some cameras fill up with zero bytes.
    """
    padding = -position & 7
    ones = (1 << padding) - 1
    foreseen = 16 + (padding if data[position >> 3] & ones == ones else -4)
    aligned = skip_stuffed(data, position, padding)
    if aligned == INVALID:
        return INVALID, 0
    at = aligned >> 3
    limit = min(end - 1, at + _LONGEST_FILL)
    while last and at < limit and data[at] == 0:
        at += 1
    while at < limit and data[at] == 0xFF and data[at + 1] == 0xFF:
        at += 1
    if at >= limit or data[at] != 0xFF or data[at + 1] == 0:
        return INVALID, 0
    return at + 2, foreseen


@inline_kernel
def closes_scan(data: NDArray[np.uint8], after: int) -> bool:
    """Whether the marker before `after` is the image's end, or a segment that may precede it."""
    code = data[after - 1]
    if code in (DNL, COM) or code & 0xF0 == APP0:
        following = after + 256 * int(data[after]) + int(data[after + 1])
        return following + 1 < len(data) and data[following] == 0xFF and data[following + 1] >= EOI
    return code == EOI
