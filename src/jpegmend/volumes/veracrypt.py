"""Opening VeraCrypt volumes that use AES with SHA-512 or SHA-256."""

import hashlib
import struct
import zlib
from itertools import product

from jpegmend.storage.ciphers import XTS, SectorCipher
from jpegmend.volumes.ciphertext import could_be_random
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.secret import Secret
from jpegmend.volumes.volume import Volume

_MAX_PIM = 200_000
_AREA = 65536  # the outer volume's header has one, and the hidden volume's the next
_SALT = 64
_FIELDS = struct.Struct(">4s4xI24xQQ136xI64s")  # what follows the salt


def unlock(volume: Volume, secret: Secret) -> Volume:
    source = secret.header_of(volume)
    given = secret.passphrase_for("VeraCrypt")
    if not 0 <= secret.pim <= _MAX_PIM:
        raise VolumeError(f"the PIM must lie between 0 and {_MAX_PIM:,}")
    iterations = 15_000 + 1000 * secret.pim if secret.pim else 500_000
    places = (0, _AREA, source.size - 2 * _AREA, source.size - _AREA)  # the spares are last
    sectors = (source.read(at, SECTOR) for at in dict.fromkeys(places) if at >= 0)
    headers = list(filter(could_be_header, sectors))
    for text, stored, function in product(given.spellings(), headers, ("sha512", "sha256")):
        passphrase = text.encode(errors="surrogateescape")
        header_key = hashlib.pbkdf2_hmac(function, passphrase, stored[:_SALT], iterations, 64)
        plain = SectorCipher(XTS, header_key).decrypt(stored[_SALT:])
        magic, keys_check, size, offset, check, key = _FIELDS.unpack_from(plain)
        sums = zlib.crc32(plain[:188]), zlib.crc32(plain[192:])
        if magic == b"VERA" and sums == (check, keys_check):
            return volume.inner(offset, size, SectorCipher(XTS, key, offset // SECTOR), "VeraCrypt")
    given.check(needs_text=True)
    raise VolumeError(
        "there is no file system or LUKS or BitLocker header, and the passphrase opens no "
        "VeraCrypt header (AES with SHA-512 or SHA-256): check the passphrase and --pim, give a "
        "header backup with --header, or leave the passphrase out if the disk is not encrypted"
    )


def could_be_header(sector: bytes) -> bool:
    """A header has no signature. It is random."""
    return bool(could_be_random(sector)[0])
