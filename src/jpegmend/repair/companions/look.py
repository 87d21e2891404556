"""The damaged picture as copies are held against it."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.companions.features import resized
from jpegmend.repair.companions.index import Query
from jpegmend.repair.companions.survivors import Survivors
from jpegmend.repair.conceal.guide import Guide, McuLevels, mcu_levels
from jpegmend.repair.picture import CodedPicture, Guided, is_whole
from jpegmend.repair.solution import ALL_ABSENT, Canvas, Solution

_QUERY_CELLS = 1024


class Look:
    """`guided` holds the runs, and the file's own preview if one matches.

    Under steps that may be wrong, only `by_levels` does the picture look as it should.
    """

    def __init__(self, picture: CodedPicture, guided: Guided, by_levels: bool = False) -> None:
        self.by_levels = by_levels
        self.picture, self.guided, self.header = picture, guided, guided.solution.header
        runs = [run for scan in guided.solution.scans if scan.plane for run in scan.runs]
        self.has_floating_runs = any(run.floats for run in runs)
        self.is_adrift = all(run.floats for run in runs)

    @cached_property
    def solution(self) -> Solution:
        """With the likeliest levels that it has without a copy."""
        solution, guide, _ = self.guided
        return solution if guide else self.picture.anchored(solution)

    @cached_property
    def canvas(self) -> Canvas:
        return self.picture.painted(self.solution)

    @property
    def needs_guide(self) -> bool:
        return not is_whole(self.guided.solution) or bool(self.canvas.absent.any())

    @cached_property
    def levels(self) -> McuLevels:
        return mcu_levels(self.solution)

    @cached_property
    def level_doubts(self) -> NDArray[np.floating]:
        """Per component, the variance of the longest run's level, in grey values."""
        steps, scans = self.header.quantisation[:, 0] / 8, self.solution.scans
        longest = max(scans[0].runs, key=lambda run: run.end - run.first, default=None)
        if longest is None or len(longest.variances) != len(steps):
            return np.full(len(steps), np.inf)
        return np.multiply(longest.variances, steps**2)

    @cached_property
    def survivors(self) -> Survivors:
        survivors = Survivors(self.header, self.canvas)
        survivors.finest = 8 if self.by_levels else survivors.finest
        return survivors

    @cached_property
    def previewed(self) -> Survivors:
        """Only levels, and the preview's where the picture has none."""
        if (guide := self.guided.guide) is None:
            return self.survivors
        is_lost, level = self.canvas.absent & np.uint64(1) != 0, np.uint64(1)
        levels = np.where(is_lost, np.rint(guide.levels), self.canvas.coefficients[..., 0])
        absent = np.where(is_lost & (guide.bands < 0)[:, None], ALL_ABSENT, ALL_ABSENT - level)
        both = Survivors(self.header, Canvas(levels[..., None].astype(np.int16), absent, is_lost))
        _, top, left, bottom, right = guide.framing
        both.finest = both.side_for(1.05 * max(bottom - top, right - left))
        return both

    @cached_property
    def query(self) -> Query:
        fine = Survivors(self.header, self.canvas) if self.by_levels else self.survivors
        plane, known = fine.cells(fine.side_for(_QUERY_CELLS))
        if self.guided.guide and (levels := self.previewed.cells(8))[0].size:
            plane = np.where(known, plane, resized(levels[0], plane.shape))
            known = known | (resized(levels[1], plane.shape) > 0.99)
        return Query(plane, known)

    def with_solution(self, solution: Solution) -> "Look":
        guide = self.guided.guide and self.guided.guide.levelled(mcu_levels(solution))
        return Look(self.picture, Guided(solution, guide, self.guided.preview), self.by_levels)

    def placed_under(self, guide: Guide) -> "Look":
        return self.with_solution(self.picture.placed_under(guide, None))
