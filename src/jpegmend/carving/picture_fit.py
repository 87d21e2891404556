"""What the picture model says of a join."""

import math

import numpy as np

from jpegmend.jpeg.header import Header
from jpegmend.repair.model.reader import (
    CIPHER_BLOCK,
    TRIAL_CIPHER_BLOCKS,
    Reader,
    Scores,
    working_copy,
)
from jpegmend.repair.model.walk import ARRIVED, FINISHED

JUDGED_BYTES = 4096

_SETTLING_CIPHER_BLOCKS = 8  # in which a wrong join reads garbage
_MOST_FOOTINGS = 16
_MISFIT = -40.0  # in bits
_FALL = 80.0


class PictureFit:
    """The model, walked up to a break."""

    def __init__(self, header: Header, before: bytes, bit: int) -> None:
        """`before` ends at the break, and begins with an MCU at `bit` of its first byte."""
        padding = -len(before) % CIPHER_BLOCK
        self._data = working_copy(bytes(padding) + before + bytes(JUDGED_BYTES))
        self._break = padding + len(before)
        self._cipher_block = self._break // CIPHER_BLOCK
        self._reader = reader = Reader(header, self._data, 0, self._break + JUDGED_BYTES)
        reader.trail[0] = reader.fresh_starts(np.array([8 * padding + bit]), -1)[0]
        # A fall that no fresh start gets past is an odd picture, and no flip.
        self.has_footing = self._walk_to_break(_FALL) or self._walk_to_break(math.inf)

    def _walk_to_break(self, fall: float) -> bool:
        reader, cipher_block, last = self._reader, 0, self._cipher_block - 1
        block, has_footing = 0, cipher_block < last
        for _ in range(_MOST_FOOTINGS):
            if has_footing:
                reason, cipher_block = reader.walk(cipher_block, last, fall=fall, learn=1)
                if reason == ARRIVED:
                    reader.adapt()
                    return True
                block = int(reader.trail[cipher_block]["block"])
            cipher_block += 2  # past a flip
            if cipher_block >= last - TRIAL_CIPHER_BLOCKS:
                break
            has_footing = reader.resynchronise(cipher_block, block)
        return False

    def gain(self, following: bytes) -> float:
        """In nats, how much likelier the bytes are after the break than on their own."""
        if (
            not self.has_footing
            or len(following) < (_SETTLING_CIPHER_BLOCKS + TRIAL_CIPHER_BLOCKS) * CIPHER_BLOCK
        ):
            return 0.0
        reader, cipher_block = self._reader, self._cipher_block
        following = following[:JUDGED_BYTES]
        self._data[self._break :][: len(following)] = np.frombuffer(following, np.uint8)
        last = cipher_block + len(following) // CIPHER_BLOCK - 1
        reason, reached = reader.walk(cipher_block - 1, last)
        if reached < cipher_block + _SETTLING_CIPHER_BLOCKS:
            return 0.0 if reason == FINISHED else _MISFIT * math.log(2)
        joined = reader.scores[cipher_block : reached + 1] - reader.scores[cipher_block]
        block = int(reader.trail[cipher_block]["block"])
        reader.trail["floor"][cipher_block] = block  # read as before, but without neighbours
        alone = self._scores(cipher_block, reached)
        if reader.resynchronise(cipher_block, block):  # or as the bytes read best by themselves
            alone = np.maximum(alone, self._scores(cipher_block, reached))
        # A flip, or the fragment's end, may come at any cipher block.
        gains = (joined - alone)[_SETTLING_CIPHER_BLOCKS:]
        return float(gains[np.isfinite(gains)].max(initial=_MISFIT)) * math.log(2)

    def _scores(self, first: int, last: int) -> Scores:
        """Minus infinity from where the walk breaks a rule."""
        _, reached = self._reader.walk(first, last)
        scores = self._reader.scores[first : last + 1] - self._reader.scores[first]
        scores[reached + 1 - first :] = -math.inf
        return scores
