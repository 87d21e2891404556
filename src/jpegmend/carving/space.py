"""The part of a volume that no file has claimed yet."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.span_set import SpanSet
from jpegmend.volumes.volume import NOWHERE

_LARGEST_CLUSTER = 2**18
_STARTS_THAT_SHOW_THE_CLUSTER = 11  # all on a coarser grid, once in a thousand
_LONGEST_LEAP = 2**28  # or on a full card each photo would pass the slack of all later ones


class Grid(NamedTuple):
    """Where clusters begin, as far as the starts of files show it."""

    unit: int = SECTOR
    origin: int = 0
    is_sure: bool = False

    @classmethod
    def of(cls, starts: Iterable[int]) -> "Grid":
        if len(distinct := set(starts)) < 2:
            return cls()
        origin = min(distinct)
        unit = math.gcd(*(start - origin for start in distinct), _LARGEST_CLUSTER)
        return cls(max(unit, SECTOR), origin, len(distinct) >= _STARTS_THAT_SHOW_THE_CLUSTER)

    def lead(self, start: int) -> int:
        """The bytes of its cluster that lie before `start`."""
        return (start - self.origin) % self.unit

    @property
    def units(self) -> list[int]:
        """The sizes of cluster that are worth trying."""
        return [self.unit] if self.is_sure or self.unit == SECTOR else [self.unit, SECTOR]


class FreeSpace(SpanSet):
    def __init__(self, size: int) -> None:
        super().__init__([(0, round_up(size, SECTOR))])
        self.starts: list[int] = []  # ascending: where files begin, which no other runs through
        self.scans = SpanSet()  # the free space that holds scan data

    def claim(self, spans: Sequence[Span]) -> None:
        self.remove(spans)
        self.scans.remove(spans)

    def may_continue(self, offset: int) -> bool:
        """Whether a fragment other than a first one can begin here."""
        return offset in self and self.next_start(offset) != offset

    def next_start(self, offset: int) -> int:
        """At or after `offset`, or else past any volume."""
        nearest = bisect_left(self.starts, offset)
        return self.starts[nearest] if nearest < len(self.starts) else 2 * NOWHERE

    def drop_starts(self, spans: Iterable[Span]) -> None:
        """Those that have turned out to lie inside a file."""
        for start, end in spans:
            del self.starts[bisect_left(self.starts, start) : bisect_left(self.starts, end)]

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

    def is_clear(self, spans: Spans) -> bool:
        """Whether a file can lie here: all is free, and no other file begins inside."""
        return self.free_part(spans) == spans and all(
            self.next_start(start + (number == 0)) >= end
            for number, (start, end) in enumerate(spans)
        )

    def continued(self, spans: Sequence[Span], length: int, unit: int = SECTOR) -> Spans:
        """A file grown to `length` as an allocator would: through the next free clusters."""
        end, origin = spans[-1][1], spans[0][0] - spans[0][0] % SECTOR
        missing = length - length_of(spans)
        barriers = [start for start, _ in spans if start >= end]
        grown, grown_to = list(spans), end
        for start, stop in self.after(end):
            if missing <= 0 or start > grown_to + _LONGEST_LEAP:
                break
            barrier = min([stop, *barriers, self.next_start(start)])
            if start > end:  # the file before keeps the rest of its cluster
                start += (origin - start) % unit
            grown.append((start, max(start, barrier)))
            missing -= max(0, barrier - start)
            grown_to = barrier if barrier > start else grown_to
            if barrier < stop:
                break
        return cut(grown, 0, length)
