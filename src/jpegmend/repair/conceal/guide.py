"""A preview as a guide: registered with the picture, and brought to its tones."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import Header
from jpegmend.repair.conceal.framing import Framing, cell_means, cell_weights, turned
from jpegmend.repair.conceal.registration import Comparison
from jpegmend.repair.miniature import ESTIMATED, NO_BANDS, Miniature
from jpegmend.repair.solution import PreviewLevels, Solution
from jpegmend.repair.thresholds.conceal import GUIDE

_TONE_PRIOR = np.diag(np.array([8.0, 24.0]) ** -2)  # bend and gain, at full scale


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
    band_variances: NDArray[np.float64] = field(default_factory=NO_BANDS.copy)

    @cached_property
    def for_levels(self) -> PreviewLevels:
        bands, is_good = self.bands.repeat(self.levels.shape[1]), self.match >= GUIDE.good_match
        levels, errors = self.levels.ravel(), self.level_errors
        variances = self.band_variances.take(range(len(errors)), axis=1, mode="clip")
        return PreviewLevels(levels, bands, self.lag, errors, is_good, variances)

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
    planes = preview.components(header.colour_space) - np.float32(128)
    comparison = Comparison(frame, means[:, 0], known, planes[0])
    framing, match = comparison.best_framing(start)
    planes = without_bars(turned(planes, framing.turn), framing)
    seen = cell_means(planes, framing, frame, (1, 1)).reshape(len(planes), -1)
    bands = _mcu_bands(preview, framing, frame)
    sample = _sample(known & (bands != ESTIMATED))
    groups = groups[sample] * (int(bands.max()) + 1) + bands[sample]
    blurred = _blurred_means(planes, framing, frame).reshape(len(planes), -1)
    level_errors = []
    for c in range(len(planes)):
        curve = _fit_tones(seen[c, sample], blurred[c, sample], means[sample, c], groups)
        shift = np.polyval(curve, seen[c]) - seen[c]
        curve[2] -= shift.mean()
        # A preview whose tones are the picture's most likely has its level too.
        level_errors.append(0.3 + 4 * float(shift.std()))
        planes[c], seen[c] = np.polyval(curve, planes[c]), np.polyval(curve, seen[c])
    guide = new_guide(header, planes, framing, match, seen, level_errors, bands)
    return replace(guide, band_variances=preview.band_variances)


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
    down, across = cell_weights(bands.shape, framing, frame, (1, 1))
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


def _blurred_means(
    planes: NDArray[np.float32], framing: Framing, frame: Frame
) -> NDArray[np.float32]:
    """Under each MCU."""

    def window(size: int) -> NDArray[np.float32]:
        pixels = np.arange(size, dtype=np.float32)
        weights = (
            1 - np.abs(pixels - pixels[:, None]) / (GUIDE.blur * max(planes.shape) + 1)
        ).clip(0)
        return weights / weights.sum(axis=1, keepdims=True)

    down, across = cell_weights(planes.shape, framing, frame, (1, 1))
    return down @ window(planes.shape[1]) @ planes @ (across @ window(planes.shape[2])).T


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
