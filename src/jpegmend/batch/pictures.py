"""PNG output, and the small pictures of the HTML report."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageFile, ImageOps, JpegImagePlugin

from jpegmend.report import BlockMap, Report, decode_block_map

_PREVIEW_SIDE = 560
# A card holds thousands of intact files, which would swell the page.
_INTACT_PREVIEW_SIDE = 160
_CELL = 8
_ESTIMATED_COLOUR = (255, 0, 64)
_ADJUSTED_COLOUR = (43, 127, 255)
_ICC_COLOUR_SPACE = slice(16, 20)


class Previews(NamedTuple):
    """Upright JPEG files, each None where there is nothing to show."""

    before: bytes | None
    after: bytes | None = None
    damage_map: bytes | None = None


def to_png(pixels: NDArray[np.uint8], jpeg: bytes) -> bytes:
    """The pixels as stored, with the Exif (and so the orientation) and colour profile of `jpeg`."""
    metadata: dict[str, Any] = {}
    with _tolerant_pillow():
        info = JpegImagePlugin.JpegImageFile(io.BytesIO(jpeg)).info
        metadata["exif"] = info.get("exif")
        if (info.get("icc_profile") or b"")[_ICC_COLOUR_SPACE] == b"RGB ":
            metadata["icc_profile"] = info["icc_profile"]
    return _encode(Image.fromarray(pixels), "PNG", compress_level=3, **metadata)


def previews(before: bytes, after: bytes | None, report: Report, max_pixels: int) -> Previews:
    if report["status"] == "intact":
        small = open_as_viewer(after or before, max_pixels, _INTACT_PREVIEW_SIDE)
        return Previews(_upright_jpeg(small))
    damaged = open_as_viewer(before, max_pixels, _PREVIEW_SIDE)
    restored = open_as_viewer(after, max_pixels, _PREVIEW_SIDE) if after else None
    marked = None
    if (base := restored or damaged) and {"estimated_blocks", "adjusted_blocks"} & report.keys():
        marked = _mark(base, report)
    return Previews(_upright_jpeg(damaged), _upright_jpeg(restored), _upright_jpeg(marked))


def open_as_viewer(data: bytes, max_pixels: int, side: int) -> Image.Image | None:
    """As much as libjpeg-turbo shows of the file, at most `side` pixels wide and high."""
    with _tolerant_pillow():
        image = JpegImagePlugin.JpegImageFile(io.BytesIO(data))
        if image.width * image.height <= max_pixels:
            image.thumbnail((side, side))
            return image.convert("RGB")
    return None


@contextmanager
def _tolerant_pillow() -> Iterator[None]:
    """Pillow raises and warns in many ways on damaged files. Here that only means no result."""
    strict, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, True
    try:
        with warnings.catch_warnings(action="ignore"), suppress(Exception):
            yield
    finally:
        ImageFile.LOAD_TRUNCATED_IMAGES = strict


def _mark(picture: Image.Image, report: Report) -> Image.Image:
    """A pale copy. Adjusted blocks are only tinted, since they can be most of the picture."""
    marked = picture.convert("L").point(lambda level: 128 + level // 2).convert("RGB")
    if adjusted := report.get("adjusted_blocks"):
        tinted = Image.blend(marked, Image.new("RGB", marked.size, _ADJUSTED_COLOUR), 0.5)
        marked.paste(tinted, mask=_mask(adjusted, report, marked.size))
    if estimated := report.get("estimated_blocks"):
        marked.paste(_ESTIMATED_COLOUR, mask=_mask(estimated, report, marked.size))
    return marked


def _mask(blocks: BlockMap, report: Report, size: tuple[int, int]) -> Image.Image:
    """One block in a huge picture still gets a pixel."""
    cells = Image.fromarray(decode_block_map(blocks).astype(np.float32))
    width = min(report.get("width", _CELL * cells.width) / _CELL, cells.width)
    height = min(report.get("height", _CELL * cells.height) / _CELL, cells.height)
    share = cells.resize(size, Image.Resampling.BOX, (0, 0, width, height))
    return Image.fromarray(np.asarray(share) > 0)


def _upright_jpeg(picture: Image.Image | None) -> bytes | None:
    if picture is None:
        return None
    bare = Image.fromarray(np.asarray(picture))  # no comment, date or place goes into a report
    with _tolerant_pillow():
        bare.getexif()[ExifTags.Base.Orientation] = picture.getexif()[ExifTags.Base.Orientation]
        ImageOps.exif_transpose(bare, in_place=True)
    return _encode(bare, "JPEG", quality=80, subsampling="4:4:4")


def _encode(picture: Image.Image, file_format: str, **options: Any) -> bytes:
    stream = io.BytesIO()
    picture.save(stream, file_format, **options)
    return stream.getvalue()
