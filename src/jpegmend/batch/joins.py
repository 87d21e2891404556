"""The searches of one round, on all cores."""

import gc
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from jpegmend.batch import terminal
from jpegmend.batch.actions import Action, Limits, Outcome, attempt
from jpegmend.batch.plan import Task
from jpegmend.batch.workers import OnCompile, run_tasks
from jpegmend.carving.carver import Carver
from jpegmend.carving.photo import Photo
from jpegmend.carving.rounds import Step
from jpegmend.report import Report

_FEWEST_FOR_WORKERS = 3  # starting one takes about as long as a search


@dataclass
class _Search(Action):
    carver: Carver = field(repr=False)
    step: Step
    method: str = "join"
    limits: Limits = Limits(0, 0)  # noqa: RUF009

    def read(self, task: Task) -> bytes:
        return b""

    def __call__(self, data: bytes, task: Task) -> Outcome:
        report = Report(status="intact", method=self.method, message="")
        return Outcome(report, photo=getattr(self.carver, self.step)(task.photo))


@dataclass
class ParallelRunner:
    jobs: int
    on_compile: OnCompile

    def __call__(
        self, carver: Carver, step: Step, photos: list[Photo]
    ) -> Iterator[tuple[int, Photo | None]]:
        search = _Search(carver, step)
        tasks = [Task(Path(), photo=photo, number=number) for number, photo in enumerate(photos)]
        if self.jobs == 1 or len(tasks) < _FEWEST_FOR_WORKERS:
            results = ((task, attempt(search, task)) for task in tasks)
        else:
            results = run_tasks(search, tasks, self.jobs, self.on_compile)
        with closing(results):
            for task, outcome in results:
                if outcome.report["status"] == "failed":  # its scan data is then an orphan
                    start = carver.volume.start + photos[task.number].start
                    terminal.warn(f"the photo at byte {start:,}: {outcome.report['message']}")
                yield task.number, outcome.photo
                gc.collect(1)  # a search leaves a few objects in a cycle, which hold its traces
