"""A stretch of a disk, as plaintext. It is decrypted as it is read, and never stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jpegmend.storage.ciphers import ELEPHANT, SectorCipher
from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import Disk, as_sectors

# Past the end of any volume, and so all zeros: where a sparse file's holes are said to lie.
NOWHERE = 2**60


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
    has_plain_parts: bool = False  # anywhere: only the space in use gets encrypted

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
        moved = min(length, self.moved_start[1] - self.moved_start[0] - offset)
        if moved <= 0:
            return self._decrypted(offset, length)
        start = self._decrypted(self.moved_start[0] + offset, moved)
        return start + self._decrypted(offset + moved, length - moved)

    def read_spans(self, spans: Sequence[Span]) -> bytes:
        return b"".join(self.read(start, end - start) for start, end in spans)

    def cipher_for(self, spans: Sequence[Span]) -> SectorCipher | None:
        """What a file in `spans` went through, if a flip there garbles just its own block."""
        if self.cipher is None or self.cipher.name == ELEPHANT:
            return None
        if any(self.encrypted_size < end < NOWHERE for _, end in spans):
            return None
        return self.cipher.mapped(spans, self.read_stored)

    def _decrypted(self, offset: int, length: int) -> bytes:
        if self.cipher is None or not length:
            return self.read_stored(offset, length)
        size = self.cipher.sector_size
        first = offset - offset % size
        data = self.read_stored(first, -(-(offset + length - first) // size) * size)
        stored = as_sectors(data, size)
        # Zeros are no ciphertext: they were never written, or could not be read.
        written = stored.view(np.uint64).max(axis=1) > 0
        written[max(0, self.encrypted_size - first) // size :] = False
        if written.any():
            data = self.cipher.at(first).decrypt(data)
            if not written.all():
                data = np.where(written[:, None], as_sectors(data, size), stored).tobytes()
        return data[offset - first : offset - first + length]
