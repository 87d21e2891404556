"""One cached sample, and the Pillow resizing that everything here shares."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

Picture = NDArray[np.uint8]  # (H, W, 3), RGB
BLOCK = 8


class Sample(NamedTuple):
    """Paths of `.npy` files, which are memory-mapped so that a crop reads only its own rows."""

    name: str  # unique within its split
    truth: Path  # (H, W, 3) uint8
    thumbnail: Path  # (h, w, 3) uint8, covering all of the truth
    image: Path | None = None  # (H, W, 3) uint8: the network's input; None for super-resolution
    lost: Path | None = None  # (ceil(H / 8), ceil(W / 8)) bool: what guided repair estimated


class Arrays(NamedTuple):
    truth: Picture
    thumbnail: Picture
    image: Picture | None
    lost: NDArray[np.bool_] | None


def open_sample(sample: Sample) -> Arrays:
    def mapped(path: Path) -> NDArray:
        return np.asarray(np.load(path, mmap_mode="r"))

    arrays = Arrays(
        mapped(sample.truth),
        mapped(sample.thumbnail),
        mapped(sample.image) if sample.image else None,
        mapped(sample.lost) if sample.lost else None,
    )
    if arrays.image is not None and arrays.image.shape != arrays.truth.shape:
        raise ValueError(f"{sample.name}: the input and the truth differ in size")
    return arrays


def resize(
    picture: Picture, size: tuple[int, ...], box: tuple[float, float, float, float] | None = None
) -> Picture:
    """Bicubic, to (height, width), of the whole picture or of `box` (left, top, right, bottom)."""
    resized = Image.fromarray(picture).resize((size[1], size[0]), Image.Resampling.BICUBIC, box)
    return np.asarray(resized)


def block_pixels(blocks: NDArray[np.bool_], size: tuple[int, ...]) -> NDArray[np.bool_]:
    """A map of 8 × 8 blocks as a (height, width, 1) map of pixels."""
    return blocks.repeat(BLOCK, axis=0).repeat(BLOCK, axis=1)[: size[0], : size[1], None]
