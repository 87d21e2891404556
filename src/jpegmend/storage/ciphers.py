"""Full-disk ciphers, which encrypt every sector on its own. docs/channel.md has the formats."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from Crypto.Cipher import AES
from numpy.typing import NDArray

BLOCK_SIZE = 16
SECTOR_SIZES = (512, 1024, 2048, 4096)
# dm-crypt counts sectors in this unit, whatever their size.
NUMBERING_UNIT = 512

DEFAULT_CIPHER = "aes-cbc-essiv:sha256"
XTS = "aes-xts-plain64"
XTS_LARGE = "aes-xts-plain64:large"
EBOIV = "aes-cbc-eboiv"
ELEPHANT = "aes-cbc-elephant"
TWO_ACIR = "two-acir"
NO_CIPHER = "none"


class _Scheme(NamedTuple):
    mode: Literal["cbc", "xts", "elephant"]
    number_type: str = "<u8"  # how a sector's number is written into its IV
    counts: Literal["units", "sectors", "bytes"] = "units"
    iv_key: Literal["hashed", "same"] | None = None  # what encrypts that IV, if anything


_SCHEMES = {
    DEFAULT_CIPHER: _Scheme("cbc", iv_key="hashed"),
    XTS: _Scheme("xts"),
    TWO_ACIR: _Scheme("cbc", ">u4", iv_key="hashed"),
    "aes-cbc-plain": _Scheme("cbc", "<u4"),
    "aes-cbc-plain64": _Scheme("cbc"),
    "aes-xts-plain": _Scheme("xts", "<u4"),
    "aes-xts-essiv:sha256": _Scheme("xts", iv_key="hashed"),
    XTS_LARGE: _Scheme("xts", counts="sectors"),
    "aes-cbc-essiv:sha256:large": _Scheme("cbc", counts="sectors", iv_key="hashed"),
    EBOIV: _Scheme("cbc", counts="bytes", iv_key="same"),
    ELEPHANT: _Scheme("elephant", counts="bytes", iv_key="same"),
}
_MODE_KEY_SIZES = {"cbc": (16, 24, 32), "xts": (32, 48, 64), "elephant": (32, 64)}
KEY_SIZES = {name: _MODE_KEY_SIZES[scheme.mode] for name, scheme in _SCHEMES.items()}
CIPHER_NAMES = (*KEY_SIZES, NO_CIPHER)

# x^128 = x^7 + x^2 + x + 1 in the field of XTS tweaks (IEEE 1619, 5.2).
_XTS_REDUCTION = 0x87

CipherBlocks = NDArray[np.uint8]  # the last axis holds the 16 bytes of a block


class _Aes:
    """Bare AES on every block of an array, in one call."""

    def __init__(self, key: bytes) -> None:
        self._ecb = AES.new(key, AES.MODE_ECB)

    def encrypt(self, blocks: CipherBlocks) -> CipherBlocks:
        return np.frombuffer(self._ecb.encrypt(blocks.tobytes()), np.uint8).reshape(blocks.shape)

    def decrypt(self, blocks: CipherBlocks) -> CipherBlocks:
        return np.frombuffer(self._ecb.decrypt(blocks.tobytes()), np.uint8).reshape(blocks.shape)


class SectorCipher:
    """One of `CIPHER_NAMES`, for a file in consecutive sectors or, by `mapped`, in fragments.

    `first_sector` is the file's offset in its volume in 512-byte units, at any sector size.
    Data may have any length. A whole block never depends on later ones, so a last partial sector
    is ciphered as on the disk; a last partial block cannot be, and passes through unchanged.
    Under Elephant, which mixes a whole sector, a last partial sector does.
    """

    def __init__(
        self, name: str, key: bytes | None = None, first_sector: int = 0, sector_size: int = 512
    ) -> None:
        _check_arguments(name, None if key is None else len(key), first_sector, sector_size)
        self.name = name
        self.first_sector = first_sector
        self.sector_size = sector_size
        self._key = bytes(key or b"")
        self._sector_map: CipherBlocks | None = (
            None  # each of the file's sectors' IV, or first tweak
        )
        if name == NO_CIPHER:
            return
        self._scheme = _SCHEMES[name]
        split = len(self._key) if self.chained else len(self._key) // 2
        self._data_aes = self._iv_aes = _Aes(self._key[:split])
        if not self.chained:
            self._tweak_aes = _Aes(self._key[split:])
        if self._scheme.iv_key == "hashed":
            self._iv_aes = _Aes(hashlib.sha256(self._key).digest())

    def __repr__(self) -> str:
        return (
            f"SectorCipher({self.name!r}, first_sector={self.first_sector}, "
            f"sector_size={self.sector_size})"
        )

    def __reduce__(self) -> tuple[object, ...]:
        """For worker processes: pycryptodome's objects don't pickle."""
        arguments = self.name, self._key, self.first_sector, self.sector_size
        return type(self), arguments, {"_sector_map": self._sector_map}

    @property
    def chained(self) -> bool:
        """Whether a flipped bit also flips the same bit of the sector's next plaintext block."""
        return self.name != NO_CIPHER and self._scheme.mode == "cbc"

    def at(self, offset: int) -> "SectorCipher":
        """The cipher of data that begins so many bytes further on, at a sector's start."""
        first_sector = (self.first_sector + offset // NUMBERING_UNIT) % 2**64
        return SectorCipher(self.name, self._key, first_sector, self.sector_size)

    def mapped(
        self, spans: Sequence[tuple[int, int]], read_stored: Callable[[int, int], bytes]
    ) -> "SectorCipher":
        """The cipher of a file that lies in `spans` of this one's bytes, from multiples of 512.

        Where clusters are smaller than sectors, or straddle them, the result has sectors of 512
        bytes. A chain then begins with the block before, which `read_stored(offset, 16)` gives.
        """
        if self.name in (NO_CIPHER, ELEPHANT):
            raise ValueError(f"the cipher {self.name} takes no sector map")
        edges = [edge for span in spans for edge in span][:-1]
        if any(edge % NUMBERING_UNIT for edge in edges):
            raise ValueError("a file's fragments must begin and end at multiples of 512 bytes")
        size = NUMBERING_UNIT if any(e % self.sector_size for e in edges) else self.sector_size
        offsets = np.concatenate([np.arange(start, end, size) for start, end in spans])
        vectors = self._initial_vectors(offsets // self.sector_size).copy()
        for index in np.flatnonzero(offsets % self.sector_size):
            offset = int(offsets[index])
            if self.chained:
                vectors[index] = list(read_stored(offset - BLOCK_SIZE, BLOCK_SIZE))
            else:
                vectors[index] = _xts_tweak(vectors[index], offset % self.sector_size // BLOCK_SIZE)
        cipher = self.at(spans[0][0])
        cipher.sector_size, cipher._sector_map = size, vectors
        return cipher

    def encrypt(self, data: bytes) -> bytes:
        if self.name == NO_CIPHER:
            return bytes(data)
        sectors = self._split(data)
        indices = np.arange(len(sectors))
        previous = self._initial_vectors(indices)
        if self._scheme.mode == "xts":
            tweaks = _xts_tweaks(previous, sectors.shape[1])
            return self._join(self._data_aes.encrypt(sectors ^ tweaks) ^ tweaks, data)
        if self.name == ELEPHANT:
            from jpegmend.storage.diffuser import diffuse  # numba is slow to load

            sectors ^= self._sector_keys(indices)
            diffuse(sectors)
        # A chain is serial, so each step takes one block from every sector.
        for column in _as_words(sectors).swapaxes(0, 1):
            previous = self._data_aes.encrypt((column ^ _as_words(previous)).view(np.uint8))
            column[:] = _as_words(previous)
        return self._join(sectors, data)

    def decrypt(self, data: bytes) -> bytes:
        if self.name == NO_CIPHER:
            return bytes(data)
        sectors = self._split(data)
        return self._join(self._decrypt_sectors(sectors, np.arange(len(sectors))), data)

    def decrypt_candidates(
        self,
        ciphertext: bytes | bytearray | CipherBlocks,
        block_index: int,
        candidates: CipherBlocks,
    ) -> CipherBlocks:
        """The plaintext of one block if its ciphertext were each of `candidates`, both (n, 16).

        Of `ciphertext`, the whole file's, only the block's sector is read.
        """
        if block_index < 0 or block_index * BLOCK_SIZE >= len(ciphertext):
            raise IndexError(f"block {block_index} lies outside the file")
        if self.name == NO_CIPHER or block_index * BLOCK_SIZE >= self._ciphered(len(ciphertext)):
            return candidates.copy()
        sector, position = divmod(block_index, self.sector_size // BLOCK_SIZE)
        if self.name == ELEPHANT:
            own = np.frombuffer(ciphertext, np.uint8, self.sector_size, sector * self.sector_size)
            sectors = np.tile(own.reshape(1, -1, BLOCK_SIZE), (len(candidates), 1, 1))
            sectors[:, position] = candidates
            return self._decrypt_sectors(sectors, np.full(len(sectors), sector))[:, position]
        if self.chained and position:
            previous = np.frombuffer(
                ciphertext, np.uint8, BLOCK_SIZE, (block_index - 1) * BLOCK_SIZE
            )
            return self._data_aes.decrypt(candidates) ^ previous
        vector = self._initial_vectors(np.array([sector]))
        if self.chained:
            return self._data_aes.decrypt(candidates) ^ vector
        tweak = _xts_tweak(vector, position)
        return self._data_aes.decrypt(candidates ^ tweak) ^ tweak

    def _decrypt_sectors(self, sectors: CipherBlocks, indices: NDArray[np.int64]) -> CipherBlocks:
        vectors = self._initial_vectors(indices)
        if self._scheme.mode == "xts":
            tweaks = _xts_tweaks(vectors, sectors.shape[1])
            return self._data_aes.decrypt(sectors ^ tweaks) ^ tweaks
        previous = np.concatenate([vectors[:, None], sectors[:, :-1]], axis=1)
        plain = self._data_aes.decrypt(sectors) ^ previous
        if self.name == ELEPHANT:
            from jpegmend.storage.diffuser import undiffuse

            undiffuse(plain)
            plain ^= self._sector_keys(indices)
        return plain

    def _split(self, data: bytes) -> CipherBlocks:
        """(sectors, blocks, 16), the last sector filled up with zeros."""
        count = -(-len(data) // self.sector_size)
        padded = np.zeros(count * self.sector_size, np.uint8)
        padded[: len(data)] = np.frombuffer(data, np.uint8)
        return padded.reshape(count, self.sector_size // BLOCK_SIZE, BLOCK_SIZE)

    def _ciphered(self, length: int) -> int:
        """How many of a file's bytes can be ciphered without those that follow it."""
        return length - length % (self.sector_size if self.name == ELEPHANT else BLOCK_SIZE)

    def _join(self, sectors: CipherBlocks, source: bytes) -> bytes:
        whole = self._ciphered(len(source))
        return sectors.reshape(-1)[:whole].tobytes() + bytes(source[whole:])

    def _numbers(self, indices: NDArray[np.int64]) -> CipherBlocks:
        """The numbers on the disk of these sectors of the file, each written into a block."""
        step = np.uint64(self.sector_size // NUMBERING_UNIT)
        numbers = indices.astype(np.uint64) * step + np.uint64(self.first_sector)
        if self._scheme.counts == "sectors":
            numbers //= step
        elif self._scheme.counts == "bytes":
            numbers *= np.uint64(NUMBERING_UNIT)
        blocks = np.zeros((len(indices), BLOCK_SIZE), np.uint8)
        blocks.view(self._scheme.number_type)[:, 0] = numbers
        return blocks

    def _initial_vectors(self, indices: NDArray[np.int64]) -> CipherBlocks:
        """The IV, or first tweak, of these sectors of the file."""
        if self._sector_map is not None:  # bytes added after the file's end were never on the disk
            return self._sector_map.take(indices, axis=0, mode="clip")
        vectors = self._numbers(indices)
        if self._scheme.iv_key:
            vectors = self._iv_aes.encrypt(vectors)
        return self._tweak_aes.encrypt(vectors) if self._scheme.mode == "xts" else vectors

    def _sector_keys(self, indices: NDArray[np.int64]) -> CipherBlocks:
        """Elephant's 32 bytes for each sector, repeated to its length."""
        pairs = np.stack([self._numbers(indices)] * 2, axis=1)
        pairs[:, 1, -1] = 0x80
        return np.tile(self._tweak_aes.encrypt(pairs), (1, self.sector_size // BLOCK_SIZE // 2, 1))


def _check_arguments(name: str, key_size: int | None, first_sector: int, sector_size: int) -> None:
    if name not in CIPHER_NAMES:
        # The name isn't quoted, in case the arguments were swapped and it is the key.
        raise ValueError(f"unknown cipher: choose from {', '.join(CIPHER_NAMES)}")
    if sector_size not in SECTOR_SIZES:
        raise ValueError(f"the sector size must be {_either(SECTOR_SIZES)}, not {sector_size}")
    if not 0 <= first_sector < 2**64:
        raise ValueError(f"the first sector must lie between 0 and 2^64 - 1, not {first_sector}")
    if name != NO_CIPHER and key_size not in KEY_SIZES[name]:
        given = "none was given" if key_size is None else f"this one has {key_size}"
        raise ValueError(f"{name} needs a key of {_either(KEY_SIZES[name])} bytes, and {given}")


def _either(sizes: tuple[int, ...]) -> str:
    return f"{', '.join(map(str, sizes[:-1]))} or {sizes[-1]}"


def _as_words(blocks: CipherBlocks) -> NDArray[np.uint64]:
    return blocks.view("<u8")


def _xts_tweaks(first: CipherBlocks, blocks_per_sector: int) -> CipherBlocks:
    """Every sector's first tweak, doubled once more for each block: (sectors, blocks, 16)."""
    low, high = _as_words(first).T
    tweaks = np.empty((len(first), blocks_per_sector, 2), "<u8")
    for position in range(blocks_per_sector):
        tweaks[:, position, 0], tweaks[:, position, 1] = low, high
        low, high = (low << 1) ^ ((high >> 63) * _XTS_REDUCTION), (high << 1) | (low >> 63)
    return tweaks.view(np.uint8)


def _xts_tweak(first: CipherBlocks, position: int) -> CipherBlocks:
    """One block's tweak, by a shift and a carry-less reduction."""
    tweak = int.from_bytes(first.tobytes(), "little") << position
    while excess := tweak >> 128:
        tweak = (tweak & (2**128 - 1)) ^ excess ^ (excess << 1) ^ (excess << 2) ^ (excess << 7)
    return np.frombuffer(tweak.to_bytes(BLOCK_SIZE, "little"), np.uint8)
