"""The seam between a run and what survives above it, and the levels and places that it suggests."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.repair.rebuilt import Rebuilt
from jpegmend.repair.solution import PlacedScan, Run
from jpegmend.review.errors import ReviewError

_OFFERED = 4  # places beside the present one


def levels_matching_above(rebuilt: Rebuilt, byte: int) -> list[float]:
    """The run's levels at which the seam shows no step."""
    (scan, run), header = _run_at(rebuilt, byte), rebuilt.header
    levels = [0.0] * len(header.frame.components)
    for component, level in zip(scan.components, run.levels or [0] * 4, strict=False):
        upper, lower = _lines(rebuilt, scan, run, component)
        if np.isnan(upper - lower).all():
            raise ReviewError("nothing survives next to this band on that side")
        grey = header.quantisation[component, 0] / 8
        levels[component] = float(round(level + np.nanmedian(upper - lower) / grey) * grey)
    return levels


def next_best_shifts(rebuilt: Rebuilt, byte: int) -> list[int]:
    """In MCUs: the solver's own, and then those along the row at which the seam is smoothest.

    The solver has none for a run that the file's end or an edit holds, or in a progressive scan.
    """
    scan, run = _run_at(rebuilt, byte)
    frame = scan.header.frame
    shifts = [(rival.first - run.first) // frame.blocks_per_mcu for rival in run.rivals]
    upper, lower = _lines(rebuilt, scan, run, scan.components[0])
    samples = 8 * frame.components[0].horizontal
    roughness = {}
    for shift in range(-(frame.mcu_columns // 2), (frame.mcu_columns + 1) // 2):
        steps = upper - np.roll(lower, shift * samples)
        if len(steps := steps[~np.isnan(steps)]):
            roughness[shift] = float(np.abs(steps - np.median(steps)).mean())
    shifts += sorted(roughness, key=roughness.__getitem__)
    if not (offered := [shift for shift in dict.fromkeys(shifts) if shift][:_OFFERED]):
        raise ReviewError("nothing suggests another place for this band")
    return offered


def _run_at(rebuilt: Rebuilt, byte: int) -> tuple[PlacedScan, Run]:
    if (found := rebuilt.solution.nearest_run(byte)) is None:
        raise ReviewError(f"no run holds byte {byte}")
    return found


def _lines(
    rebuilt: Rebuilt, scan: PlacedScan, run: Run, component: int
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """The last surviving sample above the run in each column, and its own first one, or NaN."""
    is_own = np.zeros(rebuilt.lost.size, np.bool_)
    is_own[scan.in_picture(slice(run.first, run.end))] = True
    grid = rebuilt.header.frame.block_grid(component)
    own, rows = is_own[grid], np.arange(len(grid))[:, None]
    tops = np.where(own.any(axis=0), own.argmax(axis=0), -1)
    aboves = np.where((rows < tops) & ~rebuilt.lost.ravel()[grid], rows, -1).max(axis=0)

    def line(at: NDArray[np.int64], basis: NDArray[np.float32]) -> NDArray[np.floating]:
        blocks = rebuilt.coefficients.reshape(-1, 64)[grid[at, np.arange(len(at))]]
        samples = blocks * rebuilt.header.quantisation[component] @ basis
        return np.where(at[:, None] < 0, np.nan, samples).ravel()

    return line(aboves, BASIS[:, -8:]), line(tops, BASIS[:, :8])
