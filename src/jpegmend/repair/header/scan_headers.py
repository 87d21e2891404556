"""The header of a progressive or multi-scan picture. Its scans bring their own Huffman tables."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jpegmend.jpeg import markers
from jpegmend.jpeg.assemble import default_plan, header_at, table_segments
from jpegmend.jpeg.errors import MalformedError, UnsupportedError
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.layout import CodedImage
from jpegmend.jpeg.markers import Segment
from jpegmend.repair.faults import Fault
from jpegmend.repair.header import quantisation
from jpegmend.repair.header.remains import Remains, surviving_steps
from jpegmend.repair.thresholds.header import QUANTISATION

_ESTIMATED = "rebuilt, with estimated quantisation, so contrast and sharpness may be off"
_AC_SCAN = re.compile(rb"\xff\xda\x00\x08\x01.[\x00-\x03][\x01-\x3f][\x01-\x3f]", re.DOTALL)
_LONE_SCAN = re.compile(rb"\xff\xda\x00\x08\x01.[\x00-\x33]\x00\x3f\x00", re.DOTALL)


def is_multi_scan(data: bytes, main: CodedImage, stated: Header | None, remains: Remains) -> bool:
    if stated and not stated.frame.progressive and not stated.single_scan:
        return True
    if _is_progressive(data, main):
        return True
    in_colour = remains.frame is not None and len(remains.frame.components) > 1
    return not stated and in_colour and bool(_LONE_SCAN.search(data, main.data_start, main.end))


def mend_multi_scan_header(
    data: bytes,
    main: CodedImage,
    stated: Header | None,
    remains: Remains,
    metadata: Sequence[Segment],
) -> tuple[Header, list[Fault]]:
    progressive = _is_progressive(data, main)
    if remains.frame and not _has_whole_ratios(remains.frame):
        raise UnsupportedError("multi-scan JPEG with fractional sampling ratios is not supported")
    if stated and stated.frame.progressive == progressive:
        return stated, []
    if remains.frame is None or min(remains.size) == 0:
        raise MalformedError("the frame header of this progressive or multi-scan file is lost")
    plan = default_plan(remains.frame.components)
    steps = surviving_steps(plan.components, remains)
    fault = Fault(
        "header-damaged", "the header is damaged", "rebuilt", spans=[(main.start, main.data_start)]
    )
    for c in np.flatnonzero(~steps.all(axis=1)).tolist():
        if steps[c].any():
            steps[c] = quantisation.mend_steps(steps[c], [])[0]
        else:
            steps[c] = quantisation.guess_steps(
                max(steps[:, 0]) or QUANTISATION.likely_dc_step, c > 0, []
            )
        fault = fault._replace(
            remedy=_ESTIMATED,
            outcome="repaired",
            doubtful=True,
        )
    frame = plan.frame(*remains.size)
    header = header_at([*metadata, *table_segments(frame, plan.tables, steps, 0)], main.data_start)
    return replace(header, frame=replace(header.frame, progressive=progressive)), [fault]


def _has_whole_ratios(frame: Frame) -> bool:
    return not any(
        frame.mcu_width % (8 * across) or frame.mcu_height % (8 * down)
        for _, across, down, _ in frame.components
    )


def _is_progressive(data: bytes, main: CodedImage) -> bool:
    """One flip turns either kind of frame marker into the other, so the scans have a say."""
    scan = main.find(markers.SOS)
    is_dc_scan = scan is None or scan.payload[-3:-1] != b"\x00\x3f"
    if main.find(markers.SOF_PROGRESSIVE):
        return is_dc_scan or bool(_AC_SCAN.search(data, main.data_start, main.limit))
    return is_dc_scan and bool(_AC_SCAN.search(data, main.data_start, main.end))
