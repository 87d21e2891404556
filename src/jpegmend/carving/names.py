"""Names for the photos of a disk, which stay inside the output folder whatever the disk says."""

import re
from collections.abc import Sequence
from pathlib import Path

from jpegmend.files import distinct_paths, jpeg_name
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.photo import Photo
from jpegmend.volumes.volume import Volume

# Separators, controls, bytes that are not UTF-8, and what FAT and NTFS refuse.
_UNSAFE = re.compile(r'[/\\:*?"<>|\x00-\x1f\x7f-\x9f\ud800-\udfff]|^[. ]+$|^$')
_LONGEST_NAME = 200  # in bytes
_LONGEST_PATH = 2000


def name_photos(found: Sequence[tuple[Volume, Photo]]) -> list[Path]:
    """Distinct relative paths. The earlier of two photos keeps a name."""
    several = len({volume.name for volume, _ in found}) > 1
    return distinct_paths([_name(volume, photo, several) for volume, photo in found])


def _name(volume: Volume, photo: Photo, with_volume: bool) -> Path:
    path = photo.path or ("carved", f"{(volume.start + photo.spans[0][0]) // SECTOR:010}.jpg")
    *folders, name = (_UNSAFE.sub("_", part) for part in path)
    folders = [_shortened(folder) for folder in folders]
    while len("/".join(folders).encode()) > _LONGEST_PATH:
        folders.pop()
    file = jpeg_name(Path(name))
    return Path(volume.name * with_volume, *folders, _shortened(file.stem) + file.suffix)


def _shortened(name: str) -> str:
    return name.encode()[:_LONGEST_NAME].decode(errors="ignore")
