"""Damage an intact JPEG on purpose, reproducibly. docs/channel.md describes each kind."""

import re

import numpy as np

from jpegmend.jpeg.byte_damage import BYTE_DAMAGE, Target
from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.markers import (
    END_OF_IMAGE,
    SOS,
    START_OF_IMAGE,
    Segment,
    refuse_other_formats,
)
from jpegmend.storage import damage
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher
from jpegmend.storage.damage import Damaged, Span

KINDS = ("flips", "burst", *BYTE_DAMAGE)
REGIONS = ("scan", "file")

# In entropy-coded data, 0xFF is followed by a stuffed zero or a restart marker (T.81 B.1.1.5).
_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")


def corrupt(
    data: bytes,
    kind: str = "flips",
    *,
    seed: int,
    ber: float = 1e-5,
    flips: int = 25,
    length: int = 4096,
    every: int = 3,
    position: float | None = None,
    region: str = "scan",
    cipher: SectorCipher | None = None,
    encrypted: bool = False,
) -> Damaged:
    """Do one of `KINDS` of damage to the JPEG `data`; raises ValueError where it doesn't apply.

    `ber` is for flips and `flips` for a burst, which land on the ciphertext; all other kinds act
    on the plain file. `every` says which blocks are striped, which restart markers get spare bytes,
    and how seldom a packet is lost.
    `length` is in bytes; `position` is a fraction of the region, drawn from `seed` if None.
    With `encrypted`, the result is ciphertext.
    """
    _check_arguments(kind, seed, length, position, region)
    if every < 1:
        raise ValueError(f"every n-th block needs an n of at least 1, not {every}")
    cipher = cipher or SectorCipher(NO_CIPHER)
    segments, scan = _read_layout(data)
    if kind == "flips":
        span = _inner_sectors(scan, cipher.sector_size) if region == "scan" else None
        return damage.flip_bits(
            data, ber=ber, seed=seed, cipher=cipher, region=span, encrypted=encrypted
        )
    rng = np.random.default_rng(seed)
    position = rng.random() if position is None else position
    span = scan if region == "scan" else (0, len(data))
    if kind == "burst":
        start = _codeword(span, position)
        return damage.flip_burst(
            data, count=flips, start=start, seed=seed, cipher=cipher, encrypted=encrypted
        )
    target = Target(data, segments, scan, span, length, every, position, cipher.sector_size, rng)
    damaged = BYTE_DAMAGE[kind](target)
    return damaged._replace(data=cipher.encrypt(damaged.data)) if encrypted else damaged


def scan_span(data: bytes) -> Span:
    """From an intact file's first entropy-coded byte to its end marker."""
    return _read_layout(data)[1]


def _check_arguments(
    kind: str, seed: int, length: int, position: float | None, region: str
) -> None:
    if kind not in KINDS:
        raise ValueError(f"unknown kind of damage {kind!r}: choose from {', '.join(KINDS)}")
    if region not in REGIONS:
        raise ValueError(f"unknown region {region!r}: choose from {', '.join(REGIONS)}")
    if seed < 0:
        raise ValueError(f"the seed must not be negative, and is {seed}")
    if length < 1:
        raise ValueError(f"the length must be at least 1 byte, not {length}")
    if position is not None and not 0 <= position <= 1:
        raise ValueError(f"the position must lie between 0 and 1, not {position}")


def _read_layout(data: bytes) -> tuple[list[Segment], Span]:
    """Only framing is read, so any JPEG process can be damaged, also those we cannot decode."""
    refuse_other_formats(data)
    if not data.startswith(START_OF_IMAGE):
        raise MalformedError("not a JPEG: the file doesn't start with a start-of-image marker")
    segments, offset = [], len(START_OF_IMAGE)
    while (found := _MARKER.search(data, offset)) and found.group() != END_OF_IMAGE:
        payload = found.end() + 2
        offset = found.end() + int.from_bytes(data[found.end() : payload])
        segments.append(Segment(found.group()[1], found.start(), data[payload:offset]))
    scan_end = found.start() if found else len(data)
    scan_start = next((segment.end for segment in segments if segment.marker == SOS), scan_end)
    if scan_start >= scan_end:
        raise MalformedError("the file has no scan: it is damaged already")
    return segments, (scan_start, scan_end)


def _inner_sectors(scan: Span, sector_size: int) -> Span:
    """The paper's region: whole sectors after the header and before the image's last sector."""
    start = -(-scan[0] // sector_size) * sector_size
    end = (scan[1] + len(END_OF_IMAGE) - 1) // sector_size * sector_size
    return (start, end) if start < end else (0, 0)


def _codeword(region: Span, position: float) -> int:
    first, last = -(-region[0] // damage.CODEWORD), region[1] // damage.CODEWORD
    if first >= last:
        raise ValueError("the region holds no whole aligned KiB for a burst")
    return damage.CODEWORD * min(first + int(position * (last - first)), last - 1)
