"""The ways in which storage damages bytes, whatever they hold."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.storage.ciphers import SectorCipher

Span = tuple[int, int]  # [start, end) in bytes

CODEWORD = 1024  # bytes that flash corrects together

_NO_FLIPS: NDArray[np.int64] = np.empty(0, np.int64)
_GAPS_PER_DRAW = 4096


class Damaged(NamedTuple):
    data: bytes
    # Ascending, as 8 * byte + bit in the ciphertext. Bit 0 is the least significant of its byte.
    flips: NDArray[np.int64] = _NO_FLIPS
    # The original's bytes that were overwritten or removed; empty where bytes were inserted.
    spans: tuple[Span, ...] = ()


def flip_bits(
    data: bytes,
    *,
    ber: float,
    seed: int,
    cipher: SectorCipher,
    region: Span | None = None,
    encrypted: bool = False,
) -> Damaged:
    """Encrypt the plaintext `data`, flip each bit of `region` with probability `ber`, decrypt.

    With `encrypted`, the result is left as ciphertext.
    """
    if not 0 <= ber <= 1:
        raise ValueError(f"the bit error rate must lie between 0 and 1, not {ber}")
    start, end = (0, len(data)) if region is None else region
    if not 0 <= start <= end <= len(data):
        raise ValueError(f"bytes {start} to {end} don't lie within the file's {len(data)}")
    flips = 8 * start + _draw_flips(8 * (end - start), ber, np.random.default_rng(seed))
    return _with_flips(data, flips, cipher, encrypted)


def flip_burst(
    data: bytes, *, count: int, start: int, seed: int, cipher: SectorCipher, encrypted: bool = False
) -> Damaged:
    """As `flip_bits`, but `count` bits of the codeword at `start`: more than flash can correct."""
    bits = 8 * len(data[start : start + CODEWORD])
    if not 1 <= count <= bits:
        raise ValueError(f"a burst here has between 1 and {bits} flips, not {count}")
    chosen = np.random.default_rng(seed).choice(bits, count, replace=False)
    return _with_flips(data, 8 * start + np.sort(chosen), cipher, encrypted)


def _with_flips(
    data: bytes, flips: NDArray[np.int64], cipher: SectorCipher, encrypted: bool
) -> Damaged:
    stored = np.frombuffer(cipher.encrypt(data), np.uint8).copy()
    np.bitwise_xor.at(stored, flips >> 3, np.uint8(1) << (flips & 7).astype(np.uint8))
    return Damaged(stored.tobytes() if encrypted else cipher.decrypt(stored.tobytes()), flips)


def _draw_flips(bit_count: int, ber: float, rng: np.random.Generator) -> NDArray[np.int64]:
    """Draws the geometric gaps between flips, so that the cost is per flip and not per bit."""
    if ber == 1:
        return np.arange(bit_count, dtype=np.int64)
    drawn, last = [_NO_FLIPS], -1
    while ber > 0 and last < bit_count:
        with np.errstate(over="ignore"):
            gaps = np.log1p(-rng.random(_GAPS_PER_DRAW)) / math.log1p(-ber)
        drawn.append(last + np.cumsum(np.minimum(gaps, bit_count).astype(np.int64) + 1))
        last = int(drawn[-1][-1])
    flips = np.concatenate(drawn)
    return flips[flips < bit_count]


def overwrite(data: bytes, start: int, filler: bytes) -> Damaged:
    """A dead or reused stretch. The file keeps its length."""
    end = min(start + len(filler), len(data))
    return Damaged(data[:start] + filler[: end - start] + data[end:], spans=((start, end),))


def remove(data: bytes, *spans: Span) -> Damaged:
    """Drop the bytes of `spans`, which ascend and don't overlap."""
    edges = [0, *(edge for span in spans for edge in span), len(data)]
    kept = (data[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True))
    return Damaged(b"".join(kept), spans=spans)


def insert(data: bytes, start: int, extra: bytes) -> Damaged:
    return Damaged(data[:start] + extra + data[start:], spans=((start, start),))


def transfer_as_text(data: bytes) -> Damaged:
    """A text-mode transfer that takes every 0x0D for a carriage return and drops it."""
    returns = np.flatnonzero(np.frombuffer(data, np.uint8) == 0x0D).tolist()
    return remove(data, *((offset, offset + 1) for offset in returns))
