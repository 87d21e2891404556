"""Damage an intact JPEG on purpose, reproducibly. docs/channel.md describes each kind."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.markers import (
    APP0,
    APP15,
    DHT,
    END_OF_IMAGE,
    SOS,
    START_OF_IMAGE,
    Segment,
    refuse_other_formats,
)
from jpegmend.storage import damage
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher
from jpegmend.storage.damage import Damaged, Span

REGIONS = ("scan", "file")

# In entropy-coded data, 0xFF is followed by a stuffed zero or a restart marker (T.81 B.1.1.5).
_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
_JFIF_WITHOUT_THUMBNAIL = 14


@dataclass(frozen=True)
class _Target:
    """A file, its layout, and the settings of the damage to be done."""

    data: bytes = field(repr=False)
    segments: list[Segment]
    scan: Span  # from the first entropy-coded byte to the end marker
    region: Span
    length: int
    position: float
    sector_size: int
    rng: np.random.Generator

    def offset(self, room: int = 0) -> int:
        """The byte at `position` of the region, leaving `room` bytes of it where it has them."""
        start, end = self.region
        return start + int(self.position * max(0, end - start - max(room, 1)))

    def sector(self, room: int = 0) -> int:
        """The start of that byte's sector, unless that lies before the region."""
        offset = self.offset(room)
        aligned = offset - offset % self.sector_size
        return aligned if aligned >= self.region[0] else offset

    @property
    def run_length(self) -> int:
        return min(self.length, self.region[1] - self.region[0])

    @property
    def head_length(self) -> int:
        return min(max(self.length, self.scan[0]), len(self.data))


def corrupt(
    data: bytes,
    kind: str = "flips",
    *,
    seed: int,
    ber: float = 1e-5,
    length: int = 4096,
    position: float | None = None,
    region: str = "scan",
    cipher: SectorCipher | None = None,
    encrypted: bool = False,
) -> Damaged:
    """Do one of `KINDS` of damage to the JPEG `data`; raises ValueError where it doesn't apply.

    `ber` is for flips, which land on the ciphertext; all other kinds act on the plain file.
    `length` is in bytes; `position` is a fraction of the region, drawn from `seed` if None.
    With `encrypted`, the result is ciphertext.
    """
    _check_arguments(kind, seed, length, position, region)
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
    target = _Target(data, segments, scan, span, length, position, cipher.sector_size, rng)
    damaged = _BYTE_DAMAGE[kind](target)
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


def _cut(target: _Target) -> Damaged:
    return damage.remove(target.data, (target.offset(), len(target.data)))


def _zero_tail(target: _Target) -> Damaged:
    return damage.overwrite(target.data, target.sector(), bytes(len(target.data)))


def _no_end_marker(target: _Target) -> Damaged:
    return damage.remove(target.data, (target.scan[1], len(target.data)))


def _run(target: _Target, filler: bytes) -> Damaged:
    return damage.overwrite(target.data, target.sector(len(filler)), filler)


def _drop(target: _Target) -> Damaged:
    start = target.offset(target.run_length)
    return damage.remove(target.data, (start, start + target.run_length))


def _insert(target: _Target) -> Damaged:
    return damage.insert(target.data, target.offset(), target.rng.bytes(target.length))


def _metadata(target: _Target) -> list[Segment]:
    return [
        segment
        for segment in target.segments
        if APP0 <= segment.marker <= APP15 and segment.end <= target.scan[0]
    ]


def _broken_metadata(target: _Target) -> Damaged:
    """One application segment loses its length, which a parser needs to get past it."""
    if not (metadata := _metadata(target)):
        raise ValueError("the file has no metadata segment to break")
    segment = metadata[min(int(target.position * len(metadata)), len(metadata) - 1)]
    length_field = segment.start + 2
    garbage = target.rng.bytes(min(target.length, segment.end - length_field))
    return damage.overwrite(target.data, length_field, garbage)


def _no_huffman_tables(target: _Target) -> Damaged:
    tables = [(segment.start, segment.end) for segment in target.segments if segment.marker == DHT]
    if not tables:
        raise ValueError("the file has no Huffman tables to remove")
    return damage.remove(target.data, *tables)


def _preview_only(target: _Target) -> Damaged:
    metadata = _metadata(target)
    if not any(
        START_OF_IMAGE + b"\xff" in payload
        or (marker == APP0 and len(payload) > _JFIF_WITHOUT_THUMBNAIL)
        for marker, _, payload in metadata
    ):
        raise ValueError("the file has no embedded preview to leave")
    return damage.remove(target.data, (metadata[-1].end, len(target.data)))


_BYTE_DAMAGE: dict[str, Callable[[_Target], Damaged]] = {
    "cut": _cut,
    "zero-tail": _zero_tail,
    "no-end-marker": _no_end_marker,
    "zero-run": lambda target: _run(target, bytes(target.run_length)),
    "ff-run": lambda target: _run(target, b"\xff" * target.run_length),
    "foreign-run": lambda target: _run(target, target.rng.bytes(target.run_length)),
    "drop": _drop,
    "insert": _insert,
    "junk-in-front": lambda target: damage.insert(target.data, 0, target.rng.bytes(target.length)),
    "broken-metadata": _broken_metadata,
    "no-huffman-tables": _no_huffman_tables,
    "lost-header": lambda target: damage.remove(target.data, (0, target.head_length)),
    "overwritten-header": lambda target: damage.overwrite(
        target.data, 0, target.rng.bytes(target.head_length)
    ),
    "preview-only": _preview_only,
    "text-mode": lambda target: damage.transfer_as_text(target.data),
}
KINDS = ("flips", *_BYTE_DAMAGE)
