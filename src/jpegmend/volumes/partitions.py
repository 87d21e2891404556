"""Dividing a disk into its partitions and the space between them."""

import pytsk3

from jpegmend.volumes.disk import SECTOR, Disk
from jpegmend.volumes.fat import read_geometry
from jpegmend.volumes.sleuthkit import TskImage, open_file_system
from jpegmend.volumes.unlock import has_encryption_header
from jpegmend.volumes.volume import Volume

UNPARTITIONED = "unpartitioned"

# Where cameras and partitioning tools begin the first partition, in sectors.
_USUAL_STARTS = (63, 128, 2048, 8192, 32768)
_BOOT_SIGNATURES = (b"NTFS    ", b"EXFAT   ")


def divide(disk: Disk) -> list[Volume]:
    """Every byte of the disk is in one volume."""
    whole = Volume(disk, 0, disk.size)
    boot = whole.read(0, SECTOR)
    if has_encryption_header(whole) or boot[3:11] in _BOOT_SIGNATURES or read_geometry(whole):
        return [whole]
    spans = _from_table(whole) or _without_table(whole)
    if not spans:
        return [whole]
    volumes, reached = [], 0
    for number, (start, end) in enumerate([*spans, (disk.size, disk.size)], 1):
        if start > reached:
            name = f"{UNPARTITIONED}-{reached // SECTOR}"
            volumes.append(Volume(disk, reached, start - reached, name))
        if reached <= start < end:
            volumes.append(Volume(disk, start, end - start, f"partition-{number}"))
        reached = max(reached, end if reached <= start else 0)
    return volumes


def _from_table(whole: Volume) -> list[tuple[int, int]]:
    for kind in (pytsk3.TSK_VS_TYPE_GPT, pytsk3.TSK_VS_TYPE_DOS):
        try:
            image = TskImage(whole)
            table = pytsk3.Volume_Info(image, kind)
        except OSError:
            continue
        unit = table.info.block_size
        return sorted(
            (part.start * unit, min((part.start + part.len) * unit, whole.size))
            for part in table
            if int(part.flags) & pytsk3.TSK_VS_PART_FLAG_ALLOC and part.start * unit < whole.size
        )
    return []


def _without_table(whole: Volume) -> list[tuple[int, int]]:
    """The table may be what was lost."""
    for start in (0, *(sector * SECTOR for sector in _USUAL_STARTS)):
        rest = Volume(whole.disk, start, whole.size - start)
        if rest.size > 0 and (has_encryption_header(rest) or open_file_system(rest)):
            return [(start, whole.size)] if start else []
    return []
