"""Telling what a volume is encrypted with, and opening it."""

from jpegmend.volumes import bitlocker, headerless, luks, luks_header, veracrypt
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.secret import Secret
from jpegmend.volumes.sleuthkit import open_file_system
from jpegmend.volumes.volume import Volume

_SAMPLE = 65536
_VERACRYPT_SPARE = 131072  # from the end


def has_encryption_header(volume: Volume) -> bool:
    boot = volume.read(0, SECTOR)
    return boot.startswith(luks_header.MAGIC) or bitlocker.is_bitlocker(boot)


def looks_encrypted(volume: Volume) -> bool:
    return volume.cipher is None and headerless.looks_random(volume.read(0, _SAMPLE))


def unlock(volume: Volume, secret: Secret) -> Volume:
    """The plaintext. A volume that is not encrypted comes back as it is."""
    if not has_encryption_header(volume) and open_file_system(volume):
        return volume
    if secret.cipher and secret.key:
        layout = secret.sector_size, secret.data_offset
        return headerless.unlock(volume, secret.cipher, secret.key, *layout)
    source = secret.header_of(volume)
    boot = source.read(0, SECTOR)
    if bitlocker.is_bitlocker(boot):
        return bitlocker.unlock(volume, secret)
    if boot.startswith(luks_header.MAGIC) or luks_header.has_spare_header(source):
        return luks.unlock(volume, secret)
    spare = source.read(max(0, source.size - _VERACRYPT_SPARE), SECTOR)
    if not any(map(veracrypt.could_be_header, (boot, spare))):
        if secret.header:
            raise VolumeError("--header is no header of LUKS, BitLocker or VeraCrypt")
        if not (secret.key or secret.passphrase) or not _holds_ciphertext(volume):
            return volume
    if secret.key:
        raise VolumeError("there is no header that names the cipher: add --cipher")
    if secret.passphrase is None and secret.ask and (secret.header or looks_encrypted(volume)):
        secret.passphrase = secret.ask("VeraCrypt passphrase, or nothing if it is not encrypted")
    return veracrypt.unlock(volume, secret) if secret.passphrase or secret.header else volume


def _holds_ciphertext(volume: Volume) -> bool:
    """Whether any of sixteen places is random, as behind a header that is lost."""
    places = range(0, volume.size, max(_SAMPLE, volume.size // 16))
    return any(headerless.looks_random(volume.read(at, _SAMPLE)) for at in places)
