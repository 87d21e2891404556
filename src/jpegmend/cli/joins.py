"""The searches of one round, on all cores."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from jpegmend.carving.carver import Carver
from jpegmend.carving.photo import Photo
from jpegmend.carving.rounds import Step, run_in_turn
from jpegmend.cli import terminal
from jpegmend.cli.actions import Action, Limits, Outcome
from jpegmend.cli.plan import Task
from jpegmend.cli.workers import OnCompile, run_tasks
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
        if self.jobs == 1 or len(photos) < _FEWEST_FOR_WORKERS:
            yield from run_in_turn(carver, step, photos)
            return
        tasks = [Task(Path(), photo=photo, number=number) for number, photo in enumerate(photos)]
        with closing(
            run_tasks(_Search(carver, step), tasks, self.jobs, self.on_compile)
        ) as results:
            for task, outcome in results:
                if outcome.report["status"] == "failed":  # its scan data is then an orphan
                    start = carver.volume.start + photos[task.number].start
                    terminal.warn(f"the photo at byte {start:,}: {outcome.report['message']}")
                yield task.number, outcome.photo
