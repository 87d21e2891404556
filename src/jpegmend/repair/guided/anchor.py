"""The overall brightness and tint of a picture that has nothing left to fix them."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header

_SHARE_BELOW_BLACK = 0.3  # of the range that a photo leaves unused
_EXTREME = 0.05  # percent of the blocks
_DARKEST = 0.5


def anchor_levels(header: Header, coefficients: NDArray[np.int16], lost: NDArray[np.bool_]) -> None:
    """Shift a picture whose levels are only known against each other, in place.

    Most photos reach nearly from black to white, and their darkest parts have little colour.
    """
    frame, whole = header.frame, ~lost.any(axis=1)
    if header.colour_space not in ("grey", "ycbcr") or not whole.any():
        return
    levels = coefficients[whole, :, 0] * (header.quantisation[frame.slot_components, 0] / 8)
    luma = levels[:, frame.slots(0)].mean(axis=1)
    black, dark, white = np.percentile(luma, [_EXTREME, _DARKEST, 100 - _EXTREME])
    shifts = [_SHARE_BELOW_BLACK * (255 - white + black) - 128 - black]
    shifts += [
        -np.median(levels[luma <= dark, frame.slots(c)]) for c in range(1, len(frame.components))
    ]
    for c, shift in enumerate(shifts):
        coefficients[:, frame.slots(c), 0] += round(8 * shift / header.quantisation[c, 0])
