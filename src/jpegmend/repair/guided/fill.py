"""Estimating lost blocks from their borders and from the preview."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel, vector_kernel
from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.pixels import to_planes
from jpegmend.repair.guided.back_projection import Backdrop, agree_with_preview
from jpegmend.repair.guided.canvas import WHOLE
from jpegmend.repair.guided.guide import GOOD_MATCH, Guide, fit_guide

_REACH = 40  # samples; borders farther away say nothing about a pixel
_DIRECTIONS = np.array([(0, 1), (0.5, 1), (1, 1), (1, 0.5), (1, 0), (1, -0.5), (1, -1), (0.5, -1)])
_NOT_FOUND = 1e4  # a distance
_LARGE_HOLE, _FADING = 0.05, 0.6  # shares of the picture's area, and of its side
_USUAL_LEVEL = -15.0
_BACKDROP_WEIGHT = 0.3  # against the directions, which weigh about 1 next to a border


class _Scratch(NamedTuple):
    sums: NDArray[np.float32]  # per sample of the block
    weights: NDArray[np.float32]
    guesses: NDArray[np.float32]  # for the direction in hand
    trust: NDArray[np.float32]


def estimate_lost_blocks(
    header: Header,
    coefficients: NDArray[np.int16],
    lost: NDArray[np.bool_],
    previews: Iterable[NDArray[np.uint8]],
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
    scratch = _Scratch(*np.empty((len(_Scratch._fields), 64), np.float32))
    for component, plane in enumerate(to_planes(header, coefficients)):
        holes = np.ascontiguousarray(frame.to_grid(lost, component))
        steps = header.quantisation[component]
        if guide is None:
            levels = frame.to_grid(coefficients[:, :, 0], component) * np.float32(steps[0] / 8)
            backdrop = Backdrop(
                _faded(_diffuse(levels, ~holes), holes, component),
                (-7 / 16, -7 / 16),
                (1 / 8, 1 / 8),
            )
        else:
            backdrop = _preview_backdrop(header, guide, component)
        samples = np.empty((np.count_nonzero(holes), 64), np.float32)
        _fill_plane(plane, holes, backdrop, scratch, samples)
        if guide is not None and component == 0:
            samples = agree_with_preview(plane, holes, samples, backdrop)
        quantised = np.rint(samples.clip(-128, 127) @ (BASIS.T / steps).astype(np.float32))
        coefficients.reshape(-1, 64)[frame.block_grid(component)[holes]] = quantised
    coefficients[begun] = np.where(is_kept, beginnings, coefficients[begun])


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


@vector_kernel
def _sample(backdrop: Backdrop, y: int, x: int) -> float:
    """Catmull-Rom interpolation."""
    height, width = backdrop.values.shape
    row, column = (
        backdrop.origin[0] + backdrop.scale[0] * y,
        backdrop.origin[1] + backdrop.scale[1] * x,
    )
    top, left = int(np.floor(row)), int(np.floor(column))
    down, across = _cubic_weights(row - top), _cubic_weights(column - left)
    total = 0.0
    for i in range(4):
        line = backdrop.values[min(max(top + i - 1, 0), height - 1)]
        for j in range(4):
            total += down[i] * across[j] * line[min(max(left + j - 1, 0), width - 1)]
    return total


@inline_kernel
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    u = 1 - t
    return -0.5 * t * u * u, u * (1 + t - 1.5 * t * t), t * (1 + u - 1.5 * u * u), -0.5 * u * t * t


@inline_kernel
def _border(
    plane: NDArray[np.int16],
    holes: NDArray[np.bool_],
    backdrop: Backdrop,
    y: int,
    x: int,
    dy: float,
    dx: float,
) -> tuple[float, float]:
    """The distance to the first known sample in a direction, and its excess over the backdrop."""
    for distance in range(1, _REACH):
        row, column = int(np.floor(y + dy * distance + 0.5)), int(np.floor(x + dx * distance + 0.5))
        if not (0 <= row < plane.shape[0] and 0 <= column < plane.shape[1]):
            break
        if not holes[row >> 3, column >> 3]:
            excess = plane[row, column] - 128 - _sample(backdrop, row, column)
            return distance * np.sqrt(dy * dy + dx * dx), excess
    return _NOT_FOUND, 0.0


@kernel
def _add_direction(
    plane: NDArray[np.int16],
    holes: NDArray[np.bool_],
    backdrop: Backdrop,
    top: int,
    left: int,
    direction: int,
    scratch: _Scratch,
) -> None:
    """Interpolate along one direction, trusted as far as the two ends of its lines agree."""
    dy, dx = _DIRECTIONS[direction, 0], _DIRECTIONS[direction, 1]
    apart = together = 0.0
    pairs = 0
    for i in range(64):
        y, x = top + (i >> 3), left + (i & 7)
        near, a = _border(plane, holes, backdrop, y, x, dy, dx)
        far, b = _border(plane, holes, backdrop, y, x, -dy, -dx)
        if max(near, far) < _NOT_FOUND:
            apart += (a - b) ** 2
            together += (a + b) ** 2
            pairs += 1
        # What a border says fades with distance, unless the opposite border says the same.
        scratch.guesses[i] = (a * far + b * near) / (near + far)
        scratch.trust[i] = 1 / near + 1 / far
    agreement = (together + 4 * pairs + 1) / (apart + 4 * pairs + 1)
    for i in range(64):
        weight = scratch.trust[i] ** 1.5 * min(agreement, 30) ** 1.3
        scratch.sums[i] += weight * scratch.guesses[i]
        scratch.weights[i] += weight


@vector_kernel
def _fill_plane(
    plane: NDArray[np.int16],
    holes: NDArray[np.bool_],
    backdrop: Backdrop,
    scratch: _Scratch,
    samples: NDArray[np.float32],
) -> None:
    """`samples` gets a row for each hole, less 128."""
    count = 0
    for row in range(holes.shape[0]):
        for column in range(holes.shape[1]):
            if not holes[row, column]:
                continue
            for i in range(64):
                scratch.sums[i], scratch.weights[i] = 0, _BACKDROP_WEIGHT
            if _is_near_border(holes, row, column):
                for direction in range(len(_DIRECTIONS)):
                    _add_direction(plane, holes, backdrop, 8 * row, 8 * column, direction, scratch)
            for i in range(64):
                value = _sample(backdrop, 8 * row + (i >> 3), 8 * column + (i & 7))
                samples[count, i] = value + scratch.sums[i] / scratch.weights[i]
            count += 1


@inline_kernel
def _is_near_border(holes: NDArray[np.bool_], row: int, column: int) -> bool:
    for y in range(max(row - 2, 0), min(row + 3, holes.shape[0])):
        for x in range(max(column - 2, 0), min(column + 3, holes.shape[1])):
            if not holes[y, x]:
                return True
    return False
