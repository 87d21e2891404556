"""The intact side of the protocol: the original JPEG, the truth and the thumbnail."""

import io
import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError
from scipy.ndimage import gaussian_filter

from jpegmend.data_prep.cache import JPEG, PICTURE, Entry, Product, Refusal

SMALLEST_SIDE = 11  # SSIM's window
LARGEST_SIDE = 65500  # libjpeg's limit
EXIF_THUMBNAIL_SIDE = 160
Size = tuple[int, int]  # width, height


def read_source(path: Path) -> Image.Image:
    """Upright 8-bit RGB, without metadata."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I"):  # Pillow would clip 16-bit grey instead of scaling it
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        image = image.convert("RGB")
    except UnidentifiedImageError as error:
        raise Refusal("not a picture that Pillow can read") from error
    except MemoryError:
        raise
    except Exception as error:  # Pillow's readers raise many kinds on a broken file
        raise Refusal(f"unreadable: {error}") from error
    _require_measurable(image.size)
    if max(image.size) > LARGEST_SIDE:
        raise Refusal("too large for a JPEG")
    image.info.clear()
    return image


def make_original(
    path: Path,
    *,
    sha256: str,
    max_side: int | None,
    quality: int,
    subsampling: str,
    optimize: bool,
    preview: bool,
) -> Product:
    image = read_source(path)
    if max_side and max(image.size) > max_side:
        image = image.resize(_fit(image.size, max_side), Image.Resampling.BICUBIC)
    settings = {"quality": quality, "subsampling": subsampling, "optimize": optimize}
    exif = _exif_with_thumbnail(image) if preview else b""
    jpeg = encode(image, **settings, exif=exif)
    return Product({JPEG: jpeg}, {"size": list(image.size), "encoding": settings})


def make_truth(original: Entry) -> Product:
    with Image.open(original.path(JPEG)) as image:
        _require_measurable(image.size)
        return Product({PICTURE: np.asarray(image.convert("RGB"))}, {"size": list(image.size)})


def make_scaled(full: Entry, *, downscale: int) -> Product:
    picture = full.array()
    size = (picture.shape[1] // downscale, picture.shape[0] // downscale)
    _require_measurable(size)
    return Product({PICTURE: resize(picture, size)}, full.facts | {"size": list(size)})


def make_thumbnail(truth: Entry, *, side: int | None, scale: int | None, blur: float) -> Product:
    """With a longest `side`, or `scale` times smaller than the truth, which is blurred first."""
    picture = truth.array()
    height, width = picture.shape[:2]
    if blur:
        blurred = gaussian_filter(picture.astype(np.float32), (blur, blur, 0), mode="mirror")
        picture = blurred.round().astype(np.uint8)
    if not scale and side and side < max(width, height):
        size = _fit((width, height), side)
    else:
        # A picture no larger than a thumbnail is halved: the guide must never be the answer.
        size = (max(width // (scale or 2), 1), max(height // (scale or 2), 1))
    return Product({PICTURE: resize(picture, size)}, {"size": list(size)})


def encode(image: Image.Image, **settings: object) -> bytes:
    stream = io.BytesIO()
    image.save(stream, "JPEG", **settings)
    return stream.getvalue()


def resize(picture: NDArray[np.uint8], size: Size) -> NDArray[np.uint8]:
    return np.asarray(Image.fromarray(picture).resize(size, Image.Resampling.BICUBIC))


def _fit(size: Size, side: int) -> Size:
    width, height = (max(round(length * side / max(size)), 1) for length in size)
    return width, height


def _require_measurable(size: Size) -> None:
    if min(size) < SMALLEST_SIDE:
        raise Refusal(f"too small to measure at {size[0]}×{size[1]}")


def _exif_with_thumbnail(image: Image.Image) -> bytes:
    """An empty first directory, and a second that points at the JPEG behind it (Exif 4.5.8)."""
    side = min(EXIF_THUMBNAIL_SIDE, max(image.size) // 2)
    jpeg = encode(image.resize(_fit(image.size, side), Image.Resampling.BICUBIC))
    short, long = 3, 4
    second_directory, jpeg_start = 14, 56
    tags = [(0x0103, short, 6), (0x0201, long, jpeg_start), (0x0202, long, len(jpeg))]
    tiff = struct.pack("<2sHIHIH", b"II", 42, 8, 0, second_directory, len(tags))
    tiff += b"".join(struct.pack("<HHII", tag, kind, 1, value) for tag, kind, value in tags)
    return b"Exif\0\0" + tiff + bytes(4) + jpeg
