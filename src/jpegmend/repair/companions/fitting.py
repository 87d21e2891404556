"""A verified copy as a guide: in the picture's tones, and only where the two agree."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.pixels import FROM_YCBCR
from jpegmend.repair.companions.features import resized
from jpegmend.repair.companions.look import Look
from jpegmend.repair.companions.registration import Fit
from jpegmend.repair.companions.retouching import retouched, unlike_preview
from jpegmend.repair.companions.survivors import Mask
from jpegmend.repair.companions.tones import Samples, centred, fit_tones
from jpegmend.repair.conceal.backdrop import Floats
from jpegmend.repair.conceal.fill import preview_backdrop
from jpegmend.repair.conceal.framing import Framing, cell_means, turned
from jpegmend.repair.conceal.guide import Cover, Guide, new_guide, without_bars
from jpegmend.repair.conceal.rays import widened
from jpegmend.repair.miniature import ESTIMATED
from jpegmend.repair.solution import positions_in
from jpegmend.repair.thresholds.companions import FITTING

_BLOCKS = 2000  # that are sampled
_REGIONS = 3000


class Fitted(NamedTuple):
    guide: Guide
    error: float  # the mean squared error that is expected of a lost block
    error_without: float  # the same without the copy
    shown: float  # the share of what is lost that the copy is good for
    differs: bool  # whether a part of it shows something else
    is_blank: bool  # whether it has no detail just where the picture is lost


class Blocks(NamedTuple):
    """The same blocks of one component, as [block, zigzag position]."""

    ours: NDArray[np.int16]  # quantised
    theirs: Floats
    present: Mask  # in ours


class Overlay:
    """A copy's `planes`, as stored and less 128, laid over the picture."""

    def __init__(self, look: Look, planes: Floats, framing: Framing) -> None:
        self.look, self._header, self._frame = look, look.header, look.header.frame
        planes, (turn, *box) = turned(planes, framing.turn), framing
        if (scale := (box[3] - box[1]) / self._frame.width) > FITTING.largest_scale:
            shape = np.maximum(np.rint(np.divide(planes.shape[1:], scale)), 1).astype(int)
            box = np.multiply(box, np.tile(shape / planes.shape[1:], 2)).tolist()
            planes = np.stack([resized(plane, tuple(shape)) for plane in planes])
        self._planes, self._framing = planes, Framing(int(turn), *box)

    @cached_property
    def inside(self) -> Mask:
        """Per MCU, whether the copy reaches over all of it."""
        frame, (_, top, left, bottom, right) = self._frame, self._framing

        def within(start: float, end: float, size: int, count: int, share: float) -> Mask:
            edges = np.minimum(start + (end - start) * share * np.arange(count + 1), end)
            slack = max(0.75, (edges[1] - edges[0]) / 8)
            return (edges[:-1] > -slack) & (edges[1:] < size + slack)

        _, height, width = self._planes.shape
        rows = within(top, bottom, height, frame.mcu_rows, frame.mcu_height / frame.height)
        columns = within(left, right, width, frame.mcu_columns, frame.mcu_width / frame.width)
        return np.outer(rows, columns).ravel()

    @cached_property
    def samples(self) -> Samples:
        """Regions span a few of the copy's pixels, or its blur would pass for low contrast."""
        frame, (means, known, groups) = self._frame, self.look.levels
        mcus = np.flatnonzero(known & self.inside)
        per_pixel = frame.mcu_columns / (self._framing.right - self._framing.left)
        side = int(max(np.ceil(FITTING.region * per_pixel), np.sqrt(len(mcus) / _REGIONS), 1))
        rows, columns = np.divmod(mcus, frame.mcu_columns)
        keys = groups[mcus] * frame.mcu_count + rows // side * frame.mcu_columns + columns // side
        keys, regions, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        theirs, ours = (
            np.stack([np.bincount(regions, column) / sizes for column in values[mcus].T], axis=1)
            for values in (self._means(self._planes).T, means)
        )
        is_large = 2 * sizes >= sizes.max(initial=0)
        return Samples(theirs[is_large], ours[is_large], keys[is_large] // frame.mcu_count)

    def untoned(self) -> Guide:
        return self._guide(self._planes, [0.0] * len(self._planes))

    def for_placing(self) -> Guide:
        return self._limited(self._toned, self.inside[:, None].repeat(len(self._planes), axis=1))

    def fitted(self, fit: Fit) -> Fitted:
        guide, look, frame = self._toned, self.look, self._frame
        (means, known, groups), preview = look.levels, look.guided.guide
        known, grid = known & self.inside, (frame.mcu_rows, frame.mcu_columns)
        misfits = _less_medians(means - guide.means, groups, known)
        if self._header.colour_space == "ycbcr":  # a copy was made from colours that were clipped
            rgb = (np.add(means, (128, 0, 0)) @ FROM_YCBCR[:, :3].T).clip(0, 255)
            clipped = rgb @ np.linalg.inv(FROM_YCBCR[:, :3]).T - (128, 0, 0)
            misfits = np.minimum(np.abs(misfits), np.abs(misfits + clipped - means))
        is_useful = self._useful_components()
        differs = retouched(misfits[:, is_useful], guide, known, self._in_mcus(fit), grid)
        if preview is not None:
            agreeing, limited = known & ~differs, self.for_placing()
            differs |= unlike_preview(limited, preview, is_useful, agreeing, grid) & ~known
        shown = (self.inside & ~differs)[:, None] & is_useful
        good, lost = known & ~differs, (look.canvas.absent != 0).any(axis=1)
        shares = shown[lost if lost.any() else slice(None)].mean(axis=0)
        errors = np.array([self._errors(guide, good, c) for c in range(len(shares))])
        without = np.array([self._errors(preview, good, c) for c in range(len(shares))])
        unexplained = (errors[:, 1] + 0.1) / (errors[:, 2] + 0.1)
        own, other = (one[:, :2].sum(axis=1) for one in (errors, without))
        cover = Cover(shown, unexplained.tolist(), preview)
        return Fitted(
            replace(self._limited(guide, shown), cover=cover),
            float(shares @ own + (1 - shares) @ other),
            float(other.sum()),
            float(shares[0]),
            bool((differs & self.inside).any()),
            self._is_blank(guide, shown[:, 0], unexplained[0] < FITTING.lossless),
        )

    def blocks(self, guide: Guide, mcus: Mask, component: int) -> Blocks:
        """A sample of those in the `mcus`."""
        grid, canvas = self._frame.block_grid(component), self.look.canvas
        wanted = _some(mcus[grid // self._frame.blocks_per_mcu])
        theirs = self._coefficients(guide, wanted, component)
        ours, absent = canvas.coefficients.reshape(-1, 64), canvas.absent.ravel()
        return Blocks(ours[grid[wanted]], theirs, ~positions_in(absent[grid[wanted]]))

    @cached_property
    def _toned(self) -> Guide:
        tones = fit_tones(self.samples, self.look.level_doubts)
        _, top, left, bottom, right = self._framing
        has_margin = max(top, left, *np.subtract(self._planes.shape[1:], (bottom, right))) >= 1
        planes = without_bars(self._planes, self._framing) if has_margin else self._planes.copy()
        tones.apply(planes)
        return self._guide(planes, tones.level_errors)

    def _guide(self, planes: Floats, level_errors: list[float]) -> Guide:
        bands = np.zeros(self._frame.mcu_count, np.int8)
        means = self._means(planes)
        return new_guide(self._header, planes, self._framing, 1.0, means, level_errors, bands)

    def _means(self, planes: Floats) -> Floats:
        return cell_means(planes, self._framing, self._frame, (1, 1)).reshape(len(planes), -1)

    def _limited(self, guide: Guide, shown: Mask) -> Guide:
        """Where the copy is not `shown`, the levels are the preview's, or the picture's own."""
        if shown.all():
            return guide
        look, preview = self.look, self.look.guided.guide
        if preview is None:
            is_lost = look.canvas.absent & np.uint64(1) != 0
            levels = np.where(is_lost, guide.levels, look.canvas.coefficients[..., 0])
            means = np.where(look.levels.known[:, None], look.levels.means, guide.means)
            bands = np.full_like(guide.bands, ESTIMATED)
            vague = np.sqrt(look.level_doubts.clip(1, FITTING.unguided_error)).tolist()
        else:
            levels, means, bands = preview.levels, preview.means, preview.bands
            vague = preview.level_errors
        return replace(
            guide,
            levels=np.where(shown[:, self._frame.slot_components], guide.levels, levels),
            means=np.where(shown, guide.means, means).astype(np.float32),
            bands=np.where(shown[:, 0], guide.bands, bands),
            level_errors=np.where(shown.any(axis=0), guide.level_errors, vague).tolist(),
        )

    def _useful_components(self) -> Mask:
        """A copy in grey or sepia knows nothing of the colours."""
        theirs, ours, groups = self.samples
        is_useful = np.ones(len(self._planes), np.bool_)
        if self._header.colour_space == "ycbcr" and len(ours) > 1:
            shades = np.vander(theirs[:, 0] / 128, 5)
            left = [
                one - shades @ np.linalg.lstsq(shades, one)[0]
                for one in (theirs[:, 1:], centred(ours[:, 1:], groups, np.ones(len(ours))))
            ]
            spreads = [float(np.sqrt(np.square(one).mean())) for one in left]
            is_useful[1:] = spreads[0] + FITTING.faint_colour > FITTING.least_colour * spreads[1]
        return is_useful

    def _in_mcus(self, fit: Fit) -> Mask:
        """Where tiles show other detail."""
        frame, (_, across, down, _) = self._frame, self._frame.components[0]
        rows = (np.arange(frame.mcu_rows) + 0.5) * 8 * down // fit.tile
        columns = (np.arange(frame.mcu_columns) + 0.5) * 8 * across // fit.tile
        at = np.ix_(rows.astype(int), columns.astype(int))
        return np.pad(fit.unlike, ((0, len(rows)), (0, len(columns))))[at]

    def _coefficients(self, guide: Guide, wanted: Mask, component: int) -> Floats:
        samples = preview_backdrop(self._header, guide, component).enlarged(wanted)
        return samples @ BASIS.T.astype(np.float32)

    def _errors(
        self, guide: Guide | None, mcus: Mask, component: int
    ) -> tuple[float, float, float]:
        """Mean squares on surviving blocks: the guide's misfit in level and detail; the detail."""
        used = guide or self._toned
        if not mcus.any():  # so the finer one is the better
            coarseness = self._frame.width / (used.framing.right - used.framing.left)
            return 0.0 if guide else FITTING.unguided_error, coarseness, FITTING.unguided_error
        blocks, steps = self.blocks(used, mcus, component), self._header.quantisation[component]
        misfits = (blocks.ours * steps - blocks.theirs) * blocks.present / 8
        detail = float(np.square(blocks.ours[:, 1:] * steps[1:] / 8).sum(axis=1).mean())
        if guide is None:
            return FITTING.unguided_error, detail, detail
        (means, _, groups), own = self.look.levels, slice(component, component + 1)
        levels = _less_medians(means[:, own] - guide.means[:, own], groups, mcus)[mcus]
        return (
            float(np.square(levels).mean()),
            float(np.square(misfits[:, 1:]).sum(1).mean()),
            detail,
        )

    def _is_blank(self, guide: Guide, shown: Mask, is_lossless: bool) -> bool:
        """As is an earlier repair of the same file, or what a viewer has made of it."""
        frame = self._frame
        holes = frame.to_grid(self.look.canvas.absent & np.uint64(1) != 0, 0)
        shown = shown[frame.block_grid(0) // frame.blocks_per_mcu]
        around = widened(holes, FITTING.border) & ~holes & shown
        inside, rim = holes & shown, holes & shown & widened(~holes, 2 * FITTING.border)
        if not around.any() or rim.sum() < (1 if is_lossless else FITTING.few_blocks):
            return False
        outer, *inner = (
            np.abs(self._coefficients(guide, _some(part), 0)[:, 6:]).mean()
            for part in (around, inside, rim)
        )
        least = FITTING.blank_if_lossless if is_lossless else FITTING.blank
        return bool(outer > FITTING.some_detail and max(inner) < least * outer)


def _less_medians(
    values: NDArray[np.floating], groups: NDArray[np.int64], known: Mask
) -> NDArray[np.floating]:
    """[MCU, component], less the median of each MCU's group; 0 where it is not `known`."""
    left, own = np.zeros_like(values), groups[known]
    _, members, sizes = np.unique(own, return_inverse=True, return_counts=True)
    for c, column in enumerate(values[known].T):
        medians = column[np.lexsort((column, members))[sizes.cumsum() - (sizes + 1) // 2]]
        left[known, c] = column - medians[members]
    return left


def _some(blocks: Mask) -> Mask:
    """An even sample. Its stride is odd, so that it doesn't keep to one column."""
    places, chosen = np.flatnonzero(blocks), np.zeros(blocks.size, np.bool_)
    chosen[places[:: 1 + len(places) // _BLOCKS // 2 * 2]] = True
    return chosen.reshape(blocks.shape)
