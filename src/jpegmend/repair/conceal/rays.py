"""Carrying the picture's detail into a hole, along the directions in which its borders agree."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import (
    borrowed,
    inline_kernel,
    new_record,
    record_type,
    single,
    unsigned,
    vector_kernel,
)
from jpegmend.repair.conceal.backdrop import Backdrop, Floats
from jpegmend.repair.thresholds.conceal import RAYS

REACH_IN_BLOCKS = 3  # from a known block, beyond which a hole is left to the backdrop

_DIRECTIONS = np.array([(0, 1), (0.5, 1), (1, 1), (1, 0.5), (1, 0), (1, -0.5), (1, -1), (0.5, -1)])
_REACH = 40  # samples; borders farther away say nothing about a pixel
_MARGIN = _REACH // 8  # blocks
_MOST_CROSSINGS = 2 * _MARGIN + 1
_NOT_FOUND = 1e4  # a distance
_HOLE, _OUTSIDE = -1, -2

# Where a ray enters another block.
_CROSSING = record_type(
    ("down", np.int8), ("across", np.int8), ("sample", np.uint8), ("distance", np.float32)
)
_SCRATCH = record_type(
    ("distances", np.float32, (2, 64)),  # for each way along the direction in hand
    ("excesses", np.float32, (2, 64)),
    ("sums", np.float32, (64,)),
    ("weights", np.float32, (64,)),
    ("width", np.int64),  # 64; with a constant, LLVM unrolls a loop and doesn't vectorise it
)


class _Borders(NamedTuple):
    entries: NDArray[np.int32]  # per block, with a margin: its row of `excesses`, or why none
    excesses: Floats  # of known samples over the backdrop


def fill_holes(
    holes: NDArray[np.bool_],
    wanted: NDArray[np.bool_],
    backdrop: Backdrop,
    samples_of: Callable[[NDArray[np.bool_]], Floats],
) -> Floats:
    """64 samples, less 128, for the `wanted` `holes`, as `samples_of` has them for other blocks."""
    is_border = widened(holes) & ~holes
    blocks = samples_of(is_border)
    entries = np.full(holes.shape, _HOLE, np.int32)
    entries[is_border] = np.arange(len(blocks))
    borders = _Borders(
        np.pad(entries, _MARGIN, constant_values=_OUTSIDE),
        blocks - backdrop.enlarged(is_border),
    )
    samples, scratch = backdrop.enlarged(wanted), new_record(_SCRATCH)
    scratch["width"] = 64
    near = np.flatnonzero(widened(is_border, REACH_IN_BLOCKS - 1)[wanted])
    places = np.flatnonzero(np.pad(wanted, _MARGIN))
    _add_borders(borders, _crossings(), places, near, scratch, samples)
    return samples


def widened(blocks: NDArray[np.bool_], times: int = 1) -> NDArray[np.bool_]:
    for _ in range(2 * times):
        wider = blocks.copy()
        wider[1:] |= blocks[:-1]
        wider[:-1] |= blocks[1:]
        blocks = wider.T
    return blocks


@cache
def _crossings() -> NDArray[np.void]:
    """[direction, way, sample, in turn]. A ray's end has the distance _NOT_FOUND."""
    moves = _DIRECTIONS[:, None, None, None] * np.array([1, -1])[:, None, None, None]
    moves = moves * np.arange(_REACH)[:, None]  # [direction, way, 1, step, axis]
    starts = np.stack(np.divmod(np.arange(64), 8), axis=1)[:, None]
    blocks, inside = np.divmod(np.floor(starts + moves + 0.5).astype(np.int64), 8)
    crosses = np.diff(blocks, axis=3, prepend=0).any(axis=4)
    table = np.zeros((*crosses.shape[:3], _MOST_CROSSINGS), _CROSSING)
    table["distance"] = _NOT_FOUND
    at = (*np.nonzero(crosses)[:3], crosses.cumsum(axis=3)[crosses] - 1)
    table["down"][at], table["across"][at] = blocks[crosses].T
    table["sample"][at] = inside[crosses] @ (8, 1)
    table["distance"][at] = np.broadcast_to(np.linalg.norm(moves, axis=4), crosses.shape)[crosses]
    return table


@vector_kernel
def _add_borders(
    borders: _Borders,
    crossings: NDArray[np.void],
    places: NDArray[np.int64],
    near: NDArray[np.int64],
    scratch: np.record,
    samples: Floats,
) -> None:
    """`places` are those of all holes among the flat entries, and `near` the holes to work on."""
    entries, stride = borrowed(borders.entries.ravel()), borders.entries.shape[1]
    excesses, crossings = borrowed(borders.excesses), borrowed(crossings)
    for hole in near:
        for i in range(64):
            scratch.sums[i], scratch.weights[i] = 0, RAYS.backdrop_weight
        for direction in range(len(crossings)):
            for way in range(2):
                for i in range(64):
                    scratch.distances[way, i], scratch.excesses[way, i] = _first_known(
                        entries, stride, excesses, places[hole], crossings[direction, way, i]
                    )
            _add_direction(scratch)
        for i in range(64):
            samples[hole, i] += scratch.sums[i] / scratch.weights[i]


@inline_kernel
def _first_known(
    entries: NDArray[np.int32], stride: int, excesses: Floats, place: int, ray: NDArray[np.void]
) -> tuple[float, float]:
    """The distance to the first known sample along a ray, and its excess."""
    for index in range(_MOST_CROSSINGS):
        crossing = ray[index]
        entry = entries[unsigned(place + crossing.down * stride + crossing.across)]
        if entry >= 0:
            return crossing.distance, excesses[unsigned(entry), crossing.sample]
        if entry == _OUTSIDE or crossing.distance == _NOT_FOUND:
            break
    return single(_NOT_FOUND), single(0)


@inline_kernel
def _add_direction(scratch: np.record) -> None:
    """Interpolate along one direction, trusted as far as the two ends of its lines agree."""
    distances, excesses = scratch.distances, scratch.excesses
    apart = together = single(1)
    for index in range(scratch.width):
        i = unsigned(index)
        is_pair = single(max(distances[0, i], distances[1, i]) < single(_NOT_FOUND))
        a, b = excesses[0, i], excesses[1, i]
        apart += is_pair * ((a - b) * (a - b) + single(4))
        together += is_pair * ((a + b) * (a + b) + single(4))
    agreement = single(min(together / apart, 30) ** 1.3)
    for index in range(scratch.width):
        i = unsigned(index)
        near, far = distances[0, i], distances[1, i]
        trust = (near + far) / (near * far)
        weight = agreement * trust * np.sqrt(trust)
        # What a border says fades with distance, unless the opposite border says the same.
        scratch.sums[i] += weight * (excesses[0, i] * far + excesses[1, i] * near) / (near + far)
        scratch.weights[i] += weight
