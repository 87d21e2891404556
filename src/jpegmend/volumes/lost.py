"""Finding the volumes that no partition table names, by their boot sectors and headers."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jpegmend.volumes import bitlocker, exfat, fat, luks_header, signatures
from jpegmend.volumes.disk import SECTOR, Disk, as_sectors
from jpegmend.volumes.filesystems import list_entries
from jpegmend.volumes.signatures import UNREAD, Signature, identify
from jpegmend.volumes.sleuthkit import open_file_system
from jpegmend.volumes.space import round_up
from jpegmend.volumes.span_set import SpanSet
from jpegmend.volumes.tables import BOOT_MARK
from jpegmend.volumes.unlock import has_encryption_header
from jpegmend.volumes.volume import Volume

OnProgress = Callable[[int, int], None]  # the byte of the disk that is reached, and its size

_EVERY_SECTOR = 2**30  # so far into unclaimed space; then only where partitions are aligned
_MEBIBYTE = 2**20
_TRACK = 63 * SECTOR
_CYLINDER = 255 * _TRACK
_PROBE = 4096  # holds a superblock, or FAT32's spare boot sector
_PROBES_AT_ONCE = 256

# Bytes at a place in a sector, and how far into their volume such a sector may lie.
_MARKS = (
    (510, BOOT_MARK, (0, fat.SPARE_BOOT, exfat.BOOT_REGION * SECTOR)),
    (0, luks_header.MAGIC, (0,)),
    (0, luks_header.SPARE_MAGIC, luks_header.HEADER_SIZES),
    (56, signatures.EXT_MAGIC, (signatures.SUPERBLOCK,)),
    *((0, magic, (signatures.SUPERBLOCK,)) for magic in signatures.HFS_PLUS_MAGICS),
    (0, signatures.F2FS_MAGIC, (signatures.SUPERBLOCK,)),
    (32, signatures.APFS_MAGIC, (0,)),
    (0, signatures.ISO_MAGIC, (signatures.ISO_DESCRIPTORS,)),
)


def find_volumes(
    disk: Disk, start: int, end: int, on_progress: OnProgress
) -> Iterator[tuple[int, Signature | None]]:
    """Each volume that begins in this unclaimed space, and its file system unless it is encrypted.

    What lies inside a file system that is found is not searched.
    """
    taken: set[int] = set()
    reached = start
    while reached < end:
        dense_end = min(end, reached + _EVERY_SECTOR)
        dense = ((at, min(_MEBIBYTE, end - at)) for at in range(reached, dense_end, _MEBIBYTE))
        batches = itertools.chain(([piece] for piece in dense), _probes(dense_end, end))
        for offset, marked in _candidates(disk, batches, on_progress):
            rest = Volume(disk, offset, disk.size - offset)
            if offset < start or offset in taken:
                continue
            if _is_encrypted(rest):
                taken.add(offset)
                yield offset, None
            elif found := _file_system(rest, marked):
                taken.add(offset)
                yield offset, found
                start = reached = round_up(max(offset + found.size, marked + SECTOR), SECTOR)
                break
        else:
            return


def find_covered_volumes(volume: Volume, on_progress: OnProgress) -> Iterator[int]:
    """Encrypted volumes in the free space of a file system that was put over them."""
    start, end = volume.start, volume.start + volume.size
    spares = [(start + offset, SECTOR) for offset in luks_header.HEADER_SIZES]
    batches = itertools.chain([spares], _probes(start, end))
    offsets = {offset for offset, _ in _candidates(volume.disk, batches, on_progress)}
    for offset in sorted(offset for offset in offsets if start <= offset < end):
        if _is_encrypted(Volume(volume.disk, offset, end - offset)):
            live = (entry.spans for entry in list_entries(volume) if entry.is_live)
            if offset - start not in SpanSet(itertools.chain.from_iterable(live)):
                yield offset


def _probes(start: int, end: int) -> Iterator[list[tuple[int, int]]]:
    """Tools begin a partition at a mebibyte; older ones at a cylinder, or a track further on."""
    places = heapq.merge(
        *(
            range(round_up(start - shift, unit) + shift, end, unit)
            for unit, shift in ((_MEBIBYTE, 0), (_CYLINDER, 0), (_CYLINDER, _TRACK))
        )
    )
    while batch := list(itertools.islice(places, _PROBES_AT_ONCE)):
        yield [(place, _PROBE) for place in batch]


def _candidates(
    disk: Disk, batches: Iterable[list[tuple[int, int]]], on_progress: OnProgress
) -> Iterator[tuple[int, int]]:
    """Where a volume may begin, and the sector that says so. A batch has offsets and one length."""
    for batch in batches:
        on_progress(batch[0][0], disk.size)
        length = round_up(batch[0][1], SECTOR)
        sectors = as_sectors(b"".join(disk.read(offset, length) for offset, _ in batch))
        for index, depths in sorted(_marked(sectors)):
            piece, inside = divmod(index * SECTOR, length)
            marked, sector = batch[piece][0] + inside, sectors[index].tobytes()
            if sector[3:11] == signatures.NTFS:
                depths = (0, signatures.ntfs_size(sector))
            yield from ((marked - depth, marked) for depth in depths if depth <= marked)


def _marked(sectors: np.ndarray) -> Iterator[tuple[int, tuple[int, ...]]]:
    pairs = sectors.view("<u2")
    for place, mark, depths in _MARKS:
        for index in np.flatnonzero(pairs[:, place // 2] == int.from_bytes(mark[:2], "little")):
            sector = sectors[index].tobytes()
            if sector.startswith(mark, place) and (mark != BOOT_MARK or sector[0] in b"\xeb\xe9"):
                yield int(index), depths


def _is_encrypted(volume: Volume) -> bool:
    """To Go's boot sector and its spare are alike: the metadata shows which one begins it."""
    if bitlocker.boot_sector(volume):
        return bitlocker.has_metadata(volume) or volume.read(3, 8) == bitlocker.SIGNATURE
    return has_encryption_header(volume) or luks_header.has_spare_header(volume)


def _file_system(rest: Volume, marked: int) -> Signature | None:
    """A copy of a boot sector or superblock lies where the rest of its file system does not fit."""
    boot = rest.disk.read(marked, SECTOR)
    if boot[3:11] == signatures.NTFS and marked > rest.start:  # its spare ends the volume
        rest = Volume(rest.disk, rest.start, marked + SECTOR - rest.start)
    if (found := identify(rest)) is None or found.name in UNREAD:
        return found
    if found.name in ("FAT", "exFAT"):
        return found if _table_begins(rest) and open_file_system(rest) else None
    return found if any(list_entries(rest)) else None


def _table_begins(volume: Volume) -> bool:
    """A FAT begins with the medium's type, 0xF0 or more, and then ones."""
    if geometry := fat.read_geometry(volume):
        tables = [geometry.table + n * geometry.table_size for n in range(geometry.table_count)]
    else:
        tables = [boot.table] if (boot := exfat.read_boot(volume)) else []
    starts = (volume.read(table, 2) for table in tables)
    return any(start[0] in (0xF0, *range(0xF8, 0xFF)) and start[1] == 0xFF for start in starts)
