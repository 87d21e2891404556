"""What undoing flips in one cipher block of the ciphertext does to the plaintext."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.reader import CIPHER_BLOCK, working_copy
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher


@dataclass(frozen=True, slots=True, eq=False)
class Edit:
    """Edits of different cipher blocks are independent, also in CBC: each is an exclusive or.

    A channel makes each only once, so that they compare by identity, which is quick.
    """

    cipher_block: int
    bits: tuple[int, ...]  # 8 × byte + bit, within the cipher block
    change: NDArray[np.uint8] = field(repr=False)  # to this cipher block and the next


_FLIPS_BY_CHOICES = {math.comb(8 * CIPHER_BLOCK, flips): flips for flips in (1, 2, 3)}


@cache
def _masks(flips: int) -> NDArray[np.uint8]:
    """Every choice of so many bits in a cipher block, ordered by the highest."""
    if flips == 0:
        return np.zeros((1, CIPHER_BLOCK), np.uint8)
    single = np.packbits(np.eye(8 * CIPHER_BLOCK, dtype=np.uint8), axis=1, bitorder="little")
    fewer = _masks(flips - 1)
    return np.concatenate(
        [fewer[: math.comb(highest, flips - 1)] | mask for highest, mask in enumerate(single)]
    )


class Channel:
    """A damaged file, the cipher it went through, and a working copy to try edits on."""

    def __init__(self, data: bytes, cipher: SectorCipher) -> None:
        self.damaged = data
        self.cipher = cipher
        self.garbles = cipher.name != NO_CIPHER
        self.data = working_copy(data)
        self._edits: dict[tuple[int, int, int], Edit] = {}

    @cached_property
    def _ciphertext(self) -> bytes:
        return self.cipher.encrypt(self.damaged)

    def garbles_cipher_block(self, cipher_block: int) -> bool:
        """A last, partial cipher block is stored as it is."""
        return self.garbles and (cipher_block + 1) * CIPHER_BLOCK <= len(self.damaged)

    def changes(self, cipher_block: int, flips: int = 1) -> NDArray[np.uint8]:
        """A row for each way to flip so many bits: the change to two cipher blocks."""
        masks = _masks(flips)
        start = cipher_block * CIPHER_BLOCK
        changes = np.zeros((len(masks), 2 * CIPHER_BLOCK), np.uint8)
        present = min(len(self.damaged) - start, CIPHER_BLOCK)
        if not self.garbles_cipher_block(cipher_block):
            changes[:, : max(present, 0)] = masks[:, : max(present, 0)]
            return changes
        stored = np.frombuffer(self._ciphertext, np.uint8, CIPHER_BLOCK, start)
        plain = self.cipher.decrypt_candidates(self._ciphertext, cipher_block, stored ^ masks)
        changes[:, :CIPHER_BLOCK] = plain ^ np.frombuffer(
            self.damaged, np.uint8, CIPHER_BLOCK, start
        )
        in_sector = (start + CIPHER_BLOCK) % self.cipher.sector_size != 0
        if self.cipher.chained and in_sector and start + 2 * CIPHER_BLOCK <= len(self.damaged):
            changes[:, CIPHER_BLOCK:] = masks
        return changes

    def edit(self, cipher_block: int, changes: NDArray[np.uint8], row: int) -> Edit:
        flips = _FLIPS_BY_CHOICES[len(changes)]
        if (key := (cipher_block, flips, int(row))) not in self._edits:
            bits = np.flatnonzero(np.unpackbits(_masks(flips)[row], bitorder="little"))
            self._edits[key] = Edit(cipher_block, tuple(bits.tolist()), changes[row].copy())
        return self._edits[key]

    def toggle(self, edit: Edit) -> None:
        """Apply an edit to the working copy, or take it back."""
        self.data[edit.cipher_block * CIPHER_BLOCK : (edit.cipher_block + 2) * CIPHER_BLOCK] ^= (
            edit.change
        )

    @contextmanager
    def trying(self, edit: Edit) -> Iterator[None]:
        self.toggle(edit)
        try:
            yield
        finally:
            self.toggle(edit)

    def corrected(self, edits: Iterable[Edit]) -> bytes:
        """The damaged file with just these edits."""
        data = np.frombuffer(self.damaged + bytes(2 * CIPHER_BLOCK), np.uint8).copy()
        for edit in edits:
            data[edit.cipher_block * CIPHER_BLOCK : (edit.cipher_block + 2) * CIPHER_BLOCK] ^= (
                edit.change
            )
        return data[: len(self.damaged)].tobytes()
