"""Placing what lies between a scan's cores. They bound the search, as restart markers would."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.model.bands import BandReader, Course, new_trail, walk_blocks
from jpegmend.repair.progressive.cores import Outline, runs_clear_of
from jpegmend.repair.progressive.lattice import GAP_COST, Stretch, Terrain
from jpegmend.repair.progressive.runs import PATCH, Placement, Run, falls_from
from jpegmend.repair.progressive.walls import place_between_walls

_ODD = GAP_COST / 2
_MARGIN = 4 * PATCH  # bits
_SHORTEST = 256


def place_between_cores(
    reader: BandReader,
    bits: ScanBits,
    terrain: Terrain,
    stretch: Stretch,
    walls: NDArray[np.int64],
    outline: Outline,
) -> Placement:
    cores = [part for core in outline.cores for part in _clean_parts(reader, bits, core, walls)]
    likely = [end for run in outline.runs for end in ((run.first, run.start), (run.end, run.stop))]
    whole, rest = Placement([], [], []), stretch._replace(is_known=bool(cores))
    for core in [*cores, None]:
        part = rest
        if core:
            part = rest._replace(end=core.first, stop=core.start, closed=True, is_padded=False)
        found = place_between_walls(reader, bits, terrain, part, walls, likely)
        whole.doubts.extend(found.doubts)
        for run, gain in zip(found.runs, found.gains, strict=True):
            _append(whole, run, gain)
        if core:
            _append(whole, core, np.inf)
            rest = rest._replace(first=core.end, start=core.stop)
    return whole


def _append(placement: Placement, run: Run, gain: float) -> None:
    runs, gains, _ = placement
    if (
        runs
        and (runs[-1].end, runs[-1].stop) == (run.first, run.start)
        and runs[-1].empty_bands <= 0
    ):
        run, gain = run._replace(first=runs[-1].first, start=runs.pop().start), gain + gains.pop()
    runs.append(run)
    gains.append(gain)


def _clean_parts(
    reader: BandReader, bits: ScanBits, core: Run, walls: NDArray[np.int64]
) -> list[Run]:
    """The model learns from the core. What it takes for garbage is left to the search."""
    course = Course(bits.data, np.array([core.stop]), False, 0, np.inf)
    trail = new_trail(core.first, core.end, core.start)
    trail = trail[: walk_blocks(reader, course, trail, 1.0) + 1]
    positions = trail["position"]
    odd = positions[falls_from(trail)[0] > _ODD]
    spans = np.concatenate([walls, np.stack([odd, odd + PATCH], axis=1)]) + np.array(
        [-_MARGIN, _MARGIN]
    )
    trail = trail[trail["empty_bands"] <= 0]
    return [
        run
        for run in runs_clear_of(spans, trail["end"], trail["position"])
        if run.end - run.first >= _SHORTEST
    ]
