"""What a stretch of the stream says about its own position, whatever lies around it.

`members` are its MCUs in the stream, and `offsets` their distances from its first position.
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.guided.runs import Runs
from jpegmend.repair.guided.stream import NO_MARKER, Stream

OVERLAP = 3  # MCUs that runs may share, since garbage at their ends can pass as picture data
MARKER_BONUS = 60.0
_END_BONUS = 50.0


def border_scores(
    stream: Stream, members: NDArray[np.int64], offsets: NDArray[np.int64]
) -> NDArray[np.float64]:
    """By first column: at the left border an MCU does not continue the one before it."""
    columns = stream.geometry.mcu_columns
    joins = np.clip(stream.joins[members[1:]], -8, 8)
    borders = np.bincount(-offsets[1:] % columns, joins, columns)
    return 0.6 * (borders.mean() - borders)


def marker_phase(
    stream: Stream, members: NDArray[np.int64], offsets: NDArray[np.int64]
) -> int | None:
    """The first position modulo eight restart intervals, by most of the restart markers."""
    interval = stream.header.restart_interval
    if not interval:
        return None
    markers = stream.markers[members]
    marked = markers != NO_MARKER
    phases = ((markers[marked] + 1) * interval - offsets[marked]) % (8 * interval)
    return int(np.sort(phases)[len(phases) // 2]) if len(phases) else None


def end_scores(stream: Stream, stream_end: int, ends: NDArray[np.int64]) -> NDArray[np.float64]:
    """For a stretch that ends at the positions `ends`: the picture has only so many."""
    overrun = ends - stream.header.frame.mcu_count
    scores = -np.minimum(4 * np.maximum(overrun, 0), 40) - 0.3 * np.maximum(overrun, 0)
    return scores + _END_BONUS * (stream.closes_at(stream_end) & (overrun == 0))


def bits_per_mcu(stream: Stream, runs: Runs) -> NDArray[np.float64]:
    """Near the cut before each run, for guessing how many MCUs the bits in a gap stood for."""
    near = np.minimum(runs.lengths, 8)
    starts, ends = stream.walk.starts, stream.walk.ends
    head = ends[runs.firsts + near - 1] - starts[runs.firsts]
    tail = ends[runs.ends - 1] - starts[runs.ends - near]
    return (head + np.append(0, tail[:-1])) / (near + np.append(0, near[:-1]))
