"""A few hundred bytes beside a gap, without their stuffing, to be read again from any bit."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, inner_kernel, record_type
from jpegmend.jpeg.entropy import (
    MAX_AC_SIZE,
    MAX_DC_SIZE,
    READ_AHEAD_BYTES,
    SIXTEEN_ZEROS,
    peek,
    read_code,
    read_value,
)
from jpegmend.repair.model.walk import CIPHER_BLOCK_BITS

WINDOW_BITS = 8 * 384

Window = np.record
WINDOW = record_type(
    ("bytes", np.uint8, (WINDOW_BITS // 8 + 2 + READ_AHEAD_BYTES,)),
    ("offsets", np.int64, (WINDOW_BITS // 8 + 3,)),  # of each in the file
    ("end", np.int64),  # in bits
)


@inner_kernel
def fill_window(
    window: Window, data: NDArray[np.uint8], start: int, end: int, backwards: bool
) -> None:
    """With the file's bits up to the first marker or, `backwards`, from the last."""
    at, count = start >> 3, 0
    while at < end >> 3:
        is_marker = data[at] == 0xFF and data[at + 1] != 0
        if is_marker and not backwards:
            end = 8 * at
            break
        window.bytes[count], window.offsets[count] = data[at], at
        at, count = at + (2 if data[at] == 0xFF else 1), 0 if is_marker else count + 1
    window.bytes[count], window.offsets[count], window.end = data[at], at, 8 * count + (end & 7)
    for index in range(count + 1, count + READ_AHEAD_BYTES):
        window.bytes[index] = 0xFF


@inline_kernel
def in_file(window: Window, position: int) -> int:
    return 8 * window.offsets[position >> 3] + (position & 7)


@inline_kernel
def next_cipher_block(window: Window, position: int) -> int:
    """The first position from this one on at which a cipher block begins, or the end."""
    wanted = -(-in_file(window, position) // CIPHER_BLOCK_BITS) * CIPHER_BLOCK_BITS
    while position < window.end and in_file(window, position) < wanted:
        position = (position | 7) + 1
    return min(position, window.end)


@inner_kernel
def read_beginning(
    window: Window,
    position: int,
    limit: int,
    lookup: NDArray[np.uint16],
    component: int,
    block: NDArray[np.int16],
) -> tuple[int, int]:
    """A block as far as it lies before `limit`. Returns its known coefficients, and their end."""
    for k in range(64):
        block[k] = 0
    k = 0
    while k < 64:
        bits = peek(window.bytes, position)
        length, symbol = read_code(lookup, 2 * component + (k > 0), bits)
        size, at = symbol & 15, k + (symbol >> 4)
        is_legal = symbol <= MAX_DC_SIZE if k == 0 else size <= MAX_AC_SIZE and at < 64
        ends = k > 0 and size == 0 and symbol != SIXTEEN_ZEROS
        if length == 0 or not is_legal or ends or position + length + size > limit:
            break
        block[at], position, k = read_value(bits, length, size), position + length + size, at + 1
    return min(k, 63), position
