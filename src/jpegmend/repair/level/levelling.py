"""Solving for levels and judging suspects in turn, until the picture shows no more DC steps."""

import logging
from bisect import bisect_right

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.edits import EditError, Edits, Level, contradiction
from jpegmend.repair.level.dc_steps import (
    offset_odds,
    overshoot_odds,
    preview_odds,
    size_odds,
    step_odds,
)
from jpegmend.repair.level.level_map import LevelMap
from jpegmend.repair.level.solver import solve_levels
from jpegmend.repair.level.stray_levels import stray_places
from jpegmend.repair.solution import PlacedScan, PreviewLevels, Solution
from jpegmend.repair.thresholds.level import DC_STEPS, LEVELLING
from jpegmend.repair.thresholds.model import NOMINATION

_log = logging.getLogger(__name__)

_MOST_ROUNDS = 4


def level(solution: Solution, preview: PreviewLevels | None, edits: Edits) -> Solution:
    """With the runs split at each DC step that is found, and with their levels."""
    scans = [
        _split_at_steps(scan, solution.flips, preview and preview.of_scan(scan), edits)
        for scan in solution.scans
    ]
    return solution._replace(scans=scans)


def level_again(solution: Solution, preview: PreviewLevels | None, edits: Edits) -> Solution:
    """The same runs under another preview, or under `level` edits."""
    given: dict[int, dict[int, Level]] = {scan.number: {} for scan in solution.scans}
    for edit in edits.levels:
        scan, index = _run_of(solution, edit)
        other = given[scan.number].setdefault(index, edit)
        if other.levels != edit.levels:
            raise contradiction(other.number, edit.number, "that gives the same run other levels")
    scans = [
        _solved(scan, preview and preview.of_scan(scan), given[scan.number])[0]
        if scan.plane
        else scan
        for scan in solution.scans
    ]
    return solution._replace(scans=scans)


def _run_of(solution: Solution, edit: Level) -> tuple[PlacedScan, int]:
    if (found := solution.nearest_run(edit.byte)) is None:
        raise EditError(edit.number, f"no run holds byte {edit.byte}")
    scan, run = found
    if scan.plane is None:
        raise EditError(edit.number, f"byte {edit.byte} lies in a scan that codes no levels")
    count, listed = len(solution.header.frame.components), edit.levels
    if len(listed) < count:
        raise EditError(edit.number, f"it needs a level for each of the {count} components")
    if others := [c for c, value in enumerate(listed) if value and c not in scan.components]:
        raise EditError(
            edit.number, f"its scan has no component {others[0] + 1}, so that must be 0"
        )
    return scan, scan.runs.index(run)


def _solved(
    scan: PlacedScan, preview: PreviewLevels | None, given: dict[int, Level]
) -> tuple[PlacedScan, LevelMap]:
    """`given` holds edits by the index of their run."""
    chart, grey = LevelMap(scan, set(given)), 8 / scan.header.quantisation[:, 0]
    pins = {
        chart.of_runs[index]: np.rint(np.take(edit.levels, scan.components) * grey)
        for index, edit in given.items()
    }
    chart.offsets, variances = solve_levels(chart, preview, pins)
    offsets, spreads = chart.offsets.tolist(), variances.tolist()
    runs = [
        run._replace(levels=tuple(offsets[group]), variances=tuple(spreads[group]))
        for run, group in zip(scan.runs, chart.of_runs, strict=True)
    ]
    return scan._replace(runs=runs), chart


def _split_at_steps(
    scan: PlacedScan, flips: float, preview: PreviewLevels | None, edits: Edits
) -> PlacedScan:
    if scan.plane is None:
        return scan
    suspects = scan.plane.suspects.copy()
    scan = scan._replace(plane=scan.plane._replace(suspects=suspects))
    for trust in edits.trusted:
        is_inside = (suspects["start_byte"] < trust.end) & (trust.start < suspects["end_byte"])
        suspects["odds"][is_inside] = -np.inf
    for remaining in reversed(range(_MOST_ROUNDS)):
        scan, chart = _solved(scan, preview, {})
        judged, odds, offsets = _judged(chart, suspects, flips, preview)
        suspects["risks"][judged, : offsets.shape[1]] = (
            offsets * (odds > LEVELLING.worth_a_look)[:, None]
        )
        is_chosen = _leaders(suspects["first"][judged], odds, scan)
        if not is_chosen.any() or not remaining:
            break
        for index, bits in zip(judged[is_chosen].tolist(), odds[is_chosen].tolist(), strict=True):
            suspects["is_damage"][index] = True
            suspects["risks"][index] *= bits < DC_STEPS.clear and not suspects["is_deep"][index]
            _log.info("a DC step at byte %d, by %.1f bits", suspects["start_byte"][index], bits)
            scan = _split(scan, suspects[index])
    if chart.plane.blurred is None or not flips:  # a sequential front end reads its ends again
        return scan
    return scan._replace(plane=chart.plane._replace(strays=stray_places(chart)))


def _judged(
    chart: LevelMap, suspects: NDArray[np.void], flips: float, preview: PreviewLevels | None
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]:
    """The suspects that are worth it, their odds for damage in bits, and the offsets at them."""
    is_open = ~suspects["is_damage"] & (suspects["odds"] > -np.inf)
    if is_open.any():
        is_open &= chart.groups[suspects["first"]] >= 0
    is_likely = (suspects["odds"] > LEVELLING.worth_judging) | suspects["is_deep"]
    is_likely |= suspects["leans"] & (suspects["odds"] > -NOMINATION.most_evidence)
    by_preview = np.zeros(len(suspects))
    if preview is not None and flips and is_open.any():
        by_preview = preview_odds(chart, preview, suspects)
        is_likely |= by_preview >= DC_STEPS.most_from_preview
    if len(judged := np.flatnonzero(is_open & is_likely)) == 0:
        return judged, np.zeros(0), np.zeros((0, 0))
    by_seams, offsets = step_odds(chart, suspects[judged], has_flips=flips > 0)
    odds = (suspects["odds"] + by_preview)[judged] + by_seams
    odds += size_odds(chart, suspects[judged], offsets)
    if preview is not None and flips:
        odds += offset_odds(chart, preview, suspects[judged], offsets)
    return judged, odds + overshoot_odds(chart, suspects[judged]), offsets


def _leaders(
    blocks: NDArray[np.int64], odds: NDArray[np.float64], scan: PlacedScan
) -> NDArray[np.bool_]:
    """Suspects within a row of each other see the same step, which only the likeliest gets."""
    frame, chosen = scan.header.frame, np.zeros(len(blocks), np.bool_)
    for index in np.argsort(-odds)[: np.count_nonzero(odds > 0)].tolist():
        is_near = np.abs(blocks[chosen] - blocks[index]) < frame.mcu_columns * frame.blocks_per_mcu
        chosen[index] = not is_near.any()
    return chosen


def _split(scan: PlacedScan, suspect: np.record) -> PlacedScan:
    """Without the suspect's garbage, and with what follows it afloat."""
    assert scan.plane is not None
    index = bisect_right(scan.runs, suspect.first, key=lambda run: run.first) - 1
    run = scan.runs[index]
    before = run._replace(end=int(suspect.first), bytes=(run.bytes[0], int(suspect.start_byte)))
    after = run._replace(first=int(suspect.end), bytes=(int(suspect.end_byte), run.bytes[1]))
    moved = after.first - run.first
    after = after._replace(rivals=tuple(r._replace(first=r.first + moved) for r in run.rivals))
    parts = [part for part in (before, *scan.plane.floating(after)) if part.first < part.end]
    return scan._replace(runs=[*scan.runs[:index], *parts, *scan.runs[index + 1 :]])
