"""One pass over a volume's free space, for the sectors that begin a photo or list some."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jpegmend.carving.space import FreeSpace
from jpegmend.files import JPEG_SIGNATURE
from jpegmend.volumes.disk import SECTOR, as_sectors
from jpegmend.volumes.fat import lists_photos
from jpegmend.volumes.volume import Volume

_CHUNK = 2**19  # fits a processor's cache


@dataclass
class Survey:
    """It can be stored, and taken up again at `reached`."""

    reached: int = 0
    starts: list[int] = field(default_factory=list)
    listings: list[int] = field(default_factory=list)  # sectors of FAT folders

    def complete(self, volume: Volume, space: FreeSpace, on_progress: Callable[[], None]) -> None:
        signature = int.from_bytes(JPEG_SIGNATURE, "little")
        for start, end in space.after(self.reached):
            for offset in range(start, end, _CHUNK):
                sectors = as_sectors(volume.read(offset, min(_CHUNK, end - offset)))
                first_words = sectors.view("<u4")[:, 0]
                if first_words.any():
                    starts = np.flatnonzero(first_words & 0xFFFFFF == signature)
                    self.starts += (offset + SECTOR * starts).tolist()
                    listings = np.flatnonzero(lists_photos(sectors))
                    self.listings += (offset + SECTOR * listings).tolist()
                self.reached = offset + sectors.size
                on_progress()
        self.reached = max(self.reached, volume.size)
        on_progress()
