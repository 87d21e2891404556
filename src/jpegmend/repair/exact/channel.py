"""What undoing flips in one cell of the ciphertext does to the plaintext."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.reader import CELL, working_copy
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher


@dataclass(frozen=True)
class Edit:
    """Edits of different cells are independent, also in CBC: each is an exclusive or."""

    cell: int
    bits: tuple[int, ...]  # 8 × byte + bit, within the cell
    change: NDArray[np.uint8] = field(compare=False, repr=False)  # to this cell and the next


@cache
def _patterns(flips: int) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """Every choice of one or two bits in a cell, as bit numbers and as masks."""
    count = 8 * CELL
    bits = np.arange(count)[:, None] if flips == 1 else np.stack(np.triu_indices(count, 1), axis=1)
    single = np.packbits(np.eye(count, dtype=np.uint8), axis=1, bitorder="little")
    return bits, np.bitwise_or.reduce(single[bits], axis=1)


class Channel:
    """A damaged file, the cipher it went through, and a working copy to try edits on."""

    def __init__(self, data: bytes, cipher: SectorCipher) -> None:
        self.damaged = data
        self.cipher = cipher
        self.garbles = cipher.name != NO_CIPHER
        self.data = working_copy(data)

    @cached_property
    def _ciphertext(self) -> bytes:
        return self.cipher.encrypt(self.damaged)

    def garbles_cell(self, cell: int) -> bool:
        """A last, partial cell is stored as it is."""
        return self.garbles and (cell + 1) * CELL <= len(self.damaged)

    def changes(self, cell: int, flips: int = 1) -> NDArray[np.uint8]:
        """One row for each way to flip so many bits: the change to this cell and the next."""
        _, masks = _patterns(flips)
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
        bits, _ = _patterns(1 if len(changes) == 8 * CELL else 2)
        return Edit(cell, tuple(bits[row].tolist()), changes[row].copy())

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
