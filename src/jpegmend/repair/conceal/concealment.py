"""Estimating all that a canvas lacks."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.jpeg.scans import block_order
from jpegmend.repair.conceal.detail import levels_in_holes
from jpegmend.repair.conceal.fill import fill_blocks
from jpegmend.repair.conceal.guide import Guide
from jpegmend.repair.model.level_seams import measure_seams, slopes_from_levels
from jpegmend.repair.solution import Canvas, positions_in

_LARGEST_COEFFICIENT = 1023  # a sequential scan can code these, and any difference of two
_LEVEL, _FIRST_AC = np.uint64(1), np.uint64(2)  # in a mask of zigzag positions


def conceal(header: Header, canvas: Canvas, guide: Guide | None) -> NDArray[np.bool_]:
    """Changes the canvas's coefficients. Returns the blocks of which little or nothing is known."""
    coefficients, absent = canvas.coefficients, canvas.absent
    if not header.frame.progressive:
        _fill(header, coefficients, absent != 0, absent, guide)
        return np.asarray(absent != 0)
    holes, blurred = absent & _LEVEL != 0, absent & _FIRST_AC != 0
    is_blank = holes.copy()
    is_blank[holes] = ~coefficients[holes][:, 1:].any(axis=1)
    # Detail that other scans have kept stays, and leads from the known levels to the lost ones.
    detailed = holes & ~(is_blank & blurred)
    _fill(header, coefficients, holes, np.where(detailed, _LEVEL, absent), guide)
    if guide and guide.cover:  # a companion may be fine enough to know lost bands
        lacking = ~holes & (absent != 0) & guide.cover.shown[:, header.frame.slot_components]
        _fill(header, coefficients, lacking, absent, guide)
    if detailed.any():
        _close_seams(header, coefficients, holes, blurred, guided=guide is not None)
    if canvas.estimated.any() and blurred.any():
        _add_slopes(header, coefficients.reshape(-1, 64), absent.ravel())
    np.clip(coefficients, -_LARGEST_COEFFICIENT - 1, _LARGEST_COEFFICIENT, out=coefficients)
    return is_blank


def _fill(
    header: Header,
    coefficients: NDArray[np.int16],
    holes: NDArray[np.bool_],
    absent: NDArray[np.uint64],
    guide: Guide | None,
) -> None:
    """The coefficients that are not `absent` stay."""
    if holes.any():
        is_partial = holes & (~absent != 0)
        known, is_absent = coefficients[is_partial], positions_in(absent[is_partial])
        fill_blocks(header, coefficients, holes, guide)
        if guide and guide.cover:
            unshown = holes & ~guide.cover.shown[:, header.frame.slot_components]
            fill_blocks(header, coefficients, unshown, guide.cover.rest)
        coefficients[is_partial] = np.where(is_absent, coefficients[is_partial], known)


def _close_seams(
    header: Header,
    coefficients: NDArray[np.int16],
    holes: NDArray[np.bool_],
    blurred: NDArray[np.bool_],
    guided: bool,
) -> None:
    blocks = coefficients.reshape(-1, 64)
    for c, seams in enumerate(measure_seams(header, blocks, blurred.ravel())):
        grid, step = header.frame.block_grid(c), header.quantisation[c, 0]
        if (own := holes.ravel()[grid]).any():
            levels = levels_in_holes(blocks[grid, 0], seams, own, guided)
            blocks[grid[own], 0] = np.rint(np.clip(levels[own], -1024 / step, 1016 / step))


def _add_slopes(header: Header, blocks: NDArray[np.int16], absent: NDArray[np.uint64]) -> None:
    """The five lowest coefficients, where no scan gave them, follow from the levels."""
    for c, steps in enumerate(header.quantisation):
        grid = block_order(header.frame, (c,))[..., 0]
        lacks = absent[grid] & _FIRST_AC != 0
        slopes, own = slopes_from_levels(blocks[grid, 0], steps)[lacks, 1:], grid[lacks]
        is_open = positions_in(absent[own], 6)[:, 1:] & (blocks[own, 1:6] == 0)
        blocks[own, 1:6] = np.where(is_open, np.rint(slopes), blocks[own, 1:6])
