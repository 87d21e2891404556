"""A file's own previews as guides: repaired where they are damaged, the largest usable first."""

import io
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.jpeg import exif, markers
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.layout import Layout, find_layout
from jpegmend.jpeg.pictures import Picture, decode_intact, decode_ycbcr
from jpegmend.jpeg.previews import EXIF_THUMBNAIL, Preview, find_previews
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.faults import LARGE_PART, Fault
from jpegmend.repair.miniature import NO_BANDS, Miniature
from jpegmend.repair.thresholds.container import THUMBNAILS
from jpegmend.storage.damage import Span

_MAX_PIXELS = 1 << 24
_SIDEWAYS = {5: 1, 6: 1, 7: -1, 8: -1}  # Exif orientation: quarter turns back to the stored one


class RepairedPreview(NamedTuple):
    jpeg: bytes  # valid
    estimated: float = 0.0  # the share of it that was lost
    bands: NDArray[np.int8] | None = None  # these two: as in a `Miniature`
    band_variances: NDArray[np.float64] = NO_BANDS


# Of a JPEG, with its layout, smaller previews and a limit on its pixels.
Repair = Callable[[bytes, Layout, Iterable[Miniature], int], RepairedPreview]


class Thumbnail(NamedTuple):
    preview: Preview
    miniature: Miniature
    jpeg: bytes | None = None  # valid
    estimated: float = 0.0


class Thumbnails:
    """Decoded one at a time, and only when asked for."""

    def __init__(self, data: bytes, layout: Layout, repair: Repair) -> None:
        self.data, self.layout, self._repair_jpeg = data, layout, repair
        self._decoded: dict[int, Thumbnail | None] = {}

    def __iter__(self) -> Iterator[Miniature]:
        return (thumbnail.miniature for thumbnail in self.best_first())

    def best_first(self) -> Iterator[Thumbnail]:
        """Those with a large part missing come last: what they lack would be invented twice."""
        poor = []
        for index in range(len(self._previews)):
            if thumbnail := self._decode(index):
                if thumbnail.estimated <= LARGE_PART:
                    yield thumbnail
                else:
                    poor.append(thumbnail)
        yield from sorted(poor, key=lambda thumbnail: thumbnail.estimated)

    @cached_property
    def damaged_span(self) -> Span | None:
        """Of the Exif thumbnail. One that was merely cut to fit its segment is not damaged."""
        own = (p for p in self._previews if p.source == EXIF_THUMBNAIL and p.width * p.height)
        if (preview := next(own, None)) is None or preview.jpeg is None:
            return None
        try:
            header = parse_header(preview.jpeg)
            if not header.single_scan or preview.width * preview.height > _MAX_PIXELS >> 4:
                return None
            decoded = decode_robust(preview.jpeg, header)
        except JpegError:
            return None
        return preview.span if decoded.scan.closed and not decoded.sound else None

    def faults(self) -> list[Fault]:
        spans = [self.damaged_span] if self.damaged_span else []
        return [
            Fault(
                "thumbnail-damaged", "the Exif thumbnail is damaged", "repaired", "repaired", spans
            )
        ] * len(spans)

    def replacements(self) -> list[tuple[Span, bytes]]:
        """A damaged Exif thumbnail, repaired and made to fit its place. Blank if that fails."""
        if (span := self.damaged_span) is None:
            return []
        thumbnail = self._decode([preview.span for preview in self._previews].index(span))
        pixels = [thumbnail.miniature.pixels] * 4 if thumbnail else []
        options = map(encode, pixels, (90, 75, 50, 20))
        return [(span, next((jpeg for jpeg in options if len(jpeg) <= span[1] - span[0]), b""))]

    @cached_property
    def _previews(self) -> list[Preview]:
        return find_previews(self.data, self.layout)

    def _decode(self, index: int) -> Thumbnail | None:
        if index not in self._decoded:
            self._decoded[index] = self._repair(index)
        return self._decoded[index]

    def _repair(self, index: int) -> Thumbnail | None:
        preview = self._previews[index]
        if preview.jpeg is None:
            return None if preview.pixels is None else Thumbnail(preview, Miniature(preview.pixels))
        try:
            smaller = map(self._decode, range(index + 1, len(self._previews)))
            guides = (thumbnail.miniature for thumbnail in smaller if thumbnail)
            layout = find_layout(preview.jpeg)
            jpeg, estimated, bands, variances = self._repair_jpeg(
                preview.jpeg, layout, guides, _MAX_PIXELS
            )
            miniature = Miniature(decode_intact(jpeg), bands, decode_ycbcr(jpeg), variances)
            return Thumbnail(preview, miniature, jpeg, estimated)
        except JpegError:
            return None


def encode(pixels: Picture, quality: int) -> bytes:
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "JPEG", quality=quality)
    encoded = stream.getvalue()
    return markers.START_OF_IMAGE + encoded[next(markers.read_segments(encoded)).end :]  # no JFIF


def framed_like_picture(pixels: Picture, data: bytes, layout: Layout) -> Picture:
    """Turned to the picture's stored orientation, and without black bars."""
    width, height = layout.main.size if layout.main else (0, 0)
    if width * height == 0:
        return pixels
    turns = _SIDEWAYS.get(exif.stated_orientation(data), 0)
    for turned in (pixels, np.rot90(pixels, turns)):
        rows, columns = turned.shape[:2]
        scale = min(rows / height, columns / width)
        top, left = (
            int((rows - scale * height) / 2 + 0.49),
            int((columns - scale * width) / 2 + 0.49),
        )
        bars = np.ones((rows, columns), np.bool_)
        bars[top : rows - top, left : columns - left] = False
        if not bars.any() or (np.median(turned[bars]) < THUMBNAILS.black and not bars.all()):
            return np.ascontiguousarray(turned[top : rows - top, left : columns - left])
    return pixels
