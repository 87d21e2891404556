"""Stepping over a dead page, or whatever else has replaced a stretch in the middle of a photo.

No join leads across such a gap, as part of the picture is gone. The scan data behind it is traced
as a piece of its own. It is the photo's if it reads with the photo's tables, if its rows look like
those before the gap, and if the count of MCUs leaves about as many for the gap as its bytes held.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.carving.space import FreeSpace
from jpegmend.carving.tracing import CodedPhoto, Trace
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.volume import NOWHERE

_MOST_PIECES = 64
_COMPARED_ROWS = 3
_LONGEST_GAP = 3.0  # times what the rest of the picture would take
_MISCOUNT = 1.6  # the factor by which a gap's MCUs may differ from the estimate
_SMALL_SHARE = 0.06  # of the picture: a gap so small that another photo's end seldom fits by chance
_UNLIKE, _ALIKE = 0.0, 0.3  # correlations of the rows on both sides of a gap
_ALIKE_AT_ANY_SHIFT = 0.5

# Traces and joins a headless scan from an offset in the volume.
Follow = Callable[[CodedPhoto, int], Trace]


class Bridged(NamedTuple):
    spans: Spans
    gaps: Spans  # in the file
    is_closed: bool


def step_over_gaps(head: Trace, space: FreeSpace, follow: Follow) -> Bridged:
    """`head` is the photo as far as it could be joined."""
    scan, before = head.scan, head
    spans, gaps = cut(head.spans, 0, head.followed), list[tuple[int, int]]()
    placed, estimated = (
        head.followed_mcus,
        0.0,
    )  # MCUs that were read, and that the gaps seem to hold
    searched = spans[-1][1]
    for _ in range(0 if head.is_closed else _MOST_PIECES):
        here, due = spans[-1][1], scan.mcu_count - placed
        start = next_scan_data(space, here, searched)
        if start is None or (start - here) * _density(before, -1) > _LONGEST_GAP * due:
            break
        piece = follow(scan._replace(mcu_count=due + due // 16 + 256, is_headless=True), start)
        own = cut(piece.spans, piece.scan.start, piece.followed)
        searched = round_up(max(start + 1, own[0][1] if own else 0), SECTOR)
        if not own or _overlap(own, spans) or not piece.reads_well:
            continue
        in_gap = (start - here) * (_density(before, -1) + _density(piece, 0)) / 2
        if not _belongs(before, piece, due, estimated + in_gap, scan.is_headless):
            continue
        size = length_of(spans)
        gaps.append((size, size + start - here))
        spans = cut((*spans, *_gap(space, here, start), *own), 0, NOWHERE)
        placed, estimated, before = placed + piece.followed_mcus, estimated + in_gap, piece
        searched = spans[-1][1]
        if piece.is_closed:
            break
    return Bridged(spans, tuple(gaps), before.is_closed)


def next_scan_data(space: FreeSpace, here: int, searched: int) -> int | None:
    """None if a file begins on the way whose extent is not known: the data would be its own."""
    start = next(space.scans.after(round_up(searched, SECTOR)), (None,))[0]
    while start is not None and (here := space.next_start(here)) <= start:
        if here in space:
            return None
        here += 1
    return start and round_up(start, SECTOR)


def _gap(space: FreeSpace, start: int, end: int) -> Spans:
    """Another file's bytes are not copied: zeros stand for them."""
    is_free = space.free_part([(start, end)]) == ((start, end),)
    return ((start, end),) if is_free else ((NOWHERE, NOWHERE + end - start),)


def _overlap(one: Spans, other: Spans) -> bool:
    return any(a < d and c < b for a, b in one for c, d in other)


def _belongs(before: Trace, piece: Trace, due: int, in_gaps: float, is_headless: bool) -> bool:
    """`due` MCUs are left for the piece and all gaps, which seem to hold `in_gaps` of them."""
    columns, missing = piece.scan.columns, due - piece.followed_mcus
    leeway = columns / 4 + piece.drift_before(piece.count) + before.drift_before(before.count)
    if missing < in_gaps / _MISCOUNT - leeway:
        return False
    likeness = _likeness(before, piece)
    if not piece.is_closed or is_headless:
        return piece.followed_mcus >= columns and likeness.max() > _ALIKE_AT_ANY_SHIFT
    # The end marker fixes the piece's column, but for what flips have added or swallowed.
    drift = min(int(leeway - columns / 4), columns // 2)
    placed = likeness[
        (np.arange(-drift, drift + 1) - piece.followed_mcus - before.followed_mcus) % columns
    ]
    if missing > in_gaps * _MISCOUNT + leeway:
        return placed.max() > _ALIKE_AT_ANY_SHIFT
    is_small = in_gaps < _SMALL_SHARE * piece.scan.header.frame.mcu_count
    if before.scan.is_headless:  # its own column is not known
        placed = likeness
    return placed.max() > (_UNLIKE if is_small else _ALIKE) or (
        is_small and piece.followed_mcus < columns
    )


def _density(trace: Trace, side: int) -> float:
    """MCUs for each byte, in its first rows or, for a `side` of -1, its last."""
    count = trace.followed_mcus
    rows = min(count, _COMPARED_ROWS * trace.scan.columns)
    first = count - rows if side else 0
    return rows / max(1, trace.offset_of(first + rows) - trace.offset_of(first))


def _likeness(before: Trace, piece: Trace) -> NDArray[np.float64]:
    """For each shift of the piece's first MCU against the column in which `before` stops."""
    columns, count = piece.scan.columns, before.followed_mcus
    rows = min(_COMPARED_ROWS, count // columns, piece.followed_mcus // columns)
    if rows == 0:
        return np.zeros(columns)
    above, below = _profiles(before, count - rows * columns, rows), _profiles(piece, 0, rows)
    spectra = np.fft.rfft(above) * np.fft.rfft(below).conj()
    return np.fft.irfft(spectra, columns).mean(axis=0)


def _profiles(trace: Trace, first: int, rows: int) -> NDArray[np.float64]:
    """[feature, column]: the bits of an MCU, and each component's level. Each has a length of 1."""
    chosen = slice(first, first + rows * trace.scan.columns)
    bits = np.log(np.diff(trace.mcus.places)[chosen] + 1.0)
    features = np.vstack([bits, trace.levels(chosen)]).reshape(-1, rows, trace.scan.columns)
    profiles = np.median(features - np.median(features, axis=2, keepdims=True), axis=1)
    profiles -= profiles.mean(axis=1, keepdims=True)
    return profiles / (np.linalg.norm(profiles, axis=1, keepdims=True) + 1e-6)
