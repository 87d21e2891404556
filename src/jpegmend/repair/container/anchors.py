"""Places that their own bytes choose, so that equal data has them wherever it has moved to."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

WORD = 8  # bytes

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_ONE_IN_32 = np.uint64(1 << 59)
_CHUNK = 1 << 16


class Anchors(NamedTuple):
    """Sorted by word, and equal words by offset."""

    words: NDArray[np.uint64]
    offsets: NDArray[np.int64]

    def unique(self) -> "Anchors":
        is_new = np.diff(self.words) != 0
        alone = (np.append(True, is_new) & np.append(is_new, True))[: len(self.words)]
        return Anchors(self.words[alone], self.offsets[alone])


def find_anchors(data: bytes) -> Anchors:
    words = np.ndarray(max(len(data) - WORD + 1, 0), "<u8", data, strides=(1,))
    found = [np.empty(0, np.int64)]
    for at in range(0, len(words), _CHUNK):
        chunk = words[at : at + _CHUNK]
        found.append(at + np.flatnonzero(~(chunk * _MIXER) < _ONE_IN_32))  # never a run of zeros
    offsets = np.concatenate(found)
    offsets = offsets[np.argsort(words[offsets], kind="stable")]
    return Anchors(words[offsets], offsets)


def equal_length(one: NDArray[np.uint8], other: NDArray[np.uint8]) -> int:
    """Of the beginning that two arrays share, in time proportional to that."""
    done, step, most = 0, 256, min(len(one), len(other))
    while done < most:
        stop = min(done + step, most)
        if (differing := one[done:stop] != other[done:stop]).any():
            return done + int(differing.argmax())
        done, step = stop, 2 * step
    return most
