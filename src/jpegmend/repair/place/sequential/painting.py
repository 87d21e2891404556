"""A sequential scan's runs as coefficients, with the ends of each narrowed to the damage."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.walk import UNKNOWN
from jpegmend.repair.place.sequential.arrangement import pieces_of
from jpegmend.repair.place.sequential.constraints import Constraints
from jpegmend.repair.place.sequential.ends import UNCLEAR, settle_ends
from jpegmend.repair.place.sequential.losses import find_breaks, lack_bytes
from jpegmend.repair.place.sequential.sheet import WHOLE, Sheet
from jpegmend.repair.place.sequential.stream import Stream
from jpegmend.repair.solution import ALL_ABSENT, Canvas, PlacedScan, Run
from jpegmend.storage.damage import Span

_ABSENT = np.array([int(ALL_ABSENT) >> known << known for known in range(WHOLE + 1)], np.uint64)


def paint_scan(
    stream: Stream, scan: PlacedScan, constraints: Constraints, placed: Sequence[int] = ()
) -> tuple[PlacedScan, Canvas]:
    """The canvas is in the scan's own order. `placed` are bytes of runs that a person has moved."""
    count, pieces = len(scan.sources), pieces_of(scan)
    sheet = Sheet(np.zeros((count, 64), np.int16), *(np.zeros(count, t) for t in (np.uint8, bool)))
    for first, end, place, _ in pieces.tolist():
        own = slice(place, place + end - first)
        sheet.coefficients[own] = stream.coefficients[first:end]
        sheet.known[own], sheet.vouched[own] = WHOLE, True
    scan._replace(order=None).add_levels(sheet.coefficients[:, 0])
    clear = _clear_ends(stream, pieces, constraints)
    barred = [*constraints.dropped_bytes, *_gaps(stream, scan)]
    # Otherwise the run before a moved one may read on into it, and show those blocks twice.
    stops = [
        int(stream.notes["start"][first])
        for first, end, _, _ in pieces.tolist()
        if any(first <= stream.block_at(byte) < end for byte in placed)
    ]
    extents = settle_ends(stream, pieces, sheet, clear, barred, stops)
    shape = -1, scan.header.frame.blocks_per_mcu
    absent, estimated = _ABSENT[sheet.known].reshape(shape), ~sheet.vouched.reshape(shape)
    canvas = Canvas(sheet.coefficients.reshape(*absent.shape, 64), absent, estimated)
    return scan._replace(runs=_narrowed(scan.runs, pieces, extents)), canvas


def _gaps(stream: Stream, scan: PlacedScan) -> list[Span]:
    """Where bytes are gone. What follows is picture too, so reading on would not stop there."""
    breaks, starts = find_breaks(stream, scan), stream.notes["start"]
    inner = [one for one in breaks if one.is_inner] if lack_bytes(breaks) else []
    bits = (min(stream.ends[one.upper.end], starts[one.lower.first]) for one in inner)
    return [(int(bit) // 8,) * 2 for bit in bits]


def _clear_ends(
    stream: Stream, pieces: NDArray[np.void], constraints: Constraints
) -> NDArray[np.int64]:
    """Each piece's first and last bit where the bytes or an edit leave no doubt; else UNCLEAR."""
    notes, bits = stream.notes, np.full((len(pieces), 2), UNCLEAR)
    cuts = {one.end: 8 * one.cut for one in stream.stretches if one.cut is not None}
    given_ends, given_firsts = ({span[side] for span in constraints.broken} for side in (0, 1))
    for index, (first, end, _, _) in enumerate(pieces.tolist()):
        if (
            notes["interval"][first] != UNKNOWN
            or first in given_firsts
            or constraints.trusts(first)
        ):
            bits[index, 0] = notes["start"][first]
        is_given = end in given_ends or constraints.trusts(end - 1)
        bits[index, 1] = cuts.get(end, notes["end"][end - 1] if is_given else UNCLEAR)
    return bits


def _narrowed(runs: list[Run], pieces: NDArray[np.void], extents: NDArray[np.void]) -> list[Run]:
    """The runs of a piece end where that now does."""
    narrowed = []
    holders = pieces["place"].searchsorted([run.first for run in runs], "right") - 1
    for run, piece, extent in zip(runs, pieces[holders], extents[holders].tolist(), strict=True):
        first, end, start_bit, end_bit = extent
        if run.first == piece.place or run.first < first:
            rivals = tuple(r._replace(first=r.first + first - run.first) for r in run.rivals)
            run = run._replace(first=first, bytes=(start_bit // 8, run.bytes[1]), rivals=rivals)
        if run.end == piece.place + piece.end - piece.first or run.end > end:
            run = run._replace(end=end, bytes=(run.bytes[0], end_bit // 8))
        narrowed += [run] if run.first < run.end else []
    return narrowed
