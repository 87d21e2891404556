"""Opening LUKS1 and LUKS2 volumes."""

import hashlib
import hmac

from Crypto.Util.strxor import strxor

from jpegmend.storage.ciphers import KEY_SIZES, SectorCipher
from jpegmend.volumes.disk import SECTOR, as_sectors
from jpegmend.volumes.errors import VolumeError, check_limit
from jpegmend.volumes.luks_header import LuksHeader, Slot, hash_name, read_headers
from jpegmend.volumes.secret import Secret
from jpegmend.volumes.volume import NOWHERE, Volume

_MAX_STRIPES = 40_000  # cryptsetup always writes 4,000
_OTHER_WAYS = (
    "give a header backup with --header, the volume key with --key-file, or three reads of the disk"
)


def unlock(volume: Volume, secret: Secret) -> Volume:
    source = secret.header_of(volume)
    problems = []
    for header in read_headers(source):
        try:
            _check(header)
            key = _volume_key(header, source, secret)
            cipher = _cipher(header.cipher, key, header.first_sector, header.sector_size)
        except VolumeError as error:
            problems.append(error)
        else:
            return volume.inner(header.offset, header.size, cipher, f"LUKS{header.version}")
    raise problems[0]


def _check(header: LuksHeader) -> None:
    """Before anybody is asked for a passphrase, or waits for it."""
    _check_cipher(header.cipher)
    header.digest_derivation.check()
    check_limit("bytes of key digest", len(header.digest), 20, 64)
    check_limit("bytes before the data", header.offset, 0, NOWHERE)


def _check_cipher(name: str) -> None:
    if name not in KEY_SIZES:
        raise VolumeError(f"the LUKS header names the cipher {name[:64]!r}, which is not supported")


def _cipher(name: str, key: bytes, first_sector: int = 0, sector_size: int = 512) -> SectorCipher:
    try:
        return SectorCipher(name, key, first_sector, sector_size)
    except ValueError as error:
        raise VolumeError(f"the LUKS header is damaged: {error}") from None


def _volume_key(header: LuksHeader, source: Volume, secret: Secret) -> bytes:
    if secret.key is not None:
        if _is_volume_key(secret.key, header):
            return secret.key
        raise VolumeError(
            "the key is not this LUKS volume's. If the header is damaged, add --cipher to do "
            "without it; if the file is a passphrase, give it with --passphrase-file"
        )
    usable, problems = [], []
    for slot in header.slots:
        try:
            usable.append((slot, _read_stripes(slot, source)))
        except VolumeError as error:
            problems.append(str(error))
    if not usable:
        cause = problems[0] if problems else "the LUKS header has no key slot"
        raise VolumeError(f"{cause}: {_OTHER_WAYS}")
    given = secret.passphrase_for(f"LUKS{header.version}")
    for passphrase in given.as_bytes():
        for slot, stored in usable:
            slot_key = slot.derivation.derive(passphrase, slot.cipher_key_size)
            key = _merge_stripes(_cipher(slot.cipher, slot_key).decrypt(stored), slot)
            if _is_volume_key(key, header):
                return key
    given.check()
    if problems or header.damaged:
        cause = problems[0] if problems else "the LUKS header is damaged, so a key slot may be too"
        raise VolumeError(f"the passphrase opens no key slot, and {cause}: {_OTHER_WAYS}")
    raise VolumeError(
        "the passphrase opens no LUKS key slot: check its spelling and the keyboard layout. If it "
        f"is right, the slot is damaged (one flipped bit is enough): {_OTHER_WAYS}"
    )


def _is_volume_key(key: bytes, header: LuksHeader) -> bool:
    digest = header.digest_derivation.derive(key, len(header.digest))
    return hmac.compare_digest(digest, header.digest)


def _read_stripes(slot: Slot, source: Volume) -> bytes:
    slot.derivation.check()
    hash_name(slot.stripe_hash)
    _check_cipher(slot.cipher)
    check_limit("bytes of key", slot.key_size, 16, 64)
    check_limit("bytes of key", slot.cipher_key_size, 16, 64)
    check_limit("stripes", slot.stripes, 1, _MAX_STRIPES)
    check_limit("bytes before a key slot", slot.offset, 0, source.size)
    stored = source.read(slot.offset, -(-slot.key_size * slot.stripes // SECTOR) * SECTOR)
    if not as_sectors(stored).any(axis=1).all():
        raise VolumeError("a LUKS key slot is damaged, with blank or unreadable sectors")
    return stored


def _merge_stripes(stripes: bytes, slot: Slot) -> bytes:
    """The anti-forensic splitter undone (LUKS1, section 2.4)."""
    size, function = slot.key_size, hash_name(slot.stripe_hash)
    step = hashlib.new(function).digest_size
    merged = stripes[:size]
    for start in range(size, size * slot.stripes, size):
        diffused = b"".join(
            hashlib.new(function, number.to_bytes(4) + merged[at : at + step]).digest()
            for number, at in enumerate(range(0, size, step))
        )
        merged = strxor(diffused[:size], stripes[start : start + size])
    return merged
