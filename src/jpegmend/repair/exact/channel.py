"""What undoing flips in one cell of the ciphertext does to the plaintext."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.reader import CELL, working_copy
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher


@dataclass(frozen=True, slots=True, eq=False)
class Edit:
    """Edits of different cells are independent, also in CBC: each is an exclusive or.

    A channel makes each only once, so that they compare by identity, which is quick.
    """

    cell: int
    bits: tuple[int, ...]  # 8 × byte + bit, within the cell
    change: NDArray[np.uint8] = field(repr=False)  # to this cell and the next


_FLIPS_BY_CHOICES = {math.comb(8 * CELL, flips): flips for flips in (1, 2, 3)}


@cache
def _masks(flips: int) -> NDArray[np.uint8]:
    """Every choice of so many bits in a cell, ordered by the highest."""
    if flips == 0:
        return np.zeros((1, CELL), np.uint8)
    single = np.packbits(np.eye(8 * CELL, dtype=np.uint8), axis=1, bitorder="little")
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

    def garbles_cell(self, cell: int) -> bool:
        """A last, partial cell is stored as it is."""
        return self.garbles and (cell + 1) * CELL <= len(self.damaged)

    def changes(self, cell: int, flips: int = 1) -> NDArray[np.uint8]:
        """One row for each way to flip so many bits: the change to this cell and the next."""
        masks = _masks(flips)
        start = cell * CELL
        changes = np.zeros((len(masks), 2 * CELL), np.uint8)
        present = min(len(self.damaged) - start, CELL)
        if not self.garbles_cell(cell):
            changes[:, : max(present, 0)] = masks[:, : max(present, 0)]
            return changes
        stored = np.frombuffer(self._ciphertext, np.uint8, CELL, start)
        plain = self.cipher.decrypt_candidates(self._ciphertext, cell, stored ^ masks)
        changes[:, :CELL] = plain ^ np.frombuffer(self.damaged, np.uint8, CELL, start)
        in_sector = (start + CELL) % self.cipher.sector_size != 0
        if self.cipher.chained and in_sector and start + 2 * CELL <= len(self.damaged):
            changes[:, CELL:] = masks
        return changes

    def edit(self, cell: int, changes: NDArray[np.uint8], row: int) -> Edit:
        flips = _FLIPS_BY_CHOICES[len(changes)]
        if (key := (cell, flips, int(row))) not in self._edits:
            bits = np.flatnonzero(np.unpackbits(_masks(flips)[row], bitorder="little"))
            self._edits[key] = Edit(cell, tuple(bits.tolist()), changes[row].copy())
        return self._edits[key]

    def toggle(self, edit: Edit) -> None:
        """Apply an edit to the working copy, or take it back."""
        self.data[edit.cell * CELL : (edit.cell + 2) * CELL] ^= edit.change

    @contextmanager
    def trying(self, edit: Edit) -> Iterator[None]:
        self.toggle(edit)
        try:
            yield
        finally:
            self.toggle(edit)

    def corrected(self, edits: Iterable[Edit]) -> bytes:
        """The damaged file with just these edits."""
        data = np.frombuffer(self.damaged + bytes(2 * CELL), np.uint8).copy()
        for edit in edits:
            data[edit.cell * CELL : (edit.cell + 2) * CELL] ^= edit.change
        return data[: len(self.damaged)].tobytes()
