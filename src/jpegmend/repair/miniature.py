"""A preview as repair draws on it: its pixels, and how far their levels can be trusted."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import ColourSpace
from jpegmend.jpeg.pictures import Picture
from jpegmend.jpeg.pixels import to_components

ESTIMATED, ORIGINAL = -1, 0
NO_BANDS = np.zeros((1, 1))  # as `band_variances`
_MOST_BANDS = 24


class Miniature(NamedTuple):
    """Each run of a repaired preview is a band, numbered from 1, whose level may be off."""

    pixels: Picture  # RGB
    bands: NDArray[np.int8] | None = None  # per pixel; None if all are ORIGINAL
    ycbcr: NDArray[np.uint8] | None = None  # the same pixels, if they are stored so
    band_variances: NDArray[np.float64] = NO_BANDS  # of their levels in grey, as [band, component]

    def components(self, colour_space: ColourSpace) -> NDArray[np.float32]:
        """[component, row, column]. Clipping to RGB would bias the levels of strong colours."""
        if self.ycbcr is None or colour_space != "ycbcr":
            return to_components(self.pixels, colour_space)
        return np.ascontiguousarray(self.ycbcr.transpose(2, 0, 1), np.float32)


def find_bands(
    frame: Frame, estimated: NDArray[np.bool_], adjusted: NDArray[np.bool_]
) -> NDArray[np.int8]:
    """Of a repaired picture's pixels, from the [MCU, slot] blocks that its repair has marked."""
    is_estimated = estimated.any(axis=1)
    is_adjusted = np.asarray(adjusted.any(axis=1) & ~is_estimated)
    runs = np.cumsum(is_adjusted & ~np.append(False, is_adjusted[:-1]))
    runs = np.ceil(runs / max(runs[-1] / _MOST_BANDS, 1))
    bands = np.where(is_adjusted, runs, np.where(is_estimated, ESTIMATED, ORIGINAL))
    grid = bands.astype(np.int8).reshape(frame.mcu_rows, frame.mcu_columns)
    pixels = grid.repeat(frame.mcu_height, axis=0).repeat(frame.mcu_width, axis=1)
    return pixels[: frame.height, : frame.width]


def band_variances(
    frame: Frame, bands: NDArray[np.int8], variances: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Each band's mean of the [MCU, component] `variances`."""
    of_mcus = bands[:: frame.mcu_height, :: frame.mcu_width].ravel()
    belongs = np.arange(max(int(bands.max()), ORIGINAL) + 1)[:, None] == of_mcus
    return np.asarray(belongs @ variances / np.maximum(belongs.sum(axis=1, keepdims=True), 1))
