"""Walks through a progressive scan as it is stored, under many changes to one cipher block.

Positions count the file's bits, since a correction can make or unmake stuffing and markers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, inner_kernel, kernel
from jpegmend.jpeg.entropy import READ_AHEAD_BYTES
from jpegmend.jpeg.markers import APP0, COM, DHT, DQT, DRI, EOI, RST0, SOS
from jpegmend.repair.model.bands import BandReader, Course, walk_blocks

LONGEST_WALK = 4096  # bytes

_SECOND_TO_END = np.zeros(256, np.bool_)  # the markers that may follow a scan
_SECOND_TO_END[[DHT, DQT, DRI, SOS, EOI, COM, *range(APP0, APP0 + 16)]] = True


class Window(NamedTuple):
    """A file, and room for a part of it without stuffing and markers."""

    file: NDArray[np.uint8]
    restart_blocks: int
    data: NDArray[np.uint8]
    offsets: NDArray[np.int64]  # [byte of `data`]: in the file, before and after any marker
    stops: NDArray[np.int64]

    @classmethod
    def on(cls, file: NDArray[np.uint8], restart_blocks: int) -> "Window":
        room = LONGEST_WALK + READ_AHEAD_BYTES
        offsets, stops = np.zeros((room, 2), np.int64), np.zeros(room, np.int64)
        return cls(file, restart_blocks, np.zeros(room, np.uint8), offsets, stops)


class Trial(NamedTuple):
    cipher_block: int
    end: int  # the byte at which walks stop
    depth: float  # how far a score may fall below its peak
    learn: float


@kernel
def try_changes(
    reader: BandReader,
    window: Window,
    trial: Trial,
    changes: NDArray[np.uint8],
    trail: NDArray[np.void],
    scores: NDArray[np.float64],
) -> tuple[int, int]:
    """Walk from `trail[0]` under each of the `changes` to the cipher block and the next.

    `scores[change]` are the one just past the cipher block and the highest from there on, or minus
    infinity. Returns the blocks of the last walk, whose states stay in `trail`, and those of all.
    """
    start, done, total = trail[0].position, 0, 0
    for row in range(len(changes)):
        _toggle(window.file, trial.cipher_block, changes, row)
        stops, closed = _unstuff(window, start >> 3, min(trial.end, (start >> 3) + LONGEST_WALK))
        _toggle(window.file, trial.cipher_block, changes, row)
        trail[0].position = start & 7
        course = Course(
            window.data, window.stops[:stops], closed, window.restart_blocks, trial.depth
        )
        done = walk_blocks(reader, course, trail, trial.learn)
        total += done
        scores[row, 0] = scores[row, 1] = -np.inf
        for index in range(1, done + 1):
            state = trail[index]
            is_last = state.end == len(reader.around.order)
            restarts = state.end % window.restart_blocks == 0 and not is_last
            byte, bit = state.position >> 3, state.position & 7
            state.position = 8 * window.offsets[byte, int(restarts or bit > 0)] + bit
            if is_last or state.position >= 128 * (trial.cipher_block + 1):
                scores[row, 0] = state.score if scores[row, 0] == -np.inf else scores[row, 0]
                scores[row, 1] = max(scores[row, 1], state.score)
        trail[0].position = start
    return done, total


@inline_kernel
def _toggle(
    file: NDArray[np.uint8], cipher_block: int, changes: NDArray[np.uint8], row: int
) -> None:
    for offset in range(changes.shape[1]):
        file[16 * cipher_block + offset] ^= changes[row, offset]


@inner_kernel
def _unstuff(window: Window, at: int, end: int) -> tuple[int, bool]:
    """Returns the number of stops, and whether the last is a marker that may end a scan."""
    file, count, stops, closed = window.file, 0, 0, False
    window.offsets[0, 0] = window.offsets[0, 1] = at
    while at < end:
        if file[at] != 0xFF or file[at + 1] == 0:
            window.data[count] = file[at]
            at += 2 if file[at] == 0xFF else 1
            count += 1
            window.offsets[count, 0] = window.offsets[count, 1] = at
        elif file[at + 1] & 0xF8 == RST0:
            at += 2
            window.stops[stops], window.offsets[count, 1] = 8 * count, at
            stops += 1
        else:
            closed = _SECOND_TO_END[file[at + 1]]
            break
    window.stops[stops] = 8 * count
    for offset in range(8):
        window.data[count + offset] = 0xFF
    return stops + 1, closed
