"""Giving copies one set of metadata before they are merged.

Programs strip and edit metadata. Its offsets only hold within one version, so pieces of two
versions make garbage.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jpegmend.jpeg import exif
from jpegmend.jpeg.layout import Layout, find_layout, stated_end
from jpegmend.jpeg.markers import Segment
from jpegmend.report import merge_spans
from jpegmend.storage.damage import Span

_NEAR = 8  # equal bytes that may lie within one difference
_SHORTEST_GARBAGE = 12
_LONGEST_EDIT = 256  # bytes; more changes leave the segment no longer the same


def with_one_metadata(
    copies: Sequence[bytes], is_sound: Callable[[bytes], bool]
) -> tuple[list[bytes], int]:
    """Each copy with the metadata of the fullest, whose index comes second.

    A copy keeps its own bytes only in a segment that is the same but for damage. `is_sound` tells
    whether a copy's metadata shows none.
    """
    layouts = [find_layout(copy) for copy in copies]
    headed = [n for n, layout in enumerate(layouts) if layout.main and layout.main.tables]
    if len({tuple(segment.payload for segment in layouts[n].metadata) for n in headed}) < 2:
        return list(copies), 0

    def fullness(n: int) -> tuple[bool, bool, int]:
        size = sum(len(segment.payload) for segment in layouts[n].metadata)
        return any(map(exif.is_exif, layouts[n].metadata)), is_sound(copies[n]), size

    donor, result = max(headed, key=fullness), list(copies)
    for n in headed:
        if n != donor and not _may_be_one_header(*((copies[i], layouts[i]) for i in (n, donor))):
            witnesses = [layouts[i].metadata for i in headed if i not in (n, donor)]
            head = bytearray(copies[donor][: _first_table(layouts[donor])])
            for segment in (s for s in layouts[donor].metadata if s.end <= len(head)):
                own = _own_version(segment, layouts[n].metadata, witnesses)
                head[segment.start + 4 : segment.end] = own
            result[n] = bytes(head) + copies[n][_first_table(layouts[n]) :]
    return result, donor if result != list(copies) else 0


def _first_table(layout: Layout) -> int:
    assert layout.main is not None
    return layout.main.tables[0].start


def _may_be_one_header(*pair: tuple[bytes, Layout]) -> bool:
    """Where the chain of segments is broken, only Exif's length tells two headers apart."""
    if all(layout.whole for _, layout in pair):
        return False
    lengths = []
    for data, layout in pair:
        own = [stated_end(data, s.start) - s.start for s in layout.metadata if exif.is_exif(s)]
        if not (own or layout.whole):
            return True
        lengths.append(own[:1])
    return lengths[0] == lengths[1]


def _own_version(
    segment: Segment, own: Sequence[Segment], witnesses: Sequence[Sequence[Segment]]
) -> bytes:
    """The donor's payload, but for where a copy of that segment differs as by damage."""
    if (other := _counterpart(segment, own)) is None:
        return segment.payload
    thirds = [third for third in (_counterpart(segment, one) for one in witnesses) if third]
    thumbnail = (exif.is_exif(segment) and exif.thumbnail_span(segment.payload)) or (0, 0)
    version, edited = bytearray(other), 0
    for start, end in _differences(segment.payload, other):
        ours, theirs = segment.payload[start:end], other[start:end]
        is_outvoted = any(third[start:end] == theirs for third in thirds)
        if not (is_outvoted or thumbnail[0] <= start < thumbnail[1] or _is_damage(ours, theirs)):
            version[start:end], edited = ours, edited + end - start
    has_moved = exif.is_exif(segment) and exif.thumbnail_span(bytes(version)) not in (
        thumbnail,
        None,
    )
    return segment.payload if edited > _LONGEST_EDIT or has_moved else bytes(version)


def _counterpart(segment: Segment, others: Sequence[Segment]) -> bytes | None:
    """The payload of that length which is most like its own."""
    ours = np.frombuffer(segment.payload, np.uint8)
    alike = (other.payload for other in others if len(other.payload) == len(ours))
    return max(alike, key=lambda one: (np.frombuffer(one, np.uint8) == ours).sum(), default=None)


def _differences(one: bytes, other: bytes) -> Iterator[Span]:
    differing = np.flatnonzero(np.frombuffer(one, np.uint8) != np.frombuffer(other, np.uint8))
    widened = merge_spans((at, at + 1 + _NEAR) for at in differing.tolist())
    return ((start, end - _NEAR) for start, end in widened)


def _is_damage(one: bytes, other: bytes) -> bool:
    """A flipped bit, dead bytes or random ones. An edit writes text, and numbers rich in zeros."""
    if (int.from_bytes(one) ^ int.from_bytes(other)).bit_count() == 1:
        return True
    for version in (one, other) if len(one) >= _SHORTEST_GARBAGE else ():
        values = np.frombuffer(version, np.uint8)
        is_random = (values == 0).mean() < 0.15 and ((values > 126) | (values < 32)).mean() > 0.25
        if is_random or (len(set(version)) == 1 and version[0] in (0, 255)):
            return True
    return False
