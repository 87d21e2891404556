"""What the tables still have to do, and whether the disk can hold it."""

import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jpegmend.data_prep.cache import Item
from jpegmend.data_prep.cases import Case
from jpegmend.data_prep.compact import CompactCache, is_scaled_example
from jpegmend.data_prep.stages import REPAIRS
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.runs.settings import Settings
from jpegmend.experiments.tables.work import Work, stored_pixels

GB = 10**9
USUAL_TFLOPS = 35
FILE_BYTES = 4096  # a file system's block
JPEG_BYTES, PACKED_BYTES = 0.3, 2.0  # for each pixel of a photograph, on the safe side
BYTES_PER_WEIGHT = 4 * (2 * 3 + 2)  # last.ckpt with Adam's state, twice while saving; model, best
LOG_BYTES, LISTED_BYTES = 5 * 10**6, 1500  # for each run, and for each of its examples


class Space(NamedTuple):
    size: float
    files: int


class Forecast(NamedTuple):
    trainings: int
    evaluations: int
    open_trainings: list[Plan]
    open_evaluations: list[Plan]

    def cache_space(self) -> Space:
        seen: set[str] = set()
        size, files = 0.0, 0
        for plan, cases in self._requests():
            size, files = size + LISTED_BYTES * len(cases) + 2 * FILE_BYTES, files + 2
            for case in cases:
                for item in _missing(plan, case.items.values(), seen):
                    more = _space_of(item, case, plan)
                    size, files = size + more.size + FILE_BYTES * more.files, files + more.files
        return Space(size, files)

    def runs_size(self, work: Work) -> float:
        weights = sum(work.cost(plan).weights for plan in self.open_trainings)
        jobs = len(self.open_trainings) + len(self.open_evaluations)
        return BYTES_PER_WEIGHT * weights + LOG_BYTES * jobs

    def flops(self, work: Work) -> list[float | None]:
        """Of each open job; None where they cannot be counted."""
        trainings = map(work.of_training, self.open_trainings)
        return [*trainings, *map(work.of_evaluation, self.open_evaluations)]

    def _requests(self) -> Iterator[tuple[Plan, list[Case]]]:
        for plan in self.open_trainings:
            yield plan, [case for cases in plan.cached_cases.values() for case in cases]
        for plan in self.open_evaluations:
            yield plan, plan.test_cases


def report(forecast: Forecast, settings: Settings) -> tuple[list[str], list[str]]:
    """The plan's lines, and what the disks cannot hold."""
    trainings, evaluations = len(forecast.open_trainings), len(forecast.open_evaluations)
    steps = sum(plan.steps for plan in forecast.open_trainings)
    root, cache, work = Path(settings["paths"]["root"]), Path(settings["paths"]["cache"]), Work()
    space, runs = forecast.cache_space(), forecast.runs_size(work)
    lines = [
        f"Trainings: {forecast.trainings - trainings} done, {trainings} to do, of {steps:,} steps",
        f"Evaluations: {forecast.evaluations - evaluations} done, {evaluations} to do",
        _work_line(forecast.flops(work), settings["profile"].get("tflops", USUAL_TFLOPS)),
        f"To write: about {space.size / GB:.1f} GB of cache in {space.files:,} files, "
        f"and {runs / GB:.1f} GB of runs",
    ]
    needed: dict[int, float] = Counter()  # type: ignore[assignment]
    folders = {}
    for folder, size in ((cache, space.size), (root, runs)):
        existing = next(
            path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
        )
        needed[existing.stat().st_dev] += size
        folders[existing.stat().st_dev] = existing
    problems = []
    for device, folder in folders.items():
        free = shutil.disk_usage(folder).free
        amounts = f"{needed[device] / GB:.1f} GB needed, {free / GB:.1f} GB free"
        lines.append(f"Disk of {folder}: {amounts}")
        if needed[device] > free:
            problems.append(
                f"the disk of {folder} is too small ({amounts}): choose another paths.root or "
                "paths.cache, fewer tables with tables.only, or data.cache=compact"
            )
    return lines, problems


def _work_line(flops: list[float | None], tflops: float) -> str:
    total = sum(filter(None, flops))
    hours = total / (tflops * 1e12) / 3600
    uncounted = f", and {flops.count(None)} jobs that cannot be counted" if None in flops else ""
    return (
        f"Networks' work: {total:.1e} FLOPs, about {hours:,.{2 if hours < 1 else 1}f} hours of one "
        f"device at {tflops:g} TFLOP/s (profile.tflops), without preparing the data{uncounted}"
    )


def _missing(plan: Plan, items: Iterable[Item], seen: set[str]) -> Iterator[Item]:
    for item in items:
        kept = plan.cache.keeps(item)
        if item.key in seen or (kept and plan.cache.has(item)):
            continue
        seen.add(item.key)
        yield from _missing(plan, item.inputs, seen)
        if kept:
            yield item


def _space_of(item: Item, case: Case, plan: Plan) -> Space:
    pixels = stored_pixels(case, plan.settings)
    is_packed = isinstance(plan.cache, CompactCache) and not is_scaled_example(item)
    if item.stage in ("original", "damaged"):
        size = JPEG_BYTES * pixels
    elif item.stage == "thumbnail" and (scale := item.settings.get("scale")):
        size = 3 * pixels / (scale * item.inputs[0].settings.get("downscale", 1)) ** 2
    elif item.stage == "thumbnail":
        size = 3 * plan.settings["data"]["thumbnail_side"] ** 2
    elif is_packed:
        size = PACKED_BYTES * pixels
    else:
        size = 3 * pixels / item.settings.get("downscale", 1) ** 2
    return Space(size, 1 if is_packed else 2 + (item.stage in REPAIRS))
