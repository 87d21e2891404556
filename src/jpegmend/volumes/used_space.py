"""Which sectors are ciphertext, on a BitLocker volume that encrypts only the space in use.

Windows keeps bitmaps of what it has converted, but old plaintext stays in the free clusters of a
converted stretch. So each sector's content decides where it can: the right one of its two
readings has order. The bitmaps, or else the neighbours, decide for what is random in both.
"""

import struct
import zlib
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jpegmend.volumes.ciphertext import FEWEST_VALUES, byte_counts
from jpegmend.volumes.disk import SECTOR, as_sectors
from jpegmend.volumes.span_set import SpanSet
from jpegmend.volumes.volume import WINDOW

Read = Callable[[int, int], bytes]

_CLUSTER = 4096
_PLAIN, _UNKNOWN, _ENCRYPTED = -1, 0, 1
# Natural logarithms of the odds for a JPEG's scan against random bytes: what follows an 0xFF.
_STUFFED, _BREACH = 5, -3
_SURE = 7  # standard deviations, or those logarithms: some 1e-9 for a random cluster

_INFORMATION = struct.Struct("<8s2xH8xI8xII16x")
_BITMAP = struct.Struct("<10s10xQQ8x2II")
_RECORD = struct.Struct("<10s6xIQ4xI")
_LARGEST_RECORD = 2**20


class UsedSpace:
    """The `PlainParts` of such a volume."""

    def __init__(self, read_stored: Read, information_offsets: tuple[int, ...]) -> None:
        self._mapped, self._converted = SpanSet(), SpanSet()
        for offset in information_offsets:
            if self._read_bitmaps(read_stored, offset):
                break

    def encrypted(self, offset: int, stored: bytes, decrypted: bytes) -> NDArray[np.bool_]:
        """For each 512 bytes of whole windows."""
        verdicts = _by_content(stored, decrypted)
        for start, end in self._mapped.within(offset, offset + len(stored)):
            stated = np.full((end - start) // SECTOR, _PLAIN)
            for first, last in self._converted.within(start, end):
                stated[(first - start) // SECTOR : (last - start) // SECTOR] = _ENCRYPTED
            own = verdicts[(start - offset) // SECTOR :][: len(stated)]
            own[:] = np.where(own == _UNKNOWN, stated, own)
        return _as_neighbours(verdicts, WINDOW) != _PLAIN

    def _read_bitmaps(self, read: Read, offset: int) -> bool:
        """The "FVE-EOW" structures, as libbde documents them. Each bit stands for a chunk."""
        magic, size, chunk, count, _ = _INFORMATION.unpack(read(offset, _INFORMATION.size))
        data = read(offset, size)
        fits = chunk % SECTOR == 0 and _INFORMATION.size + 8 * count <= size
        if magic != b"FVE-EOW\0" or not fits or not _is_sound(data, 36):
            return False
        for place in struct.unpack_from(f"<{count}Q", data, _INFORMATION.size):
            magic, start, length, *copies, size = _BITMAP.unpack(read(place, _BITMAP.size))
            if magic != b"FVE-EOWBM\0" or not _RECORD.size <= size <= _LARGEST_RECORD:
                continue
            bits = _newest_bits([read(place + copy, size) for copy in copies])
            if bits is None or start % SECTOR or length % SECTOR:
                continue
            self._mapped.add(start, start + min(length, len(bits) * chunk))
            edges = np.flatnonzero(np.diff(bits, prepend=0, append=0)).tolist()
            for first, last in zip(edges[::2], edges[1::2], strict=True):
                self._converted.add(start + first * chunk, start + min(length, last * chunk))
        return True


def _newest_bits(records: list[bytes]) -> NDArray[np.uint8] | None:
    sound = [each for each in records if each.startswith(b"FVE-EOWBR\0") and _is_sound(each, 32)]
    if not sound:
        return None
    newest = max(sound, key=lambda record: _RECORD.unpack_from(record)[2])
    bits = np.unpackbits(np.frombuffer(newest[_RECORD.size :], np.uint8), bitorder="little")
    return bits[: _RECORD.unpack_from(newest)[1]]


def _is_sound(data: bytes, field: int) -> bool:
    checksum = zlib.crc32(data[:field] + bytes(4) + data[field + 4 :])
    return data[field : field + 4] == checksum.to_bytes(4, "little")


def _by_content(stored: bytes, decrypted: bytes) -> NDArray[np.int64]:
    """By the sector alone, else by its cluster, else by its window. Blank ones tell nothing."""
    is_written = as_sectors(stored).any(axis=1)
    readings = _Reading(stored), _Reading(decrypted)
    are_orderly = (~reading.could_be_random for reading in readings)
    verdicts = np.select([~is_written, *are_orderly], [_UNKNOWN, _PLAIN, _ENCRYPTED])
    for size in (_CLUSTER, WINDOW):
        if (is_open := is_written & (verdicts == _UNKNOWN)).any():
            plain, encrypted = (reading.order(is_open, size) for reading in readings)
            is_sure = np.maximum(plain, encrypted) > _SURE
            of_piece = np.where(is_sure, np.sign(encrypted - plain), _UNKNOWN).astype(np.int64)
            verdicts[is_open] = np.repeat(of_piece, size // SECTOR)[is_open]
        verdicts = _as_neighbours(verdicts, _CLUSTER)
    return verdicts


def _as_neighbours(verdicts: NDArray[np.int64], size: int) -> NDArray[np.int64]:
    """What is unknown follows the majority of its piece of `size` bytes."""
    pieces = verdicts.reshape(-1, size // SECTOR)
    return np.where(pieces == _UNKNOWN, np.sign(pieces.sum(axis=1, keepdims=True)), pieces).ravel()


class _Reading:
    """The counts of one reading's bytes, by sector."""

    def __init__(self, data: bytes) -> None:
        sectors = as_sectors(data)
        self._counts = byte_counts(sectors)
        self.could_be_random = np.count_nonzero(self._counts, axis=1) >= FEWEST_VALUES
        stuffed = np.count_nonzero((sectors[:, :-1] == 0xFF) & (sectors[:, 1:] == 0), axis=1)
        breaches = self._counts[:, 0xFF] - stuffed - (sectors[:, -1] == 0xFF)
        self._as_scan = _STUFFED * stuffed + _BREACH * breaches

    def order(self, counted: NDArray[np.bool_], size: int) -> NDArray[np.float32]:
        """How far each piece of `size` bytes is from random, by the sectors that are `counted`."""
        weights = counted.reshape(-1, 1, size // SECTOR).astype(np.float32)
        counts = (weights @ self._counts.reshape(len(weights), -1, 256))[:, 0]
        chi_square = 256 * counts.var(axis=1) / np.maximum(counts.mean(axis=1), 1)
        as_scan = (counted * self._as_scan).reshape(len(weights), -1).sum(axis=1)
        # A sector or two may keep a scan's rule by chance.
        is_long = weights.sum(axis=(1, 2)) >= _CLUSTER // SECTOR // 2
        return (chi_square - 255) / np.sqrt(2 * 255) + np.where(is_long, np.maximum(as_scan, 0), 0)
