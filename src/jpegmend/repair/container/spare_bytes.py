"""Bytes between the last MCU of a restart interval or a scan and its marker, as webcams leave them.

Decoders skip them, and nothing is lost. But damage can also make an interval give its MCUs early,
and then what seems spare is picture.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from jpegmend.jpeg.bitstream import read_scan
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.layout import Layout, is_metadata
from jpegmend.jpeg.markers import END_OF_IMAGE
from jpegmend.jpeg.robust import walk_scan
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import find_scans, header_of_scan
from jpegmend.repair import limits
from jpegmend.repair.container.trailer import spliced
from jpegmend.repair.faults import Fault, counted
from jpegmend.repair.model.llrs import score_mcus
from jpegmend.repair.thresholds.container import SPARE_BYTES
from jpegmend.storage.damage import Span

Numbers = NDArray[np.int64]


class Spare(NamedTuple):
    data: bytes  # without them
    fault: Fault
    is_habit: bool  # whether they stand at so many markers that other damage cannot be the cause


class _Ends(NamedTuple):
    """Of a scan's intervals."""

    spare: list[Span]  # in the file, after each that gave its MCUs and filled its last byte
    broken: int  # the number of those that are irregular in another way
    may_be_picture: bool  # whether some of the spare bytes, or the blocks before them, suggest so


def without_spare_bytes(data: bytes, layout: Layout) -> Spare | None:
    if not layout.whole:
        return None
    scans: list[_Ends] = []
    with suppress(JpegError):
        scans = list(_of_scans(data, parse_header(data)))
    spans, broken = [span for one in scans for span in one.spare], sum(s.broken for s in scans)
    is_habit = len(spans) >= SPARE_BYTES.habit * (1 + broken)
    if not spans or not (is_habit or not any(s.broken or s.may_be_picture for s in scans)):
        return None
    count = counted(sum(end - start for start, end in spans), "spare byte")
    cause = f"the picture data has {count}, before {counted(len(spans), 'marker')}"
    fault = Fault("spare-bytes", cause, "taken out", spans=spans)
    return Spare(spliced(data, layout, spans), fault, is_habit)


def _of_scans(data: bytes, header: Header) -> Iterator[_Ends]:
    frame = header.frame
    if limits.is_too_short(frame, len(data)):
        return
    if header.single_scan:
        yield _of_sequential(data, header)
        return
    first = next(s.start for s in header.segments if not is_metadata(s.marker))
    blocks = np.zeros((frame.mcu_count * frame.blocks_per_mcu * frame.progressive, 64), np.int16)
    for scan in find_scans(data, frame, first, len(data)).usable:
        if frame.progressive:
            ends = _of_progressive(data, ScanBits(data, frame, scan), blocks)
        else:
            ends = _of_sequential(data[: scan.end] + END_OF_IMAGE, header_of_scan(header, scan))
        yield ends
        if ends.broken and frame.progressive:  # later scans build on it
            return


def _of_sequential(data: bytes, header: Header) -> _Ends:
    scan, total = read_scan(data, header), header.frame.mcu_count
    walk, stops = walk_scan(scan, total, 2 * total + 64), scan.bits.stops
    counts = np.diff(walk.mcus_before_stop, prepend=0)
    interval = header.restart_interval or total
    due = np.full(len(stops), interval)
    due[-1] = (total - 1) % interval + 1
    firsts = walk.mcus_before_stop - counts
    lasts = np.minimum(firsts + due, walk.mcus_before_stop)
    retries = np.append(0, np.cumsum(walk.starts != walk.first_tries))
    is_whole = (counts >= due) & (retries[lasts] == retries[firsts])
    is_whole[-1] &= scan.closed
    ends = np.append(0, walk.ends)[lasts]
    is_spare = is_whole & _are_spare(scan.bits.data, ends, stops)
    broken = ~is_spare & ~(is_whole & (stops - ends < 8))
    spans = _in_file(
        data, scan.file_offsets(ends[is_spare] - 1), scan.file_offsets(stops[is_spare] - 1)
    )
    # What is left after damage goes on as whole MCUs, right up to the marker.
    goes_on = (counts > due) & (retries[walk.mcus_before_stop] == retries[lasts]) & walk.clean_stops
    is_doubtful = False
    for n in np.flatnonzero(is_spare)[: SPARE_BYTES.habit].tolist():
        first, last = max(lasts[n] - SPARE_BYTES.compared_mcus, 0), lasts[n]
        own = slice(first, min(walk.mcus_before_stop[n], last + SPARE_BYTES.judged_mcus))
        llrs = walk.ends[own] - walk.starts[own] + score_mcus(header, walk.coefficients[own])
        # The model cannot foretell the levels after a restart marker.
        llrs[np.isin(np.arange(own.start, own.stop), [first, *firsts])] = 0
        is_doubtful |= _ends_in_garbage(llrs[: last - first])
        is_doubtful |= goes_on[n] and llrs[last - first :].sum() > -SPARE_BYTES.fall
        is_padded_with_zeros = ends[n] % 8 > 0 and not scan.bits.data[ends[n] >> 3] & 1
        is_doubtful |= is_padded_with_zeros  # which may as well begin a block
        is_lone = len(spans) == 1 and n < len(stops) - 1
        is_doubtful |= is_lone and stops[n] - ends[n] >= 8 * (SPARE_BYTES.longest_lone + 1)
    return _Ends(spans, int(broken.sum()), bool(is_doubtful))


def _ends_in_garbage(llrs: NDArray[np.floating]) -> bool:
    """Whether the last MCUs lose much, and more than any as many before them."""
    sums, count = np.append(0, llrs.cumsum()), SPARE_BYTES.judged_mcus
    falls = sliding_window_view(np.pad(sums, (count, 0)), count + 1).max(axis=1) - sums
    return bool(falls[-1] > max(SPARE_BYTES.fall, falls[:-count].max(initial=0)))


def _of_progressive(data: bytes, bits: ScanBits, blocks: NDArray[np.int16]) -> _Ends:
    """One flip in an EOB run ends such a scan early, so only the last may have a lone place."""
    firsts, lasts, _, stops = bits.intervals
    positions, reached = bits.read_parts(blocks, bits.intervals)
    ends = positions[np.maximum(reached - 1, 0)]
    is_whole = (reached == lasts) & (ends <= stops) & (lasts - firsts <= bits.restart_blocks)
    is_spare = is_whole & _are_spare(bits.data, ends, stops)
    is_spare &= stops - ends <= 8 * SPARE_BYTES.longest_in_progressive
    broken = ~is_spare & ~(is_whole & (stops - ends < 8))
    spans = _in_file(
        data, bits.file_offsets(ends[is_spare] - 1), bits.file_offsets(stops[is_spare] - 1)
    )
    is_doubtful = not all(data.startswith(END_OF_IMAGE, end) for _, end in spans)
    return _Ends(spans, int(broken.sum()), is_doubtful)


def _are_spare(data: NDArray[np.uint8], ends: Numbers, stops: Numbers) -> NDArray[np.bool_]:
    """Whether ones or zeros fill the byte in which each interval `ends`, and more bytes follow."""
    masks = (1 << (-ends & 7)) - 1
    filler = data[np.minimum(ends, stops) >> 3] & masks
    return (stops - ends >= 8) & ((filler == masks) | (filler == 0))


def _in_file(data: bytes, lasts: Numbers, last_spares: Numbers) -> list[Span]:
    """From after each interval's last byte to after its last spare one, with their stuffing."""

    def after(at: int) -> int:
        return at + 1 + data.startswith(b"\xff\0", at)

    return [(after(a), after(b)) for a, b in zip(lasts.tolist(), last_spares.tolist(), strict=True)]
