"""Segment normalisation: centre each segment, clip, and stretch the picture to 0–255."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.sca.mcus import Levels, Lines, Mcus

CLIP = 150


class Tones(NamedTuple):
    """A value v of an MCU becomes (clip(v - offset, low, high) - low) × gain."""

    offsets: Levels
    lows: NDArray[np.float32]  # for each channel
    highs: NDArray[np.float32]
    gains: NDArray[np.float32]


def plain_tones(mcus: Mcus) -> Tones:
    """What any decoder does: clamp to 0–255."""
    ones = np.ones(3, np.float32)
    return Tones(np.zeros_like(mcus.means), 0 * ones, 255 * ones, ones)


def normalised_tones(mcus: Mcus, segment_starts: set[int]) -> Tones:
    starts = np.array(sorted({0, *segment_starts}))
    lengths = np.diff(starts, append=len(mcus.means))
    means = np.add.reduceat(mcus.means, starts, dtype=np.float64) / lengths[:, None]
    offsets = np.repeat(means.astype(np.float32), lengths, axis=0)
    lows = np.array([channel.min() for channel in (mcus.lows - offsets).T]).clip(-CLIP, CLIP)
    highs = np.array([channel.max() for channel in (mcus.highs - offsets).T]).clip(-CLIP, CLIP)
    # A flat channel has no range to stretch, and becomes mid-grey.
    flat = highs - lows < 1
    lows[flat], highs[flat] = -CLIP, CLIP
    return Tones(offsets, lows, highs, 255 / (highs - lows))


def centred(lines: Lines, tones: Tones) -> Lines:
    """Offset and clipped, but not stretched."""
    shifted = lines - tones.offsets[:, :, None]
    return shifted.clip(tones.lows.min(), tones.highs.max(), out=shifted)
