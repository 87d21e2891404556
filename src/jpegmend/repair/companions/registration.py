"""Where exactly a copy shows the picture, and whether the two agree there.

A copy is the picture resampled along its axes, so four numbers must bring all of its detail into
line to a fraction of a pixel. Lucas and Kanade's method finds them, from coarse to fine. In another
shot the camera has turned or moved, which leaves each tile displaced by a little of its own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.repair.companions.survivors import Mask, Survivors
from jpegmend.repair.conceal.backdrop import Floats
from jpegmend.repair.conceal.framing import Framing, turned
from jpegmend.repair.thresholds.companions import REGISTRATION

_FIRST_STEPS, _STEPS = 8, 3  # for each size of cell


class Fit(NamedTuple):
    """Tiles are indexed [row, column], from the picture's top left corner."""

    framing: Framing
    tile: int  # its side in samples
    weights: NDArray[np.floating]  # from 0 to 1: how clear the detail is where both are known
    agreeing: Mask
    unlike: Mask  # one has clear detail there, and the other has not that
    drift: float  # in cells: how far most tiles that are alike stay displaced
    likeness: float  # the tiles' mean correlation

    @property
    def evidence(self) -> float:
        """In tiles with clear detail."""
        return float(self.weights.sum())

    @property
    def support(self) -> float:
        """The part of that which agrees."""
        return float(self.weights[self.agreeing].sum())

    @property
    def share(self) -> float:
        return self.support / max(self.evidence, 1e-6)

    @property
    def is_telling(self) -> bool:
        return self.evidence >= REGISTRATION.few_tiles

    @property
    def agrees(self) -> bool:
        """Whether the copy is this very shot, at least in a good part."""
        is_still = self.drift <= REGISTRATION.most_drift
        return self.is_telling and is_still and self.share >= REGISTRATION.least_share


class _Tiles(NamedTuple):
    clarity: NDArray[np.floating]
    likeness: NDArray[np.floating]
    weights: NDArray[np.floating]
    normals: NDArray[np.floating]  # [row, column, 2, 2]: the equations for a tile's displacement
    pulls: NDArray[np.floating]  # [row, column, 2]
    side: int  # in cells


class Plane:
    """A copy's first component, at several sizes."""

    def __init__(self, samples: Floats) -> None:
        self.samples = samples
        self._images: dict[tuple[int, int], Image.Image] = {}

    def shape(self, turn: int) -> tuple[int, int]:
        height, width = self.samples.shape
        return (width, height) if turn % 2 else (height, width)

    def resampled(self, turn: int, box: NDArray[np.floating], shape: tuple[int, int]) -> Floats:
        """`box` is top, left, bottom and right in the turned copy."""
        pixels = (box[2:] - box[:2]) / shape
        factor = 1 << int(np.log2(max(pixels.min() / 2, 1)))
        image = self._image(turn, factor)
        top, left, bottom, right = (box / factor).clip(0, image.size[::-1] * 2).tolist()
        resized = image.resize(shape[::-1], Image.Resampling.BICUBIC, (left, top, right, bottom))
        return np.asarray(resized)

    def _image(self, turn: int, factor: int) -> Image.Image:
        if (turn, factor) not in self._images:
            self._images[turn, factor] = (
                self._image(turn, factor // 2).reduce(2)
                if factor > 1
                else Image.fromarray(np.ascontiguousarray(turned(self.samples, turn)))
            )
        return self._images[turn, factor]


def register(plane: Plane, survivors: Survivors, start: Framing) -> Fit:
    """By the finest tiles that tell. It ends early where the two have nothing in common."""
    shown = max(start.bottom - start.top, start.right - start.left)  # the picture, in its pixels
    finest = survivors.side_for(min(shown * 1.05, REGISTRATION.most_cells))
    overlap = min(max(plane.shape(0)) / shown, 1)
    side = max(survivors.side_for(REGISTRATION.first_cells / overlap), finest)
    fit = _settled(plane, survivors, start, side, _FIRST_STEPS)
    while side > finest and not (fit.is_telling and fit.likeness < REGISTRATION.hopeless):
        side = max(side // 4 if fit.likeness > 0.9 and fit.is_telling else side // 2, finest)
        finer = _settled(plane, survivors, fit.framing, side, _STEPS)
        # A copy may be smoother than its size suggests, and so may the picture.
        is_blurred = fit.drift < REGISTRATION.no_drift and finer.drift < 2 * REGISTRATION.most_drift
        if fit.agrees and not finer.agrees and (is_blurred or not finer.is_telling):
            break
        fit = finer
    return fit._replace(framing=snapped(fit.framing, plane, REGISTRATION.snap))


def snapped(framing: Framing, plane: Plane, pixels: float) -> Framing:
    """Most copies are whole. One that is so to within some `pixels` is taken to be exactly so."""
    whole = Framing(framing.turn, 0, 0, *plane.shape(framing.turn))
    return whole if np.abs(np.subtract(framing, whole)).max() <= pixels else framing


def _settled(plane: Plane, survivors: Survivors, start: Framing, side: int, steps: int) -> Fit:
    box, extent = np.array(start[1:], float), np.divide(survivors.size, side)
    tiles = _compare(plane, survivors, start.turn, box, side)
    for _ in range(steps):
        change = _correction(tiles, extent)
        box += change * np.tile((box[2:] - box[:2]) / extent, 2)
        if np.abs(change).max() < REGISTRATION.settled or (box[2:] <= box[:2]).any():
            break
        tiles = _compare(plane, survivors, start.turn, box, side)
    is_sane = (box[2:] > box[:2]).all()
    return _judged(tiles, Framing(start.turn, *box.tolist()) if is_sane else start, side)


def _compare(
    plane: Plane, survivors: Survivors, turn: int, box: NDArray[np.floating], side: int
) -> _Tiles:
    own, known = survivors.cells(side)
    tile = REGISTRATION.tile if max(own.shape) > 256 else REGISTRATION.small_tile
    shape = tuple(max(-(-length // tile), 1) * tile for length in own.shape)
    cell = (box[2:] - box[:2]) / survivors.size * side  # in the copy's pixels
    first = np.ceil(-box[:2] / cell - 1e-6).clip(0).astype(int)
    end = np.minimum((plane.shape(turn) - box[:2]) / cell + 1e-6, own.shape).astype(int)
    both, mask = np.zeros((2, *shape), np.float32), np.zeros(shape, np.float32)
    if (end > first).all():
        inside = slice(first[0], end[0]), slice(first[1], end[1])
        corners = np.concatenate([box[:2] + first * cell, box[:2] + end * cell])
        both[0][inside], mask[inside] = own[inside], known[inside]
        both[1][inside] = plane.resampled(turn, corners, (end[0] - first[0], end[1] - first[1]))
    ours, theirs = _detail(both, mask)
    fields = np.stack([ours, theirs, *np.gradient(theirs), mask])
    by_tile = fields.reshape(5, shape[0] // tile, tile, -1, tile).transpose(1, 3, 0, 2, 4)
    by_tile = by_tile.reshape(*by_tile.shape[:3], -1)
    return _tiles((by_tile @ by_tile.swapaxes(2, 3)).astype(np.float64), tile)


def _detail(planes: Floats, mask: Floats) -> Floats:
    """A band-pass filter that sees only the known cells, and so treats both planes alike."""
    from scipy.ndimage import uniform_filter

    around = uniform_filter(np.stack([*(planes * mask), mask]), (0, 5, 5), mode="constant")
    detail = (planes - around[:2] / np.maximum(around[2], 1e-3)) * mask
    detail[:, 1:-1] += (detail[:, :-2] + detail[:, 2:]) / 2
    detail[:, :, 1:-1] += (detail[:, :, :-2] + detail[:, :, 2:]) / 2
    return detail * (mask / 4)


def _tiles(sums: NDArray[np.float64], tile: int) -> _Tiles:
    """`sums` are of products of the picture's detail, the copy's, its slopes, and the mask."""
    ours, theirs, shared, counts = (sums[..., i, j] for i, j in ((0, 0), (1, 1), (0, 1), (4, 4)))
    floor = np.maximum(counts, 1) * REGISTRATION.noise**2
    is_known = counts > REGISTRATION.known_share / 2 * tile**2
    energies = np.maximum(ours, theirs) / floor
    clarity = np.minimum(energies / REGISTRATION.clear, 1)
    clarity[~is_known | (energies <= REGISTRATION.faint)] = 0
    likeness = shared / np.sqrt((ours + floor / 8) * (theirs + floor / 8))
    gains = shared.clip(0) / (theirs + floor / 8)  # each tile has its own, for a toned copy
    misfits = (ours - gains * shared).clip(0) + 0.03 * ours + floor
    weights = is_known * likeness.clip(0) ** 2 / misfits
    normals = sums[..., 2:4, 2:4] * gains[..., None, None] ** 2
    pulls = (sums[..., 0, 2:4] - gains[..., None] * sums[..., 1, 2:4]) * gains[..., None]
    return _Tiles(clarity, likeness, weights, normals, pulls, tile)


def _correction(tiles: _Tiles, extent: NDArray[np.floating]) -> NDArray[np.floating]:
    """For the top, left, bottom and right, in cells. `extent` is the picture's, in cells too."""
    down, across = (np.indices(tiles.weights.shape) + 0.5) * tiles.side / extent[:, None, None]
    shares = np.zeros((*down.shape, 2, 4))
    shares[..., 0, 0], shares[..., 0, 2] = 1 - down, down
    shares[..., 1, 1], shares[..., 1, 3] = 1 - across, across
    weighted = shares.swapaxes(2, 3) * tiles.weights[..., None, None]
    normal = (weighted @ tiles.normals @ shares).sum(axis=(0, 1))
    pull = (weighted @ tiles.pulls[..., None]).sum(axis=(0, 1))[:, 0]
    # A thin strip says little about the height, but copies keep their proportions.
    stretch = np.array([-1, 0, 1, 0]) - np.array([0, -1, 0, 1]) * extent[0] / extent[1]
    normal += REGISTRATION.stiffness * np.outer(stretch, stretch)
    # Central differences flatten slopes, so a full step would overshoot.
    return 0.85 * np.linalg.solve(normal + 0.3 * np.eye(4), pull).clip(-1.5, 1.5)


def _judged(tiles: _Tiles, framing: Framing, side: int) -> Fit:
    """A displacement along an edge does not show, so each counts by the detail that it moves."""
    slopes = np.trace(tiles.normals, axis1=2, axis2=3) + 1e-6
    damped = tiles.normals + (0.05 * slopes)[..., None, None] * np.eye(2)
    moves = np.linalg.solve(damped, tiles.pulls[..., None])[..., 0]
    shifts = np.sqrt((moves * tiles.pulls).sum(axis=2).clip(0) / slopes)
    weights = tiles.clarity
    alike = (weights > 0) & (tiles.likeness > REGISTRATION.alike)
    agreeing = alike & (tiles.likeness > REGISTRATION.agreeing) & (shifts < REGISTRATION.shift)
    unlike = (weights == 1) & (tiles.likeness < REGISTRATION.hopeless)
    order = np.argsort(shifts[alike])
    totals = weights[alike][order].cumsum()
    drift = shifts[alike][order][totals.searchsorted(0.7 * totals[-1])] if len(order) else 1.0
    likeness = (weights * tiles.likeness).sum() / max(weights.sum(), 1e-6)
    return Fit(framing, tiles.side * side, weights, agreeing, unlike, float(drift), float(likeness))
