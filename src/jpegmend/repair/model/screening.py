"""A cheap pass over a scan, or part of one: does it keep every rule, and need the model look?

It only nominates. Nothing is called damaged on its word but a broken rule.
"""

from typing import NamedTuple

import numpy as np

from jpegmend.jpeg.bitstream import Scan, read_scan
from jpegmend.jpeg.dead_runs import dead_runs
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.dc_steps import may_hold_dc_step
from jpegmend.repair.model.edges import edge_scales
from jpegmend.repair.model.grid import scan_grid
from jpegmend.repair.model.prior import trained_prior
from jpegmend.repair.model.samples import are_impossible, sample_limits
from jpegmend.repair.model.skim import (
    BROKEN,
    CUT,
    ENDED,
    NO_RECORD,
    SHORT,
    Course,
    Record,
    Scratch,
    Signs,
    skim,
)

_SPARE_MCUS = 64  # by which the count of a part that is not placed may pass the frame's


class Screening(NamedTuple):
    scan: Scan
    sound: bool  # whether the scan is whole, and breaks no rule
    suspect: bool  # whether it may be damaged all the same


class Verdict(NamedTuple):
    """On a part of a scan."""

    reason: int  # for which the pass stopped: see `skim`
    end: int  # the block that it had come to
    byte: int  # and its place in the file
    suspect: bool


def screen(data: bytes, header: Header) -> Screening:
    scan = read_scan(data, header)
    if len(scan.strays) or not scan.closed or _has_hole(data, header, scan):
        return Screening(scan, False, True)
    verdict = screen_part(header, scan, Course.from_top(scan.bit_count))
    return Screening(scan, verdict.reason == ENDED, verdict.suspect)


def screen_part(header: Header, scan: Scan, course: Course, record: Record = NO_RECORD) -> Verdict:
    """A part is judged as a whole file is, as far as its place and levels are known."""
    frame, count = header.frame, len(header.frame.components)
    room = frame.mcu_count + _SPARE_MCUS * (not course.is_placed)
    leanings = np.zeros((count, room), np.float32)
    signs = Signs(leanings, np.zeros((count, 2), np.int64), np.zeros(count, np.float32))
    scratch = Scratch(
        np.zeros((1 << (2 * frame.mcu_columns * frame.blocks_per_mcu).bit_length(), 2), "f"),
        np.zeros(count, np.int64),
        np.zeros(64, np.int16),
    )
    strays = scan.strays[(scan.strays >= course.start) & (scan.strays < course.limit)]
    course = course._replace(limit=int(strays.min(initial=course.limit)))
    scales = edge_scales(header, trained_prior().edge_weights)
    tables = scan.coding.lookup, scan_grid(header), scales, sample_limits(header)
    reason, end, position = skim(scan.bits, *tables, course, scratch, signs, record)
    byte = int(scan.file_offsets(position))
    if not scan.closed and (reason == SHORT or (reason == ENDED and not course.is_placed)):
        reason = CUT  # between two MCUs, by chance
    if reason in (SHORT, BROKEN) or len(strays):
        return Verdict(BROKEN, end, byte, True)
    # A part that reaches the end of the scan has its columns from there.
    shift = (frame.mcu_count - end // frame.blocks_per_mcu) * (reason == ENDED)
    leanings = np.roll(signs.leanings, shift, axis=1)[:, : frame.mcu_count]
    extremes = signs.extremes
    if not course.is_placed:  # only their distance is known
        extremes = extremes - extremes.sum(axis=1, keepdims=True) // 2
    is_odd = signs.overshoots.any() or are_impossible(extremes, header)
    is_odd = is_odd or may_hold_dc_step(leanings, frame.mcu_columns, header.restart_interval)
    return Verdict(reason, end, byte, bool(is_odd))


def filled_at(data: bytes, header: Header) -> int:
    """The byte at which a sound scan has filled this header's frame, or else ends."""
    scan = read_scan(data, header)
    return min(screen_part(header, scan, Course.from_top(scan.bit_count)).byte + 1, scan.end)


def bits_of_blank_mcu(header: Header) -> int:
    """If zero bits spell flat blocks at one level, as under tables fitted to a page; else 0."""
    tables = header.coding_tables()
    if any(table.symbols[:1] != b"\0" for table in tables):
        return 0
    lengths = np.array([table.code_lengths()[0] for table in tables]).reshape(-1, 2)
    return int(lengths[header.frame.slot_components].sum())


def _has_hole(data: bytes, header: Header, scan: Scan) -> bool:
    """Whether zeros that are neither flat blocks nor padding lie in the scan."""
    runs = dead_runs(data, scan.start, scan.end)
    has_zeros = any(data[start] == 0 and end < scan.end - 16 for start, end in runs)
    return has_zeros and not bits_of_blank_mcu(header)
