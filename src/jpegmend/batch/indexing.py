"""Reading the companions once for all workers, when the first photo needs them."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from jpegmend.batch import terminal
from jpegmend.batch.actions import Action, Limits, Outcome, Restore
from jpegmend.batch.plan import Task
from jpegmend.batch.workers import run_tasks
from jpegmend.files import Source, UnreadError
from jpegmend.report import Report


@dataclass(frozen=True)
class _ReadCard(Action):
    limits: Limits
    sources: Sequence[Source] = field(repr=False)
    timed_too: bool
    method: str = "index"
    runs_kernels = False

    def read(self, task: Task) -> bytes:
        return b""

    def __call__(self, data: bytes, task: Task) -> Outcome:
        from jpegmend.repair.companions.shelf import read_card

        card = read_card(self.sources[task.number], self.timed_too)
        return Outcome(Report(status="intact", method=self.method, message=""), card=card)


def read_cards(
    action: Restore, wanted: UnreadError, jobs: int, progress: terminal.Progress
) -> None:
    """Into the action's companions. A picture that ends its worker is one of no use."""
    from jpegmend.repair.companions.shelf import Card, unread  # loads numba, before the fork

    sources, cards = action.sources(), action.companions.cards
    numbers = unread(cards, len(sources), wanted.timed_too)
    tasks = [Task(Path(), number=number) for number in numbers]
    reading = _ReadCard(action.limits, sources, wanted.timed_too)
    with closing(run_tasks(reading, tasks, jobs, progress.show_compiling)) as outcomes:
        for done, (task, outcome) in enumerate(outcomes, 1):
            cards[task.number] = outcome.card or Card(problem=outcome.report["message"])
            progress.show("reading companions", done, len(tasks))
