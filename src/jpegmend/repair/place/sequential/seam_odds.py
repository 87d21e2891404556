"""The odds of many seams at once, between any of a stream's blocks."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.repair.model.contexts import BLUE, RED
from jpegmend.repair.model.prior import trained_prior
from jpegmend.repair.model.seams import odds_above
from jpegmend.repair.place.sequential.stream import Stream
from jpegmend.repair.thresholds.gaps import IDLE_ODDS

Numbers = NDArray[np.int64]

AS_BEFORE = np.empty(0)  # as steps in level: each seam should have that of the one before

_LEVELLED = 0.3  # the spread of a level that has been solved for


def topmost(stream: Stream, count: int) -> Numbers:
    """Of so many blocks, those along the top of each MCU: by component, from left to right."""
    frame = stream.header.frame
    firsts = np.arange(count // frame.blocks_per_mcu)[:, None] * frame.blocks_per_mcu
    widths = enumerate(component.horizontal for component in frame.components)
    slots = (frame.slots(c).start + np.arange(width) for c, width in widths)
    return np.concatenate([(firsts + own).ravel() for own in slots])


def score_seams(
    stream: Stream, lowers: Numbers, uppers: Numbers, steps: NDArray[np.float64]
) -> NDArray[np.float32]:
    """In bits, if the seams should have these `steps` in level; 0 where a block is EMPTY."""
    grid = stream.reader.grid
    is_chroma = np.isin(grid["kind"][: grid.per_mcu], (BLUE, RED)).astype(np.int64)
    odds, tables = np.zeros(len(lowers), np.float32), trained_prior().seam_odds.ravel()
    _score_seams(stream.edges, tables, is_chroma, lowers, uppers, steps, odds)
    return odds


def idle_odds(stream: Stream) -> NDArray[np.float32]:
    """For each block, the odds that even a wrong one above it has, as in a clear sky.

    They would favour a short gap, since that leaves more seams.
    """
    grid, blocks = stream.reader.grid, topmost(stream, len(stream.notes))
    above, odds = blocks - grid["above"][blocks % grid.per_mcu], np.zeros(len(stream.notes), "f")
    if len(blocks) == 0:
        return odds
    mcus, seams = blocks // grid.per_mcu, np.zeros(len(blocks))
    for lag in (np.array(IDLE_ODDS.lags) * grid.columns).astype(np.int64):
        uppers = np.minimum(above + lag * grid.per_mcu, blocks)
        seams += score_seams(stream, blocks, uppers, AS_BEFORE) / len(IDLE_ODDS.lags)
    window = np.ones(2 * IDLE_ODDS.reach + 1)
    sums, counts = (np.convolve(np.bincount(mcus, weights), window) for weights in (seams, None))
    odds[blocks] = IDLE_ODDS.worth * (sums / counts)[mcus + IDLE_ODDS.reach].clip(0)
    return odds


@kernel
def _score_seams(
    edges: NDArray[np.void],
    tables: NDArray[np.float32],
    is_chroma: Numbers,
    lowers: Numbers,
    uppers: Numbers,
    steps: NDArray[np.float64],
    odds: NDArray[np.float32],
) -> None:
    before = (0.0, 0.0)
    for index in range(len(odds)):
        lower, upper = lowers[index], uppers[index]
        if min(lower, upper) < 0:
            before = (0.0, 0.0)
            continue
        known = (steps[index], _LEVELLED) if len(steps) else before
        chroma = is_chroma[lower % len(is_chroma)]
        odds[index], before = odds_above(tables, edges[lower], edges[upper], chroma, known)
