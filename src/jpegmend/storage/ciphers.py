"""Full-disk ciphers, which encrypt every sector on its own. docs/channel.md has the formats."""

import hashlib

import numpy as np
from Crypto.Cipher import AES
from numpy.typing import NDArray

BLOCK_SIZE = 16
SECTOR_SIZES = (512, 4096)
DEFAULT_CIPHER = "aes-cbc-essiv:sha256"
XTS = "aes-xts-plain64"
TWO_ACIR = "two-acir"
NO_CIPHER = "none"
KEY_SIZES = {DEFAULT_CIPHER: (16, 32), XTS: (32, 64), TWO_ACIR: (16, 32)}
CIPHER_NAMES = (*KEY_SIZES, NO_CIPHER)

# dm-crypt counts sectors in this unit, whatever their size.
_NUMBERING_UNIT = 512
# x^128 = x^7 + x^2 + x + 1 in the field of XTS tweaks (IEEE 1619, 5.2).
_XTS_REDUCTION = 0x87

Blocks = NDArray[np.uint8]  # the last axis holds the 16 bytes of a block


class _Aes:
    """Bare AES on every block of an array, in one call."""

    def __init__(self, key: bytes) -> None:
        self._ecb = AES.new(key, AES.MODE_ECB)

    def encrypt(self, blocks: Blocks) -> Blocks:
        return np.frombuffer(self._ecb.encrypt(blocks.tobytes()), np.uint8).reshape(blocks.shape)

    def decrypt(self, blocks: Blocks) -> Blocks:
        return np.frombuffer(self._ecb.decrypt(blocks.tobytes()), np.uint8).reshape(blocks.shape)


class SectorCipher:
    """One of `CIPHER_NAMES`, for a file stored in consecutive sectors.

    `first_sector` is the file's offset in its volume in 512-byte units, at any sector size.
    Data may have any length. A whole block never depends on later ones, so a last partial sector
    is ciphered as on the disk; a last partial block cannot be, and passes through unchanged.
    """

    def __init__(
        self, name: str, key: bytes | None = None, first_sector: int = 0, sector_size: int = 512
    ) -> None:
        _check_arguments(name, None if key is None else len(key), first_sector, sector_size)
        self.name = name
        self.first_sector = first_sector
        self.sector_size = sector_size
        self._key = bytes(key or b"")
        if name == XTS:
            half = len(self._key) // 2
            self._data_aes, self._sector_aes = _Aes(self._key[:half]), _Aes(self._key[half:])
        elif self.chained:
            self._data_aes = _Aes(self._key)
            self._sector_aes = _Aes(hashlib.sha256(self._key).digest())

    def __repr__(self) -> str:
        return (
            f"SectorCipher({self.name!r}, first_sector={self.first_sector}, "
            f"sector_size={self.sector_size})"
        )

    def __reduce__(self) -> tuple[type, tuple[str, bytes, int, int]]:
        """For worker processes: pycryptodome's objects don't pickle."""
        return type(self), (self.name, self._key, self.first_sector, self.sector_size)

    @property
    def chained(self) -> bool:
        """Whether a flipped bit also flips the same bit of the sector's next plaintext block."""
        return self.name in (DEFAULT_CIPHER, TWO_ACIR)

    def encrypt(self, data: bytes) -> bytes:
        if self.name == NO_CIPHER:
            return bytes(data)
        sectors = self._split(data)
        previous = self._initial_vectors(0, len(sectors))
        if not self.chained:
            tweaks = _xts_tweaks(previous, sectors.shape[1])
            return _join(self._data_aes.encrypt(sectors ^ tweaks) ^ tweaks, data)
        # A chain is serial, so each step takes one block from every sector.
        for column in _as_words(sectors).swapaxes(0, 1):
            previous = self._data_aes.encrypt((column ^ _as_words(previous)).view(np.uint8))
            column[:] = _as_words(previous)
        return _join(sectors, data)

    def decrypt(self, data: bytes) -> bytes:
        if self.name == NO_CIPHER:
            return bytes(data)
        sectors = self._split(data)
        vectors = self._initial_vectors(0, len(sectors))
        if not self.chained:
            tweaks = _xts_tweaks(vectors, sectors.shape[1])
            return _join(self._data_aes.decrypt(sectors ^ tweaks) ^ tweaks, data)
        previous = np.concatenate([vectors[:, None], sectors[:, :-1]], axis=1)
        return _join(self._data_aes.decrypt(sectors) ^ previous, data)

    def decrypt_candidates(
        self, ciphertext: bytes | bytearray | Blocks, block_index: int, candidates: Blocks
    ) -> Blocks:
        """The plaintext of one block if its ciphertext were each of `candidates`, both (n, 16).

        Of `ciphertext`, the whole file's, only the block before is read.
        """
        if block_index < 0 or block_index * BLOCK_SIZE >= len(ciphertext):
            raise IndexError(f"block {block_index} lies outside the file")
        if self.name == NO_CIPHER or (block_index + 1) * BLOCK_SIZE > len(ciphertext):
            return candidates.copy()
        sector, position = divmod(block_index, self.sector_size // BLOCK_SIZE)
        if self.chained and position:
            previous = np.frombuffer(
                ciphertext, np.uint8, BLOCK_SIZE, (block_index - 1) * BLOCK_SIZE
            )
            return self._data_aes.decrypt(candidates) ^ previous
        vector = self._initial_vectors(sector, 1)
        if self.chained:
            return self._data_aes.decrypt(candidates) ^ vector
        tweak = _xts_tweak(vector, position)
        return self._data_aes.decrypt(candidates ^ tweak) ^ tweak

    def _split(self, data: bytes) -> Blocks:
        """(sectors, blocks, 16), the last sector filled up with zeros."""
        count = -(-len(data) // self.sector_size)
        padded = np.zeros(count * self.sector_size, np.uint8)
        padded[: len(data)] = np.frombuffer(data, np.uint8)
        return padded.reshape(count, self.sector_size // BLOCK_SIZE, BLOCK_SIZE)

    def _initial_vectors(self, start: int, count: int) -> Blocks:
        """The IV, or first tweak, of `count` sectors from the file's sector `start` on."""
        step = np.uint64(self.sector_size // _NUMBERING_UNIT)
        indices = np.arange(start, start + count, dtype=np.uint64)
        numbers = indices * step + np.uint64(self.first_sector)
        blocks = np.zeros((count, BLOCK_SIZE), np.uint8)
        blocks.view(">u4" if self.name == TWO_ACIR else "<u8")[:, 0] = numbers
        return self._sector_aes.encrypt(blocks)


def _check_arguments(name: str, key_size: int | None, first_sector: int, sector_size: int) -> None:
    if name not in CIPHER_NAMES:
        # The name isn't quoted, in case the arguments were swapped and it is the key.
        raise ValueError(f"unknown cipher: choose from {', '.join(CIPHER_NAMES)}")
    if sector_size not in SECTOR_SIZES:
        raise ValueError(f"the sector size must be 512 or 4096, not {sector_size}")
    if not 0 <= first_sector < 2**64:
        raise ValueError(f"the first sector must lie between 0 and 2^64 - 1, not {first_sector}")
    if name != NO_CIPHER and key_size not in KEY_SIZES[name]:
        short, long = KEY_SIZES[name]
        given = "none was given" if key_size is None else f"this one has {key_size}"
        raise ValueError(f"{name} needs a key of {short} or {long} bytes, and {given}")


def _as_words(blocks: Blocks) -> NDArray[np.uint64]:
    return blocks.view("<u8")


def _join(sectors: Blocks, source: bytes) -> bytes:
    whole = len(source) - len(source) % BLOCK_SIZE
    return sectors.reshape(-1)[:whole].tobytes() + bytes(source[whole:])


def _xts_tweaks(first: Blocks, blocks_per_sector: int) -> Blocks:
    """Every sector's first tweak, doubled once more for each block: (sectors, blocks, 16)."""
    low, high = _as_words(first).T
    tweaks = np.empty((len(first), blocks_per_sector, 2), "<u8")
    for position in range(blocks_per_sector):
        tweaks[:, position, 0], tweaks[:, position, 1] = low, high
        low, high = (low << 1) ^ ((high >> 63) * _XTS_REDUCTION), (high << 1) | (low >> 63)
    return tweaks.view(np.uint8)


def _xts_tweak(first: Blocks, position: int) -> Blocks:
    """One block's tweak, by a shift and a carry-less reduction."""
    tweak = int.from_bytes(first.tobytes(), "little") << position
    while excess := tweak >> 128:
        tweak = (tweak & (2**128 - 1)) ^ excess ^ (excess << 1) ^ (excess << 2) ^ (excess << 7)
    return np.frombuffer(tweak.to_bytes(BLOCK_SIZE, "little"), np.uint8)
