"""Guided repair of one sequential scan under a sound header."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.bitstream import Scan
from jpegmend.jpeg.header import Header
from jpegmend.repair.guided.arrange import arrange
from jpegmend.repair.guided.canvas import Canvas, paint
from jpegmend.repair.guided.fill import fill_blocks
from jpegmend.repair.guided.gaps import Damage, narrow_gaps
from jpegmend.repair.guided.guide import Guide
from jpegmend.repair.guided.stream import Stream, read_stream
from jpegmend.repair.guided.verdict import silent_damage
from jpegmend.report import merge_spans


class ScanRepair(NamedTuple):
    coefficients: NDArray[np.int16]  # [MCU, slot, zigzag position], DC absolute
    lost: NDArray[np.bool_]  # [MCU, slot]: estimated, or too near damage to vouch for
    damaged_bytes: list[tuple[int, int]]  # empty if the scan is intact
    preview: int | None  # the index of the preview that was used
    scan: Scan


def repair_scan(
    data: bytes,
    header: Header,
    previews: Iterable[NDArray[np.uint8]],
    *,
    starts_at_top: bool = True,
) -> ScanRepair:
    """Put every surviving block at its place and level, and estimate the rest.

    `previews` are RGB, best first, and only drawn on if the scan is damaged. Unless it
    `starts_at_top`, the scan's beginning is gone and its data starts at any bit.
    """
    stream = read_stream(data, header)
    if starts_at_top and stream.sound and not silent_damage(stream):
        coefficients = stream.blocks.coefficients
        steps = stream.geometry.steps[stream.geometry.slot_components, 0]
        coefficients[:, :, 0] = np.rint(stream.blocks.levels / steps)
        return ScanRepair(
            coefficients, np.zeros(coefficients.shape[:2], np.bool_), [], None, stream.scan
        )
    canvas, damage, guide, preview = _rebuild(stream, previews, starts_at_top)
    damaged_bytes, scan = _byte_ranges(stream, damage), stream.scan
    del stream  # as large as the canvas
    fill_blocks(header, canvas.coefficients, ~canvas.known, guide)
    return ScanRepair(
        canvas.coefficients, ~canvas.known | damage.doubtful, damaged_bytes, preview, scan
    )


def find_damage(data: bytes, header: Header) -> list[tuple[int, int]]:
    """The byte ranges of the scan that are damaged; none if it is intact."""
    stream = read_stream(data, header)
    if stream.sound and not silent_damage(stream):
        return []
    return _byte_ranges(stream, _rebuild(stream, (), True)[1])


def _rebuild(
    stream: Stream, previews: Iterable[NDArray[np.uint8]], pinned: bool
) -> tuple[Canvas, Damage, Guide | None, int | None]:
    layout, levels, seams, guide, preview = arrange(stream, previews, pinned)
    canvas = paint(stream, layout, levels)
    return canvas, narrow_gaps(stream, layout, seams, canvas, pinned), guide, preview


def _byte_ranges(stream: Stream, damage: Damage) -> list[tuple[int, int]]:
    scan = stream.scan
    bit_ranges = damage.bit_ranges + [(stray, stray + 8) for stray in scan.strays.tolist()]
    # Damage that left no trace in the picture lies somewhere in the scan.
    offsets = scan.file_offsets(bit_ranges or [(0, scan.bit_count)])
    return merge_spans(
        (start, min(max(start, last) + 1, scan.end)) for start, last in offsets.tolist()
    )
