"""Another photo's data, which under the same tables reads as a picture, only not as this one."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.guided.arrangement import Arrangement
from jpegmend.repair.guided.cues import score_rows
from jpegmend.repair.guided.guide import Guide
from jpegmend.repair.guided.stream import Stream
from jpegmend.repair.model.prior import trained_prior
from jpegmend.storage.damage import Span

_FEWEST_ROWS = 5
_OWN_ROW, _FOREIGN_ROW = 0.6, -0.4  # bits an MCU, for the seam with the row above
_OWN_MATCH, _FOREIGN_MATCH = 0.7, 0.25
_FEWEST_SAMPLES = 200


def incoherent_spans(stream: Stream) -> list[Span]:
    """Blocks of the stream whose rows don't continue each other, since their width is another.

    The row after them doesn't either, so each span ends up to a row late.
    """
    grid = stream.reader.grid
    per_row = int(grid.columns * grid.per_mcu)
    scores = np.zeros(len(stream.notes) // per_row)
    score_rows(grid, stream.edges, trained_prior().seam_odds.ravel(), scores)
    if len(scores) < 3 * _FEWEST_ROWS or np.percentile(scores, 75) < _OWN_ROW:
        return []
    spans, first, end, total, best = [], 0, 0, 0.0, 0.0
    for row, score in enumerate([*scores.tolist(), np.inf]):
        total += _FOREIGN_ROW - score
        if total > best:
            best, end = total, row + 1
        if total <= 0 or total < best - 2 * _OWN_ROW * _FEWEST_ROWS:
            if end - first >= _FEWEST_ROWS and scores[first:end].mean() < 2 * _FOREIGN_ROW:
                spans.append((first * per_row, end * per_row))
            first, end, total, best = row + 1, row + 1, 0.0, 0.0
    return spans


def unlike_preview(stream: Stream, arrangement: Arrangement, guide: Guide) -> NDArray[np.bool_]:
    """The pieces whose changes in level have nothing to do with those of a preview that fits."""
    frame, levels = stream.header.frame, guide.levels.ravel()
    per_mcu, matches = frame.blocks_per_mcu, np.full(len(arrangement.pieces), np.nan)
    lags = np.array([1, frame.mcu_columns]) * per_mcu * (2 * guide.lag + 1)
    for index, (first, end, place, _) in enumerate(arrangement.pieces.tolist()):
        if end - first < 2 * lags[1] + _FEWEST_SAMPLES * per_mcu:
            continue
        blocks = np.linspace(first + lags[1] + per_mcu, end - 1, 10 * _FEWEST_SAMPLES)
        blocks = blocks.astype(np.int64) // per_mcu * per_mcu
        own, seen = (
            np.arcsinh((values[at] - values[at - lags[:, None]]).ravel() * grey / 8)
            for values, at, grey in (
                (stream.edges["dc"], blocks, stream.header.quantisation[0, 0] / 8),
                (levels, blocks + place - first, stream.header.quantisation[0, 0] / 8),
            )
        )
        if (energy := own @ own + seen @ seen) > 0.2 * len(own):  # a blank sky matches nothing
            matches[index] = 2 * own @ seen / energy
    return (matches < _FOREIGN_MATCH) & (matches > _OWN_MATCH).any()
