"""Opening BitLocker and BitLocker To Go volumes of Windows 7 and later."""

import hashlib
import re
import struct
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from Crypto.Cipher import AES

from jpegmend.storage.ciphers import EBOIV, ELEPHANT, SECTOR_SIZES, XTS_LARGE, SectorCipher
from jpegmend.volumes.ciphertext import best_view, holds_ciphertext
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.errors import VolumeError, check_limit
from jpegmend.volumes.fat import SPARE_BOOT
from jpegmend.volumes.secret import Secret
from jpegmend.volumes.used_space import UsedSpace
from jpegmend.volumes.volume import NOWHERE, Volume

SIGNATURE = b"-FVE-FS-"

# One of these stands before the three offsets of the metadata: at byte 160, or in To Go at 424.
_IDENTIFIERS = tuple(
    uuid.UUID(text).bytes_le
    for text in ("4967d63b-2e29-4ad8-8399-f6a339e3d001", "92a84d3b-dd80-4d0e-9e4e-b1e3284eaed8")
)
# The second marks a volume of which only the space in use is encrypted.
_TO_GO_IDENTIFIER = slice(424, 440)
_BLOCK_HEADER = struct.Struct("<8sHH4xQ4xI24xQI32xH10x")
_ENTRY = struct.Struct("<HHH2x")
_VOLUME_KEY_ENTRY = 3
_KEY, _STRETCH_KEY, _SEALED_KEY, _MASTER_KEY = 1, 3, 5, 8  # types of value
_CLEAR_KEY, _RECOVERY_KEY, _PASSWORD = 0, 0x0800, 0x2000  # what protects a master key
_CIPHERS = {
    0x8000: (ELEPHANT, 32),
    0x8001: (ELEPHANT, 64),
    0x8002: (EBOIV, 16),
    0x8003: (EBOIV, 32),
    0x8004: (XTS_LARGE, 32),
    0x8005: (XTS_LARGE, 64),
}
_STRETCH_ROUNDS = 1 << 20
_MAX_PROTECTORS = 32
_RECOVERY_KEY_SEPARATORS = re.compile(r"[\s\-‐-―]")


class _Entry(NamedTuple):
    kind: int
    value_type: int
    value: bytes


class _Metadata(NamedTuple):
    sound: bool
    method: int
    encrypted_size: int
    moved_sectors: int
    moved_to: int
    entries: list[_Entry]


def is_bitlocker(boot: bytes) -> bool:
    return boot[3:11] == SIGNATURE or any(
        identifier in (boot[160:176], boot[_TO_GO_IDENTIFIER]) for identifier in _IDENTIFIERS
    )


def boot_sector(volume: Volume) -> bytes | None:
    """To Go begins with a discovery volume in FAT32, which has a spare boot sector."""
    boot = volume.read(0, SECTOR)
    if is_bitlocker(boot):
        return boot
    spare = volume.read(SPARE_BOOT, SECTOR)
    is_replaced = boot.endswith(b"\x55\xaa") and boot[:90] != spare[:90]
    return spare if spare[_TO_GO_IDENTIFIER] in _IDENTIFIERS and not is_replaced else None


def has_metadata(volume: Volume) -> bool:
    offsets = _offsets(boot_sector(volume) or bytes(SECTOR))
    return any(volume.read(offset, len(SIGNATURE)) == SIGNATURE for offset in offsets[:3])


def _offsets(boot: bytes) -> tuple[int, ...]:
    """Of the three copies of the metadata, and then of the two of the bitmaps."""
    return struct.unpack_from("<5Q", boot, 440 if boot[_TO_GO_IDENTIFIER] in _IDENTIFIERS else 176)


def unlock(volume: Volume, secret: Secret) -> Volume:
    source = secret.header_of(volume)
    boot = boot_sector(source) or bytes(SECTOR)
    offsets = _offsets(boot)
    plain_parts = UsedSpace(source.read, offsets[3:]) if _IDENTIFIERS[1] in boot else None
    sector_size = int.from_bytes(boot[11:13], "little")
    sector_size = sector_size if sector_size in SECTOR_SIZES else SECTOR
    copies = [copy for offset in offsets[:3] if (copy := _read_metadata(source, offset))]
    if not copies:
        raise VolumeError(
            "no copy of the BitLocker metadata can be read: give more reads of the disk, or the "
            "volume key with --key-file and --cipher"
        )
    sound = [copy for copy in copies if copy.sound]
    stretch = cache(_stretch)
    for metadata in sound[:1] or copies:
        if metadata.method not in _CIPHERS:
            continue
        name, size = _CIPHERS[metadata.method]
        key = secret.key or _volume_key(metadata, secret, stretch)
        if key and name == ELEPHANT and size < len(key):  # stored as two fields of 32 bytes
            key = key[:16] + key[32:48]
        if key and len(key) == size:
            opened = _opened(volume, metadata, SectorCipher(name, key, 0, sector_size))
            if not secret.key or _is_right_key(opened, plain_parts):
                return replace(opened, plain_parts=plain_parts)
    if sound and sound[0].method not in _CIPHERS:
        raise VolumeError(f"BitLocker's encryption method {sound[0].method:#x} is not supported")
    if secret.key:
        raise VolumeError("the key is not this BitLocker volume's full-volume encryption key")
    if secret.passphrase:
        secret.passphrase.check(needs_text=True)
    raise VolumeError(
        "the passphrase opens no BitLocker protector: check its spelling and the keyboard layout, "
        "or give the 48-digit recovery key in its place"
        + ("" if sound else ". All copies of the metadata are damaged: more reads may help")
    )


def _is_right_key(opened: Volume, plain_parts: UsedSpace | None) -> bool:
    """A boot sector that was left in plaintext says nothing, and then the rest has to."""
    if opened.read(510, 2) == b"\x55\xaa" or best_view([opened]):
        return True
    is_plain = plain_parts and opened.read_stored(opened.moved_start[0] + 510, 2) == b"\x55\xaa"
    return bool(is_plain and not holds_ciphertext(replace(opened, cipher=None)))


def _opened(volume: Volume, metadata: _Metadata, cipher: SectorCipher) -> Volume:
    moved = metadata.moved_sectors * cipher.sector_size
    check_limit("bytes of moved boot sectors", moved, 0, volume.size)
    check_limit("bytes before the boot sectors", metadata.moved_to, 0, NOWHERE)
    return replace(
        volume.inner(0, volume.size, cipher, "BitLocker"),
        encrypted_size=min(metadata.encrypted_size, NOWHERE),
        moved_start=(metadata.moved_to, metadata.moved_to + moved),
    )


def _read_metadata(source: Volume, offset: int) -> _Metadata | None:
    fields = _BLOCK_HEADER.unpack(source.read(offset, _BLOCK_HEADER.size))
    signature, paragraphs, version, encrypted_size, moved_sectors, moved_to, size, method = fields
    if signature != SIGNATURE or version != 2:
        return None
    block = source.read(offset, 16 * paragraphs + 8)
    sound = zlib.crc32(block[:-8]) == int.from_bytes(block[-4:], "little")
    entries = list(_entries(block[_BLOCK_HEADER.size : 64 + size]))
    return _Metadata(sound, method, encrypted_size, moved_sectors, moved_to, entries)


def _entries(data: bytes) -> Iterator[_Entry]:
    at = 0
    while at + _ENTRY.size <= len(data):
        size, kind, value_type = _ENTRY.unpack_from(data, at)
        if size < _ENTRY.size:
            return
        yield _Entry(kind, value_type, data[at + _ENTRY.size : at + size])
        at += size


def _volume_key(
    metadata: _Metadata, secret: Secret, stretch: Callable[[bytes, bytes], bytes]
) -> bytes | None:
    protectors = [entry.value for entry in metadata.entries if entry.value_type == _MASTER_KEY]
    check_limit("key protectors", len(protectors), 0, _MAX_PROTECTORS)
    sealed = [entry.value for entry in metadata.entries if entry.kind == _VOLUME_KEY_ENTRY]
    for master in _master_keys(protectors, secret, stretch):
        if master and sealed:
            return _unseal(sealed[0], master)
    return None


def _master_keys(
    protectors: list[bytes], secret: Secret, stretch: Callable[[bytes, bytes], bytes]
) -> Iterator[bytes | None]:
    """While protection is suspended, the key lies in the clear, and nobody needs to be asked."""
    parsed = [
        (
            int.from_bytes(protector[26:28], "little"),
            {entry.value_type: entry.value for entry in _entries(protector[28:])},
        )
        for protector in protectors
    ]
    for kind, parts in parsed:
        if kind == _CLEAR_KEY and {_KEY, _SEALED_KEY} <= parts.keys():
            yield _unseal(parts[_SEALED_KEY], parts[_KEY][4:])
    for text in secret.passphrase_for("BitLocker").spellings():
        hashes = _hashes(text)
        for kind, parts in parsed:
            if kind in hashes and {_STRETCH_KEY, _SEALED_KEY} <= parts.keys():
                yield _unseal(parts[_SEALED_KEY], stretch(hashes[kind], parts[_STRETCH_KEY][4:20]))


def _hashes(text: str) -> dict[int, bytes]:
    """What each kind of protector starts from. A recovery key is eight multiples of 11."""
    digits = _RECOVERY_KEY_SEPARATORS.sub("", text)
    if not re.fullmatch(r"[0-9]{48}", digits):
        once = hashlib.sha256(text.encode("utf-16-le", "surrogatepass")).digest()
        return {_PASSWORD: hashlib.sha256(once).digest()}
    groups = [int(digits[at : at + 6]) for at in range(0, 48, 6)]
    for number, group in enumerate(groups, 1):
        if group % 11 or group // 11 > 0xFFFF:
            raise VolumeError(f"group {number} of the BitLocker recovery key is mistyped")
    packed = struct.pack("<8H", *(group // 11 for group in groups))
    return {_RECOVERY_KEY: hashlib.sha256(packed).digest()}


def _stretch(hashed: bytes, salt: bytes) -> bytes:
    last, constant = bytes(32), hashed + salt
    for count in range(_STRETCH_ROUNDS):
        last = hashlib.sha256(last + constant + count.to_bytes(8, "little")).digest()
    return last


def _unseal(sealed: bytes, key: bytes) -> bytes | None:
    """AES-CCM around an entry whose value is four bytes of method and then a key."""
    with suppress(ValueError):
        cipher = AES.new(key, AES.MODE_CCM, nonce=sealed[:12], mac_len=16)
        return cipher.decrypt_and_verify(sealed[28:], sealed[12:28])[_ENTRY.size + 4 :]
    return None
