"""Telling a file system by its first sectors, and how large it says that it is."""

import struct
from collections.abc import Callable
from typing import NamedTuple

from jpegmend.volumes import exfat
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.fat import read_geometry
from jpegmend.volumes.volume import Volume

NTFS = b"NTFS    "
EXT_MAGIC = b"\x53\xef"
HFS_PLUS_MAGICS = (b"H+\0\4", b"HX\0\5")
F2FS_MAGIC = b"\x10\x20\xf5\xf2"
APFS_MAGIC = b"NXSB"
ISO_MAGIC = b"\1CD001"
SUPERBLOCK = 1024  # where those of ext, HFS+ and F2FS lie
ISO_DESCRIPTORS = 32768

UNREAD = ("F2FS", "APFS", "XFS", "Btrfs", "UDF")

_EXT_64_BITS = 0x80


class Signature(NamedTuple):
    name: str
    size: int = 0  # 0 if it is not known
    boot: int | None = None  # where its boot sector was found, if it has one


def identify(volume: Volume) -> Signature | None:
    """An earlier format may have left its spare boot sector, so those count least."""
    found = [signature for read in _READERS if (signature := read(volume))]
    return min(found, key=lambda signature: bool(signature.boot), default=None)


def ntfs_size(boot: bytes) -> int:
    """The spare boot sector lies just behind."""
    sector_size, sectors = struct.unpack_from("<11xH27xQ", boot)
    return sector_size * sectors


def iso_zone(volume: Volume) -> int:
    """The seconds east of Greenwich at which the volume was recorded (ECMA-119, 8.4.26.1)."""
    return 15 * 60 * int.from_bytes(volume.read(ISO_DESCRIPTORS + 829, 1), signed=True)


def _fat(volume: Volume) -> Signature | None:
    fat = read_geometry(volume)
    return fat and Signature("FAT", fat.data + fat.cluster_count * fat.cluster_size, fat.boot)


def _exfat(volume: Volume) -> Signature | None:
    boot = exfat.read_boot(volume)
    return boot and Signature("exFAT", boot.size, boot.offset)


def _ntfs(volume: Volume) -> Signature | None:
    for offset in (0, volume.size - SECTOR, volume.size - 8 * SECTOR):
        boot = volume.read(max(0, offset), SECTOR)
        if boot[3:11] == NTFS and offset in (0, ntfs_size(boot)):
            return Signature("NTFS", max(ntfs_size(boot), offset + SECTOR), offset)
    return None


def _ext(volume: Volume) -> Signature | None:
    fields = struct.unpack_from("<4xI16xI28x2s18xI16xI236xI", volume.read(SUPERBLOCK, SECTOR))
    blocks, shift, magic, revision, features, high = fields
    if magic != EXT_MAGIC or shift > 6 or revision > 1:
        return None
    return Signature("ext", (blocks + (high << 32 if features & _EXT_64_BITS else 0)) << 10 + shift)


def _hfs_plus(volume: Volume) -> Signature | None:
    magic, block_size, blocks = struct.unpack_from(">4s36xII", volume.read(SUPERBLOCK, SECTOR))
    return Signature("HFS+", block_size * blocks) if magic in HFS_PLUS_MAGICS else None


def _f2fs(volume: Volume) -> Signature | None:
    magic, shift, blocks = struct.unpack_from("<4s12xI16xQ", volume.read(SUPERBLOCK, SECTOR))
    return Signature("F2FS", blocks << shift) if magic == F2FS_MAGIC and shift <= 16 else None


def _apfs(volume: Volume) -> Signature | None:
    magic, block_size, blocks = struct.unpack_from("<32x4sIQ", volume.read(0, SECTOR))
    return Signature("APFS", block_size * blocks) if magic == APFS_MAGIC else None


def _iso(volume: Volume) -> Signature | None:
    magic, blocks, block_size = struct.unpack("<6s74xI44xH", volume.read(ISO_DESCRIPTORS, 130))
    return Signature("ISO 9660", blocks * block_size) if magic == ISO_MAGIC else None


def _by_magic(name: str, offset: int, magic: bytes) -> Callable[[Volume], Signature | None]:
    return lambda volume: Signature(name) if volume.read(offset, len(magic)) == magic else None


# The further from the start a signature lies, the likelier it is to outlive a format.
_READERS = (
    *(_fat, _exfat, _ntfs, _apfs, _by_magic("XFS", 0, b"XFSB\0"), _ext, _hfs_plus, _f2fs, _iso),
    _by_magic("UDF", ISO_DESCRIPTORS, b"\0BEA01"),
    _by_magic("Btrfs", 65600, b"_BHRfS_M"),
)
