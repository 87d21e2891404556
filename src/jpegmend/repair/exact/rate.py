"""What a flip costs in bits: -log2 of the error rate that the flips before it suggest.

Flash corrects some tens of bits in each KiB, so its failures come as bursts. The rate is therefore
that of the whole scan so far, or that of the last few dozen cipher blocks where this is higher.
"""

import math
from collections.abc import Iterable

from jpegmend.repair.exact.channel import Edit
from jpegmend.repair.model.walk import CIPHER_BLOCK_BITS
from jpegmend.repair.thresholds.exact import RATE


class ErrorRate:
    def __init__(self, first_cipher_block: int, bursts: bool) -> None:
        self.flips = 0
        self._first_cipher_block, self._bursts = first_cipher_block, bursts
        # the faded count, as of that cipher block
        self._recent, self._latest = 0.0, first_cipher_block

    def record(self, edits: Iterable[Edit]) -> None:
        for edit in edits:
            self.flips += len(edit.bits)
            self._recent, self._latest = (
                self._near(edit.cipher_block, ()) + len(edit.bits),
                edit.cipher_block,
            )

    def flip_cost(self, cipher_block: int, pending: Iterable[Edit] = ()) -> float:
        """`pending` are earlier edits that are not recorded yet."""
        overall = (self.flips + 1) / (
            CIPHER_BLOCK_BITS * (cipher_block - self._first_cipher_block) + 1 / RATE.assumed_ber
        )
        near = self._near(cipher_block, pending) * self._bursts
        local = near**2 / (near + RATE.coincidence) / (RATE.memory * CIPHER_BLOCK_BITS)
        return -math.log2(max(overall, local))

    def _near(self, cipher_block: int, pending: Iterable[Edit]) -> float:
        count = self._recent * math.exp(min(self._latest - cipher_block, 0) / RATE.memory)
        for edit in pending:
            count += len(edit.bits) * math.exp(
                min(edit.cipher_block - cipher_block, 0) / RATE.memory
            )
        return count
