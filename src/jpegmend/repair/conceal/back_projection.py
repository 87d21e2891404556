"""Making filled holes agree with the preview.

A preview's pixel is a weighted mean of the picture's samples. Where all but a hole's are known, it
tells that hole's mean far better than enlarging does. How well the preview agrees with the picture
away from the holes says how far to trust it: a lossless one entirely, and a camera's little.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.jpeg.pixels import to_plane
from jpegmend.repair.conceal.backdrop import Backdrop, Floats
from jpegmend.repair.thresholds.conceal import BACK_PROJECTION

_STEPS = 5  # of conjugate gradients
_MOST_HOLES = 1 << 16  # blocks; more would take longer than all the rest


class _Axis(NamedTuple):
    """How each block along one axis enters the preview, which is taken to be bicubic."""

    pixels: NDArray[np.int64]  # [block, tap]
    weights: Floats  # [block, tap, sample]
    size: int
    is_inside: NDArray[np.bool_]  # per pixel

    @classmethod
    def of(cls, preview: Backdrop, axis: int, blocks: int) -> "_Axis":
        size, scale = preview.values.shape[axis], preview.scale[axis]
        pixels, weights = preview.taps(axis, blocks)
        weights *= ((pixels >= 0) & (pixels < size))[:, :, None]
        pixels = pixels.clip(0, size - 1)
        totals = np.bincount(pixels.ravel(), weights.sum(axis=2).ravel(), size)
        # A pixel that lies mostly outside the picture, as in a black bar, says nothing.
        totals[~(is_inside := totals * scale > 0.45)] = np.inf
        return cls(
            pixels, (weights / totals[pixels][:, :, None]).astype(np.float32), size, is_inside
        )

    def of_blocks(self) -> Floats:
        """[pixel, block]: the weights of whole blocks."""
        matrix, blocks = (
            np.zeros((self.size, len(self.pixels)), np.float32),
            np.arange(len(self.pixels)),
        )
        np.add.at(matrix, (self.pixels, blocks[:, None]), self.weights.sum(axis=2))
        return matrix

    def reduce(self, plane: NDArray[np.number]) -> Floats:
        """Along the plane's first axis."""
        reduced = np.zeros((self.size, plane.shape[1]), np.float32)
        for block, (pixels, weights) in enumerate(zip(self.pixels, self.weights, strict=True)):
            first, end = pixels[0], pixels[-1] + 1
            if end - first < len(pixels):  # at the border, some taps lie outside
                weights = (pixels == np.arange(first, end)[:, None]) @ weights
            reduced[first:end] += weights @ plane[8 * block : 8 * block + 8]
        return reduced


class _Holes:
    """The linear map from the samples of holes to the preview's pixels, which are flat."""

    def __init__(self, holes: NDArray[np.bool_], down: _Axis, across: _Axis) -> None:
        rows, columns = np.nonzero(holes)
        self._down, self._across = down.weights[rows], across.weights[columns]
        self._pixels = down.pixels[rows, :, None] * across.size + across.pixels[columns, None, :]
        self._size = down.size * across.size

    def reduce(self, samples: Floats, power: int = 1) -> Floats:
        patches = self._down**power @ samples @ (self._across**power).swapaxes(1, 2)
        return np.bincount(self._pixels.ravel(), patches.ravel(), self._size).astype(np.float32)

    def spread(self, pixels: Floats) -> Floats:
        return self._down.swapaxes(1, 2) @ pixels[self._pixels] @ self._across


def agree_with_preview(
    header: Header,
    coefficients: NDArray[np.int16],
    holes: NDArray[np.bool_],
    samples: Floats,
    preview: Backdrop,
) -> Floats:
    """`samples` has a row for each of the luma `holes`, less 128. Their coefficients are zeros."""
    if not 0 < len(samples) <= _MOST_HOLES or max(preview.scale) > BACK_PROJECTION.finest:
        return samples
    down, across = (_Axis.of(preview, axis, holes.shape[axis]) for axis in (0, 1))
    own, blocks = _Holes(holes, down, across), samples.clip(-128, 127).reshape(-1, 8, 8)
    shares = own.reduce(np.ones_like(blocks))
    is_inside = np.outer(down.is_inside, across.is_inside).ravel()
    is_clean, is_covered = (
        is_inside & (np.abs(shares) < BACK_PROJECTION.clean),
        shares > BACK_PROJECTION.covered,
    )
    if not is_covered.any():
        return samples
    if max(preview.scale) < BACK_PROJECTION.by_levels:
        levels = header.frame.to_grid(coefficients[:, :, 0], 0) * np.float32(
            header.quantisation[0, 0] / 8
        )
        known = down.of_blocks() @ (levels + 128) @ across.of_blocks().T
    else:
        known = across.reduce(down.reduce(to_plane(header, coefficients, 0)).T).T
    misfits = (preview.values + 128 - known).ravel() - own.reduce(blocks)
    noise = BACK_PROJECTION.usual_noise
    if np.count_nonzero(is_clean) > BACK_PROJECTION.fewest_clean:
        noise = float(np.minimum(misfits[is_clean] ** 2, BACK_PROJECTION.wild).mean())
    signal = max(float(np.mean(misfits[is_covered] ** 2)) - noise, 0.01)
    unit = float(own.reduce(np.ones_like(blocks), power=2)[is_covered].mean())
    damping = BACK_PROJECTION.caution * unit * noise / signal
    return (blocks + _least_change(own, misfits * is_covered, is_covered, damping)).reshape(-1, 64)


def _least_change(
    holes: _Holes, misfits: Floats, used: NDArray[np.bool_], damping: float
) -> Floats:
    pulls, direction = np.zeros_like(misfits), misfits
    for _ in range(_STEPS):
        if (before := float(misfits @ misfits)) < 1e-6:
            break
        effect = used * holes.reduce(holes.spread(direction)) + damping * direction
        length = before / float(direction @ effect)
        pulls, misfits = pulls + length * direction, (misfits - length * effect).astype("f")
        direction = misfits + float(misfits @ misfits) / before * direction
    return holes.spread(pulls)
