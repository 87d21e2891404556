"""Telling what a volume is encrypted with, and opening it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from jpegmend.volumes import bitlocker, headerless, luks, luks_header, veracrypt
from jpegmend.volumes.ciphertext import best_view, holds_ciphertext, looks_encrypted
from jpegmend.volumes.disk import SECTOR, Disk
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.secret import Secret
from jpegmend.volumes.signatures import identify
from jpegmend.volumes.sleuthkit import open_file_system
from jpegmend.volumes.volume import Volume

_VERACRYPT_SPARE = 131072  # from the end
# Where cameras and partitioning tools begin the first partition, in sectors.
_USUAL_STARTS = (0, 63, 128, 2048, 8192, 32768)


def has_encryption_header(volume: Volume) -> bool:
    return luks_header.is_luks(volume.read(0, SECTOR)) or bitlocker.boot_sector(volume) is not None


def has_file_system(volume: Volume) -> bool:
    return not has_encryption_header(volume) and bool(identify(volume) or open_file_system(volume))


def unlock(volume: Volume, secret: Secret) -> Volume:
    """The plaintext. A volume that is not encrypted comes back as it is."""
    return volume if has_file_system(volume) else decrypt(volume, secret)


def decrypt(volume: Volume, secret: Secret) -> Volume:
    """As `unlock`, also where a file system begins."""
    if secret.cipher and secret.key:
        return headerless.unlock(volume, secret)
    source = secret.header_of(volume)
    if bitlocker.boot_sector(source):
        return bitlocker.unlock(volume, secret)
    boot = source.read(0, SECTOR)
    if luks_header.is_luks(boot) or luks_header.has_spare_header(source):
        return luks.unlock(volume, secret)
    spare = source.read(max(0, source.size - _VERACRYPT_SPARE), SECTOR)
    if not any(map(veracrypt.could_be_header, (boot, spare))):
        if secret.header:
            raise VolumeError("--header is no header of LUKS, BitLocker or VeraCrypt")
        if not (secret.key or secret.passphrase) or not holds_ciphertext(volume):
            return volume
    if secret.key:
        raise VolumeError("there is no header that names the cipher: add --cipher")
    if secret.passphrase is None and secret.ask and (secret.header or looks_encrypted(volume)):
        secret.passphrase = secret.ask("VeraCrypt passphrase, or nothing if it is not encrypted")
    return veracrypt.unlock(volume, secret) if secret.passphrase or secret.header else volume


def uncover(disk: Disk, partitions: Sequence[Volume], secret: Secret) -> Volume | None:
    """The encrypted volume that a format was put over, for a secret that has opened no other.

    The format may have brought a new partition table, so the old volume's start is not known.
    Raises VolumeError if a header or cipher was given, and opens nothing.
    """
    whole = Volume(disk, 0, disk.size)
    if not (secret.header or secret.cipher):
        # VeraCrypt's spare header lies at the volume's end, which a quick format leaves alone.
        for volume in {(each.start, each.size): each for each in [*partitions, whole]}.values():
            with suppress(VolumeError):
                return veracrypt.unlock(volume, secret) if secret.passphrase else None
        return None
    at_start = headerless.views(whole, secret) if secret.cipher else [decrypt(whole, secret)]
    starts = {each.start for each in partitions} | {sector * SECTOR for sector in _USUAL_STARTS}
    views = [
        replace(view, start=start + view.start, size=min(view.size, room))
        for start in sorted(starts)
        for view in at_start
        if (room := disk.size - start - view.start) > 0
    ]
    if best := best_view(views):
        return best
    given = "this key and cipher" if secret.cipher else "the key of this header"
    raise VolumeError(
        f"nothing on the disk decrypts under {given}: it belongs to another disk, or the "
        "encrypted data was overwritten"
    )
