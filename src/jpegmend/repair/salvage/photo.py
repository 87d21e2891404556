"""Repairing and checking a whole file."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from jpegmend.jpeg.bitstream import image_end
from jpegmend.jpeg.errors import JpegError, LimitError
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.jpeg.previews import find_previews
from jpegmend.jpeg.writer import write_jpeg
from jpegmend.repair.guided.scan_repair import find_damage, repair_scan
from jpegmend.report import Report, encode_block_map


class RepairedPhoto(NamedTuple):
    jpeg: bytes
    report: Report


def repair_photo(
    data: bytes,
    *,
    thumbnail: Picture | Literal[False] | None = None,
    reference: bytes | None = None,
    max_pixels: int,
) -> RepairedPhoto:
    header = _header(data, max_pixels)
    frame = header.frame
    own = _previews(data) if thumbnail is None else []
    repair = repair_scan(data, header, [thumbnail] if isinstance(thumbnail, np.ndarray) else own)
    report = Report(
        status="intact",
        method="guided",
        message="no damage found",
        width=frame.width,
        height=frame.height,
    )
    if not repair.damaged_bytes:
        return RepairedPhoto(data, report)
    cells = frame.covered_cells(repair.lost)
    report["status"] = "partial" if cells.mean() > 0.1 else "repaired"
    report["message"] = f"{cells.mean():.2%} of the picture is estimated"
    report["thumbnail"] = None if repair.preview is None else "preview"
    report["damaged_bytes"] = [list(span) for span in repair.damaged_bytes]
    report["estimated_blocks"] = encode_block_map(cells)
    trailer = data[image_end(data, repair.scan) :]
    return RepairedPhoto(write_jpeg(header, repair.coefficients) + trailer, report)


def check_photo(data: bytes, *, max_pixels: int) -> Report:
    damaged = find_damage(data, _header(data, max_pixels))
    if not damaged:
        return Report(status="intact", method="check", message="no damage found")
    report = Report(status="damaged", method="check", message="the picture data is damaged")
    report["damaged_bytes"] = [list(span) for span in damaged]
    return report


def best_preview(data: bytes) -> Picture | None:
    return next(_previews(data), None)


def _header(data: bytes, max_pixels: int) -> Header:
    header = parse_header(data)
    if header.frame.width * header.frame.height > max_pixels:
        raise LimitError(f"the picture is over the limit of {max_pixels:,} pixels")
    return header


def _previews(data: bytes) -> Iterator[Picture]:
    for preview in find_previews(data):
        try:
            yield decode_intact(preview.jpeg or b"") if preview.pixels is None else preview.pixels
        except JpegError:
            continue
