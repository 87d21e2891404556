"""The files that the benchmarks work on."""

import io
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from skimage import data as photographs

from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.storage.ciphers import DEFAULT_CIPHER, SectorCipher
from jpegmend.storage.damage import Span

KEY = bytes(range(16))
CBC = SectorCipher(DEFAULT_CIPHER, KEY)
BER = 1e-5


def pictures_in(folder: Path) -> list[Path]:
    suffixes = (".jpg", ".jpeg", ".png", ".webp")
    return sorted(path for path in folder.rglob("*") if path.suffix.lower() in suffixes)


def at_quality_75(picture: Path | Image.Image, **options: object) -> bytes:
    """As the paper encodes its pictures, unless `options` say otherwise."""
    stream = io.BytesIO()
    opened = Image.open(picture) if isinstance(picture, Path) else picture
    opened.convert("RGB").save(stream, "JPEG", **{"quality": 75} | options)
    return stream.getvalue()


def papers_thumbnail(picture: Picture) -> Picture:
    """Bicubic, at most 160 pixels a side, without loss."""
    image = Image.fromarray(picture)
    image.thumbnail((160, 160), Image.Resampling.BICUBIC, reducing_gap=None)
    return np.asarray(image)


def with_one_flip(data: bytes, span: Span, cipher: SectorCipher, rng: np.random.Generator) -> bytes:
    stored = bytearray(cipher.encrypt(data))
    stored[rng.integers(*span)] ^= 1 << int(rng.integers(8))
    return cipher.decrypt(bytes(stored))


class Subject(NamedTuple):
    name: str
    intact: bytes

    def damaged(self, seed: int = 0, ber: float = BER) -> bytes:
        return corrupt(self.intact, seed=seed, ber=ber, cipher=CBC).data

    def thumbnail(self) -> bytes:
        stream = io.BytesIO()
        Image.fromarray(papers_thumbnail(decode_intact(self.intact))).save(stream, "PNG")
        return stream.getvalue()


def mirrored_photograph(name: str, width: int, height: int) -> Subject:
    """One photograph, mirrored until it fills the frame: no seams, and equal detail at any size.

    Doubled in size first, it takes about as many bits a pixel as the paper's 2K files.
    """
    photograph = Image.fromarray(photographs.coffee())
    tile = np.asarray(photograph.resize((2 * photograph.width, 2 * photograph.height)))
    tile = tile[:height, :width]
    padding = ((0, height - tile.shape[0]), (0, width - tile.shape[1]), (0, 0))
    return Subject(name, at_quality_75(Image.fromarray(np.pad(tile, padding, "symmetric"))))


def two_k() -> Subject:
    return mirrored_photograph("2K", 2048, 1024)


def of_megapixels(megapixels: float) -> Subject:
    unit = math.sqrt(megapixels * 1e6 / 12)
    return mirrored_photograph(f"{megapixels:g} MP", round(4 * unit), round(3 * unit))
