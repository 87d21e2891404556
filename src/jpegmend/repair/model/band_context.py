"""What the rest of a progressive picture says about one of its scans.

A block's hints count in units of the scan's bit. In an AC scan they are how much the levels around
it vary, the five lowest coefficients as those levels suggest them, and how much busier its other
bands are than those above it. In a DC scan they are the value that closes its seams, the spread of
that, and the shares of the blocks above and left.
"""

import io
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import new_record
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import block_order
from jpegmend.repair.model.bands import (
    BUSIER,
    FORECAST,
    HINTS,
    OWN_SOURCES,
    BandReader,
    Surroundings,
)
from jpegmend.repair.model.coefficients import Model, new_model
from jpegmend.repair.model.contexts import ABOVE, FILLER, LEFT, OUTCOMES, OWN, RELATED, ROWS
from jpegmend.repair.model.level_seams import Seams, measure_seams, slopes_from_levels
from jpegmend.repair.model.prior import trained_prior
from jpegmend.repair.thresholds.model import BAND_CONTEXT

FORMAT = 1
# Each family of scans has a table of its own, with the rows of `contexts`.
# First AC scans have one more for each thing that the picture may lack.
LEVELS, LEVEL_REFINEMENT, BAND_REFINEMENT, HIGH_BAND, LOW_BAND = 0, 1, 2, 3, 5
_NO_OTHER_BAND, _NO_LEVELS = 1, 2
TABLES_SHAPE = (9, ROWS, OUTCOMES)


Floats = NDArray[np.float32]


@cache
def trained_tables() -> Floats:
    return unpack_tables((files(__package__) / "bands.npz").read_bytes())


def unpack_tables(stored: bytes) -> Floats:
    with np.load(io.BytesIO(stored), allow_pickle=False) as arrays:
        if (version := int(arrays["format"])) != FORMAT:
            raise ValueError(f"the band tables have format {version}; this version reads {FORMAT}")
        return np.exp2(arrays["costs"].reshape(TABLES_SHAPE) / np.float32(-12))


def pack_tables(tables: Floats, origin: str) -> bytes:
    """As costs in twelfths of a bit. `origin` says what they were learnt from."""
    costs = np.rint(-12 * np.log2(np.maximum(tables, 2.0**-20))).astype(np.uint8)
    stream = io.BytesIO()
    np.savez_compressed(stream, allow_pickle=False, format=FORMAT, origin=origin, costs=costs)
    return stream.getvalue()


def family_of(bits: ScanBits, blocks: NDArray[np.int16]) -> int:
    if bits.codes_levels:
        return LEVEL_REFINEMENT if bits.refines else LEVELS
    if bits.refines:
        return BAND_REFINEMENT
    is_there = bits.of_blocks(blocks, lambda part: part.any(axis=0, keepdims=True)).max(axis=0)
    family = HIGH_BAND if bits.band.start > 2 else LOW_BAND + _NO_LEVELS * (not is_there[0])
    return family + _NO_OTHER_BAND * (not is_there[1:].any())


def reading_rank(bits: ScanBits) -> int:
    """Sorted by this, scans find their best context: detail needs no levels, but foretells them."""
    return 2 * bits.codes_levels + bits.refines


def band_reader(
    header: Header,
    bits: ScanBits,
    blocks: NDArray[np.int16],
    blurred: NDArray[np.bool_],
    tables: Floats | None = None,
    own: NDArray[np.int16] | None = None,
) -> BandReader:
    """`blocks` hold the other scans. Those that are `blurred` lack their lowest AC coefficients.

    `own` is as in `Surroundings`, if the scan has been read before.
    """
    prior = (trained_tables() if tables is None else tables)[family_of(bits, blocks)]
    prior = prior / prior.sum(axis=1, keepdims=True)
    model = new_model(header, trained_prior()._replace(probabilities=prior))
    order, frame = bits.order, header.frame
    kinds = (frame.slot_components[order % frame.blocks_per_mcu] > 0).astype(np.uint8)
    if bits.codes_levels:
        sources, hints, is_filler = _level_context(header, bits, blocks, blurred)
        kinds[is_filler], weights = FILLER, np.zeros((0, 64, 64), np.float32)
    else:
        sources, weights = _band_sources(header, bits, model)
        hints = _band_hints(header, bits, blocks)
    own, known = blocks[order] if own is None else own, np.zeros(len(order), np.bool_)
    around = Surroundings(blocks, order, own, known, sources, weights, hints, kinds, prior)
    return BandReader(bits.coding, model, new_record(FORECAST), around)


def _moved(grid: NDArray[np.int64], down: int, across: int) -> NDArray[np.int64]:
    """Each cell's neighbour in that direction, or -1."""
    padded = np.full((grid.shape[0] + 2, grid.shape[1] + 2), -1)
    padded[1:-1, 1:-1] = grid
    return padded[1 + down :, 1 + across :][: grid.shape[0], : grid.shape[1]]


def _band_sources(header: Header, bits: ScanBits, model: Model) -> tuple[NDArray[np.int32], Floats]:
    frame, (c,) = header.frame, bits.scan.header.components
    grid = bits.order.reshape(-1, bits.columns)
    numbers, weights = np.arange(grid.size).reshape(grid.shape), model["weights"]
    above, left, own = (weights[c, source] for source in (ABOVE, LEFT, OWN))
    diagonal = 0.25 * above + (0.5 * weights[0, RELATED] if c == 0 else 0)
    pairs = [
        (_moved(numbers, -1, 0), above),
        *((_moved(numbers, -1, side), diagonal) for side in (-1, 1)),
        (_moved(grid, 1, 0), 0.7 * above),
        *((_moved(grid, 0, side), 0.7 * left) for side in (-1, 1)),
        (grid, (own + own.T) * (1 if bits.refines else BAND_CONTEXT.lone_band)),
    ]
    for other in range(len(frame.components) if c else 0):
        theirs, ours = frame.block_grid(other), frame.block_grid(c).shape
        corners = [] if other == c else [0.5] if theirs.shape == ours else [0.25, 0.75]
        for corner in corners:
            y, x = (
                ((np.arange(grid.shape[axis]) + corner) * theirs.shape[axis] / ours[axis]).astype(
                    int
                )
                for axis in (0, 1)
            )
            pairs.append((theirs[y][:, x], weights[min(other + 1, 2), RELATED] / len(corners)))
    sources = np.stack([indices.ravel() for indices, _ in pairs], axis=1, dtype=np.int32)
    stacked = np.stack([w for _, w in pairs]) / (1 << bits.scan.header.bit)
    return sources, stacked.astype(np.float32)


def _band_hints(header: Header, bits: ScanBits, blocks: NDArray[np.int16]) -> Floats:
    steps = header.quantisation[bits.scan.header.components[0]]
    levels = blocks[bits.order, 0].reshape(-1, bits.columns)
    hints = np.ones((*levels.shape, HINTS), np.float32)
    hints[..., :BUSIER] = slopes_from_levels(levels, steps) / (1 << bits.scan.header.bit)
    hints[..., 0] = 0.3 * np.abs(hints[..., 1:BUSIER]).sum(axis=2)
    if not bits.refines:
        sizes = bits.of_blocks(blocks, lambda part: np.abs(part[:, 1:]).sum(axis=1))
        activity = sizes.reshape(levels.shape) / (1 << bits.scan.header.bit) + BAND_CONTEXT.calm
        padded = np.pad(activity, ((0, 0), (1, 1)), "edge")
        above = (4 * activity + padded[:, :-2] + padded[:, 2:])[:-1] / 6
        hints[1:, :, BUSIER] = np.clip((activity[1:] / above) ** BAND_CONTEXT.follows, 1 / 8, 4)
    return hints.reshape(-1, HINTS)


def _level_context(
    header: Header, bits: ScanBits, blocks: NDArray[np.int16], blurred: NDArray[np.bool_]
) -> tuple[NDArray[np.int32], Floats, NDArray[np.bool_]]:
    frame, order, unit = header.frame, bits.order, 1 << bits.scan.header.bit
    hints = np.zeros((len(blocks), HINTS), np.float32)
    sources = np.full((len(blocks), OWN_SOURCES), -1, np.int32)
    numbers, is_filler = np.full(len(blocks), -1), np.ones(len(blocks), np.bool_)
    numbers[order] = np.arange(len(order))
    all_seams = measure_seams(header, blocks, blurred)
    for c in bits.scan.header.components:
        grid, seams = frame.block_grid(c), all_seams[c]
        is_filler[block_order(frame, (c,))] = False
        if bits.refines:
            hints[grid, :4] = _hints_for_last_bit(blocks[grid, 0], seams, unit)
            sources[grid, 0] = _moved(numbers[grid], -1, 0)
            sources[grid, 1] = _moved(numbers[grid], 0, -1)
            continue
        coded = np.flatnonzero(numbers[grid].ravel() >= 0)
        coded = coded[numbers[grid].ravel()[coded].argsort()]
        own = grid.ravel()[coded]
        difference, spread = seams.along(*np.divmod(coded, grid.shape[1]))
        restarts = np.diff(numbers[own] // bits.restart_blocks, prepend=-1) > 0
        hints[own, 0] = np.where(restarts | is_filler[own], 0, difference / unit)
        hints[own, 1] = np.where(restarts, BAND_CONTEXT.unknown_spread, spread / unit)
    return sources[order], hints[order], is_filler[order]


def _hints_for_last_bit(levels: NDArray[np.int16], seams: Seams, unit: int) -> Floats:
    misses, weights = seams.pulls(levels)
    weights = 1 / (
        1 / np.maximum(weights, 1e-6) + 0.08 * unit**2 * np.c_[[0.3, 0.3, 1, 1]][..., None]
    )
    total = weights.sum(axis=0)
    shares = weights / total
    hints = [(shares * misses).sum(axis=0) / unit, total**-0.5 / unit, shares[0], shares[1]]
    return np.stack(hints, axis=-1, dtype=np.float32)
