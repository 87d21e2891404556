"""The overall brightness and tint of a picture that has nothing left to fix them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.pixels import FROM_YCBCR
from jpegmend.repair.level.colours import Colours, clipping_costs, shot_costs
from jpegmend.repair.solution import PlacedScan
from jpegmend.repair.thresholds.level import ANCHOR

_MOST_MCUS = 20_000
_TINTS = np.arange(-48.0, 49, 3)
_BRIGHTNESSES = np.arange(-30.0, 200, 3)  # of the darkest MCUs

_FROM_GREY = np.array([5.0, 25.0, 16.0])  # of their dark parts, their bright parts, and all


def is_adrift(scan: PlacedScan, header: Header) -> bool:
    """Whether its levels are only known against each other, and can be estimated as a photo's."""
    is_whole = len(scan.components) == len(header.frame.components)
    is_photo = is_whole and header.colour_space in ("grey", "ycbcr")
    return bool(is_photo and scan.plane and scan.runs and all(run.floats for run in scan.runs))


def anchored(scan: PlacedScan, shots: Sequence[Colours] = ()) -> PlacedScan:
    """With all runs shifted alike, to where the picture looks most usual.

    `shots` are the colours of neighbouring photos.
    """
    per_mcu, levels = scan.header.frame.blocks_per_mcu, np.zeros(len(scan.sources), np.int16)
    scan._replace(order=None).add_levels(levels)
    spans = ((-(-run.first // per_mcu), run.end // per_mcu) for run in scan.runs)
    whole = np.concatenate([np.arange(*span) for span in spans])
    if len(whole) == 0:
        return scan
    places = whole[:: 1 + len(whole) // _MOST_MCUS, None] * per_mcu + np.arange(per_mcu)
    mcus = scan.coefficients[scan.sources[places]]
    mcus[..., 0] += levels[places]
    offsets, variances = likely_offsets(scan.header, mcus, shots)
    runs = [
        run._replace(levels=tuple((offsets + run.levels).tolist()), variances=tuple(variances))
        for run in scan.runs
    ]
    return scan._replace(runs=runs)


def likely_offsets(
    header: Header, mcus: NDArray[np.int16], shots: Sequence[Colours] = ()
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """In DC steps for each component, with their variances. `mcus` is a sample of the picture."""
    frame, steps = header.frame, header.quantisation[:, 0] / 8
    means = np.zeros((3, len(mcus)))
    for c, step in enumerate(steps):
        means[c] = mcus[:, frame.slots(c), 0].mean(axis=1) * step
    samples = (mcus[:, frame.slots(0)] * header.quantisation[0]).astype(np.float32) @ BASIS
    darkest, brightest = samples.min(axis=2), samples.max(axis=2)
    extremes = np.array(
        [np.percentile(darkest, ANCHOR.rare), np.percentile(brightest, 100 - ANCHOR.rare)]
    )
    shifts, variances = _likely_shifts(means, extremes, shots)
    offsets = np.rint((shifts - (128, 0, 0))[: len(steps)] / steps).astype(np.int64)
    return offsets, variances[: len(steps)] / steps**2


def _likely_shifts(
    means: NDArray[np.float64], extremes: NDArray[np.float64], shots: Sequence[Colours]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """What to add to Y, Cb and Cr [component, MCU], so that black is 0 and grey has no colour.

    In most photos red, green and blue each reach from near black towards white, and the colours
    are not far from grey, least of all in the shadows. The `extremes` of single luma samples come
    nearer still to black and white. This is the mean under those rules, and the variance.
    """
    black, dark, bright = np.percentile(
        means[0], [ANCHOR.extreme, ANCHOR.outer, 100 - ANCHOR.outer]
    )
    parts = means[1:, means[0] <= dark], means[1:, means[0] >= bright], means[1:]
    tints = np.array([np.median(part, axis=1) for part in parts])
    axes = _BRIGHTNESSES - black, _TINTS - tints[0, 0], _TINTS - tints[0, 1]
    shifts = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    costs = (np.linalg.norm(shifts[:, None, 1:] + tints, axis=2) / _FROM_GREY).sum(axis=1)
    to_rgb = FROM_YCBCR[:, :3]
    lowest, highest = np.percentile(to_rgb @ means, [ANCHOR.extreme, 100 - ANCHOR.extreme], axis=1)
    for room, scale in (
        (lowest + shifts @ to_rgb.T, ANCHOR.above_black),
        (255 - highest - shifts @ to_rgb.T, ANCHOR.below_white),
    ):
        costs += np.maximum(room / scale, -room / ANCHOR.below_black).sum(axis=1)
    for room, scale in (
        (extremes[0] + shifts[:, 0], ANCHOR.speck_above_black),
        (255 - extremes[1] - shifts[:, 0], ANCHOR.glint_below_white),
    ):
        costs += np.maximum(room / scale, -room / ANCHOR.ringing)
    costs += clipping_costs(means, shifts) + (shot_costs(means, shots, shifts) if shots else 0)
    weights = np.exp(costs.min() - costs)
    mean = np.average(shifts, axis=0, weights=weights)
    return mean, np.average((shifts - mean) ** 2, axis=0, weights=weights)
