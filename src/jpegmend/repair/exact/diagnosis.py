"""Telling a wrong key, cipher or sector number from damage."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.markers import RST0, START_OF_IMAGE, refuse_other_formats
from jpegmend.repair.model.header_bytes import whole_llr
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.thresholds.exact import DIAGNOSIS
from jpegmend.storage.ciphers import SECTOR_SIZES, SectorCipher

UNEXPLAINED = (
    "no flipped bit explains the damage: the key, cipher, sector size or first sector is wrong, "
    "or the damage is of another kind"
)

_IMAGE_START = START_OF_IMAGE + b"\xff"
_SAMPLE = 1 << 22


def diagnose_decryption(data: bytes, cipher: SectorCipher) -> str | None:
    """What is wrong, if `data` as a whole is not what a right decryption of a JPEG gives."""
    try:
        refuse_other_formats(data)
    except JpegError:
        return None
    if data.startswith(_IMAGE_START):
        return None
    if cipher.decrypt(data[:CIPHER_BLOCK]).startswith(_IMAGE_START):
        return "the input is still encrypted under this key: add --encrypted"
    if cipher.encrypt(data[:CIPHER_BLOCK]).startswith(_IMAGE_START):
        return "the input is not encrypted: leave out --encrypted"
    raw = np.frombuffer(data, np.uint8)[:_SAMPLE]
    if _is_uniform(raw) and len(_stray_markers(raw)) > 0.9 * (raw == 0xFF).sum():
        return (
            "the data is random and no JPEG: if it was decrypted, "
            "the key, cipher or first sector is wrong"
        )
    return None


def diagnose_sectors(data: bytes, cipher: SectorCipher) -> str | None:
    """In CBC, a wrong sector number garbles only the first cipher block of every sector."""
    raw = np.frombuffer(data, np.uint8)[:_SAMPLE]
    if not cipher.chained or len(raw) < 3 * CIPHER_BLOCK:
        return None
    first, *following = whole_llr(0, raw[: 3 * CIPHER_BLOCK].reshape(3, CIPHER_BLOCK))
    garbled = first < 0 and min(following) > DIAGNOSIS.header_llr
    strays = _stray_markers(raw)
    strays = strays[strays >= CIPHER_BLOCK]
    for size in SECTOR_SIZES:
        at_starts = int((strays % size < CIPHER_BLOCK).sum())
        if_garbled, by_chance = (
            len(raw) // size * CIPHER_BLOCK / 256,
            len(strays) * CIPHER_BLOCK / size,
        )
        garbled |= at_starts >= max(DIAGNOSIS.fewest_strays, if_garbled / 2) + 3 * by_chance
    if not garbled:
        return None
    return "sectors begin with garbage: the first sector, the sector size or the cipher is wrong"


def _stray_markers(raw: NDArray[np.uint8]) -> NDArray[np.int64]:
    """Where 0xFF is followed by a byte that never follows it in a scan."""
    at = np.flatnonzero(raw[:-1] == 0xFF)
    codes = raw[at + 1]
    return at[(codes != 0) & (codes != 0xFF) & (codes & 0xF8 != RST0)]


def _is_uniform(raw: NDArray[np.uint8]) -> bool:
    counts = np.bincount(raw, minlength=256)
    return len(raw) >= 4 * CIPHER_BLOCK and counts.max() < 8 + 2 * len(raw) / 256
