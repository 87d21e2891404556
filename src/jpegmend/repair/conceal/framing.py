"""Where the picture lies in a preview, and the preview's means under parts of the picture."""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.frame import Frame

_Value = TypeVar("_Value", bound=np.generic)

_MANY_PIXELS = 1 << 19  # from which on a sparse product is quicker


class Framing(NamedTuple):
    """How a preview shows the picture: turned, then within this box of its pixels."""

    turn: int  # quarter turns; from 4 on, mirrored as well
    top: float
    left: float
    bottom: float
    right: float


def turned(planes: NDArray[_Value], turn: int) -> NDArray[_Value]:
    return np.rot90(planes[..., ::-1] if turn >= 4 else planes, turn % 4, axes=(-2, -1))


def cell_means(
    planes: NDArray[np.float32], framing: Framing, frame: Frame, pool: tuple[float, float]
) -> NDArray[np.float32]:
    """The preview's mean under each cell of `pool` MCUs, down and across."""
    down, across = cell_weights(planes.shape, framing, frame, pool)
    if planes.shape[-2] * planes.shape[-1] < _MANY_PIXELS:
        return down @ planes @ across.T
    from scipy.sparse import csr_array

    rows = [csr_array(down) @ plane for plane in planes.reshape(-1, *planes.shape[-2:])]
    return np.reshape(rows, (*planes.shape[:-2], len(down), -1)) @ across.T


def cell_weights(
    shape: tuple[int, ...], framing: Framing, frame: Frame, pool: tuple[float, float]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    down, across = (
        pool[0] * frame.mcu_height / frame.height,
        pool[1] * frame.mcu_width / frame.width,
    )
    return (
        _averaging(shape[-2], framing.top, framing.bottom, down),
        _averaging(shape[-1], framing.left, framing.right, across),
    )


def _averaging(size: int, start: float, end: float, share: float) -> NDArray[np.float32]:
    """[cell, pixel] weights for cells that each take `share` of the way from `start` to `end`."""
    width = share * (end - start)
    borders = np.minimum(start + width * np.arange(np.ceil(1 / share - 1e-9) + 1), end)
    centres = np.clip((borders[:-1] + borders[1:]) / 2, max(start, 0) + 0.5, min(end, size) - 0.5)
    # A cell smaller than a pixel is interpolated, which a window one pixel wide amounts to.
    reach = np.maximum(np.diff(borders), 1)[:, None] / 2
    pixels = np.arange(size) + 0.5
    weights = np.clip(reach + 0.5 - np.abs(pixels - centres[:, None]), 0, 1)
    return (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-6)).astype(np.float32)
