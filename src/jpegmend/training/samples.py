"""One example, and the Pillow resizing that everything here shares."""

from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.jpeg.pictures import Picture

Window = tuple[slice, slice]  # rows, columns
WHOLE = (slice(None), slice(None))
BLOCK = 8
BICUBIC_REACH = 2


class Arrays(NamedTuple):
    truth: Picture
    thumbnail: Picture
    image: Picture | None
    lost: NDArray[np.bool_] | None


class Example(Protocol):
    """Anything to learn from or to measure. It must pickle."""

    @property
    def name(self) -> str: ...  # unique within its split

    @property
    def image(self) -> object: ...  # None if there is no input picture

    @property
    def lost(self) -> object: ...  # None if there is no map of lost blocks

    @property
    def mcu(self) -> tuple[int, int]: ...  # height and width

    def open(self, visit: int) -> Arrays:
        """`visit` counts the passes over the training data, which may each bring other damage."""
        ...


class Sample(NamedTuple):
    """Paths of `.npy` files, which are memory-mapped so that a crop reads only its own rows."""

    name: str
    truth: Path  # (H, W, 3) uint8
    thumbnail: Path  # (h, w, 3) uint8, covering all of the truth
    image: Path | None = None  # (H, W, 3) uint8: the network's input; None for super-resolution
    lost: Path | None = None  # (ceil(H / 8), ceil(W / 8)) bool: what guided repair estimated
    mcu: tuple[int, int] = (16, 16)

    def open(self, visit: int) -> Arrays:
        return Arrays(
            mapped(self.truth),
            mapped(self.thumbnail),
            mapped(self.image) if self.image else None,
            mapped(self.lost) if self.lost else None,
        )


def mapped(path: Path) -> NDArray:
    return np.asarray(np.load(path, mmap_mode="r"))


def open_sample(sample: Example, visit: int = 0) -> Arrays:
    arrays = sample.open(visit)
    if arrays.image is not None and arrays.image.shape != arrays.truth.shape:
        raise ValueError(f"{sample.name}: the input and the truth differ in size")
    return arrays


def resize(
    picture: Picture, size: tuple[int, ...], box: tuple[float, float, float, float] | None = None
) -> Picture:
    """Bicubic, to (height, width), of the whole picture or of `box` (left, top, right, bottom)."""
    resized = Image.fromarray(picture).resize((size[1], size[0]), Image.Resampling.BICUBIC, box)
    return np.asarray(resized)


def back_project(image: Picture, thumbnail: Picture, window: Window = WHOLE) -> Picture:
    """The `window` of image + enlarge(thumbnail - reduce(image)), reading only what lies near it.

    That equals the image wherever the image agrees with its thumbnail.
    """
    size, small = np.array(image.shape[:2]), np.array(thumbnail.shape[:2])
    bounds = np.array([part.indices(side)[:2] for part, side in zip(window, size, strict=True)]).T
    exact = bounds * small / size  # [start or stop, axis], in the thumbnail's pixels
    near = _widened(exact, BICUBIC_REACH, small)
    source = near * size / small
    read = _widened(source, BICUBIC_REACH * np.maximum(size / small, 1), size)

    reduced = resize(_part(image, read), tuple(near[1] - near[0]), _as_box(source - read[0]))
    error = (_part(thumbnail, near).astype(np.int16) - reduced + 128).clip(0, 255).astype(np.uint8)
    enlarged = resize(error, tuple(bounds[1] - bounds[0]), _as_box(exact - near[0]))
    return (image[window].astype(np.int16) + enlarged - 128).clip(0, 255).astype(np.uint8)


def _widened(bounds: NDArray, margin: NDArray | int, size: NDArray) -> NDArray[np.int64]:
    wide = np.stack([np.floor(bounds[0] - margin), np.ceil(bounds[1] + margin)])
    return wide.clip(0, size).astype(np.int64)


def _part(picture: Picture, bounds: NDArray[np.int64]) -> Picture:
    (top, left), (bottom, right) = bounds
    return picture[top:bottom, left:right]


def _as_box(bounds: NDArray) -> tuple[float, float, float, float]:
    (top, left), (bottom, right) = bounds.tolist()
    return left, top, right, bottom


def block_pixels(blocks: NDArray[np.bool_], size: tuple[int, ...]) -> NDArray[np.bool_]:
    """A map of 8 × 8 blocks as a (height, width, 1) map of pixels."""
    return blocks.repeat(BLOCK, axis=0).repeat(BLOCK, axis=1)[: size[0], : size[1], None]
