"""Showing a volume to The Sleuth Kit, with what can be mended of its structures."""

from collections.abc import Mapping

import pytsk3

from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.fat import read_geometry, read_mended
from jpegmend.volumes.signatures import UNREAD, identify
from jpegmend.volumes.volume import Volume

Patches = Mapping[int, bytes]  # sectors to be read in place of those at these offsets

# One by one: left to itself, The Sleuth Kit refuses a volume with traces of an earlier format.
_FILE_SYSTEMS = {
    "FAT": pytsk3.TSK_FS_TYPE_FAT_DETECT,
    "exFAT": pytsk3.TSK_FS_TYPE_FAT_DETECT,
    "NTFS": pytsk3.TSK_FS_TYPE_NTFS_DETECT,
    "ext": pytsk3.TSK_FS_TYPE_EXT_DETECT,
    "HFS+": pytsk3.TSK_FS_TYPE_HFS_DETECT,
    "ISO 9660": pytsk3.TSK_FS_TYPE_ISO9660_DETECT,
}
_WITHOUT_SIGNATURE = ("FAT", "NTFS", "ext")  # it forgives more damage than `identify` does


class TskImage(pytsk3.Img_Info):
    def __init__(
        self, volume: Volume, patches: Patches | None = None, is_fat: bool = False
    ) -> None:
        self._volume, self._patches = volume, patches or {}
        self._fat = read_geometry(volume) if is_fat else None
        super().__init__(url="", type=pytsk3.TSK_IMG_TYPE_EXTERNAL)

    def get_size(self) -> int:
        return self._volume.size

    def read(self, offset: int, length: int) -> bytes:
        first = offset - offset % SECTOR
        places = range(first, offset + length, SECTOR)
        if self._fat:
            data = bytearray(read_mended(self._volume, self._fat, first, SECTOR * len(places)))
        else:
            data = bytearray(self._volume.read(first, SECTOR * len(places)))
        for place in self._patches.keys() & places if self._patches else ():
            data[place - first : place - first + SECTOR] = self._patches[place]
        return bytes(data[offset - first : offset - first + length])

    def close(self) -> None:
        """The disk belongs to the volume."""


def open_file_system(volume: Volume, patches: Patches | None = None) -> pytsk3.FS_Info | None:
    found, patches = identify(volume), dict(patches or {})
    if found and found.name in UNREAD:
        return None
    if found and found.boot:
        patches[0] = volume.read(found.boot, SECTOR)
    for name in dict.fromkeys([*([found.name] if found else []), *_WITHOUT_SIGNATURE]):
        try:
            image = TskImage(volume, patches, is_fat=bool(found and found.name == "FAT"))
            return pytsk3.FS_Info(image, type=_FILE_SYSTEMS[name])
        except OSError:
            continue
    return None
