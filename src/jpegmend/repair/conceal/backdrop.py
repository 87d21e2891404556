"""A coarse picture of one component, and how it lies over that component's blocks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import COSINES
from jpegmend.jpeg.frame import ZIGZAG

Floats = NDArray[np.float32]

_BATCH = 2048  # blocks
_LOWEST = 6  # zigzag positions, with up to two half waves each way


class Backdrop(NamedTuple):
    """Sample (y, x) lies at origin + scale × (y, x) in `values`."""

    values: Floats
    origin: tuple[float, float]
    scale: tuple[float, float]

    @property
    def is_coarse(self) -> bool:
        """Whether it has no more than a value for each block."""
        return max(self.scale) <= 1 / 8

    def taps(self, axis: int, blocks: int) -> tuple[NDArray[np.int64], Floats]:
        """Bicubic: pixels [block, tap], some outside, and their weights [block, tap, sample]."""
        scale = self.scale[axis]
        places = self.origin[axis] + scale * np.arange(8 * blocks).reshape(-1, 1, 8)
        pixels = np.floor(places[:, :, 0]).astype(np.int64) + np.arange(-1, int(7 * scale) + 4)
        x = np.abs(places - pixels[:, :, None]).clip(max=2).astype(np.float32)
        return pixels, np.where(x < 1, 1 + x * x * (1.5 * x - 2.5), (2 - x) ** 2 * (1 - x) / 2)

    def enlarged(self, wanted: NDArray[np.bool_]) -> Floats:
        """A row of 64 samples for each of the `wanted` blocks."""
        (lines, down), (pixels, across) = (self.taps(axis, wanted.shape[axis]) for axis in (0, 1))
        height, width = self.values.shape
        lines, pixels = lines.clip(0, height - 1) * width, pixels.clip(0, width - 1)
        down, (rows, columns) = down.swapaxes(1, 2).copy(), np.nonzero(wanted)
        samples = np.empty((len(rows), 8, 8), np.float32)
        for first in range(0, len(rows), _BATCH):
            row, column = rows[first : first + _BATCH], columns[first : first + _BATCH]
            patches = self.values.take(lines[row, :, None] + pixels[column, None, :])
            samples[first : first + _BATCH] = down[row] @ patches @ across[column]
        return samples.reshape(-1, 64)

    def lowest_frequencies(self, wanted: NDArray[np.bool_]) -> Floats:
        """The first DCT coefficients of what `enlarged` gives, for a fraction of its time."""
        rows = np.flatnonzero(wanted.any(axis=1))
        down, across = (self._transform(axis, wanted.shape[axis]) for axis in (0, 1))
        upright = down[:, rows] @ self.values.clip(-128, 127)
        found = [(upright[k // 8] @ across[k % 8].T)[wanted[rows]] for k in ZIGZAG[:_LOWEST]]
        return np.stack(found, axis=1)

    def _transform(self, axis: int, blocks: int) -> Floats:
        """[frequency, block, pixel]"""
        (pixels, weights), size = self.taps(axis, blocks), self.values.shape[axis]
        matrix = np.zeros((blocks, size, 3), np.float32)
        at = np.arange(blocks)[:, None], pixels.clip(0, size - 1)
        np.add.at(matrix, at, weights @ COSINES[:3].T)
        return np.ascontiguousarray(matrix.transpose(2, 0, 1))
