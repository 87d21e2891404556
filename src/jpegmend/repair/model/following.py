"""Walking a scan to a given cipher block whatever lies on the way, by finding the step again."""

import numpy as np

from jpegmend.repair.model.reader import Reader
from jpegmend.repair.model.walk import ARRIVED
from jpegmend.repair.thresholds.model import FOLLOWING

_LONGEST_WALK = 4096  # cipher blocks
_STRIDE = 32  # cipher blocks between tries for a resynchronisation: a sector


class Follower:
    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.cipher_block = reader.first_cipher_block
        self.in_step = True  # whether the reader's trail can be walked on from `cipher_block`
        self.llrs = np.zeros(len(reader.scores))  # per cipher block; 0 where it was out of step
        # the cipher block at which it lost the step, and why
        self.losses: list[tuple[int, int]] = []
        self.footings: list[int] = []  # where it found it again after some vain tries
        self._block = self._vain_tries = 0

    def go_to(self, goal: int) -> bool:
        """Returns whether it is in step there."""
        while self.cipher_block < goal:
            self.advance(goal)
        return self.in_step and self.cipher_block == goal

    def advance(self, goal: int) -> None:
        """One walk, or one try for a resynchronisation."""
        reader, first = self.reader, self.cipher_block
        if not self.in_step:
            self.in_step = reader.resynchronise(first, self._block)
            if self.in_step:
                self.footings += [first] * (self._vain_tries > 1)
                self._vain_tries = 0
            else:
                self._vain_tries += 1
                self.cipher_block += 2 if self._vain_tries < 2 else _STRIDE - first % _STRIDE
            return
        reason, self.cipher_block = reader.walk(
            first, min(first + _LONGEST_WALK, goal), fall=FOLLOWING.fall
        )
        scores = reader.scores[first : self.cipher_block + 1]
        self.llrs[first : self.cipher_block] = np.diff(scores)
        if reason != ARRIVED:
            self.losses.append((first + int(scores.argmax()), reason))
            self.in_step, self._block = False, int(reader.trail["block"][self.cipher_block])
            self.cipher_block += 1
