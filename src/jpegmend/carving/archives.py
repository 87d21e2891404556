"""The name and size that an archive states for a photo that it stores as it is."""

import re
import struct

from jpegmend.carving.photo import Photo
from jpegmend.carving.space import FreeSpace
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.filesystems import Entry
from jpegmend.volumes.space import cut, length_of
from jpegmend.volumes.volume import Volume

# Live files of these kinds are searched for photos, as free space is.
SUFFIXES = ".zip", ".tar", ".7z", ".rar", ".cpio", ".bak", ".bkf", ".ab", ".iso", ".img", ".dd"

_ZIP_HEADER = struct.Struct("<4s14xI4xHH")  # APPNOTE 4.3.7
_ZIP_SIGNATURE = b"PK\x03\x04"
_TAR_HEADER = re.compile(rb"([^\0]{1,100})\0*[ 0-7\0]{24}([0-7]{11})[ \0].{121}ustar", re.DOTALL)
_LONGEST_HEADER = 2048


def as_stated(volume: Volume, space: FreeSpace, photo: Photo) -> Photo | None:
    """Under its archive's name for it, and with its trailer. None if no header fits it."""
    entry, size = stated_entry(volume, photo.start), length_of(photo.spans)
    if entry is None or entry.size < size:
        return None
    end = photo.spans[-1][1]
    trailer = ((end, end + entry.size - size),) if entry.size > size else ()
    if space.free_part(trailer) != trailer:
        return None
    return photo._replace(path=entry.path, spans=cut((*photo.spans, *trailer), 0, entry.size))


def stated_entry(volume: Volume, start: int) -> Entry | None:
    """From the header of ZIP or tar that ends just where the photo begins."""
    before = volume.read(max(0, start - _LONGEST_HEADER), min(start, _LONGEST_HEADER))
    name, size = b"", 0
    if tar := _TAR_HEADER.match(before[-SECTOR:]):
        name, size = tar[1], int(tar[2], 8)
    elif 0 <= (at := before.rfind(_ZIP_SIGNATURE)) <= len(before) - _ZIP_HEADER.size:
        _, stored, name_length, extra_length = _ZIP_HEADER.unpack_from(before, at)
        if len(rest := before[at + _ZIP_HEADER.size :]) == name_length + extra_length:
            name, size = rest[:name_length], stored
    if not name or not size:
        return None
    path = "archived", *name.decode(errors="replace").split("/")
    return Entry(path, False, ((start, start + size),), size, None, None)
