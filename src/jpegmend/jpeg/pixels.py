"""From quantised coefficients to RGB, with libjpeg's chroma upsampling."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import vector_kernel
from jpegmend.jpeg.dct import inverse_dct
from jpegmend.jpeg.header import ColourSpace, Header

# Rows give R, G and B from the first three components and a constant (JFIF, section 7).
FROM_YCBCR = np.array([[1, 0, 1.402, 0], [1, -0.344136, -0.714136, 0], [1, 1.772, 0, 0]])
FROM_YCBCR[:, 3] = -128 * FROM_YCBCR[:, 1:3].sum(axis=1)
_TO_RGB: dict[ColourSpace, NDArray[np.float64]] = {
    "grey": np.array([[1.0, 0, 0, 0]] * 3),
    "ycbcr": FROM_YCBCR,
    "rgb": np.eye(3, 4),
    "cmyk": np.eye(3, 4),  # Adobe stores inks inverted
    "ycck": np.array([0, 0, 0, 255]) - FROM_YCBCR,
}

# The row buffer holds up to four components, then these.
_SCRATCH_ROW = 4
_RGB_ROWS = 5


class _Sampling(NamedTuple):
    """Where each component's samples lie in one flat array, and how they cover the picture."""

    starts: NDArray[np.int64]
    strides: NDArray[np.int64]
    widths: NDArray[np.int64]  # without padding
    heights: NDArray[np.int64]
    across: NDArray[np.float64]  # pixels per sample
    down: NDArray[np.float64]
    smooth: NDArray[np.bool_]


def to_rgb(header: Header, coefficients: NDArray[np.int16]) -> NDArray[np.uint8]:
    """The picture as (height, width, 3)."""
    frame = header.frame
    samples, sampling = _transform(header, coefficients, frame.width, frame.height, 0, 255)
    picture = np.empty((frame.height, frame.width, 3), np.uint8)
    rows = np.zeros((_RGB_ROWS + 3, frame.width + 4), np.float32)
    matrix = _TO_RGB[header.colour_space].astype(np.float32)
    _convert_clamped(samples, sampling, matrix, rows, picture.reshape(frame.height, -1))
    return picture


def to_unclamped_rgb(header: Header, coefficients: NDArray[np.int16]) -> NDArray[np.float32]:
    """The picture as (3, height, width), padded to whole MCUs and not limited to 0–255."""
    frame = header.frame
    width, height = frame.mcu_columns * frame.mcu_width, frame.mcu_rows * frame.mcu_height
    samples, sampling = _transform(header, coefficients, width, height, -32768, 32767)
    picture = np.empty((3, height, width), np.float32)
    rows = np.zeros((_RGB_ROWS, width + 4), np.float32)
    matrix = _TO_RGB[header.colour_space].astype(np.float32)
    _convert_unclamped(samples, sampling, matrix, rows, picture)
    return picture


def to_plane(header: Header, coefficients: NDArray[np.int16], component: int) -> NDArray[np.int16]:
    """A component's samples from 0 to 255 at its own resolution, padded to whole MCUs."""
    grid = header.frame.block_grid(component)
    plane = np.empty((8 * grid.shape[0], 8 * grid.shape[1]), np.int16)
    inverse_dct(coefficients, grid, header.quantisation[component], (0, 255), plane)
    return plane


def to_components(rgb: NDArray[np.uint8], colour_space: ColourSpace) -> NDArray[np.float32]:
    """An RGB picture as a JPEG would store it: (components, height, width). Black ink is unused."""
    matrix = _TO_RGB["ycbcr" if colour_space == "grey" else colour_space]
    inverse = np.linalg.inv(matrix[:, :3]).astype(np.float32)
    planes = np.einsum("cj,hwj->chw", inverse, rgb - matrix[:, 3].astype(np.float32), order="C")
    if colour_space in ("cmyk", "ycck"):
        return np.concatenate([planes, np.full_like(planes[:1], 255)])
    return planes[:1] if colour_space == "grey" else planes


def _transform(
    header: Header, coefficients: NDArray[np.int16], width: int, height: int, low: int, high: int
) -> tuple[NDArray[np.int16], _Sampling]:
    frame = header.frame
    horizontal, vertical = np.array([c[1:3] for c in frame.components]).T
    across, down = frame.mcu_width / (8 * horizontal), frame.mcu_height / (8 * vertical)
    strides = 8 * horizontal * frame.mcu_columns
    sizes = strides * 8 * vertical * frame.mcu_rows
    widths = np.ceil(width / across).astype(np.int64)
    # libjpeg interpolates only by factors of two, and repeats samples otherwise.
    smooth = np.isin(across, (1, 2)) & np.isin(down, (1, 2)) & ((widths > 2) | (across == 1))
    heights = np.ceil(height / down).astype(np.int64)
    sampling = _Sampling(np.cumsum(sizes) - sizes, strides, widths, heights, across, down, smooth)
    samples = np.empty(sizes.sum(), np.int16)
    for component, (start, size) in enumerate(zip(sampling.starts, sizes, strict=True)):
        plane = samples[start : start + size].reshape(-1, strides[component])
        steps = header.quantisation[component]
        inverse_dct(coefficients, frame.block_grid(component), steps, (low, high), plane)
    return samples, sampling


@vector_kernel
def _upsample_row(
    samples: NDArray[np.int16], sampling: _Sampling, y: int, rows: NDArray[np.float32]
) -> None:
    """Put each component's samples for pixel row `y` into `rows`."""
    for c in range(len(sampling.starts)):
        width, across, smooth = sampling.widths[c], sampling.across[c], sampling.smooth[c]
        near = far = int(y / sampling.down[c])
        if smooth and sampling.down[c] == 2:
            far = min(max(near + 2 * (y & 1) - 1, 0), sampling.heights[c] - 1)
        near_row = samples[sampling.starts[c] + near * sampling.strides[c] :]
        far_row = samples[sampling.starts[c] + far * sampling.strides[c] :]
        out, padded = rows[c], rows[_SCRATCH_ROW]
        mixed = out if across == 1 else padded[1:]
        for x in range(width):
            mixed[x] = np.float32(0.75) * near_row[x] + np.float32(0.25) * far_row[x]
        if smooth and across == 2:
            padded[0], padded[width + 1] = mixed[0], mixed[width - 1]
            for x in range(width):
                out[2 * x] = np.float32(0.75) * padded[x + 1] + np.float32(0.25) * padded[x]
                out[2 * x + 1] = np.float32(0.75) * padded[x + 1] + np.float32(0.25) * padded[x + 2]
        elif across != 1:
            for x in range(len(out) - 4):
                out[x] = mixed[int(x / across)]


@vector_kernel
def _mix_channel(
    rows: NDArray[np.float32], weights: NDArray[np.float32], inked: bool, out: NDArray[np.float32]
) -> None:
    first, second, third, black = rows[0], rows[1], rows[2], rows[3]
    a, b, c, constant = weights[0], weights[1], weights[2], weights[3]
    for x in range(len(out)):
        out[x] = a * first[x] + b * second[x] + c * third[x] + constant
    if inked:
        for x in range(len(out)):
            out[x] = min(max(out[x], np.float32(0)), np.float32(255)) * black[x] / np.float32(255)


@vector_kernel
def _convert_unclamped(
    samples: NDArray[np.int16],
    sampling: _Sampling,
    matrix: NDArray[np.float32],
    rows: NDArray[np.float32],
    picture: NDArray[np.float32],
) -> None:
    for y in range(picture.shape[1]):
        _upsample_row(samples, sampling, y, rows)
        for channel in range(3):
            _mix_channel(rows, matrix[channel], len(sampling.starts) == 4, picture[channel, y])


@vector_kernel
def _convert_clamped(
    samples: NDArray[np.int16],
    sampling: _Sampling,
    matrix: NDArray[np.float32],
    rows: NDArray[np.float32],
    picture: NDArray[np.uint8],
) -> None:
    width = picture.shape[1] // 3
    red, green, blue = rows[_RGB_ROWS], rows[_RGB_ROWS + 1], rows[_RGB_ROWS + 2]
    inked = len(sampling.starts) == 4
    half, top = np.float32(0.5), np.int32(255)
    for y in range(picture.shape[0]):
        _upsample_row(samples, sampling, y, rows)
        for channel in range(3):
            _mix_channel(rows, matrix[channel], inked, rows[_RGB_ROWS + channel][:width])
        out = picture[y]
        for x in range(width):
            out[3 * x] = min(max(np.int32(red[x] + half), np.int32(0)), top)
            out[3 * x + 1] = min(max(np.int32(green[x] + half), np.int32(0)), top)
            out[3 * x + 2] = min(max(np.int32(blue[x] + half), np.int32(0)), top)
