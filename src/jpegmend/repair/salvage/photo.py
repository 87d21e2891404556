"""Repairing and checking a whole file."""

from collections.abc import Iterable
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from jpegmend.jpeg import exif, markers
from jpegmend.jpeg.errors import JpegError, MalformedError
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.layout import Layout, find_layout
from jpegmend.jpeg.pictures import Picture
from jpegmend.repair.salvage.faults import Fault, check_report, repair_report
from jpegmend.repair.salvage.metadata import mend_metadata
from jpegmend.repair.salvage.picture import find_picture, recover, scan_faults, write_picture
from jpegmend.repair.salvage.thumbnails import Thumbnail, Thumbnails, encode, framed_like_picture
from jpegmend.repair.salvage.trailer import attach_trailer
from jpegmend.repair.salvage.transfer import undo_transfer
from jpegmend.report import Report, encode_block_map

_GIVEN_THUMBNAIL = "given thumbnail"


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
    """The best valid JPEG that `data` still gives; `data` itself if it is intact.

    `thumbnail` is RGB; None takes the file's own previews, and False none. `reference` is an
    intact photo from the same camera and settings. Raises JpegError if no picture is left.
    """
    markers.refuse_other_formats(data)
    lender = None if reference is None else _reference_header(reference)
    data, layout, faults = undo_transfer(data, max_pixels, search=True)
    own = Thumbnails(data, layout)
    guides: Iterable[Picture] = (
        own if thumbnail is None else [] if thumbnail is False else [thumbnail]
    )
    try:
        found = find_picture(data, layout, lender, guides, max_pixels)
        recovered = recover(found, guides)
    except MalformedError as error:
        if (survivor := next(own.best_first(), None)) is None:
            raise
        return _preview_only(data, layout, survivor, [*faults, Fault(str(error))])

    own_faults = [*found.faults, *recovered.faults, *own.faults()]
    if faults:  # offsets in the mended bytes would mislead
        own_faults = [fault._replace(spans=()) for fault in own_faults]
    report = repair_report([*faults, *own_faults], recovered.header.frame)
    if report["status"] == "intact":
        return RepairedPhoto(data, report)
    report["thumbnail"] = None
    if recovered.preview is not None:
        used = islice(own.best_first(), recovered.preview, None)
        report["thumbnail"] = next(used).preview.source if thumbnail is None else _GIVEN_THUMBNAIL
    # One byte put back at a wrong place can change any block after it.
    is_guesswork = any(fault.outcome != "corrected" for fault in faults)
    report["estimated_blocks"] = encode_block_map(recovered.cells | is_guesswork)
    image = write_picture(recovered, own.replacements())
    return RepairedPhoto(attach_trailer(image, data, layout, recovered.trailer_start), report)


def check_photo(data: bytes, *, max_pixels: int) -> Report:
    """Raises JpegError for a file that is no JPEG, is unsupported or is over the limit."""
    markers.refuse_other_formats(data)
    data, layout, faults = undo_transfer(data, max_pixels, search=False)
    if faults:
        return check_report(faults, None)
    try:
        found = find_picture(data, layout, None, (), max_pixels)
    except MalformedError as error:
        if not layout.main and not layout.embedded and not data.startswith(markers.START_OF_IMAGE):
            raise
        return check_report([Fault(str(error), spans=[(0, len(data))])], None)
    faults = [*found.faults, *scan_faults(found), *Thumbnails(data, layout).faults()]
    return check_report(faults, found.header.frame)


def best_preview(data: bytes) -> Picture | None:
    """The largest usable preview as RGB, without black bars, in the stored orientation."""
    layout = find_layout(data)
    pixels = next(iter(Thumbnails(data, layout)), None)
    return None if pixels is None else framed_like_picture(pixels, data, layout)


def _reference_header(reference: bytes) -> Header:
    try:
        header = parse_header(reference)
        header.require_single_scan()
    except JpegError as error:
        raise ValueError(f"the reference cannot be used: {error}") from None
    return header


def _preview_only(
    data: bytes, layout: Layout, survivor: Thumbnail, faults: list[Fault]
) -> RepairedPhoto:
    """The preview as a file of its own, with the photo's Exif for its date and orientation."""
    jpeg = survivor.jpeg or encode(survivor.pixels, 95)
    kept = [segment for segment in mend_metadata(data, layout)[0] if exif.is_exif(segment)][:1]
    jpeg = b"".join(
        [jpeg[:2], *(markers.pack_segment(s.marker, s.payload) for s in kept), jpeg[2:]]
    )
    height, width = survivor.pixels.shape[:2]
    source = survivor.preview.source
    cause = f"only a preview survives, the {width}×{height} {source}"
    start = layout.main.data_start if layout.main else len(data)
    faults.append(Fault(cause, "saved in the picture's place", "partial", [(start, len(data))]))
    report = repair_report(faults, Frame(width, height, ()))
    report["thumbnail"] = source
    report["estimated_blocks"] = encode_block_map(np.ones((-(-height // 8), -(-width // 8)), bool))
    return RepairedPhoto(jpeg, report)
