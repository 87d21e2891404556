"""Runs of an interleaved DC scan that were read a few blocks out of phase with the MCUs.

Tables that are fitted to a picture often give luma and chroma the same codes. A decoder then never
finds its way back to the right component, and three luma blocks of four still look right.
"""

from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.model.bands import BandReader, Course, new_trail, walk_blocks
from jpegmend.repair.place.progressive.stretches import BitRun
from jpegmend.repair.thresholds.progressive import GAPS

_WINDOW = 48  # MCUs


def in_phase(reader: BandReader, bits: ScanBits, run: BitRun) -> list[BitRun]:
    """The run itself, or its parts, each moved by the blocks at which the model likes it best."""
    if bits.unit == 1 or bits.refines or run.end - run.first < _WINDOW * bits.unit:
        return [run]
    course = Course(bits.data, np.array([run.stop]), False, 0, np.inf)

    def walk(first: int, end: int, start: int) -> NDArray[np.void]:
        trail = new_trail(first, min(end, len(bits.order)), start)
        return trail[: walk_blocks(reader, course, trail, 0.0) + 1]

    edges = walk(*run[:3])[:: _WINDOW * bits.unit]
    moves = sorted(range(1 - bits.unit, bits.unit), key=abs)
    leads = np.full((len(edges) - 1, len(moves)), -GAPS.gap_cost)
    leads[:, 0] = 0
    for window, (first, last) in enumerate(pairwise(edges)):
        for index, move in enumerate(moves[1:], 1):
            if first["end"] + move >= 0:
                reached = walk(first["end"] + move, last["end"] + move, first["position"])[-1]
                if reached["position"] == last["position"]:
                    leads[window, index] = reached["score"] - last["score"] + first["score"]
                elif index == 2 and leads[window, 1] == -GAPS.gap_cost:
                    break  # the codes differ here, so they keep the phase
    path = _best_path(leads)
    if not any(path):
        return [run]
    parts, window = [], 0
    for index, members in groupby(path):
        low, window = window, window + len(list(members))
        # The slip may lie in the window on either side of a change.
        low += low > 0 or index > 0
        high = window - (window < len(path) or index > 0)
        if low < high:
            numbers, positions = edges["end"][[low, high]], edges["position"][[low, high]]
            parts.append(BitRun(*(numbers + moves[index]).tolist(), *positions.tolist()))
    return parts


def _best_path(leads: NDArray[np.float64]) -> list[int]:
    """Through [window, move], by Viterbi's algorithm. It costs a gap to leave the first move."""
    totals, befores = np.full(leads.shape[1], -GAPS.gap_cost), []
    totals[0] = 0
    for row in leads:
        changes = totals < totals.max() - GAPS.gap_cost
        befores.append(np.where(changes, totals.argmax(), np.arange(len(row))))
        totals = np.maximum(totals, totals.max() - GAPS.gap_cost) + row
    path = [int(totals.argmax())]
    for before in befores[:0:-1]:
        path.append(int(before[path[-1]]))
    return path[::-1][: len(leads)]
