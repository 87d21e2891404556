"""A scan's blocks in the order in which they are stored, each with its LLR in bits."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.bitstream import Scan
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.reader import Reader
from jpegmend.repair.model.walk import CIPHER_BLOCK_BITS
from jpegmend.repair.thresholds.sequential import STREAM
from jpegmend.storage.damage import Span

# What the cheap screening made of a stretch and of all else between the same two dead runs.
CLEAR, SUSPECT, DAMAGED = range(3)

FAULT_REACH = 12 * CIPHER_BLOCK_BITS  # garbage seldom keeps the syntax for longer


class Stretch(NamedTuple):
    """Blocks that follow each other without a broken rule."""

    first: int
    end: int
    starts_cleanly: bool  # at the top or at a restart marker, and not at a guess
    cut: int | None  # the byte of an end marker, a dead run or the file's end; None at a fault
    verdict: int


@dataclass
class Stream:
    """Block numbers keep their slot in the MCU, so a few stay unused between stretches."""

    header: Header
    scan: Scan
    reader: Reader
    data: NDArray[np.uint8]
    notes: NDArray[np.void]
    coefficients: NDArray[np.int16]  # levels count from the stretch's start or last marker
    edges: NDArray[np.void]
    stretches: list[Stretch]
    finished: bool  # whether the last block ends right at the end marker
    dead: list[Span]  # dead runs, holes and broken joins: damage that explains itself
    blanks: list[Span]  # runs of zeros and joins that were read as picture, which they may well be

    @cached_property
    def ends(self) -> NDArray[np.int64]:
        """The bit at which each block ends, or else the last one before it."""
        return np.maximum.accumulate(self.notes["end"])

    def block_at(self, byte: int) -> int:
        """The one that holds the byte's first bit, or else the next."""
        return int(self.ends.searchsorted(8 * byte, "right"))

    def offsets(self, blocks: NDArray[np.int64]) -> NDArray[np.int64]:
        """The first byte that begins in each block. A negative number stays as it is."""
        starts = np.append(self.notes["start"], 0)[blocks]
        return np.where(blocks < 0, blocks, (starts + 7) // 8)

    def verdicts(self, blocks: NDArray[np.int64]) -> NDArray[np.int64]:
        """Of the stretch that holds each block, or of the last one before it."""
        firsts = np.array([0, *(stretch.first for stretch in self.stretches)])
        verdicts = np.array([DAMAGED, *(stretch.verdict for stretch in self.stretches)])
        return verdicts[firsts.searchsorted(blocks, "right") - 1]


def garbled_start(starts: NDArray[np.int64], llrs: NDArray[np.floating], is_screened: bool) -> int:
    """The number of blocks that a guessed start reads before it resynchronises.

    In a stretch that `is_screened`, no later look would find garbage that lasts longer than usual.
    """
    reach = STREAM.lead_in * CIPHER_BLOCK_BITS if is_screened else FAULT_REACH
    near = int(np.searchsorted(starts[:reach], starts[0] + reach))
    scores = llrs[:near].cumsum()
    is_falling = (np.maximum.accumulate(scores) - scores > STREAM.late_garbage) & (llrs[:near] < 0)
    return 1 + int(np.flatnonzero(is_falling & is_screened).max(initial=scores.argmin()))
