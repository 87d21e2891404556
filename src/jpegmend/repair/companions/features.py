"""What a picture is known by: local features, and a sketch of the whole.

The features are the extremes of differences of Gaussians, as in Lowe's SIFT, each with the lowest
DCT coefficients of the patch around it. They bear cropping, scaling and toning, and need neither
the picture's size nor its levels. The sketch serves whole copies of pictures with few features.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.frame import ZIGZAG
from jpegmend.repair.companions.survivors import Mask
from jpegmend.repair.conceal.backdrop import Floats
from jpegmend.repair.conceal.framing import turned
from jpegmend.repair.thresholds.companions import FEATURES

SKETCH_SIDE = 24
LENGTH = 27  # of a descriptor

_LEVELS = 3  # to an octave
_FIRST_BLUR = 1.4
# Higher frequencies are fainter, and would otherwise count for nothing.
_EMPHASIS = np.hypot(*np.divmod(ZIGZAG[1 : LENGTH + 1], 8))
_DESCRIBING = (BASIS[1 : LENGTH + 1].T * _EMPHASIS).astype(np.float32)


class Features(NamedTuple):
    places: Floats  # [feature, row or column or scale], in lengths of the picture's longer side
    patches: Floats  # [feature, row, column]

    def descriptors(self, turn: int = 0) -> Floats:
        """Of length 1, as a picture has them that must be turned so to give this one."""
        back = turn if turn >= 4 else -turn % 4  # a mirroring undoes itself
        found = turned(self.patches, back).reshape(-1, 64) @ _DESCRIBING
        return found / (np.linalg.norm(found, axis=1, keepdims=True) + 1e-6)


def resized(plane: NDArray[np.generic], shape: tuple[int, ...]) -> Floats:
    image = Image.fromarray(np.ascontiguousarray(plane, np.float32))
    return np.asarray(image.resize((shape[1], shape[0]), Image.Resampling.BILINEAR))


def sketch_of(plane: NDArray[np.generic]) -> Floats:
    return resized(plane, (SKETCH_SIDE, SKETCH_SIDE))


def find_features(plane: Floats, known: Mask | None, per_octave: tuple[int, ...]) -> Features:
    """At most so many in each octave, the finest first, spread over what is `known`."""
    from scipy.ndimage import gaussian_filter, map_coordinates

    longest, cover = max(plane.shape), np.ones_like(plane) if known is None else known.astype("f")
    places, patches = [np.zeros((0, 3), np.float32)], [np.zeros((0, 8, 8), np.float32)]
    if known is not None:
        plane = gaussian_filter(plane * cover, 1.0) / (gaussian_filter(cover, 1.0) + 1e-4)
    plane = gaussian_filter(plane, _FIRST_BLUR if known is None else 1.0)
    offsets = (np.indices((8, 8)) - 3.5)[:, None] * FEATURES.spacing
    for octave, most in enumerate(per_octave):
        if min(plane.shape) < 12:
            break
        stack = np.stack(list(_blurred(plane)))
        level, row, column, strength = _extremes(np.diff(stack, axis=0))
        scale = _FIRST_BLUR * 2 ** (level / _LEVELS)
        at = np.stack([row, column])[..., None, None] + offsets * scale[:, None, None]
        covered = map_coordinates(cover, at, order=0).mean(axis=(1, 2))
        chosen = _spread(row, column, strength * (covered > FEATURES.covered), plane.shape, most)
        layers = np.broadcast_to(np.rint(level[chosen])[:, None, None], (1, len(chosen), 8, 8))
        points = np.concatenate([layers, at[:, chosen]])
        patches.append(map_coordinates(stack, points, order=1, mode="nearest"))
        found = np.stack([row, column, scale], axis=1)[chosen] * 2**octave + (0.5, 0.5, 0)
        places.append((found / longest).astype(np.float32))
        plane, cover = stack[_LEVELS, ::2, ::2], cover[::2, ::2]
    return Features(np.concatenate(places), np.concatenate(patches))


def _blurred(plane: Floats) -> Iterator[Floats]:
    from scipy.ndimage import gaussian_filter

    yield plane
    for level in range(_LEVELS + 2):
        more = _FIRST_BLUR * 2 ** (level / _LEVELS) * np.sqrt(2 ** (2 / _LEVELS) - 1)
        yield (plane := gaussian_filter(plane, more, truncate=3))


def _extremes(differences: Floats) -> tuple[NDArray[np.floating], ...]:
    """Levels, rows and columns to a fraction, and strengths. Points on mere edges count less."""
    sizes = highest = np.abs(differences)
    for _ in range(3):
        highest = np.moveaxis(
            np.maximum(np.maximum(highest[:-2], highest[2:]), highest[1:-1]), 0, 2
        )
    at = np.array(np.nonzero(sizes[1:-1, 1:-1, 1:-1] >= np.maximum(highest, FEATURES.faintest))) + 1
    peak, steps = sizes[tuple(at)], np.eye(3, dtype=np.int64)[:, :, None]
    before, after = (np.stack([sizes[tuple(at + way * step)] for step in steps]) for way in (-1, 1))
    bends = 2 * peak - before - after + 1e-6
    corners = [sizes[at[0], at[1] + a, at[2] + b] * a * b for a in (-1, 1) for b in (-1, 1)]
    roundness = (bends[1] * bends[2] - (sum(corners) / 4) ** 2) / (bends[1] + bends[2]) ** 2
    return *(at + (after - before) / (2 * bends)), peak * (roundness - 0.03).clip(0, 0.12)


def _spread(
    rows: NDArray[np.floating],
    columns: NDArray[np.floating],
    strengths: NDArray[np.floating],
    shape: tuple[int, ...],
    most: int,
) -> NDArray[np.int64]:
    """The strongest of each region come first, since any region may be all that survives."""
    regions = (rows * 4 // shape[0]) * 4 + columns * 4 // shape[1]
    order = np.lexsort((-strengths, regions))
    order = order[strengths[order] > 0]
    ranks = np.arange(len(order)) - regions[order].searchsorted(regions[order])
    return order[np.lexsort((-strengths[order], ranks))[:most]]
