"""A set of bytes, kept as the edges of its ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

from jpegmend.storage.damage import Span


class SpanSet:
    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._edges: list[int] = []  # each range's start and end, ascending
        for start, end in spans:
            self.add(start, end)

    def __iter__(self) -> Iterator[Span]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __contains__(self, offset: int) -> bool:
        return bisect_right(self._edges, offset) % 2 == 1

    def add(self, start: int, end: int) -> None:
        if start < end:
            low, high = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[low:high] = [start] * (1 - low % 2) + [end] * (1 - high % 2)

    def remove(self, spans: Iterable[Span]) -> None:
        for start, end in spans:
            if start < end:
                low, high = bisect_left(self._edges, start), bisect_right(self._edges, end)
                self._edges[low:high] = [start] * (low % 2) + [end] * (high % 2)

    def after(self, offset: int) -> Iterator[Span]:
        for index in range(bisect_right(self._edges, offset) & ~1, len(self._edges), 2):
            yield max(offset, self._edges[index]), self._edges[index + 1]

    def before(self, offset: int) -> Iterator[Span]:
        """Nearest first."""
        for index in range((bisect_left(self._edges, offset) - 1) & ~1, -1, -2):
            yield self._edges[index], min(offset, self._edges[index + 1])

    def among(self, spans: Iterable[Span]) -> list[Span]:
        """The parts of the spans that are in the set."""
        return [part for start, end in spans for part in self.within(start, end)]

    def within(self, start: int, end: int) -> list[Span]:
        """The parts of `[start, end)` that are in the set."""
        return self._alternating(start, end)[start not in self :: 2]

    def without(self, start: int, end: int) -> list[Span]:
        """The parts of `[start, end)` that are not."""
        return self._alternating(start, end)[start in self :: 2]

    def _alternating(self, start: int, end: int) -> list[Span]:
        inner = self._edges[bisect_right(self._edges, start) : bisect_left(self._edges, end)]
        return list(zip([start, *inner], [*inner, end], strict=True)) if start < end else []
