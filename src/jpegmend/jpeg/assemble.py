"""A header made from its parts."""

import io
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.frame import Component, Frame
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.huffman import (
    AC_CLASS,
    DC_CLASS,
    HuffmanTable,
    default_huffman_tables,
    pack_huffman_tables,
)
from jpegmend.jpeg.markers import Segment, pack_segment


class Plan(NamedTuple):
    """All that it takes to read the MCUs of a single scan."""

    components: tuple[Component, ...]
    tables: tuple[HuffmanTable, ...]  # each component's DC and AC table in turn

    @classmethod
    def of(cls, header: Header) -> "Plan":
        return cls(header.frame.components, tuple(header.coding_tables()))

    @classmethod
    def of_readable(cls, header: Header) -> "Plan | None":
        try:
            return cls.of(header) if header.single_scan else None
        except MalformedError:
            return None

    def frame(self, width: int = 1, height: int = 1) -> Frame:
        return Frame(width, height, self.components)


def usual_components(across: int, down: int) -> tuple[Component, ...]:
    return Component(1, across, down, 0), Component(2, 1, 1, 1), Component(3, 1, 1, 1)


def usual_keys(component_count: int) -> list[int]:
    """Of each component's DC and AC table: number 0 for luma, and 1 for chroma."""
    return [kind | min(c, 1) for c in range(component_count) for kind in (DC_CLASS, AC_CLASS)]


def default_plan(components: tuple[Component, ...]) -> Plan:
    tables = default_huffman_tables()
    return Plan(components, tuple(tables[key] for key in usual_keys(len(components))))


@cache
def standard_steps() -> NDArray[np.int32]:
    """[quality - 1, luma or chroma, step]: the tables of T.81 K.1 as libjpeg scales them."""
    sample = io.BytesIO()
    Image.new("RGB", (1, 1)).save(sample, "JPEG", quality=50)
    quality = np.arange(1, 101)
    percent = np.where(quality < 50, 5000 // quality, 200 - 2 * quality)[:, None, None]
    scaled = (parse_header(sample.getvalue()).quantisation[:2] * percent + 50) // 100
    return np.clip(scaled, 1, 255).astype(np.int32)


def table_segments(
    frame: Frame, tables: Sequence[HuffmanTable], steps: NDArray[np.int32], restart_interval: int
) -> list[Segment]:
    """From the quantisation tables to the header of a single scan. `steps` is per component."""
    rows = [tuple(row) for row in steps.tolist()]
    distinct_rows = list(dict.fromkeys(rows))
    wide = bool(steps.max() > 255)
    quantisation = b"".join(
        bytes([16 * wide + number]) + np.array(row, ">u2" if wide else "u1").tobytes()
        for number, row in enumerate(distinct_rows)
    )
    dc, ac = list(dict.fromkeys(tables[0::2])), list(dict.fromkeys(tables[1::2]))
    huffman = dict(enumerate(dc)) | {AC_CLASS | number: table for number, table in enumerate(ac)}
    count = bytes([len(frame.components)])
    described = b"\x08" + frame.height.to_bytes(2) + frame.width.to_bytes(2) + count
    scan = count
    for c, (identifier, across, down, _) in enumerate(frame.components):
        described += bytes([identifier, across << 4 | down, distinct_rows.index(rows[c])])
        scan += bytes([identifier, dc.index(tables[2 * c]) << 4 | ac.index(tables[2 * c + 1])])
    extended = wide or max(len(dc), len(ac)) > 2
    payloads = [
        (markers.DQT, quantisation),
        (markers.SOF_EXTENDED if extended else markers.SOF_BASELINE, described),
        (markers.DHT, pack_huffman_tables(huffman)),
        *([(markers.DRI, restart_interval.to_bytes(2))] if restart_interval else []),
        (markers.SOS, scan + bytes([0, 63, 0])),
    ]
    return [Segment(marker, 0, payload) for marker, payload in payloads]


def pack_header(segments: Iterable[Segment]) -> bytes:
    return markers.START_OF_IMAGE + b"".join(pack_segment(s.marker, s.payload) for s in segments)


def header_at(segments: Iterable[Segment], scan_start: int) -> Header:
    """The header that `segments` make, for a scan whose data begins at `scan_start`."""
    return moved_to(parse_header(pack_header(segments)), scan_start)


def resized(header: Header, size: tuple[int, int] | None) -> Header:
    """With this width and height, if any. The writer puts them into the frame's segment."""
    if size is None:
        return header
    return replace(header, frame=replace(header.frame, width=size[0], height=size[1]))


def moved_to(header: Header, scan_start: int) -> Header:
    *others, scan = header.segments
    moved = scan._replace(start=scan.start + scan_start - scan.end)
    return replace(header, segments=(*others, moved))
