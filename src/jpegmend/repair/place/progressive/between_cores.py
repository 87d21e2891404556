"""Placing what lies between a scan's cores. They bound the search, as restart markers would."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.model.bands import BandReader, Course, new_trail, walk_blocks
from jpegmend.repair.place.progressive.constraints import with_cores
from jpegmend.repair.place.progressive.cores import runs_clear_of
from jpegmend.repair.place.progressive.patches import falls_from
from jpegmend.repair.place.progressive.phases import in_phase
from jpegmend.repair.place.progressive.runs import Placer
from jpegmend.repair.place.progressive.stretches import BitRun, Placement, Stretch
from jpegmend.repair.place.progressive.walls import place_between_walls
from jpegmend.repair.thresholds.progressive import GAPS, PATCHES

_SUSPECT = GAPS.gap_cost / 2  # a fall in bits; a false alarm only costs time
_MARGIN = 4 * PATCHES.patch  # bits
_SHORTEST = 256  # blocks


def place_between_cores(
    placer: Placer, stretch: Stretch, walls: NDArray[np.int64], given: list[BitRun]
) -> Placement:
    """The `given` cores are taken as they are, and the outline's where they have room."""
    whole, rest = Placement([], [], []), stretch
    reader, bits = placer.reader, placer.bits
    cores = [part for core in placer.outline.cores for part in in_phase(reader, bits, core)]
    cores = [part for core in cores for part in _clean_parts(reader, bits, core, walls)]
    for core in [*(with_cores(given, cores) if given else cores), None]:
        part = rest
        if core:
            part = rest._replace(end=core.first, stop=core.start, closed=True, is_padded=False)
        found = place_between_walls(placer, part, walls)
        whole.doubts.extend(found.doubts)
        for run, llr in zip(found.runs, found.llrs, strict=True):
            _append(whole, run, llr)
        if core:
            _append(whole, core, np.inf)
            rest = rest._replace(first=core.end, start=core.stop)
    return whole


def _append(placement: Placement, run: BitRun, llr: float) -> None:
    runs, llrs, _ = placement
    last = runs[-1] if runs else None
    if last and last.eob_run <= 0 and (last.end, last.stop) == (run.first, run.start):
        runs[-1] = run._replace(first=last.first, start=last.start)
        llrs[-1] += llr
    else:
        runs.append(run)
        llrs.append(llr)


def _clean_parts(
    reader: BandReader, bits: ScanBits, core: BitRun, walls: NDArray[np.int64]
) -> list[BitRun]:
    """The model learns from the core. What it takes for garbage is left to the search."""
    course = Course(bits.data, np.array([core.stop]), False, 0, np.inf)
    trail = new_trail(core.first, core.end, core.start)
    trail = trail[: walk_blocks(reader, course, trail, 1.0) + 1]
    odd = trail["position"][falls_from(trail)[0] > _SUSPECT]
    spans = np.concatenate([walls, np.stack([odd, odd + PATCHES.patch], axis=1)])
    trail = trail[trail["eob_run"] <= 0]
    runs = runs_clear_of(spans + np.array([-_MARGIN, _MARGIN]), trail["end"], trail["position"])
    return [run for run in runs if run.end - run.first >= _SHORTEST]
