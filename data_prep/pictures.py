"""The intact side of the protocol: the original JPEG, the truth and the thumbnail."""

import io
import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError
from scipy.ndimage import gaussian_filter

from jpegmend.data_prep.cache import JPEG, PICTURE, Entry, Product, Refusal
from jpegmend.jpeg.pictures import decode_intact
from jpegmend.training.samples import BLOCK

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


def take_original(path: Path, *, sha256: str) -> Product:
    """The intact file of a pair, as it is."""
    with Image.open(path) as image:
        layers = getattr(image, "layer", [])  # of a JPEG: (id, across, down, table)
        mcu = (
            [BLOCK * max(layer[axis] for layer in layers) for axis in (2, 1)]
            if len(layers) > 1
            else [BLOCK, BLOCK]
        )
        return Product({JPEG: path.read_bytes()}, {"size": list(image.size), "mcu": mcu})


def make_truth(original: Entry) -> Product:
    known = {"mcu": original.facts["mcu"]} if "mcu" in original.facts else {}
    with Image.open(io.BytesIO(original.jpeg())) as image:
        _require_measurable(image.size)
        facts = {"size": list(image.size), **known}
        return Product({PICTURE: np.asarray(image.convert("RGB"))}, facts)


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


def camera_thumbnail(
    truth: NDArray[np.uint8], size: Size, rng: np.random.Generator
) -> NDArray[np.uint8]:
    """Another filter, and half of the time another framing and other tones. Then compressed."""
    sloppy = rng.integers(2)
    left, top, right, bottom = sloppy * rng.uniform(0, truth.shape[1] / size[0] / 2, 4)
    box = (left, top, truth.shape[1] - right, truth.shape[0] - bottom)
    filters = (Image.Resampling.BOX, Image.Resampling.BILINEAR, Image.Resampling.LANCZOS)
    small = Image.fromarray(truth).resize(size, filters[rng.integers(3)], box)
    gamma = np.exp(sloppy * rng.normal(0, 0.05))
    small = small.point(lambda level: round(255 * (level / 255) ** gamma))
    return decode_intact(encode(small, quality=int(rng.integers(65, 96))))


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
