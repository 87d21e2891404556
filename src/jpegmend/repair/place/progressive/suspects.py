"""Places in a first DC scan at which damage may have left a DC step."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.dc_steps import (
    may_hold_dc_step,
    measure_leanings,
    step_strengths,
    strongest_steps,
)
from jpegmend.repair.model.edges import LEFT_SIDE, TOP, step_across
from jpegmend.repair.model.grid import Grid, scan_grid
from jpegmend.repair.solution import EMPTY, SUSPECT, PlacedScan
from jpegmend.repair.thresholds.progressive import SUSPECTS

_MOST_STEPS = 32  # that are nominated
_SAMPLED_MCUS = 16  # along the step, for its size


def find_suspects(
    scan: PlacedScan,
    edges: NDArray[np.void],
    blurred: NDArray[np.bool_],
    patches: list[slice],
    flips: float,
) -> NDArray[np.void]:
    """Patches that look like garbage, and places from which the seams lean one way."""
    frame, interval, grid = scan.header.frame, scan.header.restart_interval, scan_grid(scan.header)
    per_mcu, columns = frame.blocks_per_mcu, frame.mcu_columns
    leanings = np.zeros((len(frame.components), frame.mcu_count), np.float32)
    sources = np.where(scan.held() & ~blurred[scan.sources], scan.sources, EMPTY)
    measure_leanings(grid, edges, sources, leanings)
    for run in (run for run in scan.runs if run.floats):  # its level is yet to be found
        leanings[:, run.first // per_mcu :][:, : columns + 1] = 0
    found = [(patch.start, patch.stop, SUSPECTS.patch_odds, True) for patch in patches]
    if flips or may_hold_dc_step(leanings, columns, interval):
        prior = SUSPECTS.step_odds + np.log2(flips) if flips else SUSPECTS.unseen_odds
        for near in strongest_steps(
            step_strengths(leanings, columns, interval), columns, _MOST_STEPS
        ):
            mcu, odds = _beginning(grid, edges, sources, near)
            first, end = (
                (mcu - SUSPECTS.unsure_mcus) * per_mcu,
                (mcu + SUSPECTS.unsure_mcus) * per_mcu,
            )
            found.append((first, end, min(prior + odds, SUSPECTS.patch_odds), False))
    inside = [
        (max(first, run.first), min(end, run.end), 0, 0, odds, is_deep, True, False, 0)
        for first, end, odds, is_deep in sorted(found)
        for run in scan.runs
        if run.first <= (first + end) // 2 < run.end
    ]
    return np.array(inside, SUSPECT)


def _beginning(
    grid: Grid, edges: NDArray[np.void], sources: NDArray[np.int64], near: int
) -> tuple[int, float]:
    """The MCU whose left seam has the step that the seams above have after it, and odds for it.

    In a sequential scan, the picture model's surprise at that difference gives this evidence.
    """

    def seam(mcu: int, slot: int, side: int) -> tuple[float, float]:
        place = mcu * grid.per_mcu + slot
        other = place - (grid.above if side == TOP else grid.left)[slot]
        is_border = side == LEFT_SIDE and mcu % grid.columns == 0
        if is_border or other < 0 or place >= len(sources) or EMPTY in sources[[place, other]]:
            return 0.0, np.inf
        step, spread, _ = step_across(edges[sources[place]], edges[sources[other]], side)
        return step, spread + 0.4

    mcus = range(max(near - SUSPECTS.searched_mcus, 0), near + SUSPECTS.searched_mcus + 1)
    along = np.linspace(near, near + grid.columns, _SAMPLED_MCUS, endpoint=False).astype(int)
    llrs, offsets = np.zeros(len(mcus)), []
    for slot in (slot for slot in range(grid.per_mcu) if grid.leftmost[slot]):
        if grid.topmost[slot]:  # the first of its component
            offsets.append(float(np.median([seam(mcu, slot, TOP)[0] for mcu in along])))
        steps, spreads = np.array([seam(mcu, slot, LEFT_SIDE) for mcu in mcus]).T
        llrs += 2 * np.log2(
            (3 + (steps / spreads) ** 2) / (3 + ((steps - offsets[-1]) / spreads) ** 2)
        )
    odds = float(np.clip(llrs.max() - np.log2(len(mcus)), 0, SUSPECTS.most_from_beginning))
    beginning, sizes = mcus[int(llrs.argmax())] if odds else near, np.abs(offsets)
    sides = (along * grid.per_mcu - [[0], [grid.above[0]]]).clip(0, len(sources) - 1)
    is_detailed = (edges["activity"][sources[sides]] > 0).all(axis=0).mean() > SUSPECTS.detailed
    is_alone = sizes.sum() < (1 + SUSPECTS.alone) * sizes.max()
    return beginning, odds + SUSPECTS.plain_flip_odds * bool(is_alone and is_detailed)
