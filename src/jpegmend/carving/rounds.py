"""Searches that run side by side, each in the free space as it was when their round began.

Results claim their sectors in an order of merit, so they do not depend on how many run at once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from jpegmend.carving.carver import Carver
from jpegmend.carving.photo import Photo

Step = Literal["join", "bridge", "take_orphan"]  # methods of the carver
# Yields each photo's number and its result, in any order.
Runner = Callable[[Carver, Step, list[Photo]], Iterable[tuple[int, Photo | None]]]


def run_in_turn(
    carver: Carver, step: Step, photos: list[Photo]
) -> Iterator[tuple[int, Photo | None]]:
    return enumerate(map(getattr(carver, step), photos))


@dataclass
class Rounds:
    carver: Carver
    runner: Runner
    results: dict[str, Photo | None]  # by round and start. A stopped run finds them here again
    on_result: Callable[[int, int], None]  # how many of a round's are done, and of how many
    count: int = 0

    def run(self, step: Step, photos: list[Photo]) -> list[Photo | None]:
        self.count += 1
        keys = [
            f"{self.count} {step} {number} {photo.start}" for number, photo in enumerate(photos)
        ]
        due = [number for number, key in enumerate(keys) if key not in self.results]
        results = self.runner(self.carver, step, [photos[number] for number in due]) if due else ()
        for done, (index, result) in enumerate(results, 1):
            self.results[keys[due[index]]] = result
            self.on_result(done, len(due))
        return [self.results[key] for key in keys]
