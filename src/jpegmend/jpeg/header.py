"""Everything between the start of the image and its first entropy-coded byte (T.81 B.2)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import MalformedError, UnsupportedError
from jpegmend.jpeg.frame import MAX_BLOCKS_PER_MCU, UNSUPPORTED_PROCESSES, Frame, parse_frame
from jpegmend.jpeg.huffman import (
    AC_CLASS,
    HuffmanTable,
    default_huffman_tables,
    parse_huffman_tables,
)
from jpegmend.jpeg.markers import Segment

ColourSpace = Literal["grey", "ycbcr", "rgb", "cmyk", "ycck"]

FRAME_MARKERS = frozenset(
    {markers.SOF_BASELINE, markers.SOF_EXTENDED, markers.SOF_PROGRESSIVE, *UNSUPPORTED_PROCESSES}
)


class ScanHeader(NamedTuple):
    """B.2.3. Sequential decoding ignores the last four fields, which some phones leave at 0."""

    components: tuple[int, ...]  # indices into the frame's components
    dc_tables: tuple[int, ...]  # keys into the Huffman tables
    ac_tables: tuple[int, ...]
    first_coefficient: int
    last_coefficient: int
    previous_bit: int
    bit: int


@dataclass(frozen=True)
class Header:
    segments: tuple[Segment, ...]  # up to and including the first scan header
    frame: Frame
    colour_space: ColourSpace
    quantisation: NDArray[np.int32]  # [component, zigzag position]
    huffman: Mapping[int, HuffmanTable]  # the file's own; see `coding_tables`
    restart_interval: int  # in MCUs; 0 for none
    scan: ScanHeader

    @property
    def scan_start(self) -> int:
        return self.segments[-1].end

    @property
    def single_scan(self) -> bool:
        """Whether one sequential scan holds the whole picture, as in nearly all camera files."""
        whole = len(self.scan.components) == len(self.frame.components)
        return whole and not self.frame.progressive

    @property
    def lacks_huffman_tables(self) -> bool:
        return not {*self.scan.dc_tables, *self.scan.ac_tables} <= self.huffman.keys()

    def coding_tables(self) -> list[HuffmanTable]:
        """The scan's DC and AC table for each component in turn.

        Motion JPEG frames leave their tables out and mean the default ones.
        """
        tables = {**default_huffman_tables(), **self.huffman}
        pairs = zip(self.scan.dc_tables, self.scan.ac_tables, strict=True)
        try:
            return [tables[key] for pair in pairs for key in pair]
        except KeyError:
            raise MalformedError("the scan uses a Huffman table that the file lacks") from None

    def require_single_scan(self) -> None:
        if not self.single_scan:
            kind = "progressive" if self.frame.progressive else "multi-scan"
            raise UnsupportedError(f"{kind} JPEG is not supported by this method")


def parse_header(data: bytes) -> Header:
    """Read a sound header, or raise a JpegError that says what is wrong with it."""
    markers.refuse_other_formats(data)
    if not data.startswith(markers.START_OF_IMAGE):
        raise MalformedError("not a JPEG: the file does not begin with a start-of-image marker")
    segments = []
    frame = None
    quantisation: dict[int, NDArray[np.int32]] = {}
    huffman: dict[int, HuffmanTable] = {}
    restart_interval = 0
    for segment in markers.read_segments(data):
        segments.append(segment)
        if segment.marker in FRAME_MARKERS:
            if frame is not None:
                raise MalformedError("damaged header: two frame headers")
            frame = parse_frame(segment)
        elif segment.marker == markers.DQT:
            quantisation |= parse_quantisation_tables(segment.payload)
        elif segment.marker == markers.DHT:
            huffman |= parse_huffman_tables(segment.payload)
        elif segment.marker == markers.DRI:
            restart_interval = parse_restart_interval(segment.payload)
        elif segment.marker < markers.APP0 and segment.marker not in (markers.SOS, 0xCC):
            raise MalformedError(f"damaged header: stray marker at byte {segment.start}")
    if frame is None:
        raise MalformedError("damaged header: no frame header before the picture data")
    if frame.height == 0:
        frame = replace(frame, height=_height_after_scan(data, segments[-1].end))
    scan = parse_scan_header(segments[-1].payload, frame)
    needed = {component.quantisation_table for component in frame.components}
    if len(scan.components) < len(frame.components) and not needed <= quantisation.keys():
        quantisation = _quantisation_between_scans(data, segments[-1].end) | quantisation
    if not needed <= quantisation.keys():
        raise MalformedError("damaged header: a quantisation table is missing")
    return Header(
        tuple(segments),
        frame,
        _colour_space(frame, segments),
        np.stack([quantisation[c.quantisation_table] for c in frame.components]),
        huffman,
        restart_interval,
        scan,
    )


def parse_quantisation_tables(payload: bytes) -> dict[int, NDArray[np.int32]]:
    """B.2.4.1. Steps are in zigzag order; a step of 0 is read as 1."""
    tables = {}
    position = 0
    while position < len(payload):
        wide, number = divmod(payload[position], 16)
        end = position + 1 + (128 if wide else 64)
        if wide > 1 or number > 3 or end > len(payload):
            raise MalformedError("damaged quantisation table: its length or number is impossible")
        steps = np.frombuffer(payload[position + 1 : end], ">u2" if wide else "u1")
        tables[number] = np.maximum(steps, 1).astype(np.int32)
        position = end
    return tables


def parse_restart_interval(payload: bytes) -> int:
    if len(payload) != 2:
        raise MalformedError("damaged header: the restart interval has a wrong length")
    return int.from_bytes(payload)


def parse_scan_header(payload: bytes, frame: Frame) -> ScanHeader:
    if len(payload) < 6 or len(payload) != 4 + 2 * payload[0]:
        raise MalformedError("damaged scan header: its length does not fit its components")
    named, selectors = payload[1:-3:2], payload[2:-3:2]
    identifiers = [component.identifier for component in frame.components]
    if list(named) == identifiers:  # also where an encoder gave all components one identifier
        components = tuple(range(len(identifiers)))
    elif set(named) <= set(identifiers):
        components = tuple(identifiers.index(identifier) for identifier in named)
    else:
        raise MalformedError("damaged scan header: it names a component that the frame lacks")
    if list(components) != sorted(set(components)):
        raise MalformedError("damaged scan header: its components are out of order")
    blocks = np.isin(frame.slot_components, components).sum()
    if len(components) > 1 and blocks > MAX_BLOCKS_PER_MCU:
        raise MalformedError("damaged frame header: more than 10 blocks in an MCU")
    if any(selector & 0xCC for selector in selectors):
        raise MalformedError("damaged scan header: a Huffman table number is above 3")
    return ScanHeader(
        components,
        tuple(selector >> 4 for selector in selectors),
        tuple(AC_CLASS | selector & 15 for selector in selectors),
        payload[-3],
        payload[-2],
        *divmod(payload[-1], 16),
    )


def _height_after_scan(data: bytes, scan_start: int) -> int:
    """B.2.5."""
    found = data.find(bytes([0xFF, markers.DNL, 0, 4]), scan_start)
    height = int.from_bytes(data[found + 4 : found + 6]) if found >= 0 else 0
    if height == 0:
        raise MalformedError("damaged frame header: the height is 0")
    return height


def _quantisation_between_scans(data: bytes, position: int) -> dict[int, NDArray[np.int32]]:
    """A component's table need not be there until its first scan (B.2.2)."""
    tables: dict[int, NDArray[np.int32]] = {}
    for _ in range(3):
        if (found := data.find(bytes([0xFF, markers.DQT]), position)) >= 0:
            position = found + 2 + int.from_bytes(data[found + 2 : found + 4])
            tables = parse_quantisation_tables(data[found + 4 : position]) | tables
    return tables


def _colour_space(frame: Frame, segments: list[Segment]) -> ColourSpace:
    """T.81 leaves colour open; these are the conventions of JFIF and Adobe that libjpeg follows."""
    if len(frame.components) == 1:
        return "grey"
    transform = None
    jfif = False
    for marker, _, payload in segments:
        jfif |= marker == markers.APP0 and payload.startswith(b"JFIF\0")
        if marker == markers.APP14 and payload.startswith(b"Adobe") and len(payload) >= 12:
            transform = payload[11]
    if len(frame.components) == 4:
        return "ycck" if transform else "cmyk"
    named_rgb = bytes(component.identifier for component in frame.components) == b"RGB"
    return "rgb" if not jfif and (transform == 0 or (transform is None and named_rgb)) else "ycbcr"
