"""A height that the scan contradicts.

A sheet feeder writes the header before it knows the page's length, with 0, 65,535 or a guess. It
may give the true height in a DNL segment after the first scan (T.81 B.2.5).
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jpegmend.jpeg import exif, markers
from jpegmend.jpeg.assemble import Plan
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import FRAME_MARKERS, Header, parse_header
from jpegmend.jpeg.layout import Layout, is_metadata
from jpegmend.jpeg.robust import decode_robust
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import CodedScan, find_scans, header_of_scan
from jpegmend.repair.container.trailer import spliced
from jpegmend.repair.faults import Fault
from jpegmend.repair.model.probe import Probe
from jpegmend.storage.damage import Span

MOST_LINES = 65_500  # that libjpeg reads. From here on, a height stands for "not known yet".
_DNL = b"\xff\xdc\0\4"
_SCAN_END = re.compile(rb"\xff[\xd9\xc4\xda\xdb\xdd]")
_LAST_MARKER = re.compile(rb"\xff[\xd0-\xd7]\Z")


class _Rows(NamedTuple):
    """What the first scan holds."""

    rows: float
    lines: int  # in each
    is_sound: bool  # whether it keeps every rule, and ends at a marker after a whole row


def with_height_given_later(data: bytes, layout: Layout) -> tuple[bytes, Fault] | None:
    """With the height of a DNL segment, or with the scan's where the header has left it open."""
    if (main := layout.main) is None or not layout.whole:
        return None
    stated, end = main.size[1], _first_scan_end(data, layout)
    is_open = not 0 < stated < MOST_LINES
    dnl = end - len(_DNL) - 2
    given = int.from_bytes(data[end - 2 : end]) if data.startswith(_DNL, dnl) else None
    end = end if given is None else dnl
    # Such a device may also close the last restart interval with a marker.
    spare = _LAST_MARKER.search(data, end - 2, end) if is_open or given is not None else None
    if not (is_open or spare or given not in (None, stated)):
        return None
    try:
        header = _header_of(data, layout)
        cut = spare.start() if spare else end, end if given is None else dnl + len(_DNL) + 2
        held = _count_rows(data, header, cut[0])
    except JpegError:
        return None
    if given and (not held.is_sound or -(-given // held.lines) == held.rows):
        if given == stated:
            cause = "a spare restart marker follows the picture data"
            fault = Fault("spare-bytes", cause, "taken out", spans=[cut])
            return spliced(data, layout, [cut]), fault
        return _with_height(data, layout, given, "as its DNL segment says", cut)
    if held.rows < 1 or (not held.is_sound and not is_open):
        return None
    if held.is_sound and -(-stated // held.lines) == held.rows:
        return None
    if held.is_sound:
        height = next(_heights(data, layout, header, held), None)
        return _with_height(data, layout, height, "as the data shows", cut) if height else None
    height = min(int(np.ceil(held.rows)) * held.lines, MOST_LINES - 1)
    mended, fault = _with_height(data, layout, height, "by what is left, so rows may be missing")
    return mended, fault._replace(doubtful=True)


def with_height_of_scan(data: bytes, layout: Layout) -> Iterator[tuple[bytes, Fault]]:
    """Proposals for a scan that keeps every rule, but has whole rows more or fewer than stated."""
    if (main := layout.main) is None or not layout.whole:
        return
    with suppress(JpegError):
        header = _header_of(data, layout)
        held = _count_rows(data, header, _first_scan_end(data, layout))
        surplus = held.rows - -(-main.size[1] // held.lines)
        # A camera knows its height, and its preview shows the rows that have gone.
        is_vouched = exif.stated_size(data[: main.data_start]) == main.size and any(
            preview.start < main.data_start for preview in layout.embedded
        )
        if held.is_sound and (surplus > 0 or (surplus < 0 and not is_vouched)):
            for height in _heights(data, layout, header, held):
                yield _with_height(data, layout, height, "as the data shows")


def _first_scan_end(data: bytes, layout: Layout) -> int:
    assert layout.main is not None
    main = layout.main
    scan = main.find(markers.SOS)
    is_alone = scan and scan.payload[0] > 1 and not main.find(markers.SOF_PROGRESSIVE)
    if not is_alone and (found := _SCAN_END.search(data, main.data_start, main.end)):
        return found.start()
    return main.end - 2 * data.endswith(markers.END_OF_IMAGE, 0, main.end)


def _height_field(layout: Layout) -> int:
    frame = layout.main and layout.main.find(*FRAME_MARKERS)
    assert frame is not None
    return frame.start + 5


def _stating(data: bytes, layout: Layout, height: int) -> bytes:
    at = _height_field(layout)
    return data[:at] + height.to_bytes(2) + data[at + 2 :]


def _header_of(data: bytes, layout: Layout) -> Header:
    return parse_header(_stating(data, layout, 1))


def _count_rows(data: bytes, header: Header, end: int) -> _Rows:
    frame, own = header.frame, header.scan.components
    scan = CodedScan(header.scan, header.huffman, header.restart_interval, header.scan_start, end)
    alone = header_of_scan(header, scan)
    columns = alone.frame.mcu_columns
    lines = frame.mcu_height // (frame.components[own[0]].vertical if len(own) == 1 else 1)
    if frame.progressive:
        count, is_sound = _count_progressive(data, header, scan, lines * 8 * len(data) // columns)
    else:
        plan = Plan.of(alone)
        survey = Probe(data[scan.start : end], True).survey(plan)
        is_regular = (survey.interval_lengths == header.restart_interval).all()
        count, is_sound = survey.mcu_count, bool(is_regular and not survey.failures)
        if not is_sound:
            count = Probe.of(data, scan.start, end).survey(plan).mcu_count
    return _Rows(count / columns, lines, is_sound and count % columns == 0 and end < len(data))


def _count_progressive(data: bytes, header: Header, scan: CodedScan, most: int) -> tuple[int, bool]:
    """The MCUs of a first DC scan in a picture of at `most` so many lines."""
    if scan.header.first_coefficient or scan.header.previous_bit:
        return 0, False
    frame = replace(header.frame, height=min(most + 1, 65_535))
    bits = ScanBits(data[: scan.end], frame, scan)
    scratch, nowhere = np.zeros((1, 64), np.int16), np.zeros(len(bits.order), np.int64)
    positions, reached = bits.read_parts(scratch, bits.intervals, nowhere)
    count, left = divmod(int(reached[-1]), bits.unit)
    last, stop = int(positions[max(reached[-1] - 1, 0)]), int(bits.intervals.stops[-1])
    is_whole = np.array_equal(reached[:-1], bits.intervals.ends[:-1]) and not left
    return count, is_whole and 0 <= stop - last < 8


def _heights(data: bytes, layout: Layout, header: Header, held: _Rows) -> Iterator[int]:
    """Those that end in the scan's last row, the likeliest first."""
    assert layout.main is not None
    (width, stated), full = layout.main.size, int(held.rows) * held.lines
    hint = exif.stated_size(data[: header.scan_start])
    known = [hint[1]] if hint and hint[0] == width else []
    flipped = [stated ^ 1 << bit for bit in range(16)] if 0 < stated < MOST_LINES else []
    by_blocks = [*range(full, full - held.lines, -8)]
    if len(by_blocks) > 1 and full < MOST_LINES:
        by_blocks.insert(0, full - 8 * _filler_rows(_stating(data, layout, full)))
    heights = dict.fromkeys([*known, *flipped, *by_blocks])
    return (height for height in heights if full - held.lines < height <= min(full, MOST_LINES))


def _filler_rows(data: bytes) -> int:
    """The rows of luma blocks that only complete the last MCUs (A.2.4). They have no detail."""
    header = parse_header(data)
    frame, down = header.frame, header.frame.components[0].vertical
    if header.single_scan:
        coefficients = decode_robust(data, header).coefficients
    else:  # a scan of luma alone leaves them out
        coefficients = np.zeros((frame.mcu_count, frame.blocks_per_mcu, 64), np.int16)
        first = next(s.start for s in header.segments if not is_metadata(s.marker))
        scans = find_scans(data, frame, first, len(data)).usable if frame.progressive else []
        for scan in (s for s in scans if s.header.components == (0,) and not s.header.previous_bit):
            ScanBits(data, frame, scan).read(coefficients.reshape(-1, 64))
    has_detail = frame.to_grid(np.count_nonzero(coefficients[..., 1:], axis=2), 0).sum(axis=1) > 0
    return int(has_detail[: -down - 1 : -1].argmax())


def _with_height(
    data: bytes, layout: Layout, height: int, source: str, cut: Span = (0, 0)
) -> tuple[bytes, Fault]:
    """And without the bytes of `cut`."""
    assert layout.main is not None
    (width, stated), at = layout.main.size, _height_field(layout)
    spans = [(at, at + 2), *[cut] * (cut[0] < cut[1])]
    mended = spliced(_stating(data, layout, height), layout, spans[1:], (width, height))
    cause = f"the stated height of {stated:,} lines is wrong"
    cause = cause if stated else "the header leaves the height open, which most programs refuse"
    return mended, Fault("height-wrong", cause, f"set to {height:,}, {source}", spans=spans)
