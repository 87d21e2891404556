"""Where the index of a file of boxes says that its frames and tiles lie, and whether they do."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.carving.formats.structure import Content, Fault
from jpegmend.jpeg.markers import START_OF_IMAGE
from jpegmend.storage.damage import Span

_JPEG = b"jpeg", b"mjpa", b"dmb1"
_IN_NAL_UNITS = b"avc1", b"avc3", b"hvc1", b"hev1"
_MOST_SAMPLES = 2**21
_MOST_CHECKED = 20_000  # of one track, spread evenly
_MOST_UNITS = 64  # checked in one sample
_LARGEST_OFFSET = 2**48


class Samples(NamedTuple):
    """A track's frames, or a picture's tile."""

    coding: bytes  # such as b"avc1"
    starts: NDArray[np.int64]
    sizes: NDArray[np.int64]
    length_size: int = 4  # of the number in front of each NAL unit

    @property
    def is_jpeg(self) -> bool:
        return self.coding in _JPEG

    @property
    def end(self) -> int:
        return int((self.starts + self.sizes).max(initial=0))

    def spans(self, step: int = 1) -> list[Span]:
        starts, ends = self.starts[::step], (self.starts + self.sizes)[::step]
        return list(zip(starts.tolist(), ends.tolist(), strict=True))


def first_broken_sample(content: Content, parts: Sequence[Samples]) -> Fault | None:
    """What lies past the content's end is not judged."""
    broken = (
        next((span[0] for span in _checked(part, content) if not _is_whole(content, part, span)), 0)
        for part in parts
        if part.is_jpeg or part.coding in _IN_NAL_UNITS
    )
    first = min(filter(None, broken), default=None)
    return None if first is None else Fault(first, "its data is not what its index says")


def _checked(part: Samples, content: Content) -> Iterator[Span]:
    spans = part.spans(step=1 + len(part.starts) // _MOST_CHECKED)
    return (span for span in spans if span[0] < span[1] <= content.size)


def _is_whole(content: Content, part: Samples, span: Span) -> bool:
    """H.264 and H.265 state each unit's length, and those must add up (ISO/IEC 14496-15)."""
    at, end = span
    if part.is_jpeg:
        return content.read(at, 2) == START_OF_IMAGE
    for _ in range(_MOST_UNITS):
        length = int.from_bytes(content.read(at, part.length_size))
        if length == 0:  # some cameras pad their frames
            return at > span[0]
        at += part.length_size + length
        if at + part.length_size > end:
            return at <= end
    return True


def of_tracks(movie: bytes) -> Iterator[Samples]:
    """From the payload of `moov`."""
    for track in _children(movie, b"trak"):
        table = _child(_child(_child(track, b"mdia"), b"minf"), b"stbl")
        description, stated = _child(table, b"stsd"), _child(table, b"stsz")
        if b"soun" in _child(_child(track, b"mdia"), b"hdlr"):
            continue  # QuickTime counts sound in other units
        chunks = _numbers(_child(table, b"stco"), 8, 4)
        chunks = chunks if len(chunks) else _numbers(_child(table, b"co64"), 8, 8)
        runs = _numbers(_child(table, b"stsc"), 8, 4)
        size, count = int.from_bytes(stated[4:8]), min(int.from_bytes(stated[8:12]), _MOST_SAMPLES)
        sizes = np.full(count, size) if size else _numbers(stated, 12, 4)[:count]
        if len(chunks) and len(runs) >= 3 and len(sizes):
            starts = _starts(chunks, runs[: len(runs) // 3 * 3].reshape(-1, 3), sizes)
            yield Samples(
                description[12:16], starts, sizes[: len(starts)], _length_size(description)
            )


def _starts(
    chunks: NDArray[np.int64], runs: NDArray[np.int64], sizes: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Each run is a first chunk, and how many samples it and the following ones hold."""
    run_of_chunk = runs[:, 0].searchsorted(np.arange(1, len(chunks) + 1), "right") - 1
    firsts = np.append(0, np.cumsum(runs[run_of_chunk, 1]))
    numbers = np.arange(min(len(sizes), firsts[-1]))
    chunk = firsts.searchsorted(numbers, "right") - 1
    before = np.append(0, np.cumsum(sizes))
    return chunks[chunk] + before[numbers] - before[firsts[chunk]]


def _length_size(description: bytes) -> int:
    for configuration, place in ((b"avcC", 4), (b"hvcC", 21)):
        if field := description.partition(configuration)[2][place : place + 1]:
            return (field[0] & 3) + 1
    return 4


def of_items(meta: bytes) -> Iterator[Samples]:
    """From the payload of `meta`: the items that lie in one extent of the file."""
    boxes = meta[4:]
    listing, codings = _child(boxes, b"iinf"), {}
    for item in _children(listing[6 if listing.startswith(b"\0") else 8 :], b"infe"):
        size = 4 if item.startswith(b"\3") else 2
        codings[int.from_bytes(item[4 : 4 + size])] = item[6 + size : 10 + size]
    length_size = _length_size(_child(boxes, b"iprp"))
    for number, start, length in _locations(_child(boxes, b"iloc")):
        if 0 < start + length < _LARGEST_OFFSET:
            extent = np.array([start]), np.array([length])
            yield Samples(codings.get(number, b""), *extent, length_size)


def _locations(table: bytes) -> Iterator[tuple[int, int, int]]:
    """Each item's number, start and length (section 8.11.3)."""
    at = 0

    def take(size: int) -> int:
        nonlocal at
        at += size
        return int.from_bytes(table[at - size : at])

    version = take(4) >> 24
    (offset_size, length_size), (base_size, index_size) = divmod(take(1), 16), divmod(take(1), 16)
    index_size, number_size = index_size if version else 0, 4 if version == 2 else 2
    for _ in range(take(number_size)):
        number, method = take(number_size), take(2) & 15 if version else 0
        other_file, base, extents = take(2), take(base_size), take(2)
        _, offset, length = take(index_size), take(offset_size), take(length_size)
        at += (extents - 1) * (index_size + offset_size + length_size)
        if at > len(table):
            return
        if extents == 1 and not method and not other_file:
            yield number, base + offset, length


def _children(payload: bytes, kind: bytes) -> Iterator[bytes]:
    at = 0
    while (size := int.from_bytes(payload[at : at + 4])) >= 8:
        if payload.startswith(kind, at + 4):
            yield payload[at + 8 : at + size]
        at += size


def _child(payload: bytes, kind: bytes) -> bytes:
    return next(_children(payload, kind), b"")


def _numbers(payload: bytes, start: int, size: int) -> NDArray[np.int64]:
    data = payload[start : start + size * 3 * _MOST_SAMPLES]
    numbers = np.frombuffer(data, f">u{size}", len(data) // size)
    return np.minimum(numbers.astype(np.uint64), _LARGEST_OFFSET).astype(np.int64)
