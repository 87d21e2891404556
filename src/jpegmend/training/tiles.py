"""Running a network over a picture in bounded memory."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from jpegmend.jpeg.pictures import Picture
from jpegmend.nets.network import Network
from jpegmend.nets.norm import shared_statistics
from jpegmend.training.samples import WHOLE, Window
from jpegmend.training.tensors import to_inputs, to_levels

GRID = 32  # windows start on the grid of the generator's strides, as the whole picture does
CALIBRATION_PATCHES = 4  # along each side
CALIBRATION_SIDE = 320


class Tiling(NamedTuple):
    side: int
    margin: int  # context on each side; neighbours are cross-faded over half of it each way


class Scene(NamedTuple):
    """A network's inputs at full size."""

    image: Picture
    guide: Picture
    lost: NDArray[np.bool_] | None = None  # (H, W, 1)


def run_windows(network: Network, scene: Scene, windows: Sequence[Window]) -> NDArray[np.float32]:
    """(N, H, W, 3) in [0, 255], for windows of one size."""
    device = next(network.parameters()).device

    def batch(part: NDArray) -> torch.Tensor:
        return torch.from_numpy(np.stack([part[window] for window in windows])).to(device)

    lost = None if scene.lost is None else batch(scene.lost)
    inputs = to_inputs(batch(scene.image), batch(scene.guide), lost)
    return to_levels(network(inputs)[-1]).cpu().numpy()


def run_whole(network: Network, scene: Scene) -> Picture:
    return run_windows(network, scene, [WHOLE])[0].round().astype(np.uint8)


def run_tiled(network: Network, scene: Scene, tiling: Tiling) -> Picture:
    """With a map of lost blocks, only tiles that hold one are run, and only those blocks change."""
    height, width = scene.image.shape[:2]
    total = np.zeros((height, width, 3), np.float32)
    weight = np.zeros((height, width, 1), np.float32)
    corners = itertools.product(range(0, height, tiling.side), range(0, width, tiling.side))

    # Left to itself, instance norm would give each tile its own contrast and colour.
    with shared_statistics(network, lambda: run_windows(network, scene, _patches(height, width))):
        for top, left in corners:
            core = np.s_[top : top + tiling.side, left : left + tiling.side]
            if scene.lost is not None and not scene.lost[core].any():
                continue
            (rows, down), (columns, across) = _span(top, height, tiling), _span(left, width, tiling)
            fade = np.outer(down, across)[..., None]
            total[rows, columns] += fade * run_windows(network, scene, [(rows, columns)])[0]
            weight[rows, columns] += fade

    changed = True if scene.lost is None else scene.lost
    np.divide(total, weight, out=total, where=changed)
    result = scene.image[..., :3].copy()
    np.copyto(result, np.rint(total, out=total, where=changed), casting="unsafe", where=changed)
    return result


def _span(start: int, length: int, tiling: Tiling) -> tuple[slice, NDArray[np.float32]]:
    """A tile's extent along one axis with its margins, and its weight at each pixel."""
    stop = start + tiling.side
    span = slice(max(start - tiling.margin, 0), min(stop + tiling.margin, length))
    centres = np.arange(span.start, span.stop, dtype=np.float32) + 0.5
    inside = np.minimum(centres - start, stop - centres)
    return span, np.clip(0.5 + inside / tiling.margin, 0, 1)


def _patches(height: int, width: int) -> list[Window]:
    """Windows spread evenly over the picture, which stand in for all of it."""

    def spans(length: int) -> list[slice]:
        side = min(CALIBRATION_SIDE, length)
        count = min(CALIBRATION_PATCHES, -(-length // side))
        centres = (np.arange(count) + 0.5) * length / count
        starts = np.clip(centres - side / 2, 0, length - side).astype(int) // GRID * GRID
        return [slice(start, start + side) for start in starts]

    return list(itertools.product(spans(height), spans(width)))
