"""One decoder that the hypotheses share, and the account of the effort spent on it."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.jpeg.markers import END_OF_IMAGE
from jpegmend.repair.exact.channel import Channel, Edit
from jpegmend.repair.model.reader import Reader, Scores
from jpegmend.repair.model.walk import CIPHER_BLOCK_BITS, Limits

# Effort is counted in cipher blocks walked; these are the equivalents of fixed costs.
_EFFORT_PER_CALL = 30
_EFFORT_PER_CANDIDATE = 0.2
_EFFORT_PER_RESYNC = 400


class Cursor(Reader):
    """Decodes a scan under one set of edits at a time, and redoes only what a change touches."""

    def __init__(self, channel: Channel, header: Header, start: int, end: int) -> None:
        super().__init__(header, channel.data, start, end)
        self.channel = channel
        self.effort = 0.0
        self._edits: frozenset[Edit] = frozenset()
        self._known = self.first_cipher_block  # the trail is right up to this cipher block

    def load(self, edits: tuple[Edit, ...], cipher_block: int) -> None:
        """Switch to `edits`, and decode up to `cipher_block`."""
        for edit in self._edits.symmetric_difference(edits):
            self.channel.toggle(edit)
            self._known = min(self._known, edit.cipher_block)
        self._edits = frozenset(edits)
        if self._known < cipher_block:
            self.walk(self._known, cipher_block)

    def keep_edits(self) -> None:
        """Make the loaded edits part of the file."""
        self._edits = frozenset()

    def walk(
        self,
        first: int,
        last: int,
        bar: Scores | None = None,
        *,
        fall: float = np.inf,
        learn: float = 0.0,
    ) -> tuple[int, int]:
        reason, self._known = super().walk(first, last, bar, fall=fall, learn=learn)
        self.effort += self._known - first + _EFFORT_PER_CALL
        return reason, self._known

    def try_changes(self, cipher_block: int, changes: NDArray[np.uint8], limits: Limits) -> Scores:
        before = self.bits_tried
        scores = super().try_changes(cipher_block, changes, limits)
        self.effort += (self.bits_tried - before) / CIPHER_BLOCK_BITS
        self.effort += _EFFORT_PER_CANDIDATE * len(changes) + _EFFORT_PER_CALL
        return scores

    def has_forged_end(self, cipher_block: int) -> bool:
        """Whether a walk that finished there met an end marker that only an edit spells.

        After a gap no count of blocks speaks against one, and among many candidates some has it.
        """
        end, damaged = int(self.trail["position"][cipher_block]) // 8, self.channel.damaged
        return (
            not self.trail["placed"][cipher_block] and damaged.find(END_OF_IMAGE, end - 2) > end - 2
        )

    def resume_after(self, fault: int) -> int | None:
        """The next cipher block from which the scan decodes, at an unknown place and level."""
        cipher_block = fault + 1
        while cipher_block < self.last_cipher_block - 2:
            self.effort += _EFFORT_PER_RESYNC
            if self.resynchronise(cipher_block, int(self.trail["block"][fault])):
                self._known = cipher_block
                return cipher_block
            cipher_block += 1 + (cipher_block - fault) // 4  # a long hole takes few probes
        return None
