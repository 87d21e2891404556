"""Partition tables: the MBR with its logical partitions, the GPT, and Apple's map.

The Sleuth Kit checks no checksum of a GPT, and knows no table with sectors of 4,096 bytes.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pytsk3

from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.sleuthkit import TskImage
from jpegmend.volumes.volume import Volume

BOOT_MARK = b"\x55\xaa"

_SECTOR_SIZES = (512, 4096)
_MBR_ENTRIES = slice(446, 510)
_MBR_ENTRY = struct.Struct("<B3xB3xII")
_PROTECTIVE = 0xEE
_EXTENDED = (0x05, 0x0F, 0x85)
_MOST_LOGICAL = 128
_GPT_HEADER = struct.Struct("<8s4xII12xQ32xQIII")
_GPT_ENTRY = struct.Struct("<16s16xQQ")
_LARGEST_GPT = 2**20


class Table(NamedTuple):
    spans: list[Span]  # ascending; they may reach beyond the image
    remark: str = ""
    is_backup: bool = False  # which any format of the whole disk leaves in place


class _MbrEntry(NamedTuple):
    kind: int
    first: int
    sectors: int


class _Gpt(NamedTuple):
    is_sound: bool
    spans: list[Span]
    other: int  # where the other copy's header lies


def read_table(whole: Volume, begins_volume: Callable[[int], bool]) -> Table | None:
    """An MBR does not say how large its sectors are, so `begins_volume(offset)` decides."""
    entries = _mbr_entries(whole, 0)
    protective = [entry for entry in entries if entry.kind == _PROTECTIVE]
    if entries and not protective:  # a GPT behind it is stale
        readings = [sorted(_mbr_spans(whole, entries, unit)) for unit in _SECTOR_SIZES]
        return Table(max(readings, key=lambda spans: sum(begins_volume(at) for at, _ in spans)))
    last = protective[0].sectors if protective else 0
    if table := _gpt_table(whole, last) or _apple_table(whole):
        return table
    hybrid = [entry for entry in entries if entry.kind != _PROTECTIVE]
    return Table(sorted(_mbr_spans(whole, hybrid, SECTOR))) if hybrid else None


def _mbr_entries(whole: Volume, offset: int) -> list[_MbrEntry]:
    sector = whole.read(offset, SECTOR)
    if not sector.endswith(BOOT_MARK):
        return []
    return [
        _MbrEntry(kind, first, sectors)
        for flags, kind, first, sectors in _MBR_ENTRY.iter_unpack(sector[_MBR_ENTRIES])
        if flags in (0, 0x80) and kind and sectors
    ]


def _mbr_spans(whole: Volume, entries: list[_MbrEntry], unit: int) -> Iterator[Span]:
    for kind, first, sectors in entries:
        if kind in _EXTENDED and first * unit < whole.size:
            yield from _logical_spans(whole, first * unit, unit)
        else:
            yield first * unit, (first + sectors) * unit


def _logical_spans(whole: Volume, extended: int, unit: int) -> set[Span]:
    """Each record names a partition from its own place, and the next record from the first's."""
    spans, offset = set(), extended
    for _ in range(_MOST_LOGICAL):
        entries = _mbr_entries(whole, offset)
        for kind, first, sectors in entries:
            if kind not in _EXTENDED:
                spans.add((offset + first * unit, offset + (first + sectors) * unit))
        if not (links := [entry for entry in entries if entry.kind in _EXTENDED]):
            break
        offset = extended + links[0].first * unit
    return spans


def _gpt_table(whole: Volume, last_sector: int) -> Table | None:
    """A small disk's image may have been written to a larger one, so the backup is sought."""
    damaged = None
    for unit in _SECTOR_SIZES:
        primary = _read_gpt(whole, unit, unit)
        if primary and primary.is_sound:
            return Table(primary.spans)
        places = [primary.other if primary else 0, last_sector * unit, whole.size - unit]
        for backup in (_read_gpt(whole, place, unit) for place in places if place > unit):
            if backup and backup.is_sound:
                remark = "the GPT is damaged, so its backup is used"
                return Table(backup.spans, remark, is_backup=primary is None and not last_sector)
            damaged = damaged or primary or backup
        damaged = damaged or primary
    return damaged and Table(damaged.spans, "both copies of the GPT are damaged or missing")


def _read_gpt(whole: Volume, offset: int, unit: int) -> _Gpt | None:
    """UEFI specification, section 5.3."""
    header = whole.read(offset, SECTOR)
    magic, length, checksum, other, first, count, size, entries_checksum = _GPT_HEADER.unpack_from(
        header
    )
    if magic != b"EFI PART":
        return None
    if size < _GPT_ENTRY.size or count * size > _LARGEST_GPT:
        return _Gpt(False, [], other * unit)
    entries = whole.read(first * unit, count * size)
    is_sound = (checksum, entries_checksum) == (
        zlib.crc32(header[:16] + bytes(4) + header[20:length]),
        zlib.crc32(entries),
    )
    fields = (_GPT_ENTRY.unpack_from(entries, at) for at in range(0, len(entries), size))
    spans = [
        (start * unit, (last + 1) * unit)
        for kind, start, last in fields
        if any(kind) and start <= last and (is_sound or start * unit < whole.size)
    ]
    return _Gpt(is_sound, sorted(spans), other * unit)


def _apple_table(whole: Volume) -> Table | None:
    if whole.read(0, 2) != b"ER":
        return None
    try:
        image = TskImage(whole)
        table = pytsk3.Volume_Info(image, pytsk3.TSK_VS_TYPE_MAC)
    except OSError:
        return None
    unit = table.info.block_size
    parts = (part for part in table if int(part.flags) & pytsk3.TSK_VS_PART_FLAG_ALLOC)
    return Table(sorted((part.start * unit, (part.start + part.len) * unit) for part in parts))
