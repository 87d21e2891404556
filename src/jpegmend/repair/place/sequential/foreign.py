"""Another photo's data, which under the same tables reads as a picture, only not as this one.

It shows in whole rows, so the spans of the stream's blocks that are found are right to within one.
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.prior import trained_prior
from jpegmend.repair.place.sequential.cues import score_rows
from jpegmend.repair.place.sequential.stream import DAMAGED, Stream
from jpegmend.repair.solution import EMPTY, PreviewLevels
from jpegmend.repair.thresholds.sequential import FOREIGN
from jpegmend.storage.damage import Span


def _believed(stream: Stream, spans: list[Span]) -> list[Span]:
    """Of a stretch that keeps the rules, all is foreign or nothing, and nothing at the top."""
    kept = []
    for first, end in spans:
        around = [s for s in stream.stretches if s.first <= (first + end) // 2 < s.end]
        if not around or around[0].verdict == DAMAGED:
            kept.append((first, end))
        elif around[0].first and end - first > FOREIGN.wholly * (around[0].end - around[0].first):
            kept.append((around[0].first, around[0].end))
    return kept


def _is_one_sound_part(stream: Stream) -> bool:
    return all(one.verdict != DAMAGED and one.first == 0 for one in stream.stretches)


def incoherent_spans(stream: Stream) -> list[Span]:
    """Rows that don't continue each other, since their photo has another width."""
    if _is_one_sound_part(stream):
        return []
    grid = stream.reader.grid
    per_row = int(grid.columns * grid.per_mcu)
    poor: list[Span] = []
    for sway in (0, min(FOREIGN.sway, grid.columns - 1)):
        scores = np.zeros(len(stream.notes) // per_row)
        score_rows(grid, stream.edges, trained_prior().seam_odds.ravel(), sway, scores)
        if not (poor := _poor_rows(scores / FOREIGN.usual_seam)):
            break
    spans = [(first * per_row, end * per_row) for first, end in poor]
    return _believed(stream, [span for span in spans if _has_other_period(stream, span)])


def _has_other_period(stream: Stream, span: Span) -> bool:
    """Seams tell little where a picture is smooth, but its levels still repeat from row to row."""
    frame = stream.header.frame
    changes = np.arcsinh(np.diff(stream.edges["dc"][slice(*span, frame.blocks_per_mcu)]))
    spectrum = np.abs(np.fft.rfft(changes - changes.mean(), 2 * len(changes))) ** 2
    likeness = np.fft.irfft(spectrum)[: len(changes)]
    own = likeness[
        max(frame.mcu_columns - FOREIGN.sway, 1) : frame.mcu_columns + FOREIGN.sway + 1
    ].max(initial=0)
    return bool(own < FOREIGN.own_period * likeness[2 * FOREIGN.sway :].max(initial=0))


def spans_unlike(
    stream: Stream, sources: NDArray[np.integer], guide: PreviewLevels, spares_sound: bool
) -> list[Span]:
    """Rows whose changes in level have nothing to do with those of a preview that fits others."""
    if spares_sound and _is_one_sound_part(stream):
        return []
    frame, lag = stream.header.frame, 2 * guide.lag + 1
    shape = frame.mcu_rows, frame.mcu_columns, frame.blocks_per_mcu
    sources = sources.reshape(shape)[..., 0]
    is_pair = (sources[:, :-lag] != EMPTY) & (
        sources[:, lag:] - sources[:, :-lag] == lag * shape[2]
    )
    if not is_pair.any():
        return []
    own, seen = (
        np.arcsinh((levels[:, lag:] - levels[:, :-lag]) * stream.header.quantisation[0, 0] / 64)
        * is_pair
        for levels in (stream.edges["dc"][sources], guide.levels.reshape(shape)[..., 0])
    )
    energies = (own**2 + seen**2).sum(axis=1)
    matches = 2 * (own * seen).sum(axis=1) / (energies + 1e-9)
    scores = (
        (matches - FOREIGN.even_match)
        / FOREIGN.match_scale
        * (energies > FOREIGN.blank * is_pair.shape[1])
    )
    spans = []
    for first, end in _poor_rows(scores):
        is_last = not (scores[end:] > 0).any()
        inside = sources[first:end][sources[first:end] != EMPTY]
        spans.append((int(inside[0]), len(stream.notes) if is_last else int(inside[-1])))
    return _believed(stream, spans) if spares_sound else spans


def _poor_rows(scores: NDArray[np.floating]) -> list[Span]:
    """Long runs of rows that score below -1 on the whole, where others score above 1."""
    if np.count_nonzero(scores > 1) < FOREIGN.fewest_rows:
        return []
    spans, first, end, total, best = [], 0, 0, 0.0, 0.0
    for row, score in enumerate([*scores.tolist(), np.inf]):
        total -= score + 0.3
        if total > best:
            best, end = total, row + 1
        if total <= 0 or total < best - FOREIGN.fewest_rows:
            if end - first >= FOREIGN.fewest_rows and scores[first:end].mean() < -1:
                spans.append((first, end))
            first, end, total, best = row + 1, row + 1, 0.0, 0.0
    return spans
