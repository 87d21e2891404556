"""Learn the odds that two blocks are neighbours: a logistic fit of true seams against rivals."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.model.contexts import BLUE, RED, component_kinds
from jpegmend.repair.model.edges import EDGES, LEFT_SIDE, TOP, edge_scales, measure_edges
from jpegmend.repair.model.seams import SEAM_ODDS_SHAPE, SIGNS, SIZES, seam_signs

_SEAMS_PER_FILE = 250  # of each component and side
_ROUNDS = 12
_CAUTION = 2.0  # holds the odds of rare signs near even

Indices = NDArray[np.int64]


def fit_seam_odds(
    files: list[bytes], edge_weights: NDArray[np.float32], rng: np.random.Generator
) -> NDArray[np.float32]:
    examples = [example for data in files for example in _examples(data, edge_weights, rng)]
    entries = np.concatenate([entries for entries, _ in examples])
    truths = np.concatenate([np.full(len(entries), truth) for entries, truth in examples])
    odds = np.zeros(np.prod(SEAM_ODDS_SHAPE))
    for _ in range(_ROUNDS):
        for own in entries.T:
            chances = 1 / (1 + np.exp(-odds[entries].sum(axis=1)))
            slope = np.bincount(own, truths - chances, len(odds))
            curvature = np.bincount(own, chances * (1 - chances), len(odds))
            change = (slope - _CAUTION * odds) / (curvature + _CAUTION)
            odds += np.clip(change, -1, 1) * (curvature > 0)
    return (odds / np.log(2)).astype(np.float32)


def _examples(
    data: bytes, edge_weights: NDArray[np.float32], rng: np.random.Generator
) -> Iterator[tuple[Indices, bool]]:
    """Each seam's entries in the flat tables, and whether the seams are true ones."""
    decoded = decode_robust(data)
    header, frame = decoded.header, decoded.header.frame
    if frame.mcu_columns < 8 or frame.mcu_rows < 3:
        return
    blocks = decoded.coefficients.reshape(-1, 64)
    edges = np.empty(len(blocks), EDGES)
    measure_edges(blocks, frame.slot_components, edge_scales(header, edge_weights), edges)
    for component, kind in enumerate(component_kinds(header)):
        grid, (_, across, down, _) = frame.block_grid(component), frame.components[component]
        width, count = grid.shape[1], _SEAMS_PER_FILE
        y, x = down * rng.integers(1, frame.mcu_rows, count), rng.integers(1, width, count)
        shifts = across * rng.choice([-4, -2, -1, -1, 1, 1, 2, 4], count)
        start = across * rng.integers(1, frame.mcu_columns, count)
        wrap = start * rng.integers(2, size=count)  # the true left border, or any far place
        seams = {
            (TOP, True): (y, x, y - 1, x),
            (TOP, False): (y, x, y - 1, (x + shifts) % width),
            (LEFT_SIDE, True): (y, start, y, start - 1),
            (LEFT_SIDE, False): (y, wrap, y - down, -1 - wrap),
        }
        for (side, truth), (row, column, other_row, other_column) in seams.items():
            pairs = np.stack(
                [
                    grid[at, (along - back) % width]
                    for back in (0, 1)
                    for at, along in ((row, column), (other_row, other_column))
                ],
                axis=1,
            )
            signs = np.empty((count, SIGNS), np.int64)
            _read_signs(edges, pairs, side, signs)
            table = 2 * side + (kind in (BLUE, RED))
            yield signs + (table * SIGNS + np.arange(SIGNS)) * SIZES**2, truth


@kernel
def _read_signs(edges: NDArray[np.void], pairs: Indices, side: int, signs: Indices) -> None:
    """A row of `pairs` holds a block, its neighbour, and the two before them."""
    for index in range(len(pairs)):
        own, known = pairs[index], (0.0, 0.0)
        if side == TOP:
            known = seam_signs(edges[own[2]], edges[own[3]], side, known)[1]
        found = seam_signs(edges[own[0]], edges[own[1]], side, known)[0]
        for sign in range(SIGNS):
            signs[index, sign] = found[sign]
