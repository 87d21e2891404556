"""Telling a wrong key, cipher or sector number from damage."""

import numpy as np

from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.markers import RST0, START_OF_IMAGE, refuse_other_formats
from jpegmend.repair.exact.channel import CELL
from jpegmend.storage.ciphers import SECTOR_SIZES, SectorCipher

UNEXPLAINED = (
    "no flipped bit explains the damage: the key, cipher, sector size or first sector is wrong, "
    "or the damage is of another kind"
)

_IMAGE_START = START_OF_IMAGE + b"\xff"
_SAMPLE = 1 << 22
_FEWEST_STRAYS = 4


def diagnose_decryption(data: bytes, cipher: SectorCipher) -> str | None:
    """What is wrong, if `data` as a whole is not what a right decryption of a JPEG gives."""
    raw = np.frombuffer(data, np.uint8)[:_SAMPLE]
    at = np.flatnonzero(raw[:-1] == 0xFF)
    codes = raw[at + 1]
    strays = at[(codes != 0) & (codes & 0xF8 != RST0)]
    if data.startswith(_IMAGE_START):
        return _diagnose_sectors(strays, len(raw)) if cipher.chained else None
    try:
        refuse_other_formats(data)
    except JpegError:
        return None
    if cipher.decrypt(data[:CELL]).startswith(_IMAGE_START):
        return "the input is still encrypted under this key: say that it is (--encrypted)"
    if cipher.encrypt(data[:CELL]).startswith(_IMAGE_START):
        return "the input is not encrypted: leave out --encrypted"
    if len(strays) > 0.9 * len(at) and _is_uniform(raw):
        return (
            "the data is random and no JPEG: if it was decrypted, "
            "the key, cipher or first sector is wrong"
        )
    if cipher.chained and b"\xff\xda\x00" in data[:_SAMPLE]:
        return _diagnose_sectors(strays, len(raw))
    return None


def _diagnose_sectors(strays: np.ndarray, length: int) -> str | None:
    """In CBC, a wrong sector number garbles the first cell of every sector and nothing else."""
    for size in SECTOR_SIZES:
        within = strays % size
        first, expected = int((within < CELL).sum()), (length // size) * CELL / 256
        background = (len(strays) - first) * CELL / size
        if first >= max(_FEWEST_STRAYS, expected / 2) + 3 * background:
            return (
                "the start of every sector is garbled: the first sector, the sector size or "
                "the cipher is wrong"
            )
    return None


def _is_uniform(raw: np.ndarray) -> bool:
    counts = np.bincount(raw, minlength=256)
    return len(raw) >= 4 * CELL and counts.max() < 8 + 2 * len(raw) / 256
