"""Runs laid into the picture's grid, and the seams between its rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.repair.guided.runs import DROPPED, Runs
from jpegmend.repair.guided.seams import (
    BOTTOM,
    TOP,
    Blocks,
    Geometry,
    fit_below,
    level_variance,
    seam_roughness,
    side_level,
)
from jpegmend.repair.guided.stream import NO_MARKER, Stream

EMPTY = -1
ABSOLUTE = 0  # the group of MCUs whose levels need no offset


class Seams(NamedTuple):
    """Per position, the seam with the MCU above. Weights are 0 where either is missing."""

    steps: NDArray[np.float32]  # [position, component]: own level less the one above
    weights: NDArray[np.float32]  # inverse variances of the steps
    fits: NDArray[np.float32]  # see `fit_below`


@dataclass(frozen=True)
class Layout:
    runs: Runs
    positions: NDArray[np.int64]  # of each run's first MCU
    sources: NDArray[np.int64]  # per position, the stream MCU there, or EMPTY
    groups: NDArray[np.int64]  # per position: 1 + the run whose offsets apply, or ABSOLUTE
    seams: Seams  # with the stream's own levels

    @property
    def filled(self) -> NDArray[np.bool_]:
        return self.sources != EMPTY


def lay_out(stream: Stream, runs: Runs, positions: NDArray[np.int64], pinned: bool) -> Layout:
    total = stream.header.frame.mcu_count
    runs, positions = _without_overlap(runs, positions, total)
    members, owners = runs.members()
    places = members + (positions - runs.firsts)[owners]
    sources = np.full(total, EMPTY)
    sources[places] = members

    # Levels are absolute from a restart marker on, and from the top of the picture.
    resets = stream.markers != NO_MARKER
    resets[:1] |= pinned & ~stream.breaks[:1]
    resets_so_far = np.cumsum(resets)
    absolute = resets_so_far[members] > (resets_so_far - resets)[runs.firsts][owners]
    groups = np.full(total, ABSOLUTE)
    groups[places] = np.where(absolute, ABSOLUTE, owners + 1)
    return Layout(runs, positions, sources, groups, measure_seams(stream, sources))


def measure_seams(stream: Stream, sources: NDArray[np.int64]) -> Seams:
    steps, weights = np.zeros((2, len(sources), len(stream.geometry.noise)), np.float32)
    seams = Seams(steps, weights, np.zeros(len(sources), np.float32))
    _measure_seams(stream.blocks, stream.geometry, sources, seams)
    return seams


def _without_overlap(
    runs: Runs, positions: NDArray[np.int64], total: int
) -> tuple[Runs, NDArray[np.int64]]:
    """Where runs overlap each other or the end, the earlier one yields."""
    placed = positions != DROPPED
    firsts, ends, positions = runs.firsts[placed], runs.ends[placed], positions[placed]
    limits = np.minimum.accumulate(np.append(positions, total)[::-1])[::-1][1:]
    ends = np.minimum(ends, firsts + limits - positions)
    left = ends > firsts
    return Runs(firsts[left], ends[left]), positions[left]


@kernel
def _measure_seams(
    blocks: Blocks, geometry: Geometry, sources: NDArray[np.int64], seams: Seams
) -> None:
    for position in range(geometry.mcu_columns, len(sources)):
        upper, lower = sources[position - geometry.mcu_columns], sources[position]
        if upper == EMPTY or lower == EMPTY:
            continue
        seams.fits[position] = fit_below(blocks, geometry, upper, lower)
        for slot in range(len(geometry.slot_components)):
            if not geometry.leaves_mcu[slot, TOP]:
                continue
            component, above = geometry.slot_components[slot], geometry.neighbour_slots[slot, TOP]
            own, other = blocks.edges[lower, slot], blocks.edges[upper, above]
            weight = 1 / level_variance(seam_roughness(own, other, TOP), geometry.noise[component])
            step = blocks.levels[lower, slot] + side_level(own, TOP)
            step -= blocks.levels[upper, above] + side_level(other, BOTTOM)
            seams.weights[position, component] += weight
            mean = seams.steps[position, component]
            seams.steps[position, component] += (
                (step - mean) * weight / seams.weights[position, component]
            )
