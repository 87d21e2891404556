"""Showing a volume to The Sleuth Kit, which reads partition tables and file systems."""

import pytsk3

from jpegmend.volumes.fat import read_geometry, read_mended
from jpegmend.volumes.volume import Volume


class TskImage(pytsk3.Img_Info):
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._fat = read_geometry(volume)
        super().__init__(url="", type=pytsk3.TSK_IMG_TYPE_EXTERNAL)

    def get_size(self) -> int:
        return self._volume.size

    def read(self, offset: int, length: int) -> bytes:
        if self._fat:
            return read_mended(self._volume, self._fat, offset, length)
        return self._volume.read(offset, length)

    def close(self) -> None:
        """The disk belongs to the volume."""


# One by one: left to itself, The Sleuth Kit refuses a volume with traces of an earlier format.
_FILE_SYSTEMS = (
    pytsk3.TSK_FS_TYPE_FAT_DETECT,
    pytsk3.TSK_FS_TYPE_NTFS_DETECT,
    pytsk3.TSK_FS_TYPE_EXT_DETECT,
)


def open_file_system(volume: Volume) -> pytsk3.FS_Info | None:
    for kind in _FILE_SYSTEMS:
        try:
            return pytsk3.FS_Info(TskImage(volume), type=kind)
        except OSError:
            continue
    return None
