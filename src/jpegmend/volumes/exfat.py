"""What The Sleuth Kit leaves undone on exFAT: the backup boot region, and time zones.

Sections are those of Microsoft's "exFAT file system specification".
"""

import struct
from datetime import timedelta, timezone
from typing import NamedTuple

from jpegmend.storage.ciphers import SECTOR_SIZES
from jpegmend.volumes.fat import timestamp
from jpegmend.volumes.volume import Volume

NAME = b"EXFAT   "
BOOT_REGION = 12  # sectors, and the backup follows

_BOOT = struct.Struct("<3x8s61xQI4xI16xB")
_UNCHECKED = (106, 107, 112)  # flags that change while the volume is in use
_FILE_ENTRY = struct.Struct("<B11xHH5xBxB8x")
_FILE = 0x85
_IN_USE = _OFFSET_IS_VALID = 0x80
_FIRST_INODE = 3


class Boot(NamedTuple):
    offset: int  # of the region that gave these
    sector_size: int
    size: int
    table: int
    heap: int


def read_boot(volume: Volume) -> Boot | None:
    """The first region whose checksum is right or, failing that, the first that is there."""
    places = (0, *(BOOT_REGION * size for size in SECTOR_SIZES))
    found = []
    for offset in places:
        name, sectors, table, heap, shift = _BOOT.unpack(volume.read(offset, _BOOT.size))
        sector = 2**shift
        if name == NAME and sector in SECTOR_SIZES and offset in (0, BOOT_REGION * sector):
            found.append(Boot(offset, sector, sectors * sector, table * sector, heap * sector))
            if _is_sound(volume, found[-1]):
                return found[-1]
    return found[0] if found else None


def _is_sound(volume: Volume, boot: Boot) -> bool:
    """Section 3.4."""
    region = volume.read(boot.offset, BOOT_REGION * boot.sector_size)
    total = 0
    for index, byte in enumerate(region[: -boot.sector_size]):
        if index not in _UNCHECKED:
            total = ((total << 31 | total >> 1) + byte) & 0xFFFFFFFF
    return region[-4:] == total.to_bytes(4, "little")


def modified(volume: Volume, boot: Boot, inode: int) -> int | None:
    """A file's time, if its entry says in which zone it is (section 7.4.10).

    The Sleuth Kit numbers files by the place of their entries in the cluster heap.
    """
    entry = volume.read(boot.heap + (inode - _FIRST_INODE) * _FILE_ENTRY.size, _FILE_ENTRY.size)
    kind, time, date, hundredths, offset = _FILE_ENTRY.unpack(entry)
    if kind | _IN_USE != _FILE or not offset & _OFFSET_IS_VALID:
        return None
    quarters = (offset & 0x3F) - (offset & 0x40)  # seven bits with a sign
    seconds = timestamp(date, time, timezone(timedelta(minutes=15 * quarters)))
    return seconds and seconds + hundredths // 100
