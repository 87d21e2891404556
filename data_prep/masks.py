"""Which parts of a picture a known damage destroyed."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.corrupt import scan_span
from jpegmend.jpeg.errors import JpegError
from jpegmend.storage.damage import Damaged


def destroyed_pixels(intact: bytes, damaged: Damaged) -> NDArray[np.bool_] | None:
    """(height, width): true in every MCU whose own bits were changed, removed or cut in two.

    An MCU that is only displaced, or has another's error in its level, is not destroyed. None if
    the file is not sequential, or if nothing says where its bytes were lost.
    """
    from jpegmend.jpeg.robust import decode_robust  # loads numba

    try:
        decoded = decode_robust(intact)
    except JpegError:
        return None
    if not decoded.sound or (changed := _changed_bits(intact, damaged)) is None:
        return None
    positions = decoded.mcu_bit_positions
    starts = 8 * decoded.scan.file_offsets(positions) + positions % 8
    bounds = np.append(starts, 8 * scan_span(intact)[1])
    # Each range of bits hits the MCUs from the one that holds its first bit to that of its last.
    firsts = np.searchsorted(bounds[1:], changed[:, 0], "right")
    ends = np.searchsorted(bounds[:-1], changed[:, 1], "left")
    hits = np.zeros(len(bounds), np.int64)
    np.add.at(hits, firsts, 1)
    np.add.at(hits, ends, -1)
    frame = decoded.header.frame
    mcus = (hits.cumsum()[:-1] > 0).reshape(-1, -(-frame.width // frame.mcu_width))
    pixels = mcus.repeat(frame.mcu_height, axis=0).repeat(frame.mcu_width, axis=1)
    return pixels[: frame.height, : frame.width]


def _changed_bits(intact: bytes, damaged: Damaged) -> NDArray[np.int64] | None:
    """Ranges [start, end) of the intact file's bits, each byte's most significant first."""
    if damaged.spans:
        return 8 * np.array(damaged.spans, np.int64)
    if len(intact) != len(damaged.data):
        return None
    before, after = (np.frombuffer(data, np.uint8) for data in (intact, damaged.data))
    bits = np.flatnonzero(np.unpackbits(before ^ after))
    return np.stack([bits, bits + 1], axis=1)
