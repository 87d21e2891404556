"""What libjpeg forgives and stricter programs refuse. It is only mended on request."""

import re

from jpegmend.jpeg import markers
from jpegmend.jpeg.assemble import Plan, pack_header
from jpegmend.jpeg.bitstream import read_scan
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.layout import find_layout, stated_end
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE, Segment
from jpegmend.jpeg.robust import walk_scan
from jpegmend.jpeg.scans import find_scans
from jpegmend.repair.container.trailer import joined
from jpegmend.repair.faults import Fault
from jpegmend.storage.damage import Span

_WHOLE_BAND = b"\0\x3f\0"
_MOST_STRAY_BYTES = 64  # unless they are zeros
_NAME = re.compile(rb"JFIF|Exif|Adobe|ICC_|MPF\0|http")
# Decoders refuse a file, or warn, if one of these is shorter.
_SHORTEST = {
    (markers.APP0, b"JFIF"): 14,
    (markers.APP2, b"ICC_PROFILE\0"): 14,
    (markers.APP14, b"Adobe"): 12,
}


def is_too_short(segment: Segment) -> bool:
    marker, _, payload = segment
    return any(
        marker == own and payload.startswith(name) and len(payload) < size
        for (own, name), size in _SHORTEST.items()
    )


def is_stray(data: bytes, span: Span) -> bool:
    """Whether bytes between two segments are padding, rather than what is left of a segment."""
    start, end = span
    stray = data[start:end]
    if start <= len(START_OF_IMAGE) or stated_end(data, start) == end or _NAME.search(stray):
        return False
    return not stray.strip(b"\0") or (len(stray) <= _MOST_STRAY_BYTES and b"\xff" not in stray)


def tidy(jpeg: bytes) -> tuple[bytes, list[Fault]]:
    """An undamaged file with the same pixels and metadata, and what was irregular in it."""
    layout = find_layout(jpeg)
    if (main := layout.main) is None or not main.tables:
        return jpeg, []
    segments = sorted([*layout.metadata, *main.tables], key=lambda segment: segment.start)
    ends = [len(START_OF_IMAGE), *(segment.end for segment in segments)]
    gaps = [(end, s.start) for end, s in zip(ends, segments, strict=False) if end < s.start]
    faults = [
        Fault("stray-bytes", "stray bytes lie between its segments", "taken out", spans=gaps)
    ] * bool(gaps)
    if short := [(s.start, s.end) for s in segments if is_too_short(s)]:
        cause = "a metadata segment lacks its content"
        faults.append(Fault("stray-bytes", cause, "taken out", spans=short))
    head = pack_header(segment for segment in segments if not is_too_short(segment))
    packed, shift = bytearray(head + jpeg[main.data_start :]), main.data_start - len(head)
    try:
        header = parse_header(bytes(packed))
        starts = _sequential_scan_starts(bytes(packed), header)
    except JpegError:
        return jpeg, []
    if odd := [at for at in starts if packed[at - 3 : at] != _WHOLE_BAND]:
        spans = [(at - 3 + shift, at + shift) for at in odd]
        faults.append(
            Fault("scan-parameters", "a scan's unused parameters are irregular", "set", spans=spans)
        )
    for at in odd:
        packed[at - 3 : at] = _WHOLE_BAND
    end = packed.find(END_OF_IMAGE, starts[-1] if starts else len(head))
    filled = _end_of_blocks(bytes(packed), header, end)
    if filled < end:
        spans = [(filled + shift, end + shift)]
        faults.append(
            Fault("stray-bytes", "stray bytes lie before its end marker", "taken out", spans=spans)
        )
    if not faults or end < 0:
        return jpeg, []
    image = bytes(packed[:filled]) + END_OF_IMAGE
    return joined(image, jpeg, layout, end + shift + 2), faults


def _sequential_scan_starts(data: bytes, header: Header) -> list[int]:
    if header.single_scan or header.frame.progressive:
        return [header.scan_start] * header.single_scan
    first = next(s.start for s in header.segments if s.marker < markers.APP0)
    return [scan.start for scan in find_scans(data, header.frame, first, len(data)).usable]


def _end_of_blocks(data: bytes, header: Header, end: int) -> int:
    """Some cameras fill up with zeros before the end marker."""
    if not Plan.of_readable(header) or data[end - 1] != 0:
        return end
    scan, total = read_scan(data, header), header.frame.mcu_count
    ends = walk_scan(scan, total, total).ends
    filled = int(scan.file_offsets(ends[-1] + 7)) if len(ends) == total else end
    return end if data[filled:end].strip(b"\0") else min(filled, end)
