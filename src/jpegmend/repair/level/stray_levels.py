"""Garbage levels at the ends of runs, where the front end could not tell them by their bits."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.level.level_map import LOST, LevelMap
from jpegmend.repair.thresholds.level import STRAY_LEVELS


def stray_places(chart: LevelMap) -> NDArray[np.int64]:
    """From each gap up to the farthest MCU near it that stands out between two rows."""
    frame, found = chart.header.frame, [np.zeros(0, np.int64)]
    per_mcu, reach = frame.blocks_per_mcu, np.arange(STRAY_LEVELS.doubted_mcus)
    runs, starts = chart.scan.runs, [run.first for run in chart.scan.runs[1:]]
    for run, following in zip(runs, [*starts, None], strict=False):
        first, last = run.first // per_mcu, (run.end - 1) // per_mcu
        ends = [first + reach] * run.floats + [last - reach] * (following not in (None, run.end))
        for mcus in (end[: last - first + 1] for end in ends):
            if len(strays := np.flatnonzero(_stand_out(chart, mcus))):
                found.append((mcus[: strays[-1] + 1, None] * per_mcu + np.arange(per_mcu)).ravel())
    return np.concatenate(found)


def _stand_out(chart: LevelMap, mcus: NDArray[np.int64]) -> NDArray[np.bool_]:
    frame, grid = chart.header.frame, chart.grid
    slots = np.flatnonzero(grid["topmost"][: frame.blocks_per_mcu])
    tops = mcus[:, None] * frame.blocks_per_mcu + slots
    places = np.stack([tops, tops + frame.mcu_columns * frame.blocks_per_mcu])
    exists = (places < len(chart.groups)) & (places >= grid["above"][slots])
    places, above = places * exists, (places - grid["above"][slots]) * exists
    steps, spreads = chart.seams(places)
    below, over, components = (
        chart.groups[places],
        chart.groups[above],
        frame.slot_components[slots],
    )
    steps = steps + chart.offsets[below, components] - chart.offsets[over, components]
    scores = steps / (spreads + chart.plane.unit) * (exists & (below != LOST) & (over != LOST))
    # It rises from the row above and falls to the one below, or the reverse.
    return np.asarray(
        (
            (scores[0] * scores[1] < 0) & (np.abs(scores).min(axis=0) > STRAY_LEVELS.stray_spreads)
        ).any(axis=1)
    )
