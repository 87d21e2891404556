"""Writing better estimates into a repaired file, without touching any other block."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.bitstream import image_end
from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.layout import find_layout
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.jpeg.pixels import to_components
from jpegmend.jpeg.robust import decode_robust
from jpegmend.jpeg.writer import write_jpeg
from jpegmend.repair.container.trailer import attach_trailer

_CHUNK = 4096  # blocks at a time


def retouch(jpeg: bytes, cells: NDArray[np.bool_], improve: Callable[[Picture], Picture]) -> bytes:
    """`jpeg` with what `improve` changes in the blocks that lie wholly within the 8×8 `cells`."""
    decoded = decode_robust(jpeg)
    header, frame = decoded.header, decoded.header.frame
    before = decode_intact(jpeg)
    after = improve(before)
    blocks = decoded.coefficients.reshape(-1, 64)
    for index, (_, across, down, _) in enumerate(frame.components):
        height, width = frame.mcu_height // down, frame.mcu_width // across  # of a block, in pixels
        grid = frame.block_grid(index)
        ys = (np.arange(grid.shape[0])[:, None] * height + np.arange(height)).clip(
            max=frame.height - 1
        )
        xs = (np.arange(grid.shape[1])[:, None] * width + np.arange(width)).clip(
            max=frame.width - 1
        )
        inside = cells[ys[:, ::4] // 8].all(axis=1)[:, xs[:, ::4] // 8].all(axis=2)
        chosen = np.argwhere(inside)
        for start in range(0, len(chosen), _CHUNK):
            rows, columns = chosen[start : start + _CHUNK].T
            at = ys[rows].reshape(-1, 1), xs[columns].repeat(height, axis=0)
            old, new = (to_components(p[at], header.colour_space)[index] for p in (before, after))
            change = (new - old).reshape(-1, height, width)
            change = _shrinking(height) @ change @ _shrinking(width).T
            steps = np.rint(change.reshape(-1, 64) @ BASIS.T / header.quantisation[index])
            blocks[grid[rows, columns]] = np.clip(blocks[grid[rows, columns]] + steps, -1023, 1023)
    image = write_jpeg(header, decoded.coefficients)
    return attach_trailer(image, jpeg, find_layout(jpeg), image_end(jpeg, decoded.scan))


def _shrinking(size: int) -> NDArray[np.float64]:
    """Averages `size` pixels down to a block's 8 samples."""
    weights = np.eye(8)[np.arange(size) * 8 // size].T
    return weights / weights.sum(axis=1, keepdims=True)
