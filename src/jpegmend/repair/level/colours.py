"""Two clues to a picture's overall levels: where its channels clip, and other shots' colours.

Each gives a cost in nats for every shift of Y, Cb and Cr. Colours are [component, sample].
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.pixels import FROM_YCBCR
from jpegmend.repair.thresholds.colours import CLIPPING, SHOTS

Colours = NDArray[np.floating] | NDArray[np.uint8]

_TO_RGB = FROM_YCBCR[:, :3]
_CELL = 3.0  # of a histogram, in grey values
_SHAPE = 128, 64, 64


def clipping_costs(colours: Colours, shifts: NDArray[np.floating]) -> NDArray[np.floating]:
    """A channel whose values pile up at its very end is clipped there. `shifts` is [any, 3]."""
    costs = np.zeros(len(shifts))
    for values, moves in zip(_TO_RGB @ colours, _TO_RGB @ shifts.T, strict=True):
        for sign, limit in ((1, CLIPPING.white), (-1, CLIPPING.black)):
            if (pile := _pile(sign * values)) is not None:
                misses = np.abs(sign * pile + moves - limit) / CLIPPING.spread
                far = CLIPPING.most_cost + CLIPPING.tail * np.log1p(misses)
                costs += np.minimum(misses, far)
    return costs


def _pile(values: NDArray[np.floating]) -> float | None:
    """Near the highest value. Coding noise spreads it a little."""
    top = np.percentile(values, 100 - CLIPPING.beyond)
    ordered = np.sort(values[values > top - 4 * CLIPPING.reach])
    centres = top - np.arange(0, CLIPPING.reach, 0.5)

    def count(low: float, high: float) -> NDArray[np.int64]:
        return ordered.searchsorted(centres + high) - ordered.searchsorted(centres + low)

    width = CLIPPING.width
    own, below = count(-width, width), count(-6 * width, -2 * width) / 2
    best = int(own.argmax())
    is_pile = own[best] > CLIPPING.contrast * below[best] + CLIPPING.least_share * len(values) + 8
    return float(np.median(ordered[np.abs(ordered - centres[best]) <= width])) if is_pile else None


def shot_costs(
    colours: Colours, shots: Sequence[Colours], shifts: NDArray[np.floating]
) -> NDArray[np.floating]:
    """By how well the histograms overlap. `shots` are RGB, and may be exposed differently.

    A shot of another scene overlaps too little at any shift to count.
    """
    from scipy.ndimage import map_coordinates

    odds = np.ones(len(shifts))
    for shot in shots:
        overlaps = map_coordinates(
            _overlaps(colours, shot), shifts.T / _CELL, order=1, mode="grid-wrap"
        )
        odds += np.exp(SHOTS.worth * (overlaps.astype(float) - SHOTS.by_chance)) / len(shots)
    return -np.log(odds)


def _overlaps(colours: Colours, shot: Colours) -> NDArray[np.float32]:
    """At each shift, under the exposure that fits best."""
    from scipy.fft import irfftn, rfftn

    ours, best = rfftn(_root_histogram(colours)).conj(), np.zeros(_SHAPE, np.float32)
    for stops in SHOTS.gain_step * np.arange(-SHOTS.gains, SHOTS.gains + 1):
        theirs = np.linalg.solve(_TO_RGB, np.minimum(shot * np.exp(stops), 255))
        overlaps = irfftn(ours * rfftn(_root_histogram(theirs)), _SHAPE)
        np.maximum(best, overlaps - SHOTS.gain_cost * stops**2, out=best)
    return best


def _root_histogram(colours: Colours) -> NDArray[np.float32]:
    """Of length 1, so that the product of two is Bhattacharyya's coefficient. Its axes wrap."""
    from scipy.ndimage import gaussian_filter

    cells = np.ravel_multi_index(tuple(np.rint(colours / _CELL).astype(int)), _SHAPE, "wrap")
    counts = np.bincount(cells, minlength=np.prod(_SHAPE)).reshape(_SHAPE).astype(np.float32)
    counts = gaussian_filter(counts, SHOTS.blur, mode="wrap", truncate=2)
    return np.sqrt(counts / len(cells))
