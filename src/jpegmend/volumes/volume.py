"""A stretch of a disk, as plaintext. It is decrypted as it is read, and never stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from jpegmend.storage.ciphers import ELEPHANT, SectorCipher
from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR, Disk, as_sectors

# Past the end of any volume, and so all zeros: where a sparse file's holes are said to lie.
NOWHERE = 2**60
# Plaintext among ciphertext is told window by window, so that no verdict depends on what is read.
WINDOW = 2**16


class PlainParts(Protocol):
    def encrypted(self, offset: int, stored: bytes, decrypted: bytes) -> NDArray[np.bool_]:
        """Which sectors of 512 bytes are ciphertext, in whole windows from `offset`."""


@dataclass(frozen=True)
class Volume:
    disk: Disk
    start: int
    size: int
    name: str = ""  # such as "partition-2"; empty for a whole disk
    cipher: SectorCipher | None = None
    encryption: str = ""  # such as "LUKS2"
    # BitLocker encrypts in place from the front, and keeps the volume's first bytes elsewhere.
    encrypted_size: int = NOWHERE
    moved_start: Span = (0, 0)
    plain_parts: PlainParts | None = None  # if only the space in use gets encrypted

    @property
    def extent(self) -> Span:
        return self.start, self.start + self.size

    def overlaps(self, extent: Span) -> bool:
        return extent[0] < self.start + self.size and self.start < extent[1]

    def says(self, message: str) -> str:
        return f"{self.name}: {message}" if self.name else message

    def unreadable(self, start: int = 0, end: int | None = None) -> tuple[Span, ...]:
        """The ranges that read as zeros because no image has them, as far as that has shown."""
        spans = []
        for first, last, shift in self._places(start, self.size if end is None else end):
            shift += self.start
            holes = self.disk.unreadable(first + shift, min(last, self.size) + shift)
            spans += [(begin - shift, stop - shift) for begin, stop in holes]
        return tuple(spans)

    def _places(self, start: int, end: int) -> list[tuple[int, int, int]]:
        """The range in up to two pieces, each with how much further on it is stored."""
        moved = self.moved_start[1] - self.moved_start[0]
        pieces = (start, min(end, moved), self.moved_start[0]), (max(start, moved), end, 0)
        return [piece for piece in pieces if piece[0] < piece[1]]

    def inner(self, offset: int, size: int, cipher: SectorCipher, encryption: str) -> "Volume":
        size = min(size, self.size - offset)
        if size <= 0:  # the header is all that is left
            offset = size = 0
        start = self.start + offset
        return replace(self, start=start, size=size, cipher=cipher, encryption=encryption)

    def read_stored(self, offset: int, length: int) -> bytes:
        """Always `length` bytes: zeros past the end."""
        present = min(length, self.size - offset)
        if present <= 0:
            return bytes(length)
        return self.disk.read(self.start + offset, present).ljust(length, b"\0")

    def read(self, offset: int, length: int) -> bytes:
        if self.cipher is None:
            return self.read_stored(offset, length)
        pieces = self._places(offset, offset + length)
        return b"".join(
            self._decrypted(self.cipher, first + shift, last - first)
            for first, last, shift in pieces
        )

    def read_spans(self, spans: Sequence[Span]) -> bytes:
        return b"".join(self.read(start, end - start) for start, end in spans)

    def cipher_for(self, spans: Sequence[Span]) -> SectorCipher | None:
        """What a file in `spans` went through, if a flip there garbles just its own block."""
        if self.cipher is None or self.cipher.name == ELEPHANT:
            return None
        if any(self.encrypted_size < end < NOWHERE for _, end in spans):
            return None
        places = [piece for span in spans for piece in self._places(*span)]
        stored = [(first + shift, last + shift) for first, last, shift in places]
        if self.plain_parts and any(self._is_plain(self.cipher, start) for start, _ in stored):
            return None
        return self.cipher.mapped(stored, self.read_stored) if stored else None

    def _is_plain(self, cipher: SectorCipher, offset: int) -> bool:
        data = self.read_stored(offset, SECTOR)
        return any(data) and data == self._decrypted(cipher, offset, SECTOR)

    def _decrypted(self, cipher: SectorCipher, offset: int, length: int) -> bytes:
        size = cipher.sector_size
        unit = WINDOW if self.plain_parts else size
        first = offset - offset % unit
        data = self.read_stored(first, -(-(offset + length - first) // unit) * unit)
        # Zeros are no ciphertext: they were never written, or could not be read.
        written = as_sectors(data, size).view(np.uint64).max(axis=1) > 0
        written[max(0, self.encrypted_size - first) // size :] = False
        if written.any():
            plain = cipher.at(first).decrypt(data)
            encrypted = np.repeat(written, size // SECTOR)
            if self.plain_parts:
                encrypted &= self.plain_parts.encrypted(first, data, plain)
            if not encrypted.all():
                plain = np.where(encrypted[:, None], as_sectors(plain), as_sectors(data)).tobytes()
            data = plain
        return data[offset - first : offset - first + length]
