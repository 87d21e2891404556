"""Estimating lost blocks from their borders and from the preview."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.header import Header
from jpegmend.repair.conceal.back_projection import agree_with_preview
from jpegmend.repair.conceal.backdrop import Backdrop, Floats
from jpegmend.repair.conceal.guide import Guide
from jpegmend.repair.conceal.lines import continue_lines, without_rules
from jpegmend.repair.conceal.rays import REACH_IN_BLOCKS, fill_holes, widened
from jpegmend.repair.thresholds.conceal import FILL

_MANY_HOLES = 1 << 13  # blocks


def fill_blocks(
    header: Header, coefficients: NDArray[np.int16], lost: NDArray[np.bool_], guide: Guide | None
) -> None:
    """Estimate the `lost` [MCU, slot] blocks in place."""
    frame, blocks = header.frame, coefficients.reshape(-1, 64)
    coefficients[lost] = 0
    for component, steps in enumerate(header.quantisation):
        holes, grid = (
            np.ascontiguousarray(frame.to_grid(lost, component)),
            frame.block_grid(component),
        )
        if not holes.any():
            continue
        if guide is None:
            backdrop = _own_backdrop(blocks, grid, holes, steps[0], component)
        else:
            backdrop = preview_backdrop(header, guide, component)
        # Far inside a large hole, a coarse backdrop is all there is: its lowest frequencies do.
        near = holes
        if backdrop.is_coarse and np.count_nonzero(holes) > _MANY_HOLES:
            near = holes & widened(~holes, REACH_IN_BLOCKS)
            far = holes & ~near
            lowest = backdrop.lowest_frequencies(far)
            blocks[grid[far], : lowest.shape[1]] = np.rint(lowest / steps[: lowest.shape[1]])
        known = partial(samples_of, blocks, grid, steps)
        borders = known if guide else partial(without_rules, known)
        samples = fill_holes(holes, near, backdrop, borders)
        if guide is None:
            continue_lines(holes, near, samples, known)
        elif component == 0 and near is holes:
            samples = agree_with_preview(header, coefficients, holes, samples, backdrop)
        blocks[grid[near]] = np.rint(samples.clip(-128, 127) @ (BASIS.T / steps).astype(np.float32))


def _own_backdrop(
    blocks: NDArray[np.int16],
    grid: NDArray[np.int64],
    holes: NDArray[np.bool_],
    step: int,
    component: int,
) -> Backdrop:
    """The known levels, spread over the holes."""
    levels = blocks[grid, 0] * np.float32(step / 8)
    if (plain := _plain_surroundings(blocks, grid, holes)) is None:
        levels = _faded(_diffuse(levels, ~holes), holes, component)
    else:
        levels = np.where(holes, _diffuse(levels, plain), levels)
    return Backdrop(levels, (-7 / 16, -7 / 16), (1 / 8, 1 / 8))


def samples_of(
    blocks: NDArray[np.int16],
    grid: NDArray[np.int64],
    steps: NDArray[np.int32],
    wanted: NDArray[np.bool_],
) -> Floats:
    return (blocks[grid[wanted]] @ (steps[:, None] * BASIS).astype(np.float32)).clip(-128, 127)


def preview_backdrop(header: Header, guide: Guide, component: int) -> Backdrop:
    frame, (_, top, left, bottom, right) = header.frame, guide.framing
    _, across, down, _ = frame.components[component]
    scale_y = (bottom - top) / frame.height * frame.mcu_height / (8 * down)
    scale_x = (right - left) / frame.width * frame.mcu_width / (8 * across)
    origin = (float(top + scale_y / 2 - 0.5), float(left + scale_x / 2 - 0.5))
    return Backdrop(guide.planes[component], origin, (float(scale_y), float(scale_x)))


def _plain_surroundings(
    blocks: NDArray[np.int16], grid: NDArray[np.int64], holes: NDArray[np.bool_]
) -> NDArray[np.bool_] | None:
    """The blocks around the holes but for lone marks, if one flat level makes much of them.

    That is the background of a page or a drawing. It goes on, where lettering and lines don't.
    """
    around = widened(holes, FILL.surroundings) & ~holes
    own = blocks[grid[around]]
    is_flat = ~own[:, 1:].any(axis=1)
    counts = np.unique(own[is_flat, 0], return_counts=True)[1]
    if counts.max(initial=0) <= FILL.plain_share * len(own):
        return None
    from scipy.ndimage import uniform_filter  # only drawings wait for it

    flat = np.zeros(around.shape, np.bool_)
    flat[around] = is_flat
    flat_near, all_near = (
        uniform_filter(one.astype("f"), FILL.mark_span) for one in (flat, around)
    )
    return flat | (around & (flat_near < FILL.plain_share * all_near))


def _faded(
    levels: NDArray[np.float32], holes: NDArray[np.bool_], component: int
) -> NDArray[np.float32]:
    """Far from all that is known, the best guess is the level of an average picture."""
    if holes.all() or holes.mean() < FILL.large_hole:
        return levels
    from scipy.ndimage import distance_transform_edt  # only large holes wait for it

    beyond = np.maximum(distance_transform_edt(holes) - 1, 0) / np.sqrt(holes.size)
    usual = FILL.usual_level * (component == 0)
    return (usual + (levels - usual) * np.exp(-beyond / FILL.fading)).astype(np.float32)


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
