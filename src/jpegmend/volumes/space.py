"""Lists of spans, read as one file."""

from collections.abc import Iterable

from jpegmend.storage.damage import Span

Spans = tuple[Span, ...]  # a file's stretches of its volume, in the file's order


def length_of(spans: Iterable[Span]) -> int:
    return sum(end - start for start, end in spans)


def cut(spans: Iterable[Span], first: int, last: int) -> Spans:
    """Where the file's bytes from `first` to `last` lie. Spans that touch become one."""
    pieces: list[Span] = []
    reached = 0
    for start, end in spans:
        if reached >= last:
            break
        begin, stop = start + max(0, first - reached), min(end, start + last - reached)
        reached += end - start
        if begin < stop:
            touches = pieces and pieces[-1][1] == begin
            pieces.append((pieces.pop()[0] if touches else begin, stop))
    return tuple(pieces)


def round_up(offset: int, unit: int) -> int:
    return -(-offset // unit) * unit
