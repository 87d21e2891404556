"""Cutting training examples from cached samples."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.training.samples import (
    BLOCK,
    Arrays,
    Picture,
    Window,
    back_project,
    block_pixels,
    resize,
)


class Crop(NamedTuple):
    image: Picture
    guide: Picture
    truth: Picture
    lost: NDArray[np.bool_] | None = None  # (H, W, 1)


Extent = tuple[int, int]  # height, width
ALIGNED_MAPS = 7  # channels of aligned GCA's survey: the picture, its hint and the certainty
CALM = 2  # levels of hint: how often a crop goes where the survey found nothing amiss


def cut(
    arrays: Arrays, side: int | Extent | None, scale: int | None, rng: np.random.Generator
) -> Crop:
    """A random square or extent of the truth (None: everything), mirrored half of the time."""
    sides = None if side is None else np.broadcast_to(side, 2)
    crop = _cut_thumbnail(arrays, sides, scale, rng) if scale else _cut_stage(arrays, sides, rng)
    if rng.random() < 0.5:
        crop = Crop._make(None if part is None else part[:, ::-1] for part in crop)
    if crop.lost is not None:  # holes are few, and as good upside down or as negatives
        if rng.random() < 0.5:
            crop = Crop._make(None if part is None else part[::-1] for part in crop)
        if rng.random() < 0.5:
            crop = Crop(~crop.image, ~crop.guide, ~crop.truth, crop.lost)
    return crop


def _cut_stage(arrays: Arrays, side: NDArray | None, rng: np.random.Generator) -> Crop:
    truth, thumbnail, image, lost = arrays
    assert image is not None
    size = np.array(truth.shape[:2])
    extent = size if side is None else np.minimum(side, size)
    # Corners lie on the block grid, as the corner of a whole picture does.
    last = (size - extent + BLOCK - 1) // BLOCK
    if len(blocks := _blocks_to_show(image, lost, rng)):
        span = np.maximum(extent // BLOCK, 1)
        inside = rng.integers(span // 4, span - span // 4)
        corner = np.clip(blocks[rng.integers(len(blocks))] - inside, 0, last)
    else:
        corner = rng.integers(0, last, endpoint=True)
    window = _window(corner * BLOCK, np.minimum(corner * BLOCK + extent, size))

    shape = truth[window].shape
    if lost is None:
        guide = resize(thumbnail, shape, _box(window, truth.shape, thumbnail.shape))
        crop = Crop(image[window], guide, truth[window])
    else:
        mask = block_pixels(lost[_window(corner, corner + extent // BLOCK + 1)], shape)
        crop = Crop(image[window], back_project(image, thumbnail, window), truth[window], mask)
    if side is None:
        return crop
    return Crop._make(None if part is None else _fill(part, side) for part in crop)


def _blocks_to_show(
    image: Picture, lost: NDArray[np.bool_] | None, rng: np.random.Generator
) -> NDArray[np.int64]:
    """Lost blocks, or one where a survey's hint is strong. The truth has no say: it would bias."""
    if lost is not None:
        return np.argwhere(lost)
    if image.shape[2] != ALIGNED_MAPS:
        return np.empty((0, 2), np.int64)
    hint = np.abs(image[::BLOCK, ::BLOCK, 4] - 127.5)  # its green
    odds = np.minimum(hint, 16 * CALM) + CALM
    return np.array(
        [np.unravel_index(rng.choice(odds.size, p=odds.ravel() / odds.sum()), odds.shape)]
    )


def _cut_thumbnail(
    arrays: Arrays, side: NDArray | None, scale: int, rng: np.random.Generator
) -> Crop:
    size = np.array(arrays.thumbnail.shape[:2])
    small_side = None if side is None else np.maximum(side // scale, 1)
    extent = size if small_side is None else np.minimum(small_side, size)
    corner = rng.integers(0, size - extent, endpoint=True)
    window = _window(corner, corner + extent)
    small = arrays.thumbnail[window]

    # The truth need not be exactly `scale` times the thumbnail, so it is resampled to be.
    left, top, right, bottom = _box(window, arrays.thumbnail.shape, arrays.truth.shape)
    y, x = (max(int(edge) - BLOCK, 0) for edge in (top, left))
    nearby = arrays.truth[y : int(bottom) + BLOCK, x : int(right) + BLOCK]
    truth = resize(nearby, tuple(extent * scale), (left - x, top - y, right - x, bottom - y))
    if small_side is not None:
        small, truth = _fill(small, small_side), _fill(truth, small_side * scale)
    return Crop(small, small, truth)


def _window(start: NDArray, stop: NDArray) -> Window:
    return slice(int(start[0]), int(stop[0])), slice(int(start[1]), int(stop[1]))


def _box(
    window: Window, shape: tuple[int, ...], other: tuple[int, ...]
) -> tuple[float, float, float, float]:
    """Where a window of a picture of `shape` lies in the same picture at the `other` shape."""
    rows, columns = window
    return (
        columns.start * other[1] / shape[1],
        rows.start * other[0] / shape[0],
        columns.stop * other[1] / shape[1],
        rows.stop * other[0] / shape[0],
    )


def _fill(part: NDArray, sides: NDArray) -> NDArray:
    """Mirror a part that is too small until it has the full size."""
    if part.shape[:2] == tuple(sides):
        return part
    missing = [(0, int(more)) for more in sides - part.shape[:2]]
    return np.pad(part, [*missing, (0, 0)], mode="symmetric")
