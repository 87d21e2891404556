"""A solution as the page draws it, and the way from a place in the picture to the input's bytes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.solution import EMPTY, PlacedScan, Run, Solution
from jpegmend.review.errors import ReviewError
from jpegmend.storage.damage import Span


def describe_scans(solution: Solution) -> list[dict[str, Any]]:
    return [_describe_scan(solution, scan) for scan in solution.scans if scan.runs]


def _describe_scan(solution: Solution, scan: PlacedScan) -> dict[str, Any]:
    whole, own = solution.header.frame, scan.header.frame
    cell = whole.mcu_width, whole.mcu_height
    if len(scan.components) == 1:  # its MCUs are that component's blocks
        _, across, down, _ = whole.components[scan.components[0]]
        cell = whole.mcu_width // across, whole.mcu_height // down
    offsets, per_mcu = scan.offsets() if scan.offsets else None, own.blocks_per_mcu
    grey = solution.header.quantisation[:, 0] / 8
    runs = []
    for run in scan.runs:
        first, starts = run.first // per_mcu, _starts(run, per_mcu, offsets)
        levels = np.zeros(len(grey))
        levels[list(scan.components)] = run.levels or 0
        runs.append(
            {
                "mcu": first,
                "mcus": len(starts) - 1,
                "bytes": run.bytes,
                "anchor": _anchor(first, starts) if scan.offsets else (run.bytes[0], first),
                "levels": (levels * grey).tolist(),
                "margin": round(float(run.margin), 1),
                "floats": bool(run.floats),
            }
        )
    return {
        "number": scan.number,
        "components": scan.components,
        "hasLevels": scan.plane is not None,
        "cell": cell,
        "columns": own.mcu_columns,
        "rows": own.mcu_rows,
        "runs": runs,
    }


def _starts(run: Run, per_mcu: int, offsets: NDArray[np.int64] | None) -> NDArray[np.int64]:
    """The byte at which each MCU begins, and the run's end. Unknown ones are spread evenly."""
    places = np.arange(run.first // per_mcu, -(-run.end // per_mcu)) * per_mcu
    starts = np.append(np.full(len(places), EMPTY) if offsets is None else offsets[places], EMPTY)
    starts[[0, -1]] = run.bytes
    known = np.flatnonzero((starts >= run.bytes[0]) & (starts <= run.bytes[1]))
    return np.interp(np.arange(len(starts)), known, starts[known]).astype(np.int64)


def _anchor(first: int, starts: NDArray[np.int64]) -> tuple[int, int]:
    """A byte and its MCU, far from the run's ends, which move as the solver changes its mind."""
    quarter = (len(starts) - 1) // 4
    index = quarter + int(np.diff(starts)[quarter : len(starts) - 1 - quarter].argmax())
    return int(starts[index : index + 2].sum() // 2), first + index


def bytes_of(solution: Solution, number: int, first: int, last: int) -> Span:
    """The data of a scan's MCUs from `first` to `last`, with that of any gap that they touch."""
    scan = next((scan for scan in solution.scans if scan.number == number), None)
    if scan is None:
        raise ReviewError(f"the picture has no scan {number}")
    offsets, per_mcu = scan.offsets() if scan.offsets else None, scan.header.frame.blocks_per_mcu
    edges, before, after = [], [], []
    for run in scan.runs:
        starts, start = _starts(run, per_mcu, offsets), run.first // per_mcu
        if last < start:
            after.append(run.bytes[0])
        elif first >= start + len(starts) - 1:
            before.append(run.bytes[1])
        else:
            edges += (
                starts[np.clip([first - start, last + 1 - start], 0, len(starts) - 1)]
            ).tolist()
    held = scan.held()
    for mcu, nearest in ((first, before[-1:]), (last, after[:1])):
        edges += [] if held[mcu * per_mcu : (mcu + 1) * per_mcu].any() else nearest
    if len(set(edges)) < 2:
        raise ReviewError("the file holds no data for that part of the picture")
    return min(edges), max(edges)
