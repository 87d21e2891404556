"""The parts of a scan that the searches take and give."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel
from jpegmend.jpeg.progressive import Bytes, is_padding
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.model.bands import State

CIPHER_BLOCK_BITS = 128  # that one flip garbles under a cipher


class Stretch(NamedTuple):
    """Blocks `first` up to `end`, which once filled bits `start` to `stop`."""

    first: int
    end: int
    start: int
    stop: int
    closed: bool  # whether they end there, or were cut off
    is_padded: bool = True  # whether a marker follows, and not the next block


class BitRun(NamedTuple):
    """Blocks `first` up to `end` of a scan, in bits `start` to `stop`."""

    first: int
    end: int
    start: int
    stop: int
    eob_run: int = 0  # still to come at its end

    @classmethod
    def of(cls, state: State) -> "BitRun":
        fields = "first", "end", "start", "position", "eob_run"
        return cls(*(int(state[name]) for name in fields))

    def up_to(self, state: State) -> "BitRun":
        return BitRun.of(state)._replace(first=self.first, start=self.start)


class Outline(NamedTuple):
    """Where the other scans put the blocks of a first scan."""

    runs: list[BitRun]  # their ends may be some hundred blocks off
    cores: list[BitRun]  # the parts whose place is beyond doubt
    has_slipped: bool  # whether any core lies elsewhere than as the scan stands


class Placement(NamedTuple):
    runs: list[BitRun]
    llrs: list[float]  # of each, in bits
    doubts: list[slice]  # blocks that are kept, but may be garbage


class Terrain(NamedTuple):
    data: Bytes
    readable: NDArray[np.bool_]  # false for blocks whose earlier bits are unknown
    effort: NDArray[np.int64]  # one number: the blocks that may still be read at leisure
    lengths_before: NDArray[np.float64]  # [block]: in proportion to the bits expected before it
    # In a DC refinement, the blocks from one restart marker to the next; else 0. Each takes one
    # bit, and damage adds or removes whole bytes, so a block's place within its byte is known.
    one_bit_blocks: int = 0


NO_OUTLINE = Outline([], [], has_slipped=False)


def lengths_before(bits: ScanBits, blocks: NDArray[np.int16]) -> NDArray[np.float64]:
    """`blocks` hold the earlier scans. A refinement spends most where they have most."""
    lengths = np.ones(len(bits.order))
    if bits.refines and not bits.codes_levels:
        counts = bits.of_blocks(blocks, lambda part: np.count_nonzero(part[:, bits.band], axis=1))
        lengths = counts**0.7
        lengths += 0.4 * lengths.mean() + 0.01
    return np.append(0, np.cumsum(lengths))


@inline_kernel
def is_at_end(data: Bytes, position: int, stretch: Stretch) -> bool:
    if stretch.is_padded:
        return is_padding(data, position, stretch.stop)
    return position == stretch.stop
