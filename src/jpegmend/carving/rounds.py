"""Searches that run side by side, each in the free space as it was when their round began.

Results claim their sectors in an order of merit, so they do not depend on how many run at once.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

from jpegmend.carving import orphans
from jpegmend.carving.carver import Carver, scan_of
from jpegmend.carving.finds import Finds
from jpegmend.carving.photo import UNCOUNTED, Photo
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import length_of

_MOST_ROUNDS = 6  # a photo that was joined may have stood in another's way
_FEW_UPSETS = 3
_MOST_ORPHANS_IN_A_ROW = 32

Step = Literal["join", "bridge", "take_orphan"]  # methods of the carver
Results = Iterable[tuple[int, Photo | None]]  # each photo's number and its result, in any order
Runner = Callable[[Carver, Step, list[Photo]], Results]

_Attempts = dict[Photo, Photo | None]  # the best that was found for each lead


def run_in_turn(carver: Carver, step: Step, photos: list[Photo]) -> Results:
    return enumerate(map(getattr(carver, step), photos))


@dataclass
class Rounds:
    carver: Carver
    finds: Finds
    runner: Runner
    results: dict[str, Photo | None]  # by round and start. A stopped run finds them here again
    on_result: Callable[[int, int], None]  # how many of a round's are done, and of how many
    count: int = 0

    def take_damaged(self, leads: list[Photo]) -> None:
        """Joins first, then steps over dead pages. Photos that can be traced come first."""
        traceable = {lead for lead in leads if scan_of(self.carver.opening(lead))}
        unfinished = self._join([lead for lead in leads if lead in traceable])
        others = [lead for lead in leads if lead not in traceable]
        left = self._join(others)
        unfinished |= left
        if len(left) < len(others):
            unfinished = self._join(list(unfinished))
        cut_off = []
        for lead, traced in unfinished.items():
            if lead.source == "file":  # where nothing better was found, a file system is believed
                is_better = traced and traced.joined and length_of(lead.spans) < (lead.size or 0)
                self.finds.keep(traced if traced and is_better else lead)
            elif traced and (spans := self.carver.space.free_part(traced.spans)):
                cut_off.append(traced._replace(spans=spans, unfinished=True))
        bridged = zip(self._run("bridge", cut_off), cut_off, strict=True)
        for photo in sorted((new or old for new, old in bridged), key=lambda each: each.unfinished):
            self.finds.keep_free_part(photo)

    def take_orphans(self) -> None:
        """Each round takes the first of each run of scan data, and the longest claim first."""
        volume, space = self.carver.volume, self.carver.space
        for _ in range(_MOST_ORPHANS_IN_A_ROW):
            if not (leads := orphans.without_tables(volume, space, self.carver.lenders)):
                break
            found = filter(None, self._run("take_orphan", leads))
            for photo in sorted(found, key=lambda photo: -length_of(photo.spans)):
                if photo.form == "sliver":
                    space.scans.remove(photo.spans)
                else:
                    self.finds.keep_free_part(orphans.with_rest_of_tables(volume, space, photo))
            space.scans.remove(lead.spans[0] for lead in leads)

    def _join(self, leads: list[Photo]) -> _Attempts:
        """Returns those that could not be finished."""
        best: _Attempts = dict.fromkeys(leads)
        for _ in range(_MOST_ROUNDS):
            best |= zip(leads, self._run("join", leads), strict=True)
            finished = {lead: each for lead, each in best.items() if each and not each.unfinished}
            traced = {lead: each for lead, each in finished.items() if each.upsets < UNCOUNTED}
            count = len(best)
            for lead, photo in sorted((traced or finished).items(), key=lambda own: own[1].upsets):
                if self.finds.is_free(photo) or (
                    lead.source == "file" and photo.spans == lead.spans
                ):
                    self.finds.keep(photo)
                    del best[lead]
            space = self.carver.space
            best = {
                lead: best[lead] for lead in best if lead.source == "file" or lead.start in space
            }
            if len(best) == count:
                break
            leads = [lead for lead, photo in best.items() if self._may_gain(photo)]
        return best

    def _may_gain(self, photo: Photo | None) -> bool:
        """By another round. One that simply runs out of data has been offered all there is."""
        if photo is None or not photo.spans or not photo.unfinished or photo.upsets > _FEW_UPSETS:
            return True
        end = photo.spans[-1][1]
        around = (*photo.spans, (end, end + self.carver.grid.unit + SECTOR))
        return self.carver.space.free_part(around) != around

    def _run(self, step: Step, photos: list[Photo]) -> list[Photo | None]:
        self.count += 1
        keys = [f"{self.count} {step} {number} {each.start}" for number, each in enumerate(photos)]
        due = [number for number, key in enumerate(keys) if key not in self.results]
        results = self.runner(self.carver, step, [photos[number] for number in due]) if due else ()
        for done, (index, result) in enumerate(results, 1):
            self.results[keys[due[index]]] = result
            self.on_result(done, len(due))
        return [self.results[key] for key in keys]
