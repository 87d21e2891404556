"""The part of a volume that no file has claimed yet."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence

from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.volume import NOWHERE

_LONGEST_LEAP = 2**28  # or on a full card each photo would pass the slack of all later ones


class FreeSpace:
    def __init__(self, size: int) -> None:
        self._edges = [0, round_up(size, SECTOR)]  # each free span's start and end, ascending
        self.starts: list[int] = []  # ascending: where photos begin, which no other runs through

    def __contains__(self, offset: int) -> bool:
        return bisect_right(self._edges, offset) % 2 == 1

    def may_continue(self, offset: int) -> bool:
        """Whether a fragment other than a first one can begin here."""
        nearest = bisect_left(self.starts, offset)
        return offset in self and self.starts[nearest : nearest + 1] != [offset]

    def claim(self, spans: Iterable[Span]) -> None:
        for start, end in spans:
            end = round_up(end, SECTOR)
            low, high = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[low:high] = [start] * (low % 2) + [end] * (high % 2)

    def after(self, offset: int) -> Iterator[Span]:
        for index in range(bisect_right(self._edges, offset) & ~1, len(self._edges), 2):
            yield max(offset, self._edges[index]), self._edges[index + 1]

    def before(self, offset: int) -> Iterator[Span]:
        """Nearest first."""
        for index in range((bisect_left(self._edges, offset) - 1) & ~1, -1, -2):
            yield self._edges[index], min(offset, self._edges[index + 1])

    def free_part(self, spans: Iterable[Span]) -> Spans:
        """Up to the first byte that is claimed."""
        free = []
        for start, end in spans:
            stop = end if start >= NOWHERE else min(end, next(self.after(start), (0, 0))[1])
            if start >= NOWHERE or start in self:
                free.append((start, stop))
            if not free or free[-1] != (start, end):
                break
        return tuple(free)

    def continued(self, spans: Sequence[Span], length: int, unit: int = SECTOR) -> Spans:
        """A file grown to `length` as an allocator would: through the next free clusters."""
        end = spans[-1][1]
        missing = length - length_of(spans)
        barriers = [start for start, _ in spans if start >= end]
        nearest = bisect_left(self.starts, end)
        grown, grown_to = list(spans), end
        for start, stop in self.after(end):
            if missing <= 0 or start > grown_to + _LONGEST_LEAP:
                break
            nearest = bisect_left(self.starts, start, nearest)
            if start > end:  # the file before keeps the rest of its cluster
                start = min(stop, start + (spans[0][0] - start) % unit)
            barrier = min([stop, *barriers, *self.starts[nearest : nearest + 1]])
            grown.append((start, max(start, barrier)))
            missing -= barrier - start
            grown_to = barrier if barrier > start else grown_to
            if barrier < stop:
                break
        return cut(grown, 0, length)
