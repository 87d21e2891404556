"""What The Sleuth Kit leaves undone on FAT: using the second table, and a format's leftovers."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.storage.ciphers import BLOCK_SIZE, SECTOR_SIZES
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.volume import Volume

SPARE_BOOT = 6 * SECTOR  # FAT32's
FIRST_CLUSTER = 2
ENTRY = struct.Struct("<8s3sB8xHHHHI")
DELETED = 0xE5

_BOOT = struct.Struct("<11xHBHBHHxH8xII")
_LONG_NAME = 0x0F
_NO_PLAIN_FILE = 0xD8  # attributes: a label, a folder, or undefined
# As short names have them: of photos, raw files and videos.
_PHOTO_EXTENSIONS = frozenset(
    b"JPG JPE HEI HIF AVI PNG WEB TIF MP4 M4V MOV 3GP".split()
    + b"CR2 CR3 NEF NRW ARW DNG ORF RW2 PEF RAF SRW".split()
)


class Geometry(NamedTuple):
    boot: int  # where the boot sector that gave these lies
    table: int
    table_size: int
    table_count: int
    data: int
    cluster_size: int
    cluster_count: int

    @property
    def entry_type(self) -> str | None:
        """None for FAT12, whose entries straddle bytes."""
        if self.cluster_count < 4085:
            return None
        return "<u2" if self.table_size < 4 * self.cluster_count else "<u4"

    def start_of(self, cluster: int) -> int:
        return self.data + (cluster - FIRST_CLUSTER) * self.cluster_size


class OldEntry(NamedTuple):
    name: str
    start: int
    size: int
    modified: int | None


def read_geometry(volume: Volume) -> Geometry | None:
    for offset in (0, SPARE_BOOT):
        boot = volume.read(offset, SECTOR)
        sector, per_cluster, reserved, tables, root, few, short, many, long = _BOOT.unpack_from(
            boot
        )
        if offset and volume.read(510, 2) == b"\x55\xaa" and volume.read(0, 1) != boot[:1]:
            break  # a partition table, in front of what an earlier format left
        fits = sector in SECTOR_SIZES and per_cluster.bit_count() == 1 and tables in (1, 2)
        if not (fits and reserved and boot[0] in b"\xeb\xe9" and boot[510:] == b"\x55\xaa"):
            continue
        table_size, cluster_size = (short or long) * sector, per_cluster * sector
        data = (reserved + -(-root * ENTRY.size // sector)) * sector + tables * table_size
        count = ((few or many) * sector - data) // cluster_size
        if table_size and count > 0:
            return Geometry(
                offset, reserved * sector, table_size, tables, data, cluster_size, count
            )
    return None


def read_mended(volume: Volume, fat: Geometry, offset: int, length: int) -> bytes:
    """With a boot sector that reads, and in the first table the better copy of each 16 bytes."""
    first = offset - offset % SECTOR
    data = bytearray(volume.read(first, -(-(offset + length - first) // SECTOR) * SECTOR))
    if first == 0:
        data[:SECTOR] = volume.read(fat.boot, SECTOR)
    start, end = max(first, fat.table), min(first + len(data), fat.table + fat.table_size)
    if start < end and fat.table_count == 2 and fat.entry_type:
        own = slice(start - first, end - first)
        spare = volume.read(start + fat.table_size, end - start)
        if data[own] != spare:
            copies = np.frombuffer(data[own] + spare, fat.entry_type)
            copies = copies.reshape(2, -1, BLOCK_SIZE // copies.itemsize)
            merits = _merits(copies, (start - fat.table) // copies.itemsize, fat.cluster_count)
            data[own] = np.where((merits[1] > merits[0])[:, None], copies[1], copies[0]).tobytes()
    return bytes(data[offset - first : offset - first + length])


def _merits(copies: NDArray[np.uint32], first: int, cluster_count: int) -> NDArray[np.int64]:
    """Most entries name the next cluster. Zeros count least, since a hole reads as zeros."""
    following = first + 1 + np.arange(copies[0].size).reshape(copies[0].shape)
    ends = copies & np.array(~7).astype(copies.dtype) == (0xFFF8, 0x0FFFFFF8)[copies.itemsize > 2]
    jumps = (copies >= FIRST_CLUSTER) & (copies < cluster_count + FIRST_CLUSTER)
    # A lone flip in a free entry makes a power of two.
    jumps &= np.bitwise_count(copies) > 1
    return np.select([copies == following, ends, jumps, copies == 0], [4, 3, 2, 1]).sum(axis=2)


def lists_photos(sectors: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Which sectors look like a piece of a folder that holds photos."""
    words = sectors.view("<u4")[:, 2::8] & (_NO_PLAIN_FILE << 24 | 0xFFFFFF)  # with the attributes
    extensions = [int.from_bytes(extension, "little") for extension in _PHOTO_EXTENSIONS]
    return np.asarray(np.isin(words, extensions).any(axis=1))


def old_entries(volume: Volume, fat: Geometry, offset: int) -> Iterator[OldEntry]:
    """The photos that the sector at `offset` lists, if its format had the present geometry."""
    before = min(offset, SECTOR)  # a long name may begin there
    data = volume.read(offset - before, before + SECTOR)
    pieces: list[bytes] = []
    for at in range(0, len(data), ENTRY.size):
        raw = data[at : at + ENTRY.size]
        stem, extension, attributes, high, time, date, low, size = ENTRY.unpack(raw)
        if attributes == _LONG_NAME:
            pieces.insert(0, raw[1:11] + raw[14:26] + raw[28:])
            continue
        if at >= before and extension in _PHOTO_EXTENSIONS and not attributes & _NO_PLAIN_FILE:
            long_name = b"".join(pieces).decode("utf-16-le", "replace").partition("\0")[0]
            stem = b"_" + stem[1:] if stem[0] == DELETED else stem
            name = long_name or (stem.rstrip() + b"." + extension).decode("cp437")
            cluster = high << 16 | low if fat.entry_type == "<u4" else low
            yield OldEntry(name, fat.start_of(cluster), size, timestamp(date, time))
        pieces = []


def timestamp(date: int, time: int, zone: tzinfo | None = None) -> int | None:
    """In seconds since 1970. FAT keeps local time."""
    day = 1980 + (date >> 9), date >> 5 & 15, date & 31
    clock = time >> 11, time >> 5 & 63, 2 * (time & 31)
    with suppress(ValueError):
        return int(datetime(*day, *clock, tzinfo=zone).timestamp())
    return None
