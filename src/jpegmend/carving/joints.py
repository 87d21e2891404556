"""How well a scan goes on across one cluster boundary: the row after it against the row before."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.carving import seams
from jpegmend.carving.picture_fit import JUDGED_BYTES, PictureFit
from jpegmend.carving.reading import Mcus, room_for_bytes, room_for_mcus
from jpegmend.carving.tracing import MCU_WORK, CodedPhoto, Trace

MODEL_WORK = 8 * JUDGED_BYTES  # asking the model takes as long as reading so many bytes

_LEAST_REACH = 3072
_LONGEST_MCU = 512  # in bytes, as a rule
_MOST_ERRORS_COUNTED = 3
_GOES_ON = 150.0  # in nats: the model's gain at a boundary that is no break


class Fit(NamedTuple):
    score: float  # by the cheap measure
    closes: bool  # whether the picture ends there, as it should


class Break:
    """A place in a traced file, and what a continuation has to fit there."""

    def __init__(self, trace: Trace, offset: int) -> None:
        self.offset, self._trace, self._scan = offset, trace, trace.scan
        # An MCU that the break cut may have been misread as several.
        first, last = trace.mcu_at(offset - _LONGEST_MCU), trace.mcu_at(offset)
        self._mcu = mcu = first + int(np.append(trace.mcus.broken[first:last], True).argmax())
        self._lead_in = trace.data[trace.offset_of(mcu) : offset]
        self._above = trace.mcus.edges[1, max(0, mcu - self._scan.columns - seams.MAX_SHIFT) : mcu]
        self._drift = trace.drift_before(mcu)
        row_bytes = offset - trace.offset_of(max(0, mcu - self._scan.columns))
        self.reach = 3 * row_bytes * self._scan.columns // max(1, min(mcu, self._scan.columns))
        due = self._scan.mcu_count - mcu - self._drift
        self.bytes_due = due * self.reach // (3 * self._scan.columns)  # to the end, by that row
        self.reach += _LEAST_REACH  # bytes that surely hold a row
        self.work = self.reach + MCU_WORK * self._scan.columns  # of one fit
        self.standing = self.fit(trace.data[offset : offset + self.reach]).score

    def probe(
        self, chunk: NDArray[np.uint8], offsets: NDArray[np.int64], length: int
    ) -> NDArray[np.float64]:
        """A quick score of `length` bytes at each offset."""
        mcus, scan = self._trace.mcus, self._scan
        probe = seams.Probe(
            np.frombuffer(self._lead_in, np.uint8).copy(),
            int(mcus.places[self._mcu]) % 8,
            int(mcus.phases[self._mcu]),
            scan.mcu_count - self._mcu,
            self._drift,
            self._trace.has_flips,
            self._above,
            scan.columns,
            self._trace.trust,
        )
        joined = np.empty(len(self._lead_in) + length, np.uint8)
        room = room_for_bytes(len(joined)), room_for_mcus(scan.reader, scan.columns)
        scores = np.empty(len(offsets))
        seams.score_continuations(chunk, offsets, probe, scan.reader, joined, *room, scores)
        return scores

    @property
    def goes_on(self) -> bool:
        return self._standing_model_gain >= _GOES_ON

    def model_gain(self, following: bytes) -> float:
        """By how much the picture model prefers these bytes to those that stand here."""
        return self._picture_fit.gain(following) - self._standing_model_gain

    @cached_property
    def _picture_fit(self) -> PictureFit:
        first = max(0, self._mcu - 2 * self._scan.columns)
        before = self._trace.data[self._trace.offset_of(first) : self.offset]
        return PictureFit(self._scan.header, before, int(self._trace.mcus.places[first]) % 8)

    @cached_property
    def _standing_model_gain(self) -> float:
        standing = self._trace.data[self.offset : self.offset + JUDGED_BYTES]
        return max(0.0, self._picture_fit.gain(standing))

    def fit(self, following: bytes) -> Fit:
        trace, due = self._trace, self._scan.mcu_count - self._mcu
        room = room_for_mcus(self._scan.reader, self._scan.columns)
        room.places[0] = trace.mcus.places[self._mcu] % 8
        room.phases[0] = trace.mcus.phases[self._mcu]
        mcus = self._scan.read(self._lead_in + following, room, due)
        count, closes = mcus.edges.shape[1], False
        for closing in np.flatnonzero(mcus.closings)[:1].tolist():
            if abs(due - closing) <= self._drift:
                count, closes = closing, True
        bottoms = np.concatenate([self._above, mcus.edges[1, :count]])
        state = int(trace.states[self._mcu - 1]) if self._mcu else seams.ALIGNED
        state = seams.ALIGNED if state == seams.LOST else state
        score = _score(self._scan, mcus, slice(0, count), bottoms, trace.trust, state)
        return Fit(score + seams.CLOSING_GAIN * closes, closes)


def fit_in_place(scan: CodedPhoto, trust: NDArray[np.float32], data: bytes, split: int) -> float:
    """How well the bytes from `split` on continue those before, if both are of such a picture."""
    mcus = scan.read(data, room_for_mcus(scan.reader, len(data) // 2), -1)
    first = max(0, int(mcus.places.searchsorted(8 * split)) - 1)
    row = slice(first, min(first + scan.columns, mcus.edges.shape[1]))
    return _score(scan, mcus, row, mcus.edges[1, : row.stop], trust, seams.ALIGNED)


def _score(
    scan: CodedPhoto,
    mcus: Mcus,
    row: slice,
    bottoms: NDArray[np.float32],
    trust: NDArray[np.float32],
    state: int,
) -> float:
    tops, broken = mcus.edges[0, row], mcus.broken[row] | (mcus.closings[row] > 0)
    track = seams.follow_rows(tops, bottoms, broken, scan.columns, trust, state)
    return track.score - seams.ERROR_COST * min(int(broken.sum()), _MOST_ERRORS_COUNTED)
