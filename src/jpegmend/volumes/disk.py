"""The bytes of a disk, from one or several reads of it. Nothing here can write."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jpegmend.storage.damage import Span
from jpegmend.volumes.images.image import SECTOR
from jpegmend.volumes.images.reads import open_reads
from jpegmend.volumes.span_set import SpanSet

_MOST_FLIPPED_BYTES = 8  # a blank sector with more than this changed is another sector


class Disk:
    """Several images are reads of one disk, and each bit is voted on."""

    def __init__(self, paths: Sequence[Path], mapfiles: Sequence[Path] = ()) -> None:
        self.images = open_reads(paths, mapfiles)
        self.size = max(image.size for image in self.images)

    def unreadable(self, start: int, end: int) -> list[Span]:
        """What no image can give of these bytes, as far as that has shown."""
        readable = SpanSet(
            span
            for image in self.images
            for span in image.unreadable.without(start, min(end, image.size))
        )
        return readable.without(start, min(end, self.size))

    def read(self, offset: int, length: int) -> bytes:
        """Always `length` bytes: zeros past the end."""
        first = offset - offset % SECTOR
        whole = -(-(offset + length - first) // SECTOR) * SECTOR
        data, *others = (image.read(first, whole) for image in self.images)
        if any(other != data for other in others):
            data = self._vote(first, [data, *others])
        return data[offset - first : offset - first + length]

    def _vote(self, offset: int, reads: list[bytes]) -> bytes:
        """A read abstains where it has a hole. In a tie the earlier image wins."""
        sectors = np.stack([as_sectors(read) for read in reads])
        result = sectors[0].copy()
        disputed = np.flatnonzero((sectors != result).any(axis=(0, 2)))
        sectors, numbers = sectors[:, disputed], disputed + offset // SECTOR
        filled = np.count_nonzero(sectors, axis=2)
        # Imaging tools write zeros for what they could not read.
        voting = (filled > 0) | (filled.max(axis=0) <= _MOST_FLIPPED_BYTES)
        for votes, image in zip(voting, self.images, strict=True):
            votes &= ((numbers + 1) * SECTOR <= image.size) | (image.size == self.size)
            votes[[number * SECTOR in image.unreadable for number in numbers.tolist()]] = False
        weights = 2 * voting.astype(np.int16)
        weights[voting.argmax(axis=0), np.arange(len(disputed))] += 1
        majority = np.zeros_like(sectors[0])
        for bit in range(8):
            ones = ((sectors >> bit & 1) * weights[..., None]).sum(axis=0, dtype=np.int16)
            majority |= (2 * ones > weights.sum(axis=0)[:, None]).astype(np.uint8) << bit
        result[disputed] = majority
        return result.tobytes()


def as_sectors(data: bytes, size: int = SECTOR) -> NDArray[np.uint8]:
    return np.frombuffer(data, np.uint8).reshape(-1, size)
