"""Samples that no encoder was given: they lie between 0 and 255, give or take quantisation."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.header import Header

_DELIBERATE = 31  # mozjpeg overshoots white by up to this, and twice the DC step, against ringing


def is_impossible(
    levels: NDArray[np.number], components: NDArray[np.int64], header: Header
) -> NDArray[np.bool_]:
    """For each of some DC coefficients."""
    steps = header.quantisation[:, 0]
    slack = 2 + steps / 4
    lowest, highest = -128 - slack, 127 + slack + np.minimum(2 * steps, _DELIBERATE)
    return (levels < (8 * lowest / steps)[components]) | (
        levels > (8 * highest / steps)[components]
    )


def are_impossible(extremes: NDArray[np.integer], header: Header) -> bool:
    """`extremes` holds each component's lowest and highest DC coefficient."""
    return bool(is_impossible(extremes, np.arange(len(extremes))[:, None], header).any())


def overshoots(
    blocks: NDArray[np.integer], components: NDArray[np.int64], header: Header
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """For each block, in units of quantisation noise: as it lies, and at the best of levels."""
    samples = (blocks.astype(np.float32) * header.quantisation.astype("f")[components]) @ BASIS
    ranges, noise = sample_ranges(header, 0)[components], _noise(header)[components]
    below, above = ranges[..., 0] - samples.min(axis=-1), samples.max(axis=-1) - ranges[..., 1]
    return np.maximum(below, above) / noise, (below + above) / 2 / noise


def sample_ranges(header: Header, overshoot: float) -> NDArray[np.floating]:
    """[component, lowest or highest], less 128, with so many units of quantisation noise."""
    slack = 128 + overshoot * _noise(header)
    deliberate = np.minimum(2 * header.quantisation[:, 0], _DELIBERATE) / 2
    return np.stack([-slack, slack + deliberate], axis=1)


def _noise(header: Header) -> NDArray[np.floating]:
    return np.sqrt(np.square(header.quantisation, dtype=np.float32).mean(axis=1) / 12) + 1
