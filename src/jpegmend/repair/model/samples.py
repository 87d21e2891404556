"""Samples that no encoder was given: they lie between 0 and 255, give or take quantisation."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import (
    add_scaled,
    inline_kernel,
    inner_vector_kernel,
    new_record,
    record_type,
    single,
    unsigned,
)
from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.header import Header
from jpegmend.repair.thresholds.model import SAMPLES

_DELIBERATE = 31  # mozjpeg overshoots white by up to this, and twice the DC step, against ringing

SampleLimits = np.record
_SAMPLE_LIMITS = record_type(  # per component, in DC steps
    ("waves", np.float32, (4, 64, 64)),  # the samples of each unit coefficient
    ("ranges", np.float32, (4, 2)),  # the lowest and the highest that is no sign of damage
    ("noise", np.float32, (4,)),
    ("samples", np.float32, (64,)),  # scratch
    ("width", np.int64),  # 64; with a constant, LLVM unrolls a loop and doesn't vectorise it
)


def sample_limits(header: Header) -> SampleLimits:
    limits, count = new_record(_SAMPLE_LIMITS), len(header.quantisation)
    grey = 8 / header.quantisation[:, :1]
    limits["waves"][:count] = (grey * header.quantisation)[:, :, None] * BASIS
    limits["ranges"][:count] = grey * _ranges(header, SAMPLES.leeway)
    limits["noise"][:count], limits["width"] = grey[:, 0] * _noise(header), 64
    return limits


@inline_kernel
def may_overshoot(limits: SampleLimits, component: int, level: int, activity: float) -> bool:
    reach = 8 * SAMPLES.peak_share * activity
    return (
        level - reach < limits.ranges[component, 0] or level + reach > limits.ranges[component, 1]
    )


@inner_vector_kernel
def overshoot(limits: SampleLimits, component: int, level: int, block: NDArray[np.int16]) -> float:
    """In units of quantisation noise, how far a sample lies beyond the limits; 0 if none does."""
    samples = limits.samples
    for i in range(limits.width):
        samples[unsigned(i)] = level
    for k in range(1, 64):
        if block[k]:
            add_scaled(samples, block[k], limits.waves[component, k])
    lowest, highest, beyond = limits.ranges[component, 0], limits.ranges[component, 1], single(0)
    for i in range(limits.width):
        beyond = max(beyond, max(lowest - samples[unsigned(i)], samples[unsigned(i)] - highest))
    return beyond / limits.noise[component]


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
    ranges, noise = _ranges(header, 0)[components], _noise(header)[components]
    below, above = ranges[..., 0] - samples.min(axis=-1), samples.max(axis=-1) - ranges[..., 1]
    return np.maximum(below, above) / noise, (below + above) / 2 / noise


def _ranges(header: Header, leeway: float) -> NDArray[np.floating]:
    """[component, lowest or highest], less 128, with so many units of quantisation noise."""
    slack = 128 + leeway * _noise(header)
    deliberate = np.minimum(2 * header.quantisation[:, 0], _DELIBERATE) / 2
    return np.stack([-slack, slack + deliberate], axis=1)


def _noise(header: Header) -> NDArray[np.floating]:
    return np.sqrt(np.square(header.quantisation, dtype=np.float32).mean(axis=1) / 12) + 1
