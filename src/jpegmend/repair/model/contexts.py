"""The rows and columns of the model's one table of probabilities.

A row is a context, a column an outcome. Changing anything here calls for a new prior.
"""

import numpy as np

from jpegmend.compiled import inline_kernel, unsigned
from jpegmend.jpeg.frame import ZIGZAG
from jpegmend.jpeg.header import Header

VERTICAL, HORIZONTAL = np.divmod(ZIGZAG, 8)  # the frequencies at each zigzag position

# Kinds of block. ALIKE are the later components of RGB and CMYK, which resemble the one before;
# FILLER lies outside the picture's edge.
LUMA, BLUE, RED, ALIKE, FILLER = range(5)
PICTURE_KINDS = 4
KINDS = 5

# Where the magnitudes come from that predict a coefficient's.
ABOVE, LEFT, RELATED, OWN = range(4)

# Outcomes: magnitudes in bins, or no and yes in the first two columns.
_BIN_STARTS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 2048])
OUTCOMES = len(_BIN_STARTS) - 1
LARGEST_MAGNITUDE = int(_BIN_STARTS[-1]) - 1
BIN_BITS = np.log2(np.diff(_BIN_STARTS)).astype(np.float32)
BINS = np.repeat(np.arange(OUTCOMES), np.diff(_BIN_STARTS)).astype(np.uint8)

# An expected magnitude is known to half an octave, from 1/32 to 128.
LEVELS = 24
_LEVEL_UNIT = 32
_LEVEL_OF = np.minimum(2 * np.log2(1 + np.arange(4096)), LEVELS - 1).astype(np.uint8)
_TOP_LEVEL_AT = len(_LEVEL_OF) - 1

_BAND_STARTS = [1, 3, 6, 10, 15, 21, 28, 36, 49, 58, 63]
_BANDS = len(_BAND_STARTS)
_BAND_OF = np.maximum(np.searchsorted(_BAND_STARTS, np.arange(64), "right") - 1, 0)
_SHADES = 3

# Which neighbours predict a DC coefficient: the sum of these, or 0 for none.
FROM_ABOVE, FROM_LEFT = 1, 2
_DC_SOURCES = 4
_SIGN_BANDS = 3

# Every part is a whole number of runs of LEVELS rows, and the level varies fastest.
_ENDS_AT = KINDS * _BANDS * _SHADES * LEVELS
_SIGNS_AT = 2 * _ENDS_AT
DC_AT = _SIGNS_AT + KINDS * _SIGN_BANDS * LEVELS
ROWS = DC_AT + KINDS * _DC_SOURCES * LEVELS
YES_OR_NO_ROWS = slice(_ENDS_AT, DC_AT)


def component_kinds(header: Header) -> list[int]:
    alike = header.colour_space in ("rgb", "cmyk")
    kinds = [LUMA, ALIKE, ALIKE, ALIKE] if alike else [LUMA, BLUE, RED, LUMA]
    return kinds[: len(header.frame.components)]


@inline_kernel
def _level(expected: float) -> int:
    return _LEVEL_OF[unsigned(max(min(expected * _LEVEL_UNIT, _TOP_LEVEL_AT), 0))]


@inline_kernel
def magnitude_row(kind: int, k: int, from_others: float, from_own: float) -> int:
    """Own block and neighbours may disagree, which widens the distribution."""
    shade = int(2 * from_own > from_others) + int(from_own > 3 * from_others)
    band = kind * _BANDS + _BAND_OF[unsigned(k)]
    return (band * _SHADES + shade) * LEVELS + _level(from_others + from_own)


@inline_kernel
def end_row(kind: int, k: int, still_expected: float, longer_neighbours: int) -> int:
    band = kind * _BANDS + _BAND_OF[unsigned(k)]
    return _ENDS_AT + (band * _SHADES + longer_neighbours) * LEVELS + _level(still_expected)


@inline_kernel
def sign_row(kind: int, frequency: int, clarity: float) -> int:
    band = int(frequency > 1) + int(frequency > 3)
    return _SIGNS_AT + (kind * _SIGN_BANDS + band) * LEVELS + _level(clarity)


@inline_kernel
def dc_row(kind: int, sources: int, spread: float) -> int:
    return DC_AT + (kind * _DC_SOURCES + sources) * LEVELS + _level(spread)
