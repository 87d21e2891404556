"""What a flip costs in bits: -log2 of the error rate that the flips before it suggest.

Flash corrects some tens of bits in each KiB, so its failures come as bursts. The rate is therefore
that of the whole scan so far, or that of the last few dozen cells where this is higher.
"""

import math
from collections.abc import Iterable

from jpegmend.repair.exact.channel import Edit
from jpegmend.repair.model.walk import CELL_BITS
from jpegmend.repair.thresholds.exact import RATE


class ErrorRate:
    def __init__(self, first_cell: int, bursts: bool) -> None:
        self.flips = 0
        self._first_cell, self._bursts = first_cell, bursts
        self._recent, self._latest = 0.0, first_cell  # the faded count, as of that cell

    def record(self, edits: Iterable[Edit]) -> None:
        for edit in edits:
            self.flips += len(edit.bits)
            self._recent, self._latest = self._near(edit.cell, ()) + len(edit.bits), edit.cell

    def flip_cost(self, cell: int, pending: Iterable[Edit] = ()) -> float:
        """`pending` are earlier edits that are not recorded yet."""
        overall = (self.flips + 1) / (CELL_BITS * (cell - self._first_cell) + 1 / RATE.assumed_ber)
        near = self._near(cell, pending) * self._bursts
        local = near**2 / (near + RATE.coincidence) / (RATE.memory * CELL_BITS)
        return -math.log2(max(overall, local))

    def _near(self, cell: int, pending: Iterable[Edit]) -> float:
        count = self._recent * math.exp(min(self._latest - cell, 0) / RATE.memory)
        for edit in pending:
            count += len(edit.bits) * math.exp(min(edit.cell - cell, 0) / RATE.memory)
        return count
