"""The scans of a progressive or multi-scan picture, found past any damage (T.81 B.2.1, G.1.1)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg import markers
from jpegmend.jpeg.assemble import moved_to
from jpegmend.jpeg.errors import LimitError, MalformedError
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import (
    FRAME_MARKERS,
    Header,
    ScanHeader,
    parse_restart_interval,
    parse_scan_header,
)
from jpegmend.jpeg.huffman import HuffmanTable, parse_huffman_tables
from jpegmend.jpeg.layout import TABLE_SEGMENT, is_metadata, stated_end
from jpegmend.storage.damage import Span

UNCODED = -1

_MAX_STEPS = 8192  # segments and damaged places
_MAX_PASSES = 100  # over all blocks; usual files take about five
_FREE_BLOCK_VISITS = 1 << 22
_MAX_BIT = 13
_MARKER = re.compile(rb"\xff{1,16}[^\x00\xd0-\xd7\xff]")
_FILL_BYTES = re.compile(rb"\xff*(?=\xff)")


class CodedScan(NamedTuple):
    header: ScanHeader
    huffman: Mapping[int, HuffmanTable]
    restart_interval: int
    start: int
    end: int


@dataclass
class Scans:
    lowest_bits: NDArray[np.int64]  # [component, zigzag position]: the last coded, or UNCODED
    usable: list[CodedScan] = field(default_factory=list)
    unreadable: list[Span] = field(default_factory=list)  # also scans that build on a lost one
    end: int | None = None  # after the end-of-image marker


def find_scans(data: bytes, frame: Frame, start: int, limit: int) -> Scans:
    """`start` is where the picture's first table lies, and `limit` where another picture begins."""
    finder = _Finder(data[:limit], frame)
    position = start
    for _ in range(_MAX_STEPS):
        if position >= limit or finder.scans.end is not None:
            break
        position = finder.step(position)
    else:
        finder.scans.unreadable.append((position, limit))
    return finder.scans


def block_order(frame: Frame, components: tuple[int, ...]) -> NDArray[np.int64]:
    """The flat index of each block of a scan, as [unit row, unit column, block] (A.2)."""
    if len(components) > 1:
        flat = np.arange(frame.mcu_count * frame.blocks_per_mcu)
        grid = flat.reshape(frame.mcu_rows, frame.mcu_columns, -1)
        return np.ascontiguousarray(grid[..., np.isin(frame.slot_components, components)])
    _, across, down, _ = frame.components[components[0]]
    rows = -(-frame.height * down // frame.mcu_height)
    columns = -(-frame.width * across // frame.mcu_width)
    return np.ascontiguousarray(frame.block_grid(components[0])[:rows, :columns, None])


def header_of_scan(header: Header, scan: CodedScan) -> Header:
    """As if the scan were a picture of its own."""
    own, grid = list(scan.header.components), block_order(header.frame, scan.header.components)
    components = tuple(header.frame.components[c] for c in own)
    if len(own) == 1:
        components = (components[0]._replace(horizontal=1, vertical=1),)
    unit = Frame(1, 1, components)
    frame = Frame(grid.shape[1] * unit.mcu_width, grid.shape[0] * unit.mcu_height, components)
    alone = replace(
        header,
        frame=header.frame if components == header.frame.components else frame,
        colour_space="grey" if len(own) == 1 else header.colour_space,
        quantisation=header.quantisation[own],
        huffman=scan.huffman,
        restart_interval=scan.restart_interval,
        scan=scan.header._replace(components=tuple(range(len(own)))),
    )
    return moved_to(alone, scan.start)


class _Finder:
    def __init__(self, data: bytes, frame: Frame) -> None:
        self.data, self.frame = data, frame
        self.scans = Scans(np.full((len(frame.components), 64), UNCODED))
        self.huffman: dict[int, HuffmanTable] = {}
        self.restart_interval = 0
        self.visits_left = _FREE_BLOCK_VISITS + _MAX_PASSES * frame.mcu_count * frame.blocks_per_mcu

    def step(self, position: int) -> int:
        """Take in what lies at `position`, and return the position after it."""
        fill = _FILL_BYTES.match(self.data, position)
        at = fill.end() if fill else position
        if self.data.startswith(markers.END_OF_IMAGE, at) and self._may_end(at):
            self.scans.end = at + 2
            return at + 2
        try:
            return self._read_segment(at)
        except MalformedError:
            following = self._next_table_or_end(at + 1)
            self.scans.unreadable.append((position, following))
            return following

    def _read_segment(self, at: int) -> int:
        end = stated_end(self.data, at)
        if not self.data.startswith(b"\xff", at) or not at + 4 <= end <= len(self.data):
            raise MalformedError("no segment")
        marker, payload = self.data[at + 1], self.data[at + 4 : end]
        if marker == markers.SOS:
            return self._read_scan(parse_scan_header(payload, self.frame), end)
        if marker == markers.DHT:
            self.huffman = self.huffman | parse_huffman_tables(payload)
        elif marker == markers.DRI:
            self.restart_interval = parse_restart_interval(payload)
        elif not self._is_segment(at) or (marker in FRAME_MARKERS and self.scans.usable):
            raise MalformedError("a stray marker")
        return end

    def _is_segment(self, at: int) -> bool:
        marker, end = self.data[at + 1], stated_end(self.data, at)
        if TABLE_SEGMENT.match(self.data, at):
            return True
        known = marker in (markers.DHT, markers.DQT, markers.DNL, *FRAME_MARKERS)
        return (known or is_metadata(marker)) and bool(_MARKER.match(self.data, end))

    def _read_scan(self, header: ScanHeader, start: int) -> int:
        if self.frame.progressive:
            self._advance_progression(header)
        elif (self.scans.lowest_bits[list(header.components)] != UNCODED).any():
            raise MalformedError("a component is coded twice")
        else:
            self.scans.lowest_bits[list(header.components)] = 0
        blocks = np.isin(self.frame.slot_components, header.components).sum()
        self.visits_left -= int(blocks) * self.frame.mcu_count
        if self.visits_left < 0:
            raise LimitError(
                f"the file's scans pass over the picture more than {_MAX_PASSES} times"
            )
        found = _MARKER.search(self.data, start)
        end = found.start() if found else len(self.data)
        if found and not self._is_segment(found.end() - 2) and not self._ends_at(found.end() - 2):
            end = self._next_table_or_end(end + 1)
        self.scans.usable.append(CodedScan(header, self.huffman, self.restart_interval, start, end))
        return end

    def _advance_progression(self, header: ScanHeader) -> None:
        """G.1.1.1."""
        first, last = header.first_coefficient, header.last_coefficient
        is_band = last == 0 if first == 0 else first <= last < 64 and len(header.components) == 1
        if not is_band or header.bit > _MAX_BIT or header.previous_bit not in (0, header.bit + 1):
            raise MalformedError("impossible progression")
        band = (list(header.components), slice(first, last + 1))
        if (self.scans.lowest_bits[band] != (header.previous_bit or UNCODED)).any():
            raise MalformedError("a scan is missing or repeated")
        self.scans.lowest_bits[band] = header.bit

    def _ends_at(self, at: int) -> bool:
        return self.data.startswith(markers.END_OF_IMAGE, at) and self._may_end(at)

    def _may_end(self, at: int) -> bool:
        """Damage fakes end markers; a true one ends a complete picture or the last scan."""
        return not self.scans.lowest_bits.any() or not TABLE_SEGMENT.search(self.data, at)

    def _next_table_or_end(self, position: int) -> int:
        table = TABLE_SEGMENT.search(self.data, position)
        if table and self.scans.lowest_bits.any():
            return table.start()
        closing = self.data.find(markers.END_OF_IMAGE, position)
        return closing if closing >= 0 else len(self.data)
