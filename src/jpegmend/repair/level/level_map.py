"""One scan's runs as arrays, and the seams between its blocks. Levels count in DC steps."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.repair.model.contexts import FILLER
from jpegmend.repair.model.edges import TOP, step_across
from jpegmend.repair.model.grid import Grid, neighbours_of, scan_grid
from jpegmend.repair.solution import EMPTY, PlacedScan
from jpegmend.repair.thresholds.model import LEVEL_SEAMS

LOST, ABSOLUTE = -1, 0  # as groups: blocks in no run, and those whose levels need no offset

Floats = NDArray[np.float32]


class LevelMap:
    """A group is a run that floats, or whose levels an edit sets. They ascend with their places."""

    def __init__(self, scan: PlacedScan, edited: set[int] | None = None) -> None:
        """`edited` holds indices of the scan's runs."""
        assert scan.plane is not None
        self.scan, self.plane, self.header = scan, scan.plane, scan.header
        self.grid = scan_grid(scan.header)
        is_own = [run.floats or n in (edited or ()) for n, run in enumerate(scan.runs)]
        self.of_runs: list[int] = (np.cumsum(is_own, dtype=np.int64) * is_own).tolist()
        self.offsets = np.zeros((sum(is_own) + 1, len(scan.components)), np.int64)

    @cached_property
    def groups(self) -> NDArray[np.int32]:
        """Per place."""
        groups = np.full(len(self.scan.sources), LOST, np.int32)
        for run, group in zip(self.scan.runs, self.of_runs, strict=True):
            groups[run.first : run.end] = group
        return groups

    def levels_at(self, places: NDArray[np.int64]) -> NDArray[np.int32]:
        """As they were read."""
        return self.plane.edges["dc"][self.scan.sources[places]]

    def seams(
        self, places: NDArray[np.int64], rows: NDArray[np.int64] | int = 1
    ) -> tuple[Floats, Floats]:
        """The step in level to each block from the one so many `rows` above it, and its spread.

        The spread is infinite where the detail of a block on the way is not known.
        """
        flat = np.ascontiguousarray(places, np.int64).ravel()
        rows = np.ascontiguousarray(np.broadcast_to(rows, places.shape), np.int64).flatten()
        blurred = np.zeros(0, np.bool_) if self.plane.blurred is None else self.plane.blurred
        vagueness = LEVEL_SEAMS.blurred_spread / self.header.quantisation[:, 0]
        seams = np.zeros((2, len(flat)), np.float32)
        picture = self.plane.edges, self.scan.sources, blurred
        _measure_seams(self.grid, *picture, vagueness, flat, rows, seams)
        return seams[0].reshape(places.shape), seams[1].reshape(places.shape)


@kernel
def _measure_seams(
    grid: Grid,
    edges: NDArray[np.void],
    sources: NDArray[np.int64],
    blurred: NDArray[np.bool_],
    vagueness: NDArray[np.float64],
    places: NDArray[np.int64],
    rows: NDArray[np.int64],
    seams: Floats,
) -> None:
    for index in range(len(places)):
        place, total, variance = places[index], 0.0, 0.0
        for _ in range(rows[index]):
            slot, kind, above, _, _ = neighbours_of(grid, place, 0, True)
            if kind == FILLER or above < 0 or sources[place] == EMPTY or sources[above] == EMPTY:
                variance = np.inf
                break
            own, other = edges[sources[place]], edges[sources[above]]
            step, spread, _ = step_across(own, other, TOP)
            if len(blurred) and (blurred[sources[place]] or blurred[sources[above]]):
                step, spread = own.dc - other.dc, spread + vagueness[grid.component[slot]]
            place, total, variance = above, total + step, variance + spread * spread
        seams[0, index], seams[1, index] = total, np.sqrt(variance)
