"""Where a copy shows something else than the picture. Masks have a value for each MCU."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.companions.survivors import Mask
from jpegmend.repair.companions.tones import Samples, fit_tones
from jpegmend.repair.conceal.guide import Guide
from jpegmend.repair.miniature import ESTIMATED
from jpegmend.repair.thresholds.companions import RETOUCHING

_SAMPLES = 2000  # MCUs

Grid = tuple[int, int]  # rows and columns of MCUs


def retouched(
    misfits: NDArray[np.floating], guide: Guide, known: Mask, unlike: Mask, grid: Grid
) -> Mask:
    """By the `known` MCUs' `misfits` in level, and by where detail is `unlike`.

    What reaches the border of a hole is taken to go on in it, about as far as it is wide.
    """
    from scipy import ndimage

    known, reach = known.reshape(grid), 2 * guide.lag + 3
    if not known.any():
        return known.ravel()
    levels, sizes = guide.means[:, 0].reshape(grid), np.abs(misfits).max(axis=1).reshape(grid)
    contrast = ndimage.maximum_filter(levels, reach) - ndimage.minimum_filter(levels, reach)
    # A copy smears each edge by one of its pixels.
    smear = min(grid[1] / (guide.framing.right - guide.framing.left), 1) * RETOUCHING.smear
    room = RETOUCHING.visible + RETOUCHING.noise_room * np.median(sizes[known]) + smear * contrast
    odd = known & (sizes > room)
    # Lone blocks, and single rows, are the picture's own garbage beside its gaps.
    cores = ndimage.binary_opening(odd, np.ones((2, 2), np.bool_))
    cores |= known & unlike & (ndimage.uniform_filter(unlike.astype("f"), 7) > RETOUCHING.unlike)
    if not cores.any():
        return cores.ravel()
    differs = ndimage.binary_dilation(cores, iterations=2)
    regions, _ = ndimage.label(differs)
    for number, (rows, columns) in enumerate(ndimage.find_objects(regions), 1):
        if (ends := (regions[rows, columns] == number) & ~known[rows, columns]).any():
            lines, across = np.nonzero(ends)
            depth = min(np.ptp(across) + 1, grid[0] // RETOUCHING.deepest)
            beside = (
                slice(max(rows.start + lines.min() - depth, 0), rows.start + lines.max() + depth),
                slice(columns.start + across.min(), columns.start + across.max() + 1),
            )
            differs[beside] |= ~known[beside]
    return differs.ravel()


def unlike_preview(guide: Guide, preview: Guide, used: Mask, agreeing: Mask, grid: Grid) -> Mask:
    """Where either's levels lie clearly beyond all that the other has nearby.

    Only the `used` components count. The `agreeing` MCUs show how far the two differ anyway.
    """
    from scipy import ndimage

    lag = max(preview.lag, guide.lag, 1)
    side, reach = (1 + 2 * lag, 1 + 2 * lag, 1), (1 + 4 * lag, 1 + 4 * lag, 1)
    pair = [
        ndimage.uniform_filter(one.means[:, used].reshape(*grid, -1), side)
        for one in (guide, preview)
    ]
    # A camera's preview has tones of its own, which a hole may hide from its fit.
    seen = pair[1].reshape(len(agreeing), -1).T[:, None]
    some = slice(None, None, 1 + len(agreeing) // _SAMPLES // 2 * 2)
    theirs, ours = (one.reshape(len(agreeing), -1)[some] for one in pair[::-1])
    fit_tones(Samples(theirs, ours, np.zeros(len(ours), np.int64)), np.zeros(len(seen))).apply(seen)
    excess = np.maximum.reduce(
        [
            np.maximum(a - ndimage.maximum_filter(b, reach), ndimage.minimum_filter(b, reach) - a)
            for a, b in (pair, pair[::-1])
        ]
    ).max(axis=2)
    is_vague = ndimage.maximum_filter((preview.bands == ESTIMATED).reshape(grid), reach[0])
    # A preview's bars bleed into its edges.
    is_vague[: 2 * lag] = is_vague[-2 * lag :] = True
    is_vague[:, : 2 * lag] = is_vague[:, -2 * lag :] = True
    gaps = np.abs(pair[0] - pair[1]).max(axis=2)
    usual = gaps[agreeing.reshape(grid) & ~is_vague]
    room = RETOUCHING.from_preview + (np.percentile(usual, 98) if len(usual) else 0)
    shades = preview.means[:, 0].reshape(grid)
    room += RETOUCHING.preview_smear * ndimage.morphological_gradient(shades, reach[0])
    cores = (excess > room) & ~is_vague
    if not cores.any():
        return cores.ravel()
    is_odd = ndimage.maximum_filter(gaps > room, side[0])
    regions = ndimage.binary_propagation(cores, mask=is_odd | cores)
    return np.asarray(ndimage.maximum_filter(regions, side[0])).ravel()
