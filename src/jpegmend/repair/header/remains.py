"""What can still be read of a picture's tables, also where their markers are gone."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import JpegError, MalformedError
from jpegmend.jpeg.frame import Component, Frame, parse_frame
from jpegmend.jpeg.header import FRAME_MARKERS, parse_quantisation_tables
from jpegmend.jpeg.huffman import leading_huffman_tables
from jpegmend.jpeg.layout import CodedImage
from jpegmend.jpeg.markers import Segment
from jpegmend.repair.model.steps import UNKNOWN, is_plausible, roughness
from jpegmend.storage.damage import Span

_FRAME_BYTES, _INTERVAL_BYTES, _STEPS_BYTES = 19, 6, 65
_LONGEST_HUFFMAN_BYTES = 4 * (17 + 256)
_MAX_SEGMENTS = 32


class Remains(NamedTuple):
    frame: Frame | None
    size: tuple[int, int]  # as stated, also by a frame header that is wrong otherwise; or zeros
    steps: dict[int, NDArray[np.int32]]  # by table number; single steps may be UNKNOWN
    huffman: list[bytes]  # the payloads, which may be damaged or run on
    scan: bytes  # the scan header's payload, or nothing


def read_remains(data: bytes, picture: CodedImage, metadata: Sequence[Segment]) -> Remains:
    tables = picture.tables[-_MAX_SEGMENTS:]
    gaps = _gaps(picture, tables, metadata[-4:], len(data))
    described = picture.find(*FRAME_MARKERS) or _unmarked_frame(data, gaps)
    frame, size = None, (0, 0)
    if described:
        fields = data[described.start + 4 : described.start + 10].ljust(6, b"\0")
        size = int.from_bytes(fields[3:5]), int.from_bytes(fields[1:3])
        for count in (3, 1, 4) if fields[5] not in (1, 3, 4) else (fields[5],):
            components = data[described.start + 10 : described.start + 10 + 3 * count]
            payload = b"\x08\0\1\0\1" + bytes([count]) + components
            with suppress(JpegError):
                frame = frame or parse_frame(Segment(markers.SOF_BASELINE, 0, payload))
    starts = [segment.start for segment in tables]
    huffman = [
        data[segment.start + 4 : min(end, segment.start + 4 + _LONGEST_HUFFMAN_BYTES)]
        for segment, end in zip(tables, [*starts[1:], len(data)], strict=False)
        if segment.marker == markers.DHT
    ]
    unmarked = (data[start + 4 : min(end, start + _LONGEST_HUFFMAN_BYTES)] for start, end in gaps)
    huffman += [payload for payload in unmarked if _may_hold_huffman_tables(payload)]
    scan = picture.find(markers.SOS)
    return Remains(frame, size, _steps(data, tables, gaps), huffman, scan.payload if scan else b"")


def surviving_steps(components: Sequence[Component], remains: Remains) -> NDArray[np.int32]:
    """[component, zigzag position]; a lost table is all UNKNOWN."""
    numbers = [component.quantisation_table for component in components]
    is_own = remains.frame is not None and remains.frame.components == components
    if not is_own or not remains.steps.keys() >= set(numbers):
        left = list(remains.steps) if len(remains.steps) > 1 else [0, 1]
        numbers = [left[min(c, len(left) - 1)] for c in range(len(components))]
    unknown = np.full(64, UNKNOWN, np.int32)
    return np.stack([remains.steps.get(number, unknown) for number in numbers])


def _may_hold_huffman_tables(payload: bytes) -> bool:
    tables = leading_huffman_tables(payload).values()
    return any(np.exp2(-table.code_lengths()).sum() > 0.7 for table in tables)


def _gaps(
    picture: CodedImage, tables: Sequence[Segment], metadata: Sequence[Segment], size: int
) -> list[Span]:
    """Where an unrecognised segment may lie: from the edge of another up to the next table."""
    if not tables:
        return []
    edges = {picture.start + 2, *(s.end for s in [*tables, *metadata])}
    edges |= {s.start for s in metadata if not s.payload[:4].isalpha()}  # a flip makes APPn of it
    edges.add(max(tables[0].start - 512, 0))
    if tables[-1].marker == markers.SOS:
        size = tables[-1].start
    gaps = [
        (edge, min((s.start for s in tables if s.start >= edge), default=size)) for edge in edges
    ]
    inside = [(start, end) for start, end in gaps if start < end]
    return sorted(gap for gap in inside if not any(s.start < gap[0] < s.end for s in tables))


def _unmarked_frame(data: bytes, gaps: Sequence[Span]) -> Segment | None:
    for start, end in gaps:
        for at in (start, end - _FRAME_BYTES):
            found = data[at : at + _FRAME_BYTES] if start <= at <= end - 13 else b""
            # Marker, length and precision, then the component count and the identifiers.
            wanted = {0: 0xFF, 2: 0, 3: 17, 4: 8, 9: 3, 10: 1, 13: 2, 16: 3}
            if found[9:13] == b"\x01\x01\x11\0" or (
                sum(found[i : i + 1] == bytes([value]) for i, value in wanted.items()) >= 6
            ):
                return Segment(markers.SOF_BASELINE, at, found[4:])
    return None


def _steps(
    data: bytes, tables: Sequence[Segment], gaps: Sequence[Span]
) -> dict[int, NDArray[np.int32]]:
    found: dict[int, tuple[int, NDArray[np.int32]]] = {}  # by offset: number and steps
    for segment in tables:
        if segment.marker != markers.DQT:
            continue
        payload = segment.payload
        if payload[:1] >= b"\x10" and len(payload) % _STEPS_BYTES:  # 16-bit steps
            with suppress(MalformedError):
                for entry in parse_quantisation_tables(payload).items():
                    found[segment.start + entry[0]] = entry
            continue
        if not data.startswith(b"\xff", segment.end) or data.startswith(b"\xff\xff", segment.end):
            payload = payload.rstrip(b"\xff")  # a dead stretch begins inside it
        for at in range(0, min(len(payload), 4 * _STEPS_BYTES), _STEPS_BYTES):
            steps = _as_steps(payload[at + 1 : at + _STEPS_BYTES])
            found[segment.start + at] = (payload[at], steps)
    stated = [number for _, (number, _) in sorted(found.items())]
    if len(found) < 2 and (unmarked := max(_unmarked_steps(data, gaps), default=None)):
        _, start, count = unmarked
        spare = [number for number in range(4) if number not in stated]
        if not found and count == 1 and data[start + 4] != 0:  # the last table, then
            spare = spare[1:]
        for number, at in zip(spare[:count], range(start + 5, len(data), 65), strict=False):
            found[at] = (number, _as_steps(data[at : at + 64]))
    entries = [entry for _, entry in sorted(found.items(), key=lambda item: item[0])]
    numbers = [number for number, _ in entries]
    if len(set(numbers)) < len(numbers) or max(numbers, default=0) > 3:
        numbers = list(range(len(numbers)))
    pairs = zip(numbers, entries, strict=True)
    return {number: steps for number, (_, steps) in pairs if is_plausible(steps)}


def _unmarked_steps(data: bytes, gaps: Sequence[Span]) -> Iterator[tuple[float, int, int]]:
    """A score, the start and the number of tables for each place where a DQT segment may lie."""
    for (start, end), count, shift in product(gaps, (1, 2, 3), (0, _INTERVAL_BYTES, _FRAME_BYTES)):
        length = 4 + _STEPS_BYTES * count
        for at in (start + shift, end - length - shift) if length + shift <= end - start else ():
            found = data[at : at + length]
            wanted = {0: 0xFF, 1: markers.DQT, 3: length - 2, 69: 1, 134: 2}
            hits = sum(found[i : i + 1] == bytes([value]) for i, value in wanted.items())
            tables = [_as_steps(found[i : i + 64]) for i in range(5, length, _STEPS_BYTES)]
            is_anchored = at + length + shift == end and found[5:].count(UNKNOWN) < 2
            if (hits > 1 or is_anchored) and all(map(is_plausible, tables)):
                fit = sum(2 - 2 * roughness(steps) for steps in tables)
                yield hits + fit - 0.5 * bool(shift), at, count


def _as_steps(stored: bytes) -> NDArray[np.int32]:
    """No table begins with the largest step and goes on with it; a dead stretch does."""
    unknown = bytes([UNKNOWN])
    if stored.startswith(b"\xff\xff") or b"\xff" * 24 in stored[:48]:
        stored = stored.replace(b"\xff", unknown)
    return np.frombuffer(stored.ljust(64, unknown), np.uint8).astype(np.int32)
