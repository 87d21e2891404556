"""Stepping over a dead page, or whatever else has replaced a stretch in the middle of a photo.

No join leads across such a gap, as part of the picture is gone. The scan data behind it is traced
in pieces. They are the photo's if they read with its tables, and if they look like its thumbnail or
end with about as many MCUs missing as the gaps' bytes would hold.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from jpegmend.carving import likeness
from jpegmend.carving.space import FreeSpace
from jpegmend.carving.tracing import CodedPhoto, Trace
from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.volume import NOWHERE

_MOST_PIECES = 64
_LONGEST_GAP = 2.0  # times what the rest of the picture would take
_MISCOUNT = 1.5  # the factor by which the gaps' MCUs may differ from the estimate
_SMALL_SHARE = 0.1  # of the picture: behind a smaller gap, its own data is far likelier than any
_OTHER_DETAIL = 2.0  # the factor by which the bytes of an MCU may differ across such a gap
_ALIKE_ACROSS_A_GAP = 0.6
_UNLIKE_THUMBNAIL, _LIKE_THUMBNAIL = 0.45, 0.6

# Traces and joins a headless scan from an offset in the volume.
Follow = Callable[[CodedPhoto, int], Trace]


class Bridged(NamedTuple):
    spans: Spans
    gaps: Spans  # in the file
    is_closed: bool


class _Piece(NamedTuple):
    gap: Span  # in the volume, before it
    spans: Spans
    is_closed: bool
    is_likely: bool  # by itself
    completes: bool  # whether the picture's count of MCUs comes out right with it


def step_over_gaps(head: Trace, space: FreeSpace, follow: Follow) -> Bridged:
    """`head` is the photo as far as it could be joined."""
    spans, gaps, is_closed = cut(head.spans, 0, head.followed), list[Span](), head.is_closed
    pieces = [] if is_closed or not spans else list(_pieces(head, space, follow))
    for piece in pieces:
        if not (piece.is_likely or pieces[-1].completes):
            break
        size, (start, end) = length_of(spans), piece.gap
        gaps.append((size, size + end - start))
        # Another file's bytes are not copied: zeros stand for them.
        is_free = space.free_part([piece.gap]) == (piece.gap,)
        filling = piece.gap if is_free else (NOWHERE, NOWHERE + end - start)
        spans, is_closed = cut((*spans, filling, *piece.spans), 0, NOWHERE), piece.is_closed
    return Bridged(spans, tuple(gaps), is_closed)


def next_scan_data(space: FreeSpace, here: int, searched: int) -> int | None:
    """From `searched` on. None if a file of unknown extent begins on the way from `here`."""
    start = next(space.scans.after(round_up(searched, SECTOR)), (None,))[0]
    while start is not None and (here := space.next_start(here)) <= start:
        if here in space:
            return None
        here += 1
    return start and round_up(start, SECTOR)


def _pieces(head: Trace, space: FreeSpace, follow: Follow) -> Iterator[_Piece]:
    """Those that may be the photo's, up to the first that ends a picture."""
    scan, before, taken = head.scan, head, cut(head.spans, 0, head.followed)
    thumbnail = None if scan.is_headless else likeness.thumbnail_of(head)
    if thumbnail is not None and (own := likeness.to_thumbnail(thumbnail, head, 0)) is not None:
        thumbnail = thumbnail if own > _LIKE_THUMBNAIL else None  # an editor left it stale
    placed, in_gaps, leeway = head.followed_mcus, 0.0, _leeway(head)
    searched = taken[-1][1]
    for _ in range(_MOST_PIECES):
        here, due = taken[-1][1], scan.mcu_count - placed
        start = next_scan_data(space, here, searched)
        if start is None or (start - here) * _density(before, last=True) > _LONGEST_GAP * due:
            return
        piece = follow(scan._replace(mcu_count=due + due // 16 + 256, is_headless=True), start)
        spans = cut(piece.spans, piece.scan.start, piece.followed)
        searched = max(start + 1, spans[0][1] if spans else 0)
        if not spans or _overlap(spans, taken) or not piece.reads_well:
            continue
        if piece.followed_mcus < scan.columns and not piece.is_closed:
            continue
        fit = None if thumbnail is None else likeness.to_thumbnail(thumbnail, piece, placed)
        densities = _density(before, last=True), _density(piece, last=False)
        in_gap, missing = (start - here) * sum(densities) / 2, due - piece.followed_mcus
        least = (in_gaps + in_gap) / _MISCOUNT - leeway - _leeway(piece)
        is_like = fit is not None and fit > _LIKE_THUMBNAIL
        is_unlike = fit is not None and fit < _UNLIKE_THUMBNAIL
        if is_unlike or missing < (-leeway if is_like else least):
            continue
        in_gaps, leeway = in_gaps + in_gap, leeway + _leeway(piece)
        is_counted = piece.is_closed and not scan.is_headless
        is_near = start > here and in_gap < _SMALL_SHARE * scan.header.frame.mcu_count
        is_likely = is_near and not is_counted and max(densities) < _OTHER_DETAIL * min(densities)
        is_likely |= is_like or likeness.across_gap(before, piece) > _ALIKE_ACROSS_A_GAP
        completes = is_counted and missing <= in_gaps * _MISCOUNT + leeway
        yield _Piece((here, start), spans, piece.is_closed, is_likely, completes)
        if piece.is_closed:
            return
        placed, before, taken = placed + piece.followed_mcus, piece, (*taken, *spans)
        searched = spans[-1][1]


def _overlap(one: Spans, other: Spans) -> bool:
    return any(a < d and c < b for a, b in one for c, d in other)


def _leeway(trace: Trace) -> float:
    """By how many MCUs its count may be out, after flips and at its ragged ends."""
    return trace.scan.columns / 4 + trace.drift_before(trace.followed_mcus)


def _density(trace: Trace, last: bool) -> float:
    """MCUs for each byte, in its first or last rows."""
    count = trace.followed_mcus
    rows = min(count, likeness.COMPARED_ROWS * trace.scan.columns)
    first = count - rows if last else 0
    return rows / max(1, trace.offset_of(first + rows) - trace.offset_of(first))
