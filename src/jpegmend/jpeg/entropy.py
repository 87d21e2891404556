"""Kernels that read Huffman-coded blocks (T.81 F.2.2) at any bit position."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, inner_kernel
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.huffman import LONG_CODES_AT, SHORT_CODE_BITS, decoding_lookup

INVALID = -1
MAX_DC_SIZE = 11  # of 8-bit samples (tables F.1 and F.2)
MAX_AC_SIZE = 10
SIXTEEN_ZEROS = 0xF0

# Kernels check positions once a block, so the bits are followed by room for the longest one.
READ_AHEAD_BYTES = 64 * 4 + 16


class Coding(NamedTuple):
    """How the blocks of an interleaved scan are coded."""

    lookup: NDArray[np.uint16]  # rows 2c and 2c + 1: component c's DC and AC table
    slot_components: NDArray[np.int64]
    restart_interval: int


def scan_coding(header: Header) -> Coding:
    header.require_single_scan()
    lookup = decoding_lookup(header.coding_tables())
    return Coding(lookup, header.frame.slot_components, header.restart_interval)


@inline_kernel
def peek(data: NDArray[np.uint8], position: int) -> int:
    """The 32 bits from `position` on."""
    at = np.uint64(position >> 3)  # unsigned, so that LLVM sees one big-endian load
    word = np.uint64(0)
    for offset in range(8):
        word = word << np.uint64(8) | np.uint64(data[at + np.uint64(offset)])
    return np.int64(word << np.uint64(position & 7) >> np.uint64(32))  # type: ignore[return-value]


@inline_kernel
def read_code(lookup: NDArray[np.uint16], table: int, window: int) -> tuple[int, int]:
    """The length and symbol of the code that begins the 32-bit `window`; length 0 if none does."""
    entry = lookup[np.uint64(table), np.uint64(window >> (32 - SHORT_CODE_BITS))]
    if entry == 0:
        entry = lookup[np.uint64(table), np.uint64(LONG_CODES_AT + (window >> 16))]
    return np.int64(entry) >> 8, np.int64(entry) & 0xFF  # type: ignore[return-value]


@inline_kernel
def read_value(window: int, length: int, size: int) -> int:
    """The signed value in the `size` bits after a code of `length` bits (figure F.12)."""
    mask = (1 << size) - 1
    value = window >> (32 - length - size) & mask
    return value - (mask if 2 * value <= mask else 0)


@inline_kernel
def read_block(
    data: NDArray[np.uint8],
    position: int,
    lookup: NDArray[np.uint16],
    component: int,
    block: NDArray[np.int16],
) -> int:
    """Read a block's DC difference and AC coefficients, in zigzag order.

    Returns the position after it, or INVALID on an unknown code or more than 64 coefficients.
    """
    for k in range(64):
        block[k] = 0
    window = peek(data, position)
    length, size = read_code(lookup, 2 * component, window)
    if length == 0 or size > MAX_DC_SIZE:
        return INVALID
    block[0] = read_value(window, length, size)
    position += length + size
    k = 1
    while k < 64:
        window = peek(data, position)
        length, symbol = read_code(lookup, 2 * component + 1, window)
        size = symbol & 15
        position += length + size
        if length == 0 or size > MAX_AC_SIZE:
            return INVALID
        if size == 0 and symbol != SIXTEEN_ZEROS:
            break
        k += symbol >> 4
        if k > 63:
            return INVALID
        block[np.uint64(k)] = read_value(window, length, size)
        k += 1
    return position


@inner_kernel
def skip_block(
    data: NDArray[np.uint8], position: int, lookup: NDArray[np.uint16], component: int
) -> int:
    """Where `read_block` would end, found without reading the values."""
    length, size = read_code(lookup, 2 * component, peek(data, position))
    if length == 0 or size > MAX_DC_SIZE:
        return INVALID
    position += length + size
    k = 1
    while k < 64:
        length, symbol = read_code(lookup, 2 * component + 1, peek(data, position))
        position += length + (symbol & 15)
        if length == 0 or symbol & 15 > MAX_AC_SIZE:
            return INVALID
        if symbol & 15 == 0 and symbol != SIXTEEN_ZEROS:
            break
        k += (symbol >> 4) + 1
    return position if k <= 64 else INVALID


@inner_kernel
def read_mcu(
    data: NDArray[np.uint8], position: int, limit: int, coding: Coding, mcu: NDArray[np.int16]
) -> int:
    """Read one MCU that ends by `limit`. Returns the position after it, or INVALID."""
    data, lookup, mcu = borrowed(data), borrowed(coding.lookup), borrowed(mcu)
    components = borrowed(coding.slot_components)
    for slot in range(len(components)):
        position = read_block(data, position, lookup, components[slot], mcu[slot])
        if position == INVALID or position > limit:
            return INVALID
    return position
