"""The discrete cosine transform (T.81 A.3.3)."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, vector_kernel
from jpegmend.jpeg.frame import ZIGZAG

# COSINES[frequency, sample], orthonormal.
COSINES = np.cos(np.outer(np.arange(8), np.arange(8) + 0.5) * np.pi / 8) / 2
COSINES[0] /= np.sqrt(2)

# BASIS[zigzag position, row-major sample]: coefficients @ BASIS are the samples less 128.
BASIS = np.ascontiguousarray(np.kron(COSINES, COSINES)[ZIGZAG], np.float32)

# Blocks are transformed side by side, one in each vector lane, so that no branch depends on them.
_LANES = 64
_ROW = 8 * _LANES  # from one row of the blocks to the next
_WEIGHTS = COSINES.astype(np.float32)
# With a half for rounding, and a trace more: flat blocks often tie, and libjpeg rounds ties up.
_LEVEL_SHIFT = np.float32(128.5005)

_Limits = tuple[np.float32, np.float32]
_Line = tuple[np.float32, ...]  # eight values


def inverse_dct(
    blocks: NDArray[np.int16],
    grid: NDArray[np.int64],
    steps: NDArray[np.int32],
    limits: tuple[int, int],
    plane: NDArray[np.int16],
) -> None:
    """Fill `plane` with the rounded samples of the quantised `blocks` that `grid` arranges."""
    # 16-bit values move four at a time, as one little-endian quad.
    _transform(
        np.ascontiguousarray(blocks).reshape(-1, 64).view(np.int64),
        grid,
        steps.astype(np.float32),
        (np.float32(limits[0]), np.float32(limits[1])),
        np.zeros(16 * _LANES, np.int64),
        np.empty(64 * _LANES, np.float32),
        plane.view(np.int64),
    )


@vector_kernel
def _transform(
    blocks: NDArray[np.int64],
    grid: NDArray[np.int64],
    steps: NDArray[np.float32],
    limits: _Limits,
    quads: NDArray[np.int64],
    values: NDArray[np.float32],
    plane: NDArray[np.int64],
) -> None:
    for row in range(grid.shape[0]):
        for first in range(0, grid.shape[1], _LANES):
            chosen = grid[row, first : first + _LANES]
            for lane in range(len(chosen)):
                block = blocks[chosen[lane]]
                for quad in range(16):
                    quads[quad * _LANES + lane] = block[quad]
            _dequantise(quads, steps, values)
            _transform_columns(values)
            for y in range(8):
                out = plane[8 * row + y, 2 * first : 2 * (first + _LANES)]
                _transform_row(values[y * _ROW :], limits, out)


@vector_kernel
def _dequantise(
    quads: NDArray[np.int64], steps: NDArray[np.float32], values: NDArray[np.float32]
) -> None:
    """Fill `values`, which is [row, column, lane], flat."""
    for k in range(64):
        source, target = quads[k // 4 * _LANES :], values[ZIGZAG[k] * _LANES :]
        shift, step = 16 * (k % 4), steps[k]
        for lane in range(len(values) // 64):
            target[lane] = np.float32(np.int16(source[lane] >> shift)) * step


@vector_kernel
def _transform_columns(values: NDArray[np.float32]) -> None:
    for i in range(_ROW):
        samples = _inverse_line(values, i, _ROW)
        for y in range(8):
            values[i + y * _ROW] = samples[y]


@vector_kernel
def _transform_row(values: NDArray[np.float32], limits: _Limits, out: NDArray[np.int64]) -> None:
    for lane in range(len(out) // 2):
        samples = _inverse_line(values, lane, _LANES)
        out[2 * lane] = _quad(samples[:4], limits)
        out[2 * lane + 1] = _quad(samples[4:], limits)


@inline_kernel
def _inverse_line(values: NDArray[np.float32], start: int, stride: int) -> _Line:
    a, h = _mirrored_samples(values, start, stride, 0)
    b, g = _mirrored_samples(values, start, stride, 1)
    c, f = _mirrored_samples(values, start, stride, 2)
    d, e = _mirrored_samples(values, start, stride, 3)
    return a, b, c, d, e, f, g, h


@inline_kernel
def _mirrored_samples(
    values: NDArray[np.float32], start: int, stride: int, x: int
) -> tuple[np.float32, np.float32]:
    """Samples x and 7 - x, which differ only in the sign of the odd frequencies."""
    even = odd = np.float32(0)
    for u in range(0, 8, 2):
        even += _WEIGHTS[u, x] * values[start + u * stride]
        odd += _WEIGHTS[u + 1, x] * values[start + (u + 1) * stride]
    return even + odd, even - odd


@inline_kernel
def _quad(samples: _Line, limits: _Limits) -> np.int64:
    quad = np.int64(0)
    for i in range(4):
        level = np.floor(min(max(samples[i] + _LEVEL_SHIFT, limits[0]), limits[1]))
        quad |= (np.int64(np.int32(level)) & 0xFFFF) << 16 * i
    return quad
