"""The files that the speed and memory benchmarks work on."""

import io
import math
from typing import NamedTuple

import numpy as np
from PIL import Image
from skimage import data as photographs

from jpegmend.jpeg.corrupt import corrupt
from jpegmend.storage.ciphers import DEFAULT_CIPHER, SectorCipher

KEY = bytes(range(16))
BER = 1e-5


class Subject(NamedTuple):
    name: str
    intact: bytes

    def damaged(self, seed: int = 0) -> bytes:
        cipher = SectorCipher(DEFAULT_CIPHER, KEY)
        return corrupt(self.intact, seed=seed, ber=BER, cipher=cipher).data

    def thumbnail(self) -> bytes:
        """The paper's: bicubic, at most 160 pixels a side, without loss."""
        picture = Image.open(io.BytesIO(self.intact)).convert("RGB")
        picture.thumbnail((160, 160), Image.Resampling.BICUBIC, reducing_gap=None)
        stream = io.BytesIO()
        picture.save(stream, "PNG")
        return stream.getvalue()


def mirrored_photograph(name: str, width: int, height: int) -> Subject:
    """One photograph, mirrored until it fills the frame: no seams, and equal detail at any size.

    Doubled in size first, it takes about as many bits a pixel as the paper's 2K files.
    """
    photograph = Image.fromarray(photographs.coffee())
    tile = np.asarray(photograph.resize((2 * photograph.width, 2 * photograph.height)))
    tile = tile[:height, :width]
    padding = ((0, height - tile.shape[0]), (0, width - tile.shape[1]), (0, 0))
    stream = io.BytesIO()
    Image.fromarray(np.pad(tile, padding, "symmetric")).save(stream, "JPEG", quality=75)
    return Subject(name, stream.getvalue())


def two_k() -> Subject:
    return mirrored_photograph("2K", 2048, 1024)


def of_megapixels(megapixels: float) -> Subject:
    unit = math.sqrt(megapixels * 1e6 / 12)
    return mirrored_photograph(f"{megapixels:g} MP", round(4 * unit), round(3 * unit))
