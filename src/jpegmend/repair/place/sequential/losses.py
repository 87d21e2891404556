"""Whether a placed scan lacks bytes: more blocks are lost than the bytes at their places hold."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.faults import Fault
from jpegmend.repair.place.sequential.arrangement import PIECE, pieces_of
from jpegmend.repair.place.sequential.stream import Stream
from jpegmend.repair.solution import PlacedScan
from jpegmend.repair.thresholds.gaps import LOSSES


class Break(NamedTuple):
    """Between two pieces. The picture's top and end count as empty ones."""

    upper: np.record
    lower: np.record
    garbled: int  # the bits that lie there
    gone: float  # those that the lost blocks would have taken, beyond these

    @property
    def is_inner(self) -> bool:
        return bool(self.upper.first < self.upper.end and self.lower.first < self.lower.end)

    @property
    def is_gap(self) -> bool:
        return self.gone > LOSSES.least_gone + LOSSES.gone_share * self.garbled


def find_breaks(stream: Stream, scan: PlacedScan) -> list[Break]:
    """But for those that a cut, a dead run or a lost beginning explains."""
    notes, count, breaks = stream.notes, len(stream.notes), []
    if len(pieces := pieces_of(scan)) == 0:
        return []
    top = [(0, 0, 0, 0)] * int(pieces[0].first == 0)
    end = [(count, count, len(scan.sources), 0)] * stream.scan.closed
    for upper, lower in pairwise(np.array([*top, *pieces.tolist(), *end], PIECE)):
        start = int(notes["end"][upper.end - 1]) if upper.end else 8 * stream.scan.start
        stop = int(notes["start"][lower.first]) if lower.first < count else 8 * stream.scan.end
        if stop < start or any(start <= 8 * b and 8 * a <= stop for a, b in stream.dead):
            continue
        lost = int(lower.place - (upper.place + upper.end - upper.first))
        reach = max(lost, LOSSES.fewest_compared)
        before = notes[max(upper.end - reach, upper.first) : upper.end]
        after = notes[lower.first : min(lower.first + reach, lower.end)]
        due = lost * (_bits(before) + _bits(after)) / (len(before) + len(after))
        breaks.append(Break(upper, lower, stop - start, due - (stop - start)))
    return breaks


def lack_bytes(breaks: list[Break]) -> bool:
    """Garbage takes about as many blocks as its bytes would hold, at some places more or fewer."""
    telling = [b for b in breaks if b.garbled < max(LOSSES.long_garbage, b.gone, -2 * b.gone)]
    gone, garbled = sum(one.gone for one in telling), sum(one.garbled for one in telling)
    return gone > LOSSES.least_gone + LOSSES.gone_share * garbled


def count_gaps(breaks: list[Break]) -> int:
    return sum(one.is_gap for one in breaks)


def count_others(breaks: list[Break]) -> int:
    return sum(one.is_inner and not one.is_gap for one in breaks)


def usual_loss(breaks: list[Break]) -> float:
    """In bits. Links lose packets of one size."""
    lengths = [one.gone for one in breaks if one.is_inner and one.gone > LOSSES.least_gone]
    return float(np.median(lengths or [LOSSES.usual_gone]))


def doubts_of(breaks: list[Break]) -> list[Fault]:
    """Among several gaps there may always be one that nothing shows."""
    if not lack_bytes(breaks) or count_gaps(breaks) < 2:
        return []
    cause = "bytes are gone at several places, which only the picture shows, so some may be missed"
    return [Fault("place-doubt", cause, doubtful=True)]


def _bits(notes: NDArray[np.void]) -> int:
    return int((notes["end"] - notes["start"]).clip(0).sum())
