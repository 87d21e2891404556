"""Runs: stretches of the stream that were read in step, with no damage inside."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.repair.guided.stream import NO_MARKER, Stream

DROPPED = -(1 << 40)  # the position of a run that belongs nowhere in the picture

# Evidence that a stretch must lose to be cut out, and gain to be a run. Low, because a needless
# cut heals once both sides are placed.
_SWITCH_COST = 4.0
_START = 8  # MCUs


class Runs(NamedTuple):
    """In stream order. Run i is the MCUs from firsts[i] up to ends[i]."""

    firsts: NDArray[np.int64]
    ends: NDArray[np.int64]

    @property
    def lengths(self) -> NDArray[np.int64]:
        return self.ends - self.firsts

    @classmethod
    def of(cls, kept: NDArray[np.bool_], cuts: NDArray[np.bool_]) -> "Runs":
        """The stretches of `kept` MCUs, split before every MCU in `cuts`."""
        joined = np.append(kept[:-1] & kept[1:] & ~cuts[1:], False)[: len(kept)]
        return cls(np.flatnonzero(kept & ~np.roll(joined, 1)), np.flatnonzero(kept & ~joined) + 1)

    def members(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Every MCU of every run, and the run that each belongs to."""
        lengths = self.lengths
        owners = np.repeat(np.arange(len(lengths)), lengths)
        return np.arange(len(owners)) + (self.ends - np.cumsum(lengths))[owners], owners


def plausible_mcus(stream: Stream) -> NDArray[np.bool_]:
    """The MCUs that lie wholly in stretches which look like picture data."""
    count, slots = stream.evidence.shape
    good = np.empty((count, slots), np.bool_)
    switched = np.empty((good.size, 2), np.bool_)
    _segment(stream.evidence.ravel(), stream.breaks, slots, switched, good.ravel())
    kept = good.sum(axis=1) == slots
    # Only the first MCU has absolute levels, so it stays unless garbage plainly follows it.
    if kept[:_START].any() and not stream.breaks[: kept.argmax() + 1].any():
        kept[0] = True
    return kept


def dips(stream: Stream) -> NDArray[np.float32]:
    """Per MCU, how far the running evidence falls below its earlier peak."""
    running = np.cumsum(stream.evidence, dtype=np.float64)
    fall = np.maximum(np.maximum.accumulate(running), 0) - running
    return fall.reshape(stream.evidence.shape).max(axis=1).astype(np.float32)


def certain_cuts(
    stream: Stream, depths: NDArray[np.float32], kept: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Before which MCUs the syntax demands a cut.

    Between two restart markers that are not one interval apart, that is the likeliest place.
    """
    cuts = stream.breaks.copy()
    interval = stream.header.restart_interval
    marked = np.append(0, np.flatnonzero(stream.markers != NO_MARKER))
    numbers = np.append(7, stream.markers[marked[1:]])
    wrong = (np.diff(marked) != interval) | (np.diff(numbers) % 8 != 1)
    for first, end in zip(marked[:-1][wrong].tolist(), marked[1:][wrong].tolist(), strict=True):
        if end > first and kept[first:end].all() and not cuts[first + 1 : end + 1].any():
            suspicion = depths[first:end] - np.minimum(stream.joins[first:end], 0) / 4
            cuts[first + 1 + suspicion.argmax()] = True
    return cuts


@kernel
def _segment(
    evidence: NDArray[np.float32],
    breaks: NDArray[np.bool_],
    slots: int,
    switched: NDArray[np.bool_],
    good: NDArray[np.bool_],
) -> None:
    """Viterbi over two states. `lead` is the good state's score less the bad one's."""
    lead = _SWITCH_COST
    for block in range(len(evidence)):
        if block % slots == 0 and breaks[block // slots]:  # all paths pass through the bad state
            switched[block, 0], switched[block, 1] = lead > 0, lead <= 0
            lead = -_SWITCH_COST
        else:
            switched[block, 0], switched[block, 1] = lead > _SWITCH_COST, lead < -_SWITCH_COST
            lead = min(max(lead, -_SWITCH_COST), _SWITCH_COST)
        lead += evidence[block]
    state = lead > -_SWITCH_COST / 2
    for block in range(len(evidence) - 1, -1, -1):
        good[block] = state
        if switched[block, int(state)]:
            state = not state
