"""The intact side of the protocol: the original JPEG, the truth and the thumbnail."""

import io
import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

from jpegmend.data_prep.cache import JPEG, PICTURE, Entry, Product, Refusal
from jpegmend.jpeg.pictures import decode_intact
from jpegmend.training.samples import BLOCK

SMALLEST_SIDE = 11  # SSIM's window
LARGEST_SIDE = 65500  # libjpeg's limit
EXIF_THUMBNAIL_SIDE = 160
NARROWEST_BLUR = 0.01  # takes the nearest pixel
Size = tuple[int, int]  # width, height


def read_picture(path: Path, upright: bool = False) -> Image.Image:
    """8-bit RGB, without metadata."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored) if upright else stored.copy()
        if image.mode.startswith("I"):  # Pillow would clip 16-bit grey instead of scaling it
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        image = image.convert("RGB")
    except UnidentifiedImageError as error:
        raise Refusal("not a picture that Pillow can read") from error
    except MemoryError:
        raise
    except Exception as error:  # Pillow's readers raise many kinds on a broken file
        raise Refusal(f"unreadable: {error}") from error
    image.info.clear()
    return image


def read_source(path: Path) -> Image.Image:
    image = read_picture(path, upright=True)
    _require_measurable(image.size)
    if max(image.size) > LARGEST_SIDE:
        raise Refusal("too large for a JPEG")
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
    shape: list[int] | None = None,
) -> Product:
    image = read_source(path)
    if shape:
        image = ImageOps.fit(image, (shape[0], shape[1]), Image.Resampling.BICUBIC)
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


def take_thumbnail(path: Path, *, sha256: str) -> Product:
    image = read_picture(path)
    return Product({PICTURE: np.asarray(image)}, {"size": list(image.size)})


def take_output(path: Path, truth: Entry, original: Entry, *, sha256: str) -> Product:
    """A picture of the truth's size; or of the stored file's, which is scaled as the truth was."""
    image, size = read_picture(path), truth.facts["size"]
    if list(image.size) not in (size, original.facts["size"]):
        raise Refusal(f"wrong size: {image.width}×{image.height}, not {size[0]}×{size[1]}")
    return Product({PICTURE: resize(np.asarray(image), (size[0], size[1]))}, {})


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


def make_thumbnail(
    truth: Entry, *, side: int | None, scale: int | None, blur: float, subsample: bool = False
) -> Product:
    """With a longest `side`, or `scale` times smaller than the truth, which is blurred first."""
    picture = truth.array()
    height, width = picture.shape[:2]
    if not scale and side and side < max(width, height):
        size = _fit((width, height), side)
    else:
        # A picture no larger than a thumbnail is halved: the guide must never be the answer.
        size = (max(width // (scale or 2), 1), max(height // (scale or 2), 1))
    if subsample:
        return Product({PICTURE: _subsampled(picture, size, blur)}, {"size": list(size)})
    if blur:
        blurred = gaussian_filter(picture.astype(np.float32), (blur, blur, 0), mode="mirror")
        picture = blurred.round().astype(np.uint8)
    return Product({PICTURE: resize(picture, size)}, {"size": list(size)})


def _subsampled(picture: NDArray[np.uint8], size: Size, blur: float) -> NDArray[np.uint8]:
    """USRNet's degradation: a Gaussian is the only filter, so detail beyond it aliases.

    Each sample lies at its cell's centre. USRNet's upper left corner would also shift the picture.
    """
    samples = picture.astype(np.float32)
    for axis, count in ((0, size[1]), (1, size[0])):
        length = picture.shape[axis]
        centres = (np.arange(count) + 0.5) * length / count - 0.5
        distances = (np.arange(length) - centres[:, None]) / max(blur, NARROWEST_BLUR)
        weights = softmax(-(distances**2) / 2, axis=1)
        samples = np.moveaxis(np.tensordot(weights, samples, (1, axis)), 0, axis)
    return samples.round().astype(np.uint8)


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


def to_png(picture: NDArray[np.uint8] | NDArray[np.bool_]) -> bytes:
    stream = io.BytesIO()
    Image.fromarray(picture).save(stream, "PNG")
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
