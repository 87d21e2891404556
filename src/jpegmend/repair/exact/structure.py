"""The first place at which a header breaks the format's rules, and the bytes that may be why."""

from typing import NamedTuple

import numpy as np

from jpegmend.jpeg import markers
from jpegmend.jpeg.entropy import MAX_AC_SIZE
from jpegmend.jpeg.errors import MalformedError, UnsupportedError
from jpegmend.jpeg.frame import Frame, parse_frame
from jpegmend.jpeg.header import (
    FRAME_MARKERS,
    parse_quantisation_tables,
    parse_restart_interval,
    parse_scan_header,
)
from jpegmend.jpeg.huffman import AC_CLASS, parse_huffman_tables
from jpegmend.jpeg.markers import Segment
from jpegmend.repair.model.header_bytes import whole_llr
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.thresholds.exact import STRUCTURE
from jpegmend.storage.damage import Span

_MOST_SEGMENTS = 2048
_MOST_FILL = 64
_LONGEST_TABLES = 1100  # four Huffman tables of 256 symbols
_TABLE_MARKERS = frozenset({markers.DQT, markers.DHT, markers.DRI, markers.SOS, *FRAME_MARKERS})
_ARITHMETIC_CONDITIONING = 0xCC


class Chain(NamedTuple):
    """The segments that are in order, from the start of the image on."""

    segments: list[Segment]  # those of metadata without their payload
    reached: int  # the scan's first byte, or the first that is known to be wrong
    suspects: list[Span]  # none if the header is whole

    @property
    def progress(self) -> tuple[int, int]:
        return (_MOST_SEGMENTS, 0) if not self.suspects else (len(self.segments), self.reached)


def follow_chain(data: memoryview, start: int, end: int) -> Chain:
    segments: list[Segment] = []
    if data[start : start + 2] != markers.START_OF_IMAGE:
        return Chain(segments, start, [(start, start + 2)])
    at = start + 2
    while len(segments) < _MOST_SEGMENTS - 1:
        led_here = [(last.start + 1, last.start + 4) for last in segments[-1:]]
        if data[at : at + 2] == b"\xff\xff":
            at += _MOST_FILL - 1 - len(bytes(data[at : at + _MOST_FILL]).lstrip(b"\xff"))
        marker, stop = data[at + 1], at + 2 + int.from_bytes(data[at + 2 : at + 4])
        is_table = marker in _TABLE_MARKERS
        known = is_table or markers.APP0 <= marker < 0xFF or marker == _ARITHMETIC_CONDITIONING
        if data[at] != 0xFF or not known or not at + 4 <= stop <= end:
            return Chain(segments, at, [(at, at + 4), *led_here])
        payload = bytes(data[at + 4 : min(stop, at + 4 + _LONGEST_TABLES)]) if is_table else b""
        segment = Segment(marker, at, payload)
        if is_table and (suspects := _suspects_in(segment, segments)):
            return Chain(segments, suspects[0][0], suspects + led_here)
        segments.append(segment)
        if marker == markers.SOS:
            return Chain(segments, stop, [])
        at = stop
    return Chain(segments, at, [(at, at + 4)])


def _suspects_in(segment: Segment, earlier: list[Segment]) -> list[Span]:
    try:
        if segment.marker == markers.DQT:
            parse_quantisation_tables(segment.payload)
            return _random_steps(segment)
        if segment.marker == markers.DHT:
            return _impossible_symbols(segment)
        if segment.marker == markers.DRI:
            parse_restart_interval(segment.payload)
        elif segment.marker == markers.SOS:
            return _missing_for_scan(segment, earlier)
        elif any(other.marker in FRAME_MARKERS for other in earlier):
            return [(other.start, other.start + 2) for other in (segment, *earlier[-16:])]
        else:
            parse_frame(segment)
    except MalformedError:
        return [(segment.start, segment.end)]
    except UnsupportedError:  # arithmetic and 12-bit coding are one bit from ours, and no damage
        return []
    return []


def _random_steps(segment: Segment) -> list[Span]:
    """Any steps are legal, but no encoder draws them at random."""
    first = segment.start + 5
    payload = np.frombuffer(segment.payload, np.uint8)[1:]
    cipher_blocks = payload[-first % CIPHER_BLOCK :]
    cipher_blocks = cipher_blocks[: len(cipher_blocks) // CIPHER_BLOCK * CIPHER_BLOCK].reshape(
        -1, CIPHER_BLOCK
    )
    starts = (
        first
        + -first % CIPHER_BLOCK
        + CIPHER_BLOCK * np.flatnonzero(whole_llr(0, cipher_blocks) < STRUCTURE.random_steps)
    )
    return [(start, start + CIPHER_BLOCK) for start in starts.tolist()]


def _impossible_symbols(segment: Segment) -> list[Span]:
    at = segment.start + 4
    for key, table in parse_huffman_tables(segment.payload).items():
        first = at + 1 + len(table.counts)
        for index, symbol in enumerate(table.symbols):
            legal = symbol & 15 <= MAX_AC_SIZE if key & AC_CLASS else symbol <= 16
            twin = table.symbols.index(symbol)
            if not legal or twin < index:
                places = (first + index, first + twin)
                return [*((place, place + 1) for place in places), (at, first)]
        at = first + len(table.symbols)
    return []


def _missing_for_scan(scan: Segment, earlier: list[Segment]) -> list[Span]:
    """A segment that seems missing may have had its marker or its table's number changed."""
    heads = [(segment.start, segment.start + 5) for segment in earlier[-16:]]
    frames = [segment for segment in earlier if segment.marker in FRAME_MARKERS]
    if not frames:
        return [(scan.start, scan.end), *heads]
    suspects = [(scan.start, scan.end), (frames[0].start, frames[0].end), *heads]
    frame = parse_frame(frames[0])
    try:
        header = parse_scan_header(scan.payload, frame)
    except MalformedError:
        return suspects
    steps: set[int] = set()
    codes: set[int] = set()
    for marker, start, payload in earlier:
        if marker == markers.DQT:
            steps |= parse_quantisation_tables(payload).keys()
            suspects.append((start + 4 + 65, start + 4 + 66))
        elif marker == markers.DHT:
            codes |= parse_huffman_tables(payload).keys()
    whole = _has_steps(frame, header.components, steps) and (
        frame.progressive or not codes or {*header.dc_tables, *header.ac_tables} <= codes
    )
    return [] if whole else suspects


def _has_steps(frame: Frame, components: tuple[int, ...], tables: set[int]) -> bool:
    return all(frame.components[index].quantisation_table in tables for index in components)
