"""The bytes of a disk, from one or several reads of it. Nothing here can write."""

import errno
import os
import stat
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jpegmend.volumes.errors import VolumeError

SECTOR = 512

_MEDIUM_ERRORS = {"EIO", "ENODATA", "EILSEQ", "EBADMSG", "EREMOTEIO", "ETIMEDOUT"}
_MOST_FLIPPED_BYTES = 8  # a blank sector with more than this changed is another sector
_COMPARED_SECTORS = 512
_WORTH_ASKING = 2**16  # bytes


class Image:
    """A file or block device. What cannot be read is zeros, and is noted in `unreadable`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.unreadable: set[int] = set()  # sector numbers
        try:
            mode = path.stat().st_mode
            if not (stat.S_ISREG(mode) or stat.S_ISBLK(mode)):
                raise VolumeError(f"{path} is neither an image file nor a block device")
            self._descriptor = os.open(path, os.O_RDONLY)
            self.size = os.lseek(self._descriptor, 0, os.SEEK_END)
        except OSError as error:
            raise VolumeError(f"cannot read {path}: {error.strerror}") from None
        if not self.size:
            raise VolumeError(f"{path} is empty")

    def __del__(self) -> None:
        if hasattr(self, "_descriptor"):
            os.close(self._descriptor)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.path,), {"unreadable": self.unreadable}

    def read(self, offset: int, length: int) -> bytes:
        """Whole sectors. A failing card is slow to refuse, so no bad sector is asked for twice."""
        sectors = range(offset // SECTOR, (offset + length) // SECTOR)
        if offset >= self.size or self._is_sparse(offset, length):
            return bytes(length)
        if not self.unreadable or self.unreadable.isdisjoint(sectors):
            try:
                data = os.pread(self._descriptor, length, offset)
            except OSError as error:
                if errno.errorcode.get(error.errno or 0) not in _MEDIUM_ERRORS:
                    raise VolumeError(f"cannot read {self.path}: {error.strerror}") from None
            else:
                # A device stops short before a bad sector.
                if len(data) == length or offset + len(data) >= self.size:
                    return data.ljust(length, b"\0")
        if len(sectors) == 1:
            self.unreadable.add(sectors[0])
            return bytes(length)
        half = len(sectors) // 2 * SECTOR
        return self.read(offset, half) + self.read(offset + half, length - half)

    def _is_sparse(self, offset: int, length: int) -> bool:
        """Reading what a sparse file leaves out would fill the system's cache with zeros."""
        if length < _WORTH_ASKING or not hasattr(os, "SEEK_DATA"):
            return False
        try:
            return os.lseek(self._descriptor, offset, os.SEEK_DATA) >= offset + length
        except OSError as error:
            return error.errno == errno.ENXIO  # no data follows


class Disk:
    """Several images are reads of one disk, and each bit is voted on."""

    def __init__(self, paths: Sequence[Path]) -> None:
        if not paths:
            raise VolumeError("no image was given")
        self.images = [Image(path) for path in paths]
        self.size = max(image.size for image in self.images)
        for other in self.images[1:]:
            _check_same_disk(self.images[0], other)

    @property
    def holes(self) -> set[int]:
        """The sectors, of those asked for so far, that no image could give."""
        return set.intersection(*(image.unreadable for image in self.images))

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
            votes[[number in image.unreadable for number in numbers.tolist()]] = False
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


def _check_same_disk(first: Image, other: Image) -> None:
    """A vote between different disks would spoil both."""
    count = -(-min(first.size, other.size) // SECTOR)
    places = np.append(
        np.linspace(1, count, _COMPARED_SECTORS), np.geomspace(1, count, _COMPARED_SECTORS)
    )
    numbers = np.unique(places.astype(np.int64) - 1).tolist()
    ours, theirs = (
        as_sectors(b"".join(image.read(number * SECTOR, SECTOR) for number in numbers))
        for image in (first, other)
    )
    compared = (np.count_nonzero(ours, axis=1) > SECTOR // 2) & theirs.any(axis=1)
    unlike = np.count_nonzero(ours != theirs, axis=1)[compared] > SECTOR // 2
    if unlike.sum() > max(2, len(unlike) // 2):
        raise VolumeError(f"{first.path} and {other.path} are not reads of the same disk")
