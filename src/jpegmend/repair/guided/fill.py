"""Estimating lost blocks from their borders and from the preview."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.pixels import to_plane
from jpegmend.repair.guided.back_projection import agree_with_preview
from jpegmend.repair.guided.backdrop import Backdrop, Floats
from jpegmend.repair.guided.canvas import WHOLE
from jpegmend.repair.guided.guide import GOOD_MATCH, Guide, fit_guide
from jpegmend.repair.guided.rays import fill_holes
from jpegmend.repair.miniature import Miniature

_LARGE_HOLE, _FADING = 0.05, 0.6  # shares of the picture's area, and of its side
_USUAL_LEVEL = -15.0


def estimate_lost_blocks(
    header: Header,
    coefficients: NDArray[np.int16],
    lost: NDArray[np.bool_],
    previews: Iterable[Miniature],
) -> int | None:
    """Fill the `lost` [MCU, slot] blocks in place. Returns the index of the preview that helped."""
    frame = header.frame
    levels = coefficients[:, :, 0] * (header.quantisation[frame.slot_components, 0] / 8)
    means = np.stack(
        [levels[:, frame.slots(c)].mean(axis=1) for c in range(len(frame.components))], 1
    )
    known, whole = lost.sum(axis=1) == 0, ~lost * np.uint8(WHOLE)
    for index, preview in enumerate(previews):
        guide = fit_guide(header, preview, means, known, np.zeros(len(known), np.int64))
        if guide.match >= GOOD_MATCH:
            fill_blocks(header, coefficients, whole, guide.levelled(means, known))
            return index
    fill_blocks(header, coefficients, whole, None)
    return None


def fill_blocks(
    header: Header, coefficients: NDArray[np.int16], known: NDArray[np.uint8], guide: Guide | None
) -> None:
    """Estimate all but the first `known` [MCU, slot] coefficients of each block."""
    frame, lost = header.frame, known != WHOLE
    begun = lost & (known > 0)
    beginnings, is_kept = coefficients[begun], np.arange(64) < known[begun][:, None]
    coefficients[lost] = 0
    for component, steps in enumerate(header.quantisation):
        holes = np.ascontiguousarray(frame.to_grid(lost, component))
        blocks, grid = coefficients.reshape(-1, 64), frame.block_grid(component)
        if guide is None:
            levels = frame.to_grid(coefficients[:, :, 0], component) * np.float32(steps[0] / 8)
            backdrop = Backdrop(
                _faded(_diffuse(levels, ~holes), holes, component),
                (-7 / 16, -7 / 16),
                (1 / 8, 1 / 8),
            )
        else:
            backdrop = _preview_backdrop(header, guide, component)
        samples = fill_holes(holes, backdrop, partial(_samples_of, blocks, grid, steps))
        if guide is not None and component == 0:
            samples = agree_with_preview(
                to_plane(header, coefficients, 0), holes, samples, backdrop
            )
        quantised = np.rint(samples.clip(-128, 127) @ (BASIS.T / steps).astype(np.float32))
        blocks[grid[holes]] = quantised
    coefficients[begun] = np.where(is_kept, beginnings, coefficients[begun])


def _samples_of(
    blocks: NDArray[np.int16],
    grid: NDArray[np.int64],
    steps: NDArray[np.int32],
    wanted: NDArray[np.bool_],
) -> Floats:
    return (blocks[grid[wanted]] @ (steps[:, None] * BASIS).astype(np.float32)).clip(-128, 127)


def _preview_backdrop(header: Header, guide: Guide, component: int) -> Backdrop:
    frame, (_, top, left, bottom, right) = header.frame, guide.framing
    _, across, down, _ = frame.components[component]
    scale_y = (bottom - top) / frame.height * frame.mcu_height / (8 * down)
    scale_x = (right - left) / frame.width * frame.mcu_width / (8 * across)
    origin = (float(top + scale_y / 2 - 0.5), float(left + scale_x / 2 - 0.5))
    return Backdrop(guide.planes[component], origin, (float(scale_y), float(scale_x)))


def _faded(
    levels: NDArray[np.float32], holes: NDArray[np.bool_], component: int
) -> NDArray[np.float32]:
    """Far from all that is known, the best guess is the level of an average picture."""
    if holes.all() or holes.mean() < _LARGE_HOLE:
        return levels
    from scipy.ndimage import distance_transform_edt  # only large holes wait for it

    beyond = np.maximum(distance_transform_edt(holes) - 1, 0) / np.sqrt(holes.size)
    usual = _USUAL_LEVEL * (component == 0)
    return (usual + (levels - usual) * np.exp(-beyond / _FADING)).astype(np.float32)


def _diffuse(values: NDArray[np.float32], known: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Spread the `known` values smoothly over the rest, through ever coarser grids."""
    if known.all() or not known.any():
        return np.ascontiguousarray(values * known, np.float32)
    height, width = values.shape
    padded = np.pad(np.stack([values * known, known]), ((0, 0), (0, height % 2), (0, width % 2)))
    sums, counts = (
        padded[:, ::2, ::2] + padded[:, ::2, 1::2] + padded[:, 1::2, ::2] + padded[:, 1::2, 1::2]
    )
    coarse = _diffuse(sums / np.maximum(counts, 1), counts > 0)
    spread = np.where(known, values, coarse.repeat(2, 0).repeat(2, 1)[:height, :width])
    for _ in range(4):
        edged = np.pad(spread, 1, "edge")
        mean = (edged[:-2, 1:-1] + edged[2:, 1:-1] + edged[1:-1, :-2] + edged[1:-1, 2:]) / 4
        spread = np.where(known, values, (spread + 3 * mean) / 4)
    return np.ascontiguousarray(spread, np.float32)
