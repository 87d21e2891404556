"""The live and deleted files that a file system lists, and where their bytes lie."""

import time
from calendar import timegm
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import pytsk3

from jpegmend.volumes import exfat
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.fat import ENTRY, read_geometry
from jpegmend.volumes.fat_deleted import HIGH_WORD, lost_high_word
from jpegmend.volumes.signatures import iso_zone
from jpegmend.volumes.sleuthkit import open_file_system
from jpegmend.volumes.space import Spans, cut, length_of
from jpegmend.volumes.volume import NOWHERE, Volume

_ORPHANS = "$OrphanFiles"
_DATA = (
    pytsk3.TSK_FS_ATTR_TYPE_DEFAULT,
    pytsk3.TSK_FS_ATTR_TYPE_NTFS_DATA,
    pytsk3.TSK_FS_ATTR_TYPE_HFS_DATA,
)
_UNNAMED = (None, b"", b"$Data", b"DATA")  # the last holds an inline file of ext4
_FOLDERS = (pytsk3.TSK_FS_META_TYPE_DIR, pytsk3.TSK_FS_META_TYPE_VIRT_DIR)
_ABSENT_RUN = pytsk3.TSK_FS_ATTR_RUN_FLAG_SPARSE | pytsk3.TSK_FS_ATTR_RUN_FLAG_FILLER
_MAX_DEPTH = 128
_LARGEST_FOLDER = 2**28
_MAX_DELETED_DEPTH = 8
_FIRST_FAT_INODE = 3

Names = tuple[str, ...]  # folders and name as the disk has them, so not safe to use


class Entry(NamedTuple):
    """A regular file that is not empty."""

    path: Names
    is_live: bool
    spans: Spans  # shorter than `size` where the rest is not known, or beyond the volume's end
    size: int
    modified: int | None  # in seconds since 1970
    inode: int | None  # if only `read_by_inode` gives its bytes


class Incomplete(NamedTuple):
    """A file or folder of which the volume does not hold all."""

    path: Names
    is_live: bool
    is_folder: bool
    present: int  # bytes


class Listing(NamedTuple):
    entries: list[Entry]
    incomplete: list[Incomplete]


class _Node(NamedTuple):
    path: Names
    is_live: bool
    file: Any  # The Sleuth Kit's


_listings: WeakKeyDictionary[Volume, Listing] = WeakKeyDictionary()


def list_entries(volume: Volume) -> Iterator[Entry]:
    """What cannot be read of a damaged file system is left to carving."""
    return iter(listing_of(volume).entries)


def can_list(volume: Volume) -> bool:
    if (system := open_file_system(volume)) is None:
        return False
    return any(_named_files(system, system.info.root_inum))


def listing_of(volume: Volume) -> Listing:
    if volume not in _listings:
        _listings[volume] = _list(volume)
    return _listings[volume]


def read_by_inode(volume: Volume, inode: int, size: int, offset: int = 0) -> bytes:
    """For files that are not stored as they are: compressed, or inside their own record."""
    system = _kept_open(volume)
    return system.open_meta(inode).read_random(offset, size) if system else b""


@lru_cache(maxsize=1)
def _kept_open(volume: Volume) -> Any:
    """NTFS keeps thousands of small files inside their records."""
    return open_file_system(volume)


def _list(volume: Volume) -> Listing:
    listing = Listing([], [])
    if (system := _with_high_words(volume)) is None:
        return listing
    kind = system.info.ftype
    boot = exfat.read_boot(volume) if kind == pytsk3.TSK_FS_TYPE_EXFAT else None
    for path, is_live, file in _walk(system):
        meta = file.info.meta
        if not meta.addr:
            is_folder = file.info.name.type == pytsk3.TSK_FS_NAME_TYPE_DIR
            listing.incomplete.append(Incomplete(path, is_live, is_folder, 0))
            continue
        stated, is_plain = _spans(file, system.info.block_size)
        spans = _up_to_the_end(stated, volume.size)
        present, is_folder = length_of(spans), meta.type in _FOLDERS
        if spans != stated or (is_live and is_plain and present < meta.size and not is_folder):
            listing.incomplete.append(Incomplete(path, is_live, is_folder, present))
        if not is_folder:
            modified = (boot and exfat.modified(volume, boot, meta.addr)) or meta.mtime
            if kind == pytsk3.TSK_FS_TYPE_ISO9660 and meta.crtime > 0:  # it was read as local time
                modified = timegm(time.localtime(meta.crtime)) - iso_zone(volume)
            inode = None if is_plain else meta.addr
            listing.entries.append(Entry(path, is_live, spans, meta.size, modified or None, inode))
    return listing


def _with_high_words(volume: Volume) -> Any:
    """The file system, in which FAT32's deleted entries point to their clusters again."""
    system, fat = open_file_system(volume), read_geometry(volume)
    if system is None or fat is None or system.info.ftype != pytsk3.TSK_FS_TYPE_FAT32:
        return system
    patches: dict[int, bytes] = {}
    judged = set()
    for _ in range(_MAX_DELETED_DEPTH):  # a folder that is found shows further entries
        is_patched = False
        reached: dict[Names, int] = {}  # by folder: the cluster at which the last file ended
        for path, _, file in _walk(system):
            # The Sleuth Kit numbers files by the place of their entries.
            place = fat.data + max(0, file.info.meta.addr - _FIRST_FAT_INODE) * ENTRY.size
            first, inside = place - place % SECTOR, place % SECTOR
            sector = bytearray(patches.get(first) or volume.read(first, SECTOR))
            entry = memoryview(sector)[inside : inside + ENTRY.size]
            near = reached.get(path[:-1], (place - fat.data) // fat.cluster_size)
            if place not in judged and (high := lost_high_word(volume, fat, bytes(entry), near)):
                entry[HIGH_WORD] = high.to_bytes(2, "little")
                patches[first], is_patched = bytes(sector), True
            judged.add(place)
            *_, high, _, _, low, size = ENTRY.unpack(entry)
            reached[path[:-1]] = (high << 16 | low) + size // fat.cluster_size
        if not is_patched:
            break
        system = open_file_system(volume, patches)
    return system


def _walk(system: Any) -> Iterator[_Node]:
    """Every folder, every regular file that is not empty, and every name without a record."""
    # On FAT, The Sleuth Kit would read all free space to find orphans.
    is_fat = int(system.info.ftype) & pytsk3.TSK_FS_TYPE_FAT_DETECT
    pending: list[tuple[int, Names, bool]] = [(system.info.root_inum, (), True)]
    seen = set()
    while pending:
        inode, folder, folder_is_live = pending.pop()
        for name, is_named, file in _named_files(system, inode):
            meta, path = file.info.meta, (*folder, name)
            if meta is None or name in (".", "..") or (path == (_ORPHANS,) and is_fat):
                continue
            if is_named and file.info.name.meta_addr and not meta.addr:  # its record is unreadable
                yield _Node(path, folder_is_live, file)
                continue
            is_used = bool(int(meta.flags) & pytsk3.TSK_FS_META_FLAG_ALLOC)
            if meta.addr in seen or (is_used and not is_named):  # another file has it now
                continue
            if is_used or meta.type != pytsk3.TSK_FS_META_TYPE_REG:
                seen.add(meta.addr)
            is_live = folder_is_live and is_used
            # A damaged folder may claim terabytes, all of which would be read.
            if meta.type in _FOLDERS and len(path) < _MAX_DEPTH and meta.size <= _LARGEST_FOLDER:
                pending.append((meta.addr, ("orphans",) if path == (_ORPHANS,) else path, is_live))
            is_file = meta.type == pytsk3.TSK_FS_META_TYPE_REG and meta.size > 0
            if is_file or meta.type == pytsk3.TSK_FS_META_TYPE_DIR:
                yield _Node(path, is_live, file)


def _named_files(system: Any, inode: int) -> Iterator[tuple[str, bool, Any]]:
    """Each name in a folder, whether it is in use, and its file."""
    with suppress(OSError):
        for file in system.open_dir(inode=inode):
            name = file.info.name
            text = name.name.decode(errors="surrogateescape")
            is_named = bool(int(name.flags) & pytsk3.TSK_FS_NAME_FLAG_ALLOC)
            if file.info.meta is not None:
                yield text, is_named, file
            elif is_named:  # its record was freed, and the name was left
                with suppress(OSError):
                    yield text, False, system.open_meta(name.meta_addr)


def _spans(file: Any, block_size: int) -> tuple[Spans, bool]:
    """Where the file's data is said to lie, and whether it lies there as it is."""
    with suppress(OSError):
        for attribute in file:
            info = attribute.info
            if info.type not in _DATA or info.name not in _UNNAMED:
                continue
            if int(info.flags) & pytsk3.TSK_FS_ATTR_RES:
                return (), False
            spans = []
            for run in attribute:
                start = NOWHERE if int(run.flags) & _ABSENT_RUN else run.addr * block_size
                if start % SECTOR or start > NOWHERE:
                    break
                spans.append((start, start + run.len * block_size))
            size = min(file.info.meta.size, length_of(spans))
            return cut(spans, 0, size), not int(info.flags) & pytsk3.TSK_FS_ATTR_COMP
    return (), True


def _up_to_the_end(spans: Spans, volume_size: int) -> Spans:
    for index, (start, end) in enumerate(spans):
        if start < NOWHERE and end > volume_size:
            return spans[:index] + (((start, volume_size),) if start < volume_size else ())
    return spans
