"""Names for the files of a disk, which stay inside the output folder whatever the disk says."""

import re
from pathlib import Path

from jpegmend.carving.formats import known
from jpegmend.carving.photo import File, Photo
from jpegmend.files import JPEG_SUFFIXES, jpeg_name, portable_name
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.volume import Volume

# Separators, controls, bytes that are not UTF-8, and what FAT and NTFS refuse.
_UNSAFE = re.compile(r'[/\\:*?"<>|\x00-\x1f\x7f-\x9f\ud800-\udfff]|^[. ]+$|^$')
_LONGEST_NAME = 200  # in bytes
_LONGEST_PATH = 2000


def name_of(volume: Volume, file: File, with_volume: bool) -> Path:
    """A relative path, with a suffix that viewers know. Another file may want the same."""
    *folders, name = (_UNSAFE.sub("_", part) for part in file.path or _carved(volume, file))
    folders = [portable_name(_shortened(folder)) for folder in folders]
    while len("/".join(folders).encode()) > _LONGEST_PATH:
        folders.pop()
    if isinstance(file, Photo) or file.suffix in JPEG_SUFFIXES:
        leaf = jpeg_name(Path(name))
    else:
        leaf = Path(name if Path(name).suffix.lower() in known.SUFFIXES else name + file.suffix)
    name = portable_name(_shortened(leaf.stem) + leaf.suffix)
    return Path(volume.name * with_volume, *folders, name)


def _carved(volume: Volume, file: File) -> tuple[str, str]:
    sector = f"{(volume.start + file.start) // SECTOR:010}"
    if not isinstance(file, Photo):
        return "carved", sector + file.suffix
    return "carved", f"{sector}-preview.jpg" if file.form == "preview" else f"{sector}.jpg"


def _shortened(name: str) -> str:
    return name.encode()[:_LONGEST_NAME].decode(errors="ignore")
