"""The smaller copies of the picture that cameras and editors embed in a file."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg import exif, markers, mpf
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import FRAME_MARKERS
from jpegmend.jpeg.layout import CodedImage, Layout, find_layout, is_just_before
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE, Segment
from jpegmend.jpeg.tiff import SIGNATURES
from jpegmend.storage.damage import Span

MAX_PREVIEWS = 8
EXIF_THUMBNAIL = "Exif thumbnail"
MPF_PREVIEW = "MPF preview"
MAKER_NOTE_PREVIEW = "maker-note preview"

# How a segment begins: what its preview is called, and the bytes before a continuation's data.
_CONTAINERS = {
    exif.SIGNATURE: (MAKER_NOTE_PREVIEW, len(exif.SIGNATURE)),
    b"JFXX\0": ("JFXX thumbnail", 6),
    b"Photoshop 3.0\0": ("Photoshop thumbnail", 14),
    b"FPXR\0": ("FlashPix preview", 13),
}
_GAIN_OR_DEPTH_MAP = (
    b"hdr-gain-map",
    b"iso:ts:21496",
    b"pixeldatainfo",
    b"depthmap",
    b"HDRGainMap",
)
_JFXX_PALETTE, _JFXX_RGB = b"JFXX\0\x11", b"JFXX\0\x13"


class Preview(NamedTuple):
    """Either `jpeg`, which may be damaged itself, or `pixels` as (height, width, 3) RGB."""

    source: str
    width: int  # 0 if its frame header is lost
    height: int
    jpeg: bytes | None = None
    pixels: NDArray[np.uint8] | None = None
    span: Span | None = None  # of `jpeg` in the file, if it lies there in one piece


def find_previews(data: bytes, layout: Layout | None = None) -> list[Preview]:
    """Largest first. Never raises, whatever is left of the header."""
    try:
        layout = layout or find_layout(data)
    except JpegError:
        return []
    previews = [
        Preview(source, pixels.shape[1], pixels.shape[0], pixels=pixels)
        for segment in layout.metadata
        for source, pixels in _uncompressed(segment)
        if pixels is not None
    ]
    previews += _stated_thumbnail(data, layout)
    for picture in layout.embedded:
        first = picture.tables[0].start
        known = any(p.span and p.span[0] <= first < p.span[1] for p in previews)
        if not known and (preview := _describe(data, layout, picture)):
            previews.append(preview)
    return sorted(previews, key=lambda p: -p.width * p.height)[:MAX_PREVIEWS]


def _uncompressed(segment: Segment) -> Iterator[tuple[str, NDArray[np.uint8] | None]]:
    payload = segment.payload
    if exif.is_exif(segment):
        yield EXIF_THUMBNAIL, exif.uncompressed_thumbnail(payload)
    elif segment.marker != markers.APP0:
        return
    elif payload.startswith(b"JFIF\0"):
        yield "JFIF thumbnail", _raster(payload[12:14], payload[14:], 3)
    elif payload.startswith(_JFXX_RGB):
        yield "JFXX thumbnail", _raster(payload[6:8], payload[8:], 3)
    elif payload.startswith(_JFXX_PALETTE):
        indices = _raster(payload[6:8], payload[8 + 768 :], 1)
        if indices is not None:
            palette = np.frombuffer(payload, np.uint8, 768, 8).reshape(256, 3)
            yield "JFXX thumbnail", palette[indices[..., 0]]


def _raster(size: bytes, samples: bytes, channels: int) -> NDArray[np.uint8] | None:
    width, height = size.ljust(2, b"\0")
    if not 0 < width * height * channels <= len(samples):
        return None
    return np.frombuffer(samples, np.uint8, width * height * channels).reshape(height, width, -1)


def _stated_thumbnail(data: bytes, layout: Layout) -> list[Preview]:
    """Exif's own offset and length hold even where the thumbnail's markers are garbled."""
    segment = next(filter(exif.is_exif, layout.metadata), None)
    stated = exif.thumbnail_span(segment.payload) if segment else None
    if segment is None or stated is None or stated[1] > len(segment.payload):
        return []
    start, end = (segment.start + 4 + offset for offset in stated)
    for picture in layout.embedded:
        in_place = picture.start == start or not data.startswith(START_OF_IMAGE, picture.start)
        if in_place and start <= picture.start < end:
            if not data.startswith(END_OF_IMAGE, end - 2) and end < picture.end <= segment.end:
                end = picture.end  # some writers state too short a length
            return [Preview(EXIF_THUMBNAIL, *picture.size, data[start:end], span=(start, end))]
    return []


def _describe(data: bytes, layout: Layout, picture: CodedImage) -> Preview | None:
    span = (picture.start, picture.end)
    for index, segment in enumerate(layout.metadata):
        if segment.start < picture.tables[0].start < segment.end:
            source = _container(segment)[0]
            if picture.end <= segment.end:
                return Preview(source, *picture.size, data[slice(*span)], span=span)
            joined = data[picture.start : segment.end] + _continuation(layout.metadata[index + 1 :])
            return Preview(source, *picture.size, joined)
    in_header = layout.main is None or picture.start < layout.main.data_start
    is_next = layout.main is not None and is_just_before(picture, layout.main)
    if in_header and (picture.start >= layout.start or is_next):
        return Preview("embedded preview", *picture.size, data[slice(*span)], span=span)
    if in_header or layout.main is None:
        return None
    return _describe_trailer(data, layout, layout.main, picture)


def _container(segment: Segment) -> tuple[str, int]:
    for signature, container in _CONTAINERS.items():
        if segment.payload.startswith(signature):
            return container
    return f"APP{segment.marker - markers.APP0} preview", 0


def _continuation(segments: Sequence[Segment]) -> bytes:
    joined = bytearray()
    for segment in segments:
        searched = max(len(joined) - 1, 0)
        joined += segment.payload[_container(segment)[1] :]
        if (closing := joined.find(END_OF_IMAGE, searched)) >= 0:
            return bytes(joined[: closing + 2])
    return bytes(joined)


def _describe_trailer(
    data: bytes, layout: Layout, main: CodedImage, picture: CodedImage
) -> Preview | None:
    """Trailers also hold depth maps, gain maps and other exposures, which must guide nothing."""
    start, end = picture.start, picture.end
    if any(p.start < start < p.tables[0].start for p in layout.embedded):
        return None  # the thumbnail of another image
    if index := mpf.read_index(layout.metadata):
        starts = mpf.locate_images(data, index, main.end)
        for entry, found in zip(index.others, starts, strict=True):
            if start in (found, entry.start):
                end = min(max(end, start + entry.size), picture.limit)
                preview = Preview(MPF_PREVIEW, *picture.size, data[start:end], span=(start, end))
                return preview if entry.is_thumbnail else None
    frame = picture.find(*FRAME_MARKERS)
    head = data[start : picture.data_start]
    if frame is None or frame.payload[5:6] != b"\3" or any(n in head for n in _GAIN_OR_DEPTH_MAP):
        return None
    segment = next(filter(exif.is_exif, layout.metadata), None)
    if segment is None:
        source = "trailing preview"
    elif _is_mentioned(segment, picture):
        source = MAKER_NOTE_PREVIEW
    else:
        return None
    smaller = not main.area or picture.area < main.area
    return Preview(source, *picture.size, data[start:end], span=(start, end)) if smaller else None


def _is_mentioned(segment: Segment, picture: CodedImage) -> bool:
    """Maker notes come in dozens of formats, but all give their preview's length or offset."""
    numbers = (
        picture.end - picture.start,
        picture.limit - picture.start,
        picture.start,
        picture.start - segment.start - exif.TIFF_OFFSET,
    )
    return any(
        (number % (1 << 32)).to_bytes(4, order) in segment.payload
        for number in numbers
        for order in SIGNATURES
    )
