"""What the picture model says of a join."""

import math

import numpy as np

from jpegmend.jpeg.header import Header
from jpegmend.repair.model.reader import CELL, TRIAL_CELLS, Reader, working_copy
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
        self.has_footing = self._walk_to_break()

    def _walk_to_break(self) -> bool:
        reader, cell, last = self._reader, 0, self._cell - 1
        block, has_footing = 0, cell < last
        for _ in range(_MOST_FOOTINGS):
            if has_footing:
                reason, cell = reader.walk(cell, last, fall=_FALL, learn=1)
                if reason == ARRIVED:
                    reader.adapt()
                    return True
                block = int(reader.trail[cell]["block"])
            cell += 2  # past a flip
            if cell >= last - TRIAL_CELLS:
                break
            has_footing = reader.find_footing(cell, block)
        return False

    def gain(self, following: bytes) -> float:
        """In nats, how much likelier the bytes are after the break than on their own."""
        if not self.has_footing or len(following) < (_SETTLING_CELLS + TRIAL_CELLS) * CELL:
            return 0.0
        reader, cell = self._reader, self._cell
        following = following[:JUDGED_BYTES]
        self._data[self._break :][: len(following)] = np.frombuffer(following, np.uint8)
        last = cell + len(following) // CELL - 1
        reason, reached = reader.walk(cell - 1, last, fall=_FALL)
        if reached < cell + _SETTLING_CELLS:
            return 0.0 if reason == FINISHED else _MISFIT * math.log(2)
        joined = reader.scores[cell : reached + 1] - reader.scores[cell]
        if not reader.find_footing(cell, int(reader.trail[cell]["block"])):
            return 0.0
        _, reached = reader.walk(cell, min(reached, last), fall=_FALL)
        alone = reader.scores[cell : reached + 1] - reader.scores[cell]
        # A flip, or the fragment's end, may come at any cell.
        gains = (joined[: len(alone)] - alone)[_SETTLING_CELLS:]
        return max(float(gains.max(initial=_MISFIT)), _MISFIT) * math.log(2) if len(gains) else 0.0
