"""Results as pictures: PNG output, and small copies for the HTML report and the review page."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageFile, ImageOps, JpegImagePlugin, PngImagePlugin

from jpegmend.batch.grades import AnyReport
from jpegmend.batch.places import Place, places_of
from jpegmend.report import BlockMap, decode_block_map

_PREVIEW_SIDE, _CROP_SIDE = 384, 288
# So twenty damaged files add at most 3 MB to a report, whatever they show.
_MOST_BYTES, _QUALITIES = 28_000, (85, 70, 50, 30, 15, 5)
_TEXTURED, _ALIKE = 3, 2  # grey values within a block
_CELL = 8
_ESTIMATED_COLOUR = (255, 0, 64)
_ADJUSTED_COLOUR = (43, 127, 255)
_ICC_COLOUR_SPACE = slice(16, 20)


class Previews(NamedTuple):
    """Upright JPEG files, each None where there is nothing to show."""

    before: bytes | None
    after: bytes | None = None
    damage_map: bytes | None = None
    worst_place: bytes | None = None  # at full size


def to_png(pixels: NDArray[np.uint8], jpeg: bytes) -> bytes:
    """The pixels as stored, with the Exif (and so the orientation) and colour profile of `jpeg`."""
    metadata: dict[str, Any] = {}
    with _tolerant_pillow():
        info = JpegImagePlugin.JpegImageFile(io.BytesIO(jpeg)).info
        metadata["exif"] = info.get("exif")
        if (info.get("icc_profile") or b"")[_ICC_COLOUR_SPACE] == b"RGB ":
            metadata["icc_profile"] = info["icc_profile"]
    return _encode(Image.fromarray(pixels), "PNG", compress_level=3, **metadata)


def previews(before: bytes, after: bytes | None, report: AnyReport, max_pixels: int) -> Previews:
    damaged = open_as_viewer(before, max_pixels, _PREVIEW_SIDE)
    whole = open_as_viewer(after, max_pixels) if after else None
    restored = crop = marked = None
    if whole:
        (restored := whole.copy()).thumbnail((_PREVIEW_SIDE, _PREVIEW_SIDE))
        crop = next((_around(place, whole) for place in places_of(report)), None)
    if (base := restored or damaged) and {"estimated_blocks", "adjusted_blocks"} & report.keys():
        marked = _mark(base, report)
    orientation = orientation_of(whole or damaged)
    shown = damaged, restored, marked, crop
    return Previews(*(upright_jpeg(each, orientation) if each else None for each in shown))


def open_as_viewer(data: bytes, max_pixels: int, side: int | None = None) -> Image.Image | None:
    """As much as libjpeg-turbo shows of the file, at most `side` pixels wide and high."""
    with _tolerant_pillow():
        kind = (
            PngImagePlugin.PngImageFile
            if data.startswith(b"\x89PNG")
            else JpegImagePlugin.JpegImageFile
        )
        image = kind(io.BytesIO(data))
        if image.width * image.height <= max_pixels:
            if side:
                image.thumbnail((side, side))
            return image.convert("RGB")
    return None


def orientation_of(picture: Image.Image | None) -> int:
    """Exif's."""
    with _tolerant_pillow():
        if picture and (value := picture.getexif()[ExifTags.Base.Orientation]) in range(1, 9):
            return int(value)
    return 1


def upright_jpeg(picture: Image.Image, orientation: int) -> bytes:
    bare = Image.fromarray(np.asarray(picture))  # no comment, date or place goes into a report
    bare.getexif()[ExifTags.Base.Orientation] = orientation
    ImageOps.exif_transpose(bare, in_place=True)
    for quality in _QUALITIES:
        jpeg = _encode(bare, "JPEG", quality=quality, subsampling="4:4:4", optimize=True)
        if len(jpeg) <= _MOST_BYTES:
            break
    return jpeg


def show_same_photo(one: bytes, other: bytes, report: AnyReport) -> bool:
    """Whether `one` has most of the detail that survives in `other`, which `report` is of."""
    size = report.get("width", 0), report.get("height", 0)
    pictures = [open_as_viewer(data, size[0] * size[1]) for data in (one, other)]
    details = [
        _detail_by_block(picture) for picture in pictures if picture and picture.size == size
    ]
    if len(details) < 2:
        return False
    counted = details[1].std(axis=(1, 3)) > _TEXTURED
    if (blocks := report.get("estimated_blocks")) and blocks["count"] < counted.size:
        counted &= ~decode_block_map(blocks)[: len(counted), : counted.shape[1]]
    is_alike = np.abs(details[0] - details[1]).max(axis=(1, 3)) <= _ALIKE
    return bool((is_alike & counted).sum() > counted.sum() / 2)


def _detail_by_block(picture: Image.Image) -> NDArray[np.float32]:
    """As [row, line, column, sample], without each block's level."""
    rows, columns = picture.height // _CELL, picture.width // _CELL
    grey = np.asarray(picture.convert("L"), np.float32)[: rows * _CELL, : columns * _CELL]
    blocks = grey.reshape(rows, _CELL, columns, _CELL)
    return blocks - blocks.mean(axis=(1, 3), keepdims=True)


def _around(place: Place, picture: Image.Image) -> Image.Image:
    width, height = (min(_CROP_SIDE, side) for side in picture.size)
    left = min(max(place.x - width // 2, 0), picture.width - width)
    top = min(max(place.y - height // 2, 0), picture.height - height)
    return picture.crop((left, top, left + width, top + height))


@contextmanager
def _tolerant_pillow() -> Iterator[None]:
    """Pillow raises and warns in many ways on damaged files. Here that only means no result."""
    strict, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, True
    try:
        with warnings.catch_warnings(action="ignore"), suppress(Exception):
            yield
    finally:
        ImageFile.LOAD_TRUNCATED_IMAGES = strict


def _mark(picture: Image.Image, report: AnyReport) -> Image.Image:
    """A pale copy. Adjusted blocks are only tinted, since they can be most of the picture."""
    marked = picture.convert("L").point(lambda level: 128 + level // 2).convert("RGB")
    if adjusted := report.get("adjusted_blocks"):
        tinted = Image.blend(marked, Image.new("RGB", marked.size, _ADJUSTED_COLOUR), 0.5)
        marked.paste(tinted, mask=_mask(adjusted, report, marked.size))
    if estimated := report.get("estimated_blocks"):
        marked.paste(_ESTIMATED_COLOUR, mask=_mask(estimated, report, marked.size))
    return marked


def _mask(blocks: BlockMap, report: AnyReport, size: tuple[int, int]) -> Image.Image:
    """One block in a huge picture still gets a pixel."""
    cells = Image.fromarray(decode_block_map(blocks).astype(np.float32))
    width = min(report.get("width", _CELL * cells.width) / _CELL, cells.width)
    height = min(report.get("height", _CELL * cells.height) / _CELL, cells.height)
    share = cells.resize(size, Image.Resampling.BOX, (0, 0, width, height))
    return Image.fromarray(np.asarray(share) > 0)


def _encode(picture: Image.Image, file_format: str, **options: Any) -> bytes:
    stream = io.BytesIO()
    picture.save(stream, file_format, **options)
    return stream.getvalue()
