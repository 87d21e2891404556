"""Places in a first DC scan at which damage may have left a DC step."""

from itertools import pairwise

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
from jpegmend.repair.solution import EMPTY, SUSPECT, PlacedScan, Run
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
            found.append(
                (mcu * per_mcu, mcu * per_mcu, min(prior + odds, SUSPECTS.patch_odds), False)
            )
    offsets = scan.offsets() if found and scan.offsets else np.zeros(1, np.int64)
    suspects = []
    for first, end, odds, is_deep in sorted(found):
        for run in (run for run in scan.runs if run.first <= (first + end) // 2 < run.end):
            own = (first, end) if is_deep else _garbage_around(first, offsets, per_mcu, flips)
            own = max(own[0], run.first), min(own[1], run.end)
            rows = np.add(own, [-per_mcu, per_mcu]) // (per_mcu * columns)
            may_be_bar = bool(flips) and not is_deep and rows[0] != rows[1]
            chance = odds + SUSPECTS.row_start_odds * may_be_bar
            suspects.append((*own, *offsets[list(own)], chance, is_deep, True, False, 0))
    return np.array(suspects, SUSPECT)


def parted_at_echoes(scan: PlacedScan) -> list[Run]:
    """The first bytes after a gap get a level of their own, so they cannot mislead the rest."""
    if scan.offsets is None or not any(run.floats for run in scan.runs):
        return scan.runs
    offsets, per_mcu, runs = scan.offsets(), scan.header.frame.blocks_per_mcu, []
    for run in scan.runs:
        place = int(offsets.searchsorted(run.bytes[0] + SUSPECTS.echo_bytes))
        if run.floats and run.first < place < run.end - per_mcu:
            byte = int(offsets[place])
            runs.append(run._replace(end=place, bytes=(run.bytes[0], byte)))
            runs.append(run._replace(first=place, bytes=(byte, run.bytes[1])))
        else:
            runs.append(run)
    return runs


def rejoined(levelled: PlacedScan, parted: PlacedScan) -> PlacedScan:
    """Undoes that parting. First bytes that needed another level than the rest are garbage."""
    if levelled.plane is None:
        return levelled
    echoes = {
        after.first
        for before, after in pairwise(parted.runs)
        if before.floats and after.floats and before.bytes[1] == after.bytes[0]
    }
    runs: list[Run] = []
    strays = [] if levelled.plane.strays is None else [levelled.plane.strays]
    for run in levelled.runs:
        if run.first in echoes and runs and runs[-1].end == run.first and runs[-1].floats:
            head = runs.pop()
            if np.abs(np.subtract(head.levels, run.levels)).max() > levelled.plane.unit:
                strays.append(np.arange(head.first, head.end))
            runs.append(run._replace(first=head.first, bytes=(head.bytes[0], run.bytes[1])))
        else:
            runs.append(run)
    plane = levelled.plane._replace(strays=np.concatenate(strays) if strays else None)
    return levelled._replace(runs=runs, plane=plane)


def _garbage_around(
    step: int, offsets: NDArray[np.int64], per_mcu: int, flips: float
) -> tuple[int, int]:
    first = int(offsets.searchsorted(offsets[step] - SUSPECTS.unsure_bytes)) if flips else step
    unsure = SUSPECTS.unsure_mcus * per_mcu
    return min(first, step - unsure), step + unsure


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
