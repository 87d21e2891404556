"""How much likelier some bytes are in a header than in the random output of a cipher.

Each model gives a byte's probability after the byte before it. A wrong candidate is uniformly
random, so it reaches a LLR of g bits with a probability of at most 2^-g, whatever the models.
"""

import io
import string
from functools import cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.jpeg.entropy import MAX_AC_SIZE
from jpegmend.repair.thresholds.model import HEADER_BYTES

_COMMON_BYTES = (
    b"\xff\xd8\xff\xe1 Exif\0\0II*\0\x08\0\0\0 MM\0*\0\0\0\x08 \xff\xd9\xff\xdb\0\x84\0"
    b"\xff\xd8\xff\xdb \xff\xd9\xff\xe0 \xff\xd9\xff\xe1 \xff\xd9\xff\xe2 \xff\xd9\xff\xc0"
    b"\x03\x01\x21\0 \x03\x01\x12\0 \xff\xc4\x01\xa2\0 \xff\xdd\0\x04\0"
)


def _normalised(weights: NDArray[np.floating]) -> NDArray[np.float64]:
    table = np.broadcast_to(weights, (256, 256)).astype(np.float64) + 1e-9
    return table / table.sum(axis=1, keepdims=True)


def _text() -> NDArray[np.float64]:
    """Words, numbers and dates, with zero bytes between them."""

    def among(characters: str) -> NDArray[np.bool_]:
        return np.isin(np.arange(256), list(characters.encode()))

    letters, digits = among(string.ascii_letters), among(string.digits + ":.")
    anywhere = among(string.printable) + 12.0 * among(" \0") + letters + digits
    in_words = 5.0 * among(string.ascii_lowercase) + 15.0 * among("etaoinsrlc")
    in_numbers = 25.0 * digits + 40.0 * among("01")
    return _normalised(anywhere + np.outer(letters, in_words) + np.outer(digits, in_numbers))


def _usual_pairs() -> NDArray[np.float64]:
    sample = io.BytesIO()
    Image.new("RGB", (1, 1)).save(sample, "JPEG", quality=100)
    usual = np.frombuffer(_COMMON_BYTES + sample.getvalue(), np.uint8)
    seen = np.zeros((256, 256))
    seen[usual[:-1], usual[1:]] = 1
    return _normalised(seen)


@cache
def _gains() -> NDArray[np.float32]:
    """[model, previous byte × 256 + byte]"""
    byte, previous = np.arange(256), np.arange(256)[:, None]
    repeat = _normalised(byte == previous)
    text = _text()
    numbers = 0.85 * _normalised(1 / (0.15 + byte) + 0.5 * (byte == 255)) + 0.15 * repeat
    distance = np.abs(byte - previous) / (1 + 0.15 * previous)
    steps = 0.8 * _normalised((byte > 0) / (1 + distance**2) ** 1.5) + 0.2 * repeat
    sizes = byte & 15
    symbols = _normalised((sizes > 0) * (sizes <= MAX_AC_SIZE) * 0.7**sizes / (6 + (byte >> 4)))
    pairs = _usual_pairs()
    blend = 0.3 * pairs + 0.3 * numbers + 0.15 * steps + 0.15 * text + 0.1 * symbols
    models = np.stack([text, numbers, steps, symbols, 0.8 * pairs + 0.2 * blend, blend])
    llrs = np.log2(HEADER_BYTES.anything + (1 - HEADER_BYTES.anything) * 256 * models)
    return llrs.reshape(len(models), -1).astype(np.float32)


def _byte_gains(previous: int, cipher_blocks: NDArray[np.uint8]) -> NDArray[np.float32]:
    pairs = cipher_blocks.astype(np.intp)
    pairs[:, 1:] += pairs[:, :-1] << 8
    pairs[:, 0] += int(previous) << 8
    return _gains()[:, pairs]


def whole_llr(previous: int, cipher_blocks: NDArray[np.uint8]) -> NDArray[np.float32]:
    """For each row of `cipher_blocks`, if it followed the byte `previous`."""
    llrs = _byte_gains(previous, cipher_blocks)
    return llrs.sum(axis=2).max(axis=0) - np.log2(len(llrs))


def partial_llr(previous: int, cipher_blocks: NDArray[np.uint8]) -> NDArray[np.float32]:
    """The same for the best run of bytes in each row: compressed data may fill the rest."""
    totals = _byte_gains(previous, cipher_blocks).cumsum(axis=2)
    lowest = np.minimum(np.minimum.accumulate(totals, axis=2), 0)
    return (totals - lowest).max(axis=(0, 2)) - np.log2(len(totals)) - HEADER_BYTES.run_choice
