"""Where a deleted FAT32 file began: Windows zeroes the high word of its first cluster's number.

So every 65,536th cluster is a candidate. Those that are free are judged by what they hold.
"""

import re
import struct

from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.fat import DELETED, ENTRY, FIRST_CLUSTER, Geometry, read_mended
from jpegmend.volumes.volume import Volume

HIGH_WORD = slice(20, 22)

_WORD = 2**16
_FOLDER = 0x10
_CLUSTER_BITS = 0x0FFFFFFF
_TAIL = 32  # some cameras pad a photo with a few bytes
# By a short name's extension: how such a file begins, and what its last bytes hold.
_FORMATS = {
    extension: (re.compile(start, re.DOTALL), end)
    for extensions, start, end in (
        (b"JPG JPE JFI THM MPO", rb"\xff\xd8\xff", b"\xff\xd9"),
        (b"HEI HIF AVI CR3 MP4 MOV M4V 3GP LRV", rb"....(ftyp|moov|mdat|wide)|RIFF", None),
        (b"CR2 NEF NRW ARW DNG ORF RW2 PEF SRW TIF", rb"II[*RU]|MM[\0O]", None),
        (b"PNG", rb"\x89PNG", b"IEND"),
        (b"WEB", rb"RIFF", None),
    )
    for extension in extensions.split()
}


def lost_high_word(volume: Volume, fat: Geometry, entry: bytes, near: int) -> int:
    """The high word for a folder's `entry`: 0 if it has not lost one, or if nothing shows which.

    Of equal candidates, the nearest to the cluster `near` is taken.
    """
    stem, extension, attributes, high, _, _, low, size = ENTRY.unpack(entry)
    if fat.entry_type != "<u4" or stem[0] != DELETED or high:
        return 0
    ranked = []
    for cluster in range(low, fat.cluster_count + FIRST_CLUSTER, _WORD):
        if cluster < FIRST_CLUSTER or not _is_free(volume, fat, cluster):
            continue
        if attributes & _FOLDER:
            evidence = _evidence_of_folder(volume, fat, cluster)
        else:
            evidence = _evidence_of_file(volume, fat.start_of(cluster), extension, size)
        if evidence:
            ranked.append((evidence, -abs(cluster - near), cluster // _WORD))
    return max(ranked)[2] if ranked else 0


def _is_free(volume: Volume, fat: Geometry, cluster: int) -> bool:
    [following] = struct.unpack("<I", read_mended(volume, fat, fat.table + 4 * cluster, 4))
    return not following & _CLUSTER_BITS


def _evidence_of_folder(volume: Volume, fat: Geometry, cluster: int) -> int:
    """A folder's first entry names the folder itself."""
    stem, _, _, high, _, _, low, _ = ENTRY.unpack(volume.read(fat.start_of(cluster), ENTRY.size))
    return int(stem[1:].isspace() and low == cluster % _WORD and high in (0, cluster // _WORD))


def _evidence_of_file(volume: Volume, start: int, extension: bytes, size: int) -> int:
    """1 if such a file begins there, and 2 if it also ends where `size` says."""
    if extension not in _FORMATS:
        return 0
    beginning, ending = _FORMATS[extension]
    if not beginning.match(volume.read(start, SECTOR)):
        return 0
    return 1 + (ending is not None and ending in volume.read(start + max(0, size - _TAIL), _TAIL))
