"""The main picture of a file: finding it, and recovering its coefficients."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg import markers
from jpegmend.jpeg.bitstream import image_end, read_scan
from jpegmend.jpeg.errors import LimitError, MalformedError, UnsupportedError
from jpegmend.jpeg.frame import MAX_BLOCKS_PER_MCU
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.layout import Layout, Picture, Span, is_metadata
from jpegmend.jpeg.markers import Segment
from jpegmend.jpeg.scans import Scans, find_scans
from jpegmend.jpeg.writer import write_jpeg
from jpegmend.repair.guided.scan_repair import find_damage, repair_scan
from jpegmend.repair.salvage import limits
from jpegmend.repair.salvage.assemble import Plan, default_plan, header_at, table_segments
from jpegmend.repair.salvage.coding import is_well_formed
from jpegmend.repair.salvage.faults import LARGE_PART, Fault, counted, percentage
from jpegmend.repair.salvage.header_repair import Sources, mend_header
from jpegmend.repair.salvage.lost_levels import anchor_levels
from jpegmend.repair.salvage.metadata import colour_segments, harmless, mend_metadata
from jpegmend.repair.salvage.multi_scan import fill_layers, mend_quantisation, read_layers
from jpegmend.repair.salvage.probe import Probe
from jpegmend.repair.salvage.trailer import announced_trailer, trailer_faults

_NO_ANCHOR = "overall brightness and tint are lost"
_NO_END_MARKER = "the end marker is missing"


class Found(NamedTuple):
    """A picture with a header that fits it."""

    data: bytes  # without a trailer that the metadata announces
    main: Picture
    header: Header
    starts_at_top: bool
    scans: Scans | None  # of a progressive or multi-scan picture
    faults: list[Fault]


class Recovered(NamedTuple):
    header: Header
    coefficients: NDArray[np.int16]
    cells: NDArray[np.bool_]  # the 8×8 pixel cells that are estimated
    preview: int | None  # the index of the one that helped
    trailer_start: int
    faults: list[Fault]


def find_picture(
    data: bytes,
    layout: Layout,
    reference: Header | None,
    previews: Iterable[NDArray[np.uint8]],
    max_pixels: int,
) -> Found:
    """Raises MalformedError if the file holds none that can be read."""
    if (main := layout.main) is None:
        begins_right = data.startswith(markers.START_OF_IMAGE + b"\xff") or layout.embedded
        cause = "the picture data is lost" if begins_right else "not a JPEG: no picture data found"
        raise MalformedError(cause)
    metadata, faults = mend_metadata(data, layout)
    if reference and not main.tables:
        own = {segment.marker for segment in metadata}
        metadata += [s for s in colour_segments(reference) if s.marker not in own]
    mended = mend_header(data, layout, main, Sources(metadata, reference, previews))
    limits.check_pixels(mended.header.frame, max_pixels)
    faults = [f for f in faults if f.cause not in {other.cause for other in mended.faults}]
    faults += mended.faults + trailer_faults(data, layout, main)
    data = data[: announced_trailer(data, layout, main)]
    scans = None
    if mended.multi_scan:
        later = [p.start for p in layout.embedded if p.area and p.start >= main.data_start]
        start = main.tables[0].start if main.tables else main.data_start
        scans = find_scans(data, mended.header.frame, start, min([*later, len(data)]))
    return Found(data, main, mended.header, mended.starts_at_top, scans, faults)


def scan_faults(found: Found) -> list[Fault]:
    """What is wrong with the picture data, found without repairing it."""
    data, header = found.data, found.header
    faults: list[Fault] = []
    if limits.is_too_short(header.frame, len(data)):
        return [Fault(limits.too_short_message(header.frame), spans=[(len(data), len(data))])]
    if found.scans:
        layers = read_layers(data, header, found.scans)
        spans, closed = layers.damaged_bytes, found.scans.end is not None
        faults = mend_quantisation(header, layers)[1]
    elif found.starts_at_top:
        spans, closed = find_damage(data, header), _has_end_marker(data, header)
    else:
        return []
    if spans or not closed:
        faults.append(Fault(_cause(spans, closed, data), spans=spans))
    return faults


def recover(found: Found, previews: Iterable[NDArray[np.uint8]]) -> Recovered:
    """Raises MalformedError if no block survives."""
    data, header, frame = found.data, found.header, found.header.frame
    if limits.is_too_short(frame, len(data)):
        return _recover_top_rows(found, previews)
    faults: list[Fault] = []
    if found.scans:
        layers = read_layers(data, header, found.scans)
        _require_survivors(layers.lost & ~layers.coefficients.any(axis=2))
        header, faults = mend_quantisation(header, layers)
        preview = fill_layers(header, layers, previews)
        coefficients, spans = layers.coefficients, layers.damaged_bytes
        lost, estimated = frame.covered_cells(layers.lost), frame.covered_cells(layers.coarse)
        closed, end = found.scans.end is not None, found.scans.end or len(data)
    else:
        repair = repair_scan(data, header, previews, starts_at_top=found.starts_at_top)
        _require_survivors(repair.lost)
        coefficients, spans, preview = repair.coefficients, repair.damaged_bytes, repair.preview
        if not found.starts_at_top and preview is None and not header.restart_interval:
            anchor_levels(header, coefficients, repair.lost)
            faults = [Fault(_NO_ANCHOR, "estimated from the picture's range", "repaired")]
        lost = estimated = frame.covered_cells(repair.lost)
        closed, end = repair.scan.closed, image_end(data, repair.scan)
    if estimated.any():
        share = percentage(float(estimated.mean()))
        lacks = "is estimated" if np.array_equal(lost, estimated) else "lacks some detail"
        is_large = lost.mean() > LARGE_PART or (not closed and estimated.mean() > LARGE_PART)
        cause = _cause(spans, closed, data) if found.starts_at_top else "the picture's top is lost"
        remedy = f"{share} of the picture {lacks}"
        faults += [Fault(cause, remedy, "partial" if is_large else "repaired", spans)]
    elif spans or not closed:
        faults += [Fault(_cause(spans, closed, data), "nothing is lost", spans=spans)]
    return Recovered(header, coefficients, estimated, preview, end, faults)


def write_picture(recovered: Recovered, replaced: Iterable[tuple[Span, bytes]] = ()) -> bytes:
    """As one sequential scan. `replaced` gives new bytes for places in the metadata."""
    header = recovered.header
    segments = harmless(list(header.segments))
    for (start, end), content in replaced:
        segments = [_patched(segment, start, end, content) for segment in segments]
    # Some tables may lie between its scans, or be such that decoders refuse them.
    if not header.single_scan or not is_well_formed(Plan.of(header)):
        tables = default_plan(header.frame.components).tables
        segments = [segment for segment in segments if is_metadata(segment.marker)]
        segments += table_segments(header.frame, tables, header.quantisation, 0)
        if header.frame.blocks_per_mcu > MAX_BLOCKS_PER_MCU:
            raise UnsupportedError("sampling factors this large cannot be written as a single scan")
        header = header_at(segments, 0)
    return write_jpeg(replace(header, segments=tuple(segments)), recovered.coefficients)


def _patched(segment: Segment, start: int, end: int, content: bytes) -> Segment:
    first, last = start - segment.start - 4, end - segment.start - 4
    if not is_metadata(segment.marker) or first < 0 or last > len(segment.payload):
        return segment
    padded = content.ljust(end - start, b"\0")
    return segment._replace(payload=segment.payload[:first] + padded + segment.payload[last:])


def _recover_top_rows(found: Found, previews: Iterable[NDArray[np.uint8]]) -> Recovered:
    """A picture of the stated size would be out of all proportion to what is left of it."""
    header, message = found.header, limits.too_short_message(found.header.frame)
    if next(iter(previews), None) is not None:
        raise MalformedError(message)
    probe = Probe.of(found.data, header.scan_start, len(found.data))
    top = None if found.scans else limits.top_rows(header, probe.survey(Plan.of(header)).mcu_count)
    if top is None:
        raise LimitError(message)
    recovered = recover(found._replace(header=top), ())
    remedy = f"only its top {top.frame.height:,} lines are saved"
    fault = Fault(message, remedy, "partial", [(len(found.data), len(found.data))])
    return recovered._replace(faults=[fault], trailer_start=len(found.data))


def _require_survivors(lost: NDArray[np.bool_]) -> None:
    if lost.all():
        raise MalformedError("the picture data is lost")


def _has_end_marker(data: bytes, header: Header) -> bool:
    return data.endswith(markers.END_OF_IMAGE) or read_scan(data, header).closed


def _cause(spans: list[Span], closed: bool, data: bytes) -> str:
    if not spans:
        return _NO_END_MARKER
    is_cut = not closed and spans[-1][1] >= len(data.rstrip(b"\0\xff")) - 2
    places = f"the picture data is damaged in {counted(len(spans) - is_cut, 'place')}"
    return (
        places
        if not is_cut
        else "the file is cut off"
        if len(spans) == 1
        else f"{places} and cut off"
    )
