"""The live and deleted files that a file system lists, and where their bytes lie."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import pytsk3

from jpegmend.files import JPEG_SIGNATURE, JPEG_SUFFIXES
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.photo import Photo, Source
from jpegmend.volumes.sleuthkit import open_file_system
from jpegmend.volumes.space import Spans, cut, length_of
from jpegmend.volumes.volume import NOWHERE, Volume

_ORPHANS = "$OrphanFiles"
_DATA = (pytsk3.TSK_FS_ATTR_TYPE_DEFAULT, pytsk3.TSK_FS_ATTR_TYPE_NTFS_DATA)
_ABSENT_RUN = pytsk3.TSK_FS_ATTR_RUN_FLAG_SPARSE | pytsk3.TSK_FS_ATTR_RUN_FLAG_FILLER
_MAX_DEPTH = 128


class Entry(NamedTuple):
    """A regular file that is not empty."""

    path: tuple[str, ...]  # folders and name as the disk has them, so not safe to use
    is_live: bool
    spans: Spans  # shorter than `size` where the file system has lost track of the rest
    size: int
    modified: int | None  # in seconds since 1970
    inode: int | None  # if only `read_by_inode` gives its bytes


class Listed(NamedTuple):
    photo: Photo | None  # None for a live file of another kind
    spans: Spans


def list_files(volume: Volume) -> Iterator[Listed]:
    """The photos among the entries, and the space that live files of other kinds take."""
    for path, is_live, spans, size, modified, inode in list_entries(volume):
        try:
            if inode is None:
                start = volume.read(spans[0][0], len(JPEG_SIGNATURE)) if spans else b""
            else:
                start = read_by_inode(volume, inode, min(size, len(JPEG_SIGNATURE)))
        except OSError:
            continue
        # macOS leaves a "._NAME" beside each file on a card.
        is_named = path[-1].lower().endswith(JPEG_SUFFIXES) and not path[-1].startswith("._")
        if start == JPEG_SIGNATURE or (is_live and is_named):
            source: Source = "file" if is_live else "deleted"
            yield Listed(Photo(path, source, spans, size, modified, inode), spans)
        elif is_live:
            yield Listed(None, spans)


def list_entries(volume: Volume) -> Iterator[Entry]:
    """What cannot be read of a damaged file system is left to carving."""
    if (system := open_file_system(volume)) is None:
        return
    # On FAT, The Sleuth Kit would read all free space to find orphans.
    is_fat = int(system.info.ftype) & pytsk3.TSK_FS_TYPE_FAT_DETECT
    pending: list[tuple[int, tuple[str, ...], bool]] = [(system.info.root_inum, (), True)]
    seen = set()
    while pending:
        inode, folder, folder_is_live = pending.pop()
        for name, is_named, entry in _entries(system, inode):
            meta, path = entry.info.meta, (*folder, name)
            if meta is None or name in (".", "..") or (path == (_ORPHANS,) and is_fat):
                continue
            is_used = bool(int(meta.flags) & pytsk3.TSK_FS_META_FLAG_ALLOC)
            if meta.addr in seen or (is_used and not is_named):  # another file has it now
                continue
            if is_used or meta.type != pytsk3.TSK_FS_META_TYPE_REG:
                seen.add(meta.addr)
            is_live = folder_is_live and is_used
            if meta.type in (pytsk3.TSK_FS_META_TYPE_DIR, pytsk3.TSK_FS_META_TYPE_VIRT_DIR):
                if len(path) < _MAX_DEPTH:
                    shown = ("orphans",) if path == (_ORPHANS,) else path
                    pending.append((meta.addr, shown, is_live))
            elif meta.type == pytsk3.TSK_FS_META_TYPE_REG and meta.size > 0:
                with suppress(OSError):
                    spans, is_plain = _spans(entry, system.info.block_size, volume.size)
                    own_inode = None if is_plain else meta.addr
                    yield Entry(path, is_live, spans, meta.size, meta.mtime or None, own_inode)


def read_by_inode(volume: Volume, inode: int, size: int) -> bytes:
    """For files that are not stored as they are: compressed, or inside their own record."""
    system = _kept_open(volume)
    return system.open_meta(inode).read_random(0, size) if system else b""


@lru_cache(maxsize=1)
def _kept_open(volume: Volume) -> Any:
    """NTFS keeps thousands of small files inside their records."""
    return open_file_system(volume)


def _entries(system: Any, inode: int) -> Iterator[tuple[str, bool, Any]]:
    """Each name, whether it is in use, and its file."""
    with suppress(OSError):
        for entry in system.open_dir(inode=inode):
            name = entry.info.name
            text = name.name.decode(errors="surrogateescape")
            is_named = bool(int(name.flags) & pytsk3.TSK_FS_NAME_FLAG_ALLOC)
            if entry.info.meta is not None:
                yield text, is_named, entry
            elif is_named:  # its record was freed, and the name was left
                with suppress(OSError):
                    yield text, False, system.open_meta(name.meta_addr)


def _spans(entry: Any, block_size: int, volume_size: int) -> tuple[Spans, bool]:
    """Where the file's data lies, and whether it lies there as it is."""
    for attribute in entry:
        info = attribute.info
        if info.type not in _DATA or info.name not in (None, b"", b"$Data"):
            continue
        if int(info.flags) & pytsk3.TSK_FS_ATTR_RES:
            return (), False
        spans = []
        for run in attribute:
            start = NOWHERE if int(run.flags) & _ABSENT_RUN else run.addr * block_size
            if start % SECTOR or volume_size <= start < NOWHERE or start > NOWHERE:
                break
            spans.append((start, start + run.len * block_size))
        size = min(entry.info.meta.size, length_of(spans))
        return cut(spans, 0, size), not int(info.flags) & pytsk3.TSK_FS_ATTR_COMP
    return (), True
