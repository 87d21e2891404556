"""What the picture model says of a join."""

import math

import numpy as np

from jpegmend.jpeg.header import Header
from jpegmend.repair.model.reader import CELL, TRIAL_CELLS, Reader, Scores, working_copy
from jpegmend.repair.model.walk import ARRIVED, FINISHED

JUDGED_BYTES = 4096

_SETTLING_CELLS = 8  # in which a wrong join reads garbage
_MOST_FOOTINGS = 16
_MISFIT = -40.0  # in bits
_FALL = 80.0


class PictureFit:
    """The model, walked up to a break."""

    def __init__(self, header: Header, before: bytes, bit: int) -> None:
        """`before` ends at the break, and begins with an MCU at `bit` of its first byte."""
        padding = -len(before) % CELL
        self._data = working_copy(bytes(padding) + before + bytes(JUDGED_BYTES))
        self._break = padding + len(before)
        self._cell = self._break // CELL
        self._reader = reader = Reader(header, self._data, 0, self._break + JUDGED_BYTES)
        reader.trail[0] = reader.fresh_starts(np.array([8 * padding + bit]), -1)[0]
        # A fall that no fresh start gets past is an odd picture, and no flip.
        self.has_footing = self._walk_to_break(_FALL) or self._walk_to_break(math.inf)

    def _walk_to_break(self, fall: float) -> bool:
        reader, cell, last = self._reader, 0, self._cell - 1
        block, has_footing = 0, cell < last
        for _ in range(_MOST_FOOTINGS):
            if has_footing:
                reason, cell = reader.walk(cell, last, fall=fall, learn=1)
                if reason == ARRIVED:
                    reader.adapt()
                    return True
                block = int(reader.trail[cell]["block"])
            cell += 2  # past a flip
            if cell >= last - TRIAL_CELLS:
                break
            has_footing = reader.resynchronise(cell, block)
        return False

    def gain(self, following: bytes) -> float:
        """In nats, how much likelier the bytes are after the break than on their own."""
        if not self.has_footing or len(following) < (_SETTLING_CELLS + TRIAL_CELLS) * CELL:
            return 0.0
        reader, cell = self._reader, self._cell
        following = following[:JUDGED_BYTES]
        self._data[self._break :][: len(following)] = np.frombuffer(following, np.uint8)
        last = cell + len(following) // CELL - 1
        reason, reached = reader.walk(cell - 1, last)
        if reached < cell + _SETTLING_CELLS:
            return 0.0 if reason == FINISHED else _MISFIT * math.log(2)
        joined = reader.scores[cell : reached + 1] - reader.scores[cell]
        block = int(reader.trail[cell]["block"])
        reader.trail["floor"][cell] = block  # read as before, but without neighbours
        alone = self._scores(cell, reached)
        if reader.resynchronise(cell, block):  # or as the bytes read best by themselves
            alone = np.maximum(alone, self._scores(cell, reached))
        # A flip, or the fragment's end, may come at any cell.
        gains = (joined - alone)[_SETTLING_CELLS:]
        return float(gains[np.isfinite(gains)].max(initial=_MISFIT)) * math.log(2)

    def _scores(self, first: int, last: int) -> Scores:
        """Minus infinity from where the walk breaks a rule."""
        _, reached = self._reader.walk(first, last)
        scores = self._reader.scores[first : last + 1] - self._reader.scores[first]
        scores[reached + 1 - first :] = -math.inf
        return scores
