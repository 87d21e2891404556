"""Pictures and their descriptions, as the page takes them. It turns the pictures itself."""

import io
from contextlib import suppress
from typing import Any

from PIL import Image

from jpegmend.batch.grades import AnyReport
from jpegmend.batch.pictures import open_as_viewer, orientation_of, upright_jpeg
from jpegmend.batch.places import places_of
from jpegmend.batch.terminal import printable
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.exif import stated_orientation
from jpegmend.jpeg.header import parse_header
from jpegmend.repair.edits import Setting
from jpegmend.repair.explanation import details_of, words_of
from jpegmend.repair.output import oriented
from jpegmend.review.errors import ReviewError

_TILE_SIDE = 400
_UPRIGHT = Setting(0, (1,))


def describe(report: AnyReport, jpeg: bytes) -> dict[str, Any]:
    """Positions are in pixels of the picture as it is stored."""
    words, details = words_of(report["message"]), details_of(report["message"])
    return {
        "words": printable(words),
        "details": printable(details) if details != words else "",
        "psnr": report.get("expected_psnr"),
        "orientation": stated_orientation(jpeg),
        "estimated": report.get("estimated_blocks"),
        "adjusted": report.get("adjusted_blocks"),
        "box": report.get("crop", {}).get("box"),
        "places": [place._asdict() for place in places_of(report)],
        "scans": _reported_scan(report, jpeg),
    }


def _reported_scan(report: AnyReport, jpeg: bytes) -> list[dict[str, Any]]:
    """A report doesn't give the grid of each of several scans, nor that before a crop."""
    runs = report.get("runs", ())
    if runs and not any(run["scan"] for run in runs) and "crop" not in report:
        with suppress(JpegError):
            frame = parse_header(jpeg).frame
            if all(run["mcu"] + run["mcus"] <= frame.mcu_count for run in runs):
                cell = frame.mcu_width, frame.mcu_height
                return [{"cell": cell, "columns": frame.mcu_columns, "runs": runs}]
    return []


def as_stored(jpeg: bytes, max_pixels: int) -> bytes:
    """The same blocks, in a file that no browser turns."""
    with suppress(JpegError):
        if parse_header(jpeg).frame.height:
            return oriented(jpeg, _UPRIGHT) if stated_orientation(jpeg) != 1 else jpeg
    return as_a_viewer_shows(jpeg, max_pixels)


def as_a_viewer_shows(data: bytes, max_pixels: int) -> bytes:
    """Of a damaged file, a browser would show less, or nothing."""
    stream = io.BytesIO()
    _opened(data, max_pixels).save(stream, "JPEG", quality=95, subsampling="4:4:4", comment=b"")
    return stream.getvalue()


def tile(jpeg: bytes, max_pixels: int) -> bytes:
    picture = _opened(jpeg, max_pixels, _TILE_SIDE)
    return upright_jpeg(picture, orientation_of(picture))


def _opened(data: bytes, max_pixels: int, side: int | None = None) -> Image.Image:
    if (picture := open_as_viewer(data, max_pixels, side)) is None:
        raise ReviewError("a standard decoder cannot open this file")
    return picture
