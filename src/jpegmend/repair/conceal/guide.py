"""Fitting a preview to the picture: its turn, its black bars and its tones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.pixels import to_components
from jpegmend.repair.miniature import ESTIMATED, Miniature
from jpegmend.repair.solution import PreviewLevels, Solution
from jpegmend.repair.thresholds.conceal import GUIDE

_Value = TypeVar("_Value", bound=np.generic)

_MANY_PIXELS = 1 << 19  # from which on a sparse product is quicker
_TONE_PRIOR = np.diag(np.array([8.0, 24.0]) ** -2)  # bend and gain, at full scale


class Framing(NamedTuple):
    """How a preview shows the picture: turned, then within this box of its pixels."""

    turn: int  # quarter turns; from 4 on, mirrored as well
    top: float
    left: float
    bottom: float
    right: float


class McuLevels(NamedTuple):
    """The picture as a preview is fitted to it."""

    means: NDArray[np.floating]  # [MCU, component], in grey values
    known: NDArray[np.bool_]
    groups: NDArray[np.int64]  # of MCUs whose levels may be off together


def mcu_levels(solution: Solution) -> McuLevels:
    frame = solution.header.frame
    levels = np.zeros((frame.mcu_count, frame.blocks_per_mcu), np.int32)
    groups, count = np.full(levels.shape, -1, np.int32), 0
    for scan in (scan for scan in solution.scans if scan.plane):
        for run in scan.runs:
            own, count = slice(run.first, run.end), count + run.floats
            levels.ravel()[scan.in_picture(own)] = scan.coefficients[scan.sources[own], 0]
            groups.ravel()[scan.in_picture(own)] = count * run.floats
        scan.add_levels(levels.ravel())
    averaging = np.equal.outer(frame.slot_components, np.arange(len(frame.components)))
    averaging = averaging / averaging.sum(axis=0) * solution.header.quantisation[:, 0] / 8
    firsts = [frame.slots(c).start for c in range(len(frame.components))]
    is_known = (groups[:, firsts] >= 0).all(axis=1)
    is_known &= groups[:, frame.slots(0).stop - 1] == groups[:, 0]
    return McuLevels(levels @ averaging, is_known, groups[:, 0].clip(0).astype(np.int64))


class Cover(NamedTuple):
    """The part of the picture that a companion is good for."""

    shown: NDArray[np.bool_]  # [MCU position, component]
    unexplained: list[float]  # per component, the share of the picture's detail that it lacks
    rest: "Guide | None"  # for the other part


@dataclass(frozen=True)
class Guide:
    """A preview in the picture's own orientation, components and tones, less 128."""

    planes: NDArray[np.float32]  # [component, row, column]
    framing: Framing
    match: float  # correlation of its detail with the picture's; 1 where that cannot be told
    means: NDArray[np.float32]  # [MCU position, component]
    levels: NDArray[np.float32]  # [MCU position, slot], in DC steps
    lag: int  # MCUs across one of its pixels; 0 if it shows single blocks
    level_errors: list[float]  # per component, how far all its levels may be off together
    bands: NDArray[np.int8]  # [MCU position]: as in a `Miniature`
    cover: Cover | None = None  # None for a preview, which shows all

    @cached_property
    def for_levels(self) -> PreviewLevels:
        bands, is_good = self.bands.repeat(self.levels.shape[1]), self.match >= GUIDE.good_match
        return PreviewLevels(self.levels.ravel(), bands, self.lag, self.level_errors, is_good)

    def levelled(self, picture: McuLevels) -> "Guide":
        """Moved to the picture's level."""
        means, known, _ = picture
        sample = _sample(known & (self.bands != ESTIMATED))
        cover = self.cover
        if cover and cover.rest:
            cover = cover._replace(rest=cover.rest.levelled(picture))
        if len(sample) < GUIDE.few_cells:
            return replace(self, cover=cover)
        shift = np.median(means[sample] - self.means[sample], axis=0).astype(np.float32)
        planes = self.planes + shift[:, None, None]
        return replace(self, planes=planes, means=self.means + shift, cover=cover)


def fit_guide(
    header: Header, preview: Miniature, picture: McuLevels, start: Framing | None = None
) -> Guide:
    """The levels of each group may be off together, so the preview keeps its mean level."""
    frame, (means, known, groups) = header.frame, picture
    planes = to_components(preview.pixels, header.colour_space) - np.float32(128)
    comparison = _Comparison(frame, means[:, 0], known, planes[0])
    framing, match = comparison.best_framing(start)
    planes = without_bars(turned(planes, framing.turn), framing)
    seen = cell_means(planes, framing, frame, (1, 1)).reshape(len(planes), -1)
    bands = _mcu_bands(preview, framing, frame)
    sample = _sample(known & (bands != ESTIMATED))
    groups = groups[sample] * (int(bands.max()) + 1) + bands[sample]
    blurred = cell_means(_blurred(planes), framing, frame, (1, 1)).reshape(len(planes), -1)
    level_errors = []
    for c in range(len(planes)):
        curve = _fit_tones(seen[c, sample], blurred[c, sample], means[sample, c], groups)
        shift = np.polyval(curve, seen[c]) - seen[c]
        curve[2] -= shift.mean()
        # A preview whose tones are the picture's most likely has its level too.
        level_errors.append(0.3 + 4 * float(shift.std()))
        planes[c], seen[c] = np.polyval(curve, planes[c]), np.polyval(curve, seen[c])
    return new_guide(header, planes, framing, match, seen, level_errors, bands)


def new_guide(
    header: Header,
    planes: NDArray[np.float32],
    framing: Framing,
    match: float,
    seen: NDArray[np.float32],
    level_errors: list[float],
    bands: NDArray[np.int8],
) -> Guide:
    """`seen` holds the means of the `planes`, as [component, MCU]."""
    lag = round(header.frame.mcu_columns / (framing.right - framing.left))
    levels, means = block_levels(header, planes, framing), np.ascontiguousarray(seen.T)
    return Guide(planes, framing, match, means, levels, lag, level_errors, bands)


def _mcu_bands(preview: Miniature, framing: Framing, frame: Frame) -> NDArray[np.int8]:
    if preview.bands is None:
        return np.zeros(frame.mcu_count, np.int8)
    bands = turned(preview.bands, framing.turn)
    down, across = _cell_weights(bands.shape, framing, frame, (1, 1))
    return bands[np.ix_(down.argmax(axis=1), across.argmax(axis=1))].ravel()


def block_levels(
    header: Header, planes: NDArray[np.float32], framing: Framing
) -> NDArray[np.float32]:
    frame = header.frame
    levels = np.empty((frame.mcu_rows, frame.mcu_columns, frame.blocks_per_mcu), np.float32)
    for c, (_, across, down, _) in enumerate(frame.components):
        means = cell_means(planes[c], framing, frame, (1 / down, 1 / across))
        missing = (
            (0, frame.mcu_rows * down - len(means)),
            (0, frame.mcu_columns * across - means.shape[1]),
        )
        tiles = (
            np.pad(means, missing, "edge").reshape(frame.mcu_rows, down, -1, across).swapaxes(1, 2)
        )
        levels[..., frame.slots(c)] = tiles.reshape(*levels.shape[:2], -1) * (
            8 / header.quantisation[c, 0]
        )
    return levels.reshape(frame.mcu_count, -1)


def plain_guide(header: Header, preview: Miniature) -> Guide:
    """The preview upright and in its own tones."""
    nothing = np.zeros((header.frame.mcu_count, len(header.frame.components)))
    picture = McuLevels(nothing, nothing[:, 0] > 0, nothing[:, 0].astype(np.int64))
    return fit_guide(header, preview, picture)


def without_bars(planes: NDArray[np.float32], framing: Framing) -> NDArray[np.float32]:
    """Black bars, and the pixels that they bleed into, copy the nearest clean ones."""
    cleaned = []
    for plane, bleed in zip(planes, (1, 2, 2, 2), strict=False):
        for axis, (start, end) in enumerate((framing[1::2], framing[2::2])):
            last = plane.shape[axis] - 1
            low = min(int(np.ceil(start)) + bleed, last // 2) if start >= 1 else 0
            high = max(int(end) - 1 - bleed, last // 2) if end <= last else last
            plane = plane.take(np.arange(last + 1).clip(low, high), axis)
        cleaned.append(plane)
    return np.array(cleaned)


def _sample(known: NDArray[np.bool_]) -> NDArray[np.int64]:
    return np.flatnonzero(known)[:: 1 + int(known.sum()) // 2000]


def _blurred(planes: NDArray[np.float32]) -> NDArray[np.float32]:
    def window(size: int) -> NDArray[np.float32]:
        pixels = np.arange(size, dtype=np.float32)
        weights = (
            1 - np.abs(pixels - pixels[:, None]) / (GUIDE.blur * max(planes.shape) + 1)
        ).clip(0)
        return weights / weights.sum(axis=1, keepdims=True)

    return window(planes.shape[1]) @ planes @ window(planes.shape[2]).T


def _fit_tones(
    seen: NDArray[np.float32],
    blurred: NDArray[np.float32],
    own: NDArray[np.floating],
    groups: NDArray[np.int64],
) -> NDArray[np.float32]:
    """A parabola from the preview's levels to the picture's, held near the identity.

    A preview's noise and aliasing would pass for too much contrast. They are lacking in its
    `blurred` levels, which therefore serve as instrumental variables.
    """
    if len(seen) < GUIDE.few_cells:
        return np.array([0, 1, 0], np.float32)
    table = np.stack([(x / 128) ** power for x in (seen, blurred) for power in (2, 1)])
    table = np.vstack([table, own - seen]).astype(np.float64)
    weights, scatter = np.ones(len(seen)), 25.0
    for _ in range(4):
        totals = np.bincount(groups, weights)[groups]
        centred = table - [np.bincount(groups, weights * row)[groups] / totals for row in table]
        terms, instruments, change = centred[:2], centred[2:4], centred[4]
        weighted = instruments * (weights / scatter * min(GUIDE.tone_observations / len(seen), 1))
        spread = weighted @ instruments.T + 1e-9 * np.eye(2)
        weighted = np.linalg.solve(spread, weighted @ terms.T).T @ weighted
        fitted = np.linalg.solve(weighted @ terms.T + _TONE_PRIOR, weighted @ change)
        misfit = change - fitted @ terms
        scatter = 2.2 * float(np.median(misfit**2)) + 0.05
        weights = 1 / (1 + misfit**2 / (6 * scatter))
    # Most previews have the picture's very tones, and noise alone gives evidence of 2.
    fitted *= 1 - 2 / max(fitted @ weighted @ change, 2)
    return np.array([fitted[0] / 128**2, fitted[1] / 128 + 1, 0], np.float32)


class _Comparison:
    """The picture's detail at a small size, to hold previews against."""

    def __init__(
        self,
        frame: Frame,
        means: NDArray[np.floating],
        known: NDArray[np.bool_],
        preview: NDArray[np.float32],
    ) -> None:
        self.frame, self.preview = frame, preview
        # Cells span a few of the preview's pixels, below which it holds little but noise.
        side = max(frame.width, frame.height) / min(max(preview.shape) / 2.5, GUIDE.cells_across)
        down = max(min(round(side / frame.mcu_height), frame.mcu_rows), 1)
        across = max(min(round(side / frame.mcu_width), frame.mcu_columns), 1)
        rows, columns = frame.mcu_rows // down, frame.mcu_columns // across
        self.pool = (down, across)

        def pooled(values: NDArray[np.floating]) -> NDArray[np.floating]:
            grid = values.reshape(frame.mcu_rows, -1)[: rows * down, : columns * across]
            return grid.reshape(rows, down, columns, across).sum(axis=(1, 3))

        counts = pooled(known.astype(np.float32))
        cells = np.where(
            counts > 0.7 * down * across, pooled(means * known) / np.maximum(counts, 1), np.nan
        )
        self.cells = cells
        detail = _detail(cells)
        self.usable = ~np.isnan(detail)
        self.detail = detail[self.usable]

    def best_framing(self, start: Framing | None) -> tuple[Framing, float]:
        upright = list(self._framings(0))
        # With little or only flat picture left, only its level can speak against the preview.
        if len(self.detail) < GUIDE.few_cells or np.mean(self.detail**2) < 0.5:
            seen = self._seen(upright[0])
            gaps = np.abs(seen - self.cells)[~np.isnan(self.cells)]
            return upright[0], float(len(gaps) < GUIDE.few_cells or np.median(gaps) < 25)
        match, best = self._best_of([start] if start else upright[:1])
        if match < GUIDE.perfect_match:
            match, best = self._best_of([best, *upright], margin=0.01)
        if match < GUIDE.plain_match:
            others = [framing for turn in range(1, 8) for framing in self._framings(turn)]
            match, best = self._best_of(
                [best, *others], margin=0.05 + 3 / np.sqrt(len(self.detail))
            )
        # In a first fit, runs that are one MCU off would drag an exact preview along.
        sides = Framing._fields[1:] if start or best.left else ("top", "bottom")
        for reach in (1.0, 0.5, 0.25) if 0.5 < match < GUIDE.perfect_match else ():
            for side in sides:
                moved = [
                    best._replace(**{side: getattr(best, side) + by}) for by in (-reach, reach)
                ]
                match, best = self._best_of(
                    moved, GUIDE.nudge_llr * (1 - match) + 1e-4, (match, best)
                )
        return best, match

    def _best_of(
        self, framings: list[Framing], margin: float = 0, held: tuple[float, Framing] | None = None
    ) -> tuple[float, Framing]:
        """The best framing; the first, or the one `held`, stays unless beaten by `margin`."""
        scored = [(self._match(framing), framing) for framing in dict.fromkeys(framings)]
        held = held or scored[0]
        return max(scored) if max(scored)[0] > held[0] + margin else held

    def _seen(self, framing: Framing) -> NDArray[np.float32]:
        seen = cell_means(turned(self.preview, framing.turn), framing, self.frame, self.pool)
        return seen[: self.cells.shape[0], : self.cells.shape[1]]

    def _match(self, framing: Framing) -> float:
        seen = _detail(self._seen(framing))[self.usable]
        return float(
            seen @ self.detail / (np.linalg.norm(seen) * np.linalg.norm(self.detail) + 1e-6)
        )

    def _framings(self, turn: int) -> Iterator[Framing]:
        """Between black bars, likeliest first; centred in the picture's shape; stretched."""
        plane = turned(self.preview, turn)
        height, width = plane.shape
        scale = min(height / self.frame.height, width / self.frame.width)
        down, across = (
            (height - scale * self.frame.height) / 2,
            (width - scale * self.frame.width) / 2,
        )
        centred = Framing(turn, down, across, height - down, width - across)
        whole = Framing(turn, 0, 0, height, width)
        rows, columns = (np.flatnonzero(plane.mean(axis=axis) > 20 - 128) for axis in (1, 0))
        if max(down, across) < 1 or len(rows) == 0 or len(columns) == 0:
            yield whole
            return
        lit = (
            whole._replace(top=rows[0], bottom=rows[-1] + 1)
            if down > across
            else whole._replace(left=columns[0], right=columns[-1] + 1)
        )
        is_barred = lit.top + lit.left > (down + across) / 2
        yield from (centred, lit, whole) if is_barred else (whole, lit, centred)


def _detail(cells: NDArray[np.floating]) -> NDArray[np.floating]:
    """Differences between neighbours, compressed so that a few strong edges don't decide alone."""
    steps = np.concatenate([np.diff(cells, axis=0).ravel(), np.diff(cells, axis=1).ravel()])
    return 12 * np.arcsinh(steps / 12)


def turned(planes: NDArray[_Value], turn: int) -> NDArray[_Value]:
    return np.rot90(planes[..., ::-1] if turn >= 4 else planes, turn % 4, axes=(-2, -1))


def cell_means(
    planes: NDArray[np.float32], framing: Framing, frame: Frame, pool: tuple[float, float]
) -> NDArray[np.float32]:
    """The preview's mean under each cell of `pool` MCUs, down and across."""
    down, across = _cell_weights(planes.shape, framing, frame, pool)
    if planes.shape[-2] * planes.shape[-1] < _MANY_PIXELS:
        return down @ planes @ across.T
    from scipy.sparse import csr_array

    rows = [csr_array(down) @ plane for plane in planes.reshape(-1, *planes.shape[-2:])]
    return np.reshape(rows, (*planes.shape[:-2], len(down), -1)) @ across.T


def _cell_weights(
    shape: tuple[int, ...], framing: Framing, frame: Frame, pool: tuple[float, float]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    down, across = (
        pool[0] * frame.mcu_height / frame.height,
        pool[1] * frame.mcu_width / frame.width,
    )
    return (
        _averaging(shape[-2], framing.top, framing.bottom, down),
        _averaging(shape[-1], framing.left, framing.right, across),
    )


def _averaging(size: int, start: float, end: float, share: float) -> NDArray[np.float32]:
    """[cell, pixel] weights for cells that each take `share` of the way from `start` to `end`."""
    width = share * (end - start)
    borders = np.minimum(start + width * np.arange(np.ceil(1 / share - 1e-9) + 1), end)
    centres = np.clip((borders[:-1] + borders[1:]) / 2, max(start, 0) + 0.5, min(end, size) - 0.5)
    # A cell smaller than a pixel is interpolated, which a window one pixel wide amounts to.
    reach = np.maximum(np.diff(borders), 1)[:, None] / 2
    pixels = np.arange(size) + 0.5
    weights = np.clip(reach + 0.5 - np.abs(pixels - centres[:, None]), 0, 1)
    return (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-6)).astype(np.float32)
