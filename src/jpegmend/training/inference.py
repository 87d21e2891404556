"""Restoring pictures with a trained network. Imports torch, but not Lightning."""

from os import PathLike
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

import jpegmend.nets
from jpegmend.jpeg.pictures import Picture
from jpegmend.nets.network import USUAL_MCU, Network
from jpegmend.training.checkpoint import Checkpoint, build_network, read_checkpoint
from jpegmend.training.samples import BLOCK, back_project, block_pixels, resize
from jpegmend.training.tensors import to_floats, to_levels
from jpegmend.training.tiles import Scene, Tiling, run_tiled, run_whole

WHOLE_PIXELS = 2048 * 1024  # the paper's largest size runs in one piece, as it did there
LARGE_TILES = Tiling(side=1024, margin=128)
ALIGNED_TILES = Tiling(side=768, margin=64)  # what reaches far was done on the whole picture
LOST_BLOCK_TILES = Tiling(side=256, margin=64)
REFINE_WEIGHTS = Path(jpegmend.nets.__file__).with_name("refine.ckpt")
GCA_WEIGHTS = REFINE_WEIGHTS.with_name("gca_aligned.ckpt")
SHIPPED_WEIGHTS = {"gca_aligned": GCA_WEIGHTS, "refine": REFINE_WEIGHTS}


def load_network(checkpoint: Checkpoint | str | PathLike[str]) -> Network:
    """The network in a checkpoint, on the CPU. Raises ValueError for a file that is not one."""
    stored = checkpoint if isinstance(checkpoint, Checkpoint) else read_checkpoint(checkpoint)
    network = build_network(stored).eval()
    return network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def run_checkpoint(
    checkpoint: Checkpoint | str | PathLike[str],
    image: Picture,
    thumbnail: Picture,
    mcu: tuple[int, int] = USUAL_MCU,
) -> Picture:
    """`mcu` is the height and width of the file's MCU."""
    return run_network(_on_best_device(load_network(checkpoint)), image, thumbnail, mcu=mcu)


def refine_lost_blocks(
    image: Picture,
    lost: NDArray[np.bool_],
    thumbnail: Picture | None,
    checkpoint: str | PathLike[str] | None = None,
) -> Picture:
    """Improve the 8 × 8 blocks marked in `lost`, by default with the package's own weights."""
    network = load_network(checkpoint or REFINE_WEIGHTS)
    if not network.needs_lost_blocks:
        raise ValueError(f"{checkpoint} was not trained to refine lost blocks (model=refine)")
    return run_network(_on_best_device(network), image, thumbnail, lost)


@torch.no_grad()
def run_network(
    network: Network,
    image: Picture | None,
    thumbnail: Picture | None,
    lost: NDArray[np.bool_] | None = None,
    size: tuple[int, ...] | None = None,
    mcu: tuple[int, int] = USUAL_MCU,
) -> Picture:
    """Restore one picture of any size, in float32, on the network's device.

    A super-resolution network looks at the thumbnail alone. Its result is resized to `size`
    (height, width), or else to the size of `image`, if either is given.
    """
    for name, picture in (("image", image), ("thumbnail", thumbnail)):
        if picture is not None and not _is_picture(picture):
            raise ValueError(f"the {name} must be a uint8 array of shape (height, width, 3)")
    if thumbnail is None and not network.needs_lost_blocks:
        raise ValueError("this network needs a thumbnail")

    if network.scale and thumbnail is not None:
        enlarged = run_whole(network, Scene(thumbnail, thumbnail))
        return resize(enlarged, size or (enlarged if image is None else image).shape)

    if image is None:
        raise ValueError("this network needs an image besides the thumbnail")
    height, width = image.shape[:2]
    if network.needs_lost_blocks:
        if lost is None:
            raise ValueError(
                "this network refines guided repair's output and needs its lost blocks"
            )
        if lost.shape != (-(-height // BLOCK), -(-width // BLOCK)):
            raise ValueError("the map of lost blocks must have one entry for each 8 × 8 block")
        guide = image if thumbnail is None else back_project(image, thumbnail)
        mask = block_pixels(lost.astype(bool), image.shape)
        return run_tiled(network, Scene(image, guide, mask), LOST_BLOCK_TILES)
    assert thumbnail is not None
    if network.surveys:
        image = survey(network, image, thumbnail, mcu)
    scene = Scene(image, resize(thumbnail, image.shape))
    if height * width <= WHOLE_PIXELS:
        return run_whole(network, scene)
    return run_tiled(network, scene, ALIGNED_TILES if network.aligns_mcus else LARGE_TILES)


@torch.no_grad()
def survey(network: Network, image: Picture, thumbnail: Picture, mcu: tuple[int, int]) -> Picture:
    """`Network.survey` from bytes to bytes, on the CPU, where a loader's workers can run it too."""
    maps = network.survey(_as_floats(image), _as_floats(thumbnail), mcu)
    parts = []
    while maps:  # each is let go as soon as it is converted
        parts.append(to_levels(maps.pop(0))[0].round_().byte().numpy())
    return np.concatenate(parts, axis=2)


def _as_floats(picture: Picture) -> torch.Tensor:
    return to_floats(torch.tensor(np.ascontiguousarray(picture))[None])


def _is_picture(array: NDArray) -> bool:
    return array.dtype == np.uint8 and array.ndim == 3 and array.shape[2] == 3 and array.size > 0


def _on_best_device(network: Network) -> Network:
    return network.cuda() if torch.cuda.is_available() else network
