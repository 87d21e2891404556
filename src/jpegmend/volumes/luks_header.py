"""The headers of LUKS1 and LUKS2, after their on-disk format specifications."""

import base64
import hashlib
import json
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from argon2.exceptions import HashingError
from argon2.low_level import Type, hash_secret_raw

from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.errors import VolumeError, check_limit
from jpegmend.volumes.volume import NOWHERE, Volume

MAGIC = b"LUKS\xba\xbe"
SPARE_MAGIC = b"SKUL\xba\xbe"
HEADER_SIZES = tuple(16384 << doublings for doublings in range(9))  # so the spare's offsets

_BINARY_HEADER = 4096
_CHECKSUM = slice(448, 512)
_LUKS1 = struct.Struct(">8x32s32s32sII20s32sI40x")
_LUKS1_SLOT = struct.Struct(">II32sII")
_LUKS1_DISABLED = 0x0000DEAD
_HASHES = ("sha1", "sha224", "sha256", "sha384", "sha512", "ripemd160", "sha3-256", "sha3-512")
_ARGON2 = {"argon2i": Type.I, "argon2id": Type.ID}

# cryptsetup itself allows 4 GiB. The others are some thirty times what it picks on a fast machine.
_MAX_ARGON2_KIB = 4 * 2**20
_MAX_ARGON2_WORK = 256 * 2**20  # KiB times passes
_MAX_ITERATIONS = 200_000_000
_MAX_SLOTS = 32


class Derivation(NamedTuple):
    function: str  # a hash for PBKDF2, or a kind of Argon2
    salt: bytes
    iterations: int
    memory: int = 0  # in KiB
    lanes: int = 0

    def check(self) -> None:
        if self.function not in _ARGON2:
            hash_name(self.function)
            check_limit("PBKDF2 iterations", self.iterations, 1, _MAX_ITERATIONS)
            return
        check_limit("KiB of Argon2 memory", self.memory, 8, _MAX_ARGON2_KIB)
        check_limit("Argon2 iterations", self.iterations, 1, _MAX_ARGON2_WORK // self.memory)
        check_limit("Argon2 threads", self.lanes, 1, 16)

    def derive(self, secret: bytes, size: int) -> bytes:
        self.check()
        if self.function not in _ARGON2:
            name = hash_name(self.function)
            return hashlib.pbkdf2_hmac(name, secret, self.salt, self.iterations, size)
        costs = self.iterations, self.memory, self.lanes
        try:
            return hash_secret_raw(secret, self.salt, *costs, size, _ARGON2[self.function])
        except HashingError as error:
            raise VolumeError(f"Argon2 with {self.memory:,} KiB failed: {error}") from None


class Slot(NamedTuple):
    derivation: Derivation
    cipher: str
    cipher_key_size: int
    offset: int
    key_size: int
    stripes: int
    stripe_hash: str


class LuksHeader(NamedTuple):
    version: int
    slots: list[Slot]
    digest_derivation: Derivation
    digest: bytes
    cipher: str
    offset: int
    size: int = NOWHERE
    sector_size: int = SECTOR
    first_sector: int = 0
    damaged: bool = False  # its checksum is wrong


def hash_name(name: str) -> str:
    """hashlib's name for it. cryptsetup stores `--hash` as it was typed."""
    name = name.lower()
    if name not in _HASHES or name.replace("-", "_") not in hashlib.algorithms_available:
        raise VolumeError(f"the header names the hash {name[:32]!r}, which is not supported")
    return name.replace("-", "_")


def is_luks(start: bytes) -> bool:
    return start.startswith(MAGIC)


def has_spare_header(volume: Volume) -> bool:
    """A spare says where it lies, in two fields, of which a flip leaves one."""
    for offset in HEADER_SIZES:
        magic, size, place = struct.unpack(">6s2xQ240xQ", volume.read(offset, 264))
        if magic == SPARE_MAGIC and offset in (size, place):
            return True
    return False


def read_headers(volume: Volume) -> list[LuksHeader]:
    """Those copies that can be used: the newest sound one or, failing that, all damaged ones."""
    if volume.read(0, 8) == MAGIC + b"\0\1":
        return [_parse_luks1(volume.read(0, 1024))]
    headers = []
    problem = "both copies of the LUKS header are damaged: give a backup with --header"
    for sound, _, text in sorted(_luks2_copies(volume), reverse=True):
        try:
            headers.append(_parse_luks2(json.loads(text))._replace(damaged=not sound))
        except VolumeError as error:
            problem = str(error)
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            continue
        if sound:
            break
    if not headers:
        raise VolumeError(problem)
    return headers


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("latin-1")


def _parse_luks1(data: bytes) -> LuksHeader:
    algorithm, mode, hashed, offset, key_size, digest, salt, iterations = _LUKS1.unpack_from(data)
    cipher, function = f"{_text(algorithm)}-{_text(mode)}".lower(), _text(hashed)
    table = _LUKS1_SLOT.iter_unpack(data[_LUKS1.size :][: 8 * _LUKS1_SLOT.size])
    slots = [
        Slot(
            Derivation(function, slot_salt, rounds),
            cipher,
            key_size,
            sector * SECTOR,
            key_size,
            stripes,
            function,
        )
        for state, rounds, slot_salt, sector, stripes in table
        if state != _LUKS1_DISABLED and rounds
    ]
    derivation = Derivation(function, salt, iterations)
    return LuksHeader(1, slots, derivation, digest, cipher, offset * SECTOR)


def _luks2_copies(volume: Volume) -> Iterator[tuple[bool, int, bytes]]:
    """Whether each is sound, its sequence number, and its JSON."""
    for offset in (0, *HEADER_SIZES):
        binary = volume.read(offset, _BINARY_HEADER)
        if not binary.startswith(SPARE_MAGIC if offset else MAGIC):
            continue
        stated, sequence = struct.unpack_from(">QQ", binary, 8)
        if stated not in HEADER_SIZES and not offset and not has_spare_header(volume):
            check_limit("bytes of header", stated, HEADER_SIZES[0], HEADER_SIZES[-1])
        size = offset or (stated if stated in HEADER_SIZES else HEADER_SIZES[0])
        data = bytearray(volume.read(offset, size))
        data[_CHECKSUM] = bytes(64)
        function = _text(binary[72:104]).lower()
        sound = function in ("sha1", "sha256", "sha512") and binary[_CHECKSUM].startswith(
            hashlib.new(function, data).digest()
        )
        yield sound, sequence, bytes(data[_BINARY_HEADER:]).partition(b"\0")[0]


def _parse_luks2(metadata: Any) -> LuksHeader:
    if metadata["config"].get("requirements", {}).get("mandatory"):
        raise VolumeError(
            "the LUKS volume is being re-encrypted, or is encrypted by its drive: not supported"
        )
    segment = metadata["segments"]["0"]
    if "integrity" in segment:
        raise VolumeError("LUKS with authenticated encryption (dm-integrity) is not supported")
    [digest] = (each for each in metadata["digests"].values() if "0" in each["segments"])
    check_limit("key slots", len(digest["keyslots"]), 0, _MAX_SLOTS)
    return LuksHeader(
        2,
        [_parse_slot(metadata["keyslots"][number]) for number in digest["keyslots"]],
        _parse_derivation(digest),
        base64.b64decode(digest["digest"]),
        str(segment["encryption"]).lower(),
        int(segment["offset"]),
        NOWHERE if segment["size"] == "dynamic" else int(segment["size"]),
        int(segment["sector_size"]),
        int(segment["iv_tweak"]),
    )


def _parse_slot(slot: Any) -> Slot:
    area, splitter = slot["area"], slot["af"]
    return Slot(
        _parse_derivation(slot["kdf"]),
        str(area["encryption"]).lower(),
        int(area["key_size"]),
        int(area["offset"]),
        int(slot["key_size"]),
        int(splitter["stripes"]),
        str(splitter["hash"]),
    )


def _parse_derivation(kdf: Any) -> Derivation:
    salt = base64.b64decode(kdf["salt"])
    if kdf["type"] == "pbkdf2":
        return Derivation(str(kdf["hash"]), salt, int(kdf["iterations"]))
    return Derivation(
        str(kdf["type"]), salt, int(kdf["time"]), int(kdf["memory"]), int(kdf["cpus"])
    )
