"""The overall brightness and tint of a picture that has nothing left to fix them."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.pixels import FROM_YCBCR

_EXTREME, _OUTER = 0.1, 2.0  # percent of the MCUs
_RARE = 0.3  # percent of the blocks
_MOST_MCUS = 20_000
_TINTS = np.arange(-48.0, 49, 3)
_BRIGHTNESSES = np.arange(-30.0, 200, 3)  # of the darkest MCUs

# How far, in grey values, photos usually lie from each rule.
_BELOW_BLACK, _ABOVE_BLACK, _BELOW_WHITE = 2.0, 200.0, 120.0
_SPECK_ABOVE_BLACK, _GLINT_BELOW_WHITE, _RINGING = 15.0, 10.0, 15.0
_FROM_GREY = np.array([5.0, 25.0, 16.0])  # of their dark parts, their bright parts, and all


def anchor_levels(header: Header, coefficients: NDArray[np.int16], lost: NDArray[np.bool_]) -> None:
    """Shift a picture whose levels are only known against each other, in place."""
    frame, whole = header.frame, np.flatnonzero(~lost.any(axis=1))
    if header.colour_space not in ("grey", "ycbcr") or len(whole) == 0:
        return
    steps, mcus = (
        header.quantisation[:, 0] / 8,
        coefficients[whole[:: 1 + len(whole) // _MOST_MCUS]],
    )
    means = np.zeros((3, len(mcus)))
    for c, step in enumerate(steps):
        means[c] = mcus[:, frame.slots(c), 0].mean(axis=1) * step
    samples = (mcus[:, frame.slots(0)] * header.quantisation[0]).astype(np.float32) @ BASIS
    darkest, brightest = samples.min(axis=2), samples.max(axis=2)
    extremes = np.array([np.percentile(darkest, _RARE), np.percentile(brightest, 100 - _RARE)])
    shifts = likely_shifts(means, extremes) - (128, 0, 0)
    for c, step in enumerate(steps):
        coefficients[:, frame.slots(c), 0] += round(shifts[c] / step)


def likely_shifts(means: NDArray[np.float64], extremes: NDArray[np.float64]) -> NDArray[np.float64]:
    """What to add to Y, Cb and Cr [component, MCU], so that black is 0 and grey has no colour.

    In most photos red, green and blue each reach from near black towards white, and the colours
    are not far from grey, least of all in the shadows. The `extremes` of single luma samples come
    nearer still to black and white. This is the mean under those rules.
    """
    black, dark, bright = np.percentile(means[0], [_EXTREME, _OUTER, 100 - _OUTER])
    parts = means[1:, means[0] <= dark], means[1:, means[0] >= bright], means[1:]
    tints = np.array([np.median(part, axis=1) for part in parts])
    axes = _BRIGHTNESSES - black, _TINTS - tints[0, 0], _TINTS - tints[0, 1]
    shifts = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    costs = (np.linalg.norm(shifts[:, None, 1:] + tints, axis=2) / _FROM_GREY).sum(axis=1)
    to_rgb = FROM_YCBCR[:, :3]
    lowest, highest = np.percentile(to_rgb @ means, [_EXTREME, 100 - _EXTREME], axis=1)
    for room, scale in (
        (lowest + shifts @ to_rgb.T, _ABOVE_BLACK),
        (255 - highest - shifts @ to_rgb.T, _BELOW_WHITE),
    ):
        costs += np.maximum(room / scale, -room / _BELOW_BLACK).sum(axis=1)
    for room, scale in (
        (extremes[0] + shifts[:, 0], _SPECK_ABOVE_BLACK),
        (255 - extremes[1] - shifts[:, 0], _GLINT_BELOW_WHITE),
    ):
        costs += np.maximum(room / scale, -room / _RINGING)
    return np.average(shifts, axis=0, weights=np.exp(costs.min() - costs))
