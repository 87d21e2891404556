"""The back half of a repair, which is the same for every kind of file.

It has a front end place the runs, levels them, fits a preview, conceals the rest and judges it all.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import Header
from jpegmend.repair.conceal.concealment import conceal
from jpegmend.repair.conceal.guide import Guide, fit_guide, mcu_levels, plain_guide
from jpegmend.repair.confidence import find_doubts, weigh_errors
from jpegmend.repair.edits import NO_EDITS, EditError, Edits
from jpegmend.repair.faults import Fault
from jpegmend.repair.level.anchor import anchored, is_adrift
from jpegmend.repair.level.colours import Colours
from jpegmend.repair.level.levelling import level, level_again
from jpegmend.repair.miniature import Miniature
from jpegmend.repair.rebuilt import Rebuilt
from jpegmend.repair.solution import Canvas, Damage, FrontEnd, Solution, Task
from jpegmend.repair.thresholds.conceal import GUIDE
from jpegmend.repair.thresholds.judging import PREVIEWS

_log = logging.getLogger(__name__)

_REMEMBERED = 3  # solutions under different edits
_NEAR_RUN = 400  # bytes by which an edit may lie before the run that it is about
_ADRIFT = Fault(
    "levels-lost",
    "overall brightness and tint are lost",
    "estimated from its range, and from any photos beside it",
    "repaired",
    doubtful=True,
)


class Guided(NamedTuple):
    """The runs in their places, and what is to fill the holes between them."""

    solution: Solution
    guide: Guide | None = None
    preview: int | None = None  # the index of the one that became the guide


class CodedPicture:
    """Nothing is worked out twice: after an edit, only what depends on it is solved again."""

    def __init__(
        self, front: FrontEnd, shots: Callable[[Frame], Sequence[Colours]] = lambda frame: ()
    ) -> None:
        """`shots` gives the colours of neighbouring photos, in case all levels are lost."""
        self._front, self._shots = front, shots
        self._solved: dict[Edits, Guided] = {}
        self._written: Header | None = None
        self._seen: tuple[Solution, Solution] | None = None

    @cached_property
    def damaged(self) -> bool:
        """The verdict alone, as quickly as it can be had."""
        if self._front.breaks_rules:
            return True
        spans, closed, faults, *_ = self._damage
        return bool(spans or faults or not closed)

    def damage(self) -> Damage:
        """Of a picture that is not `damaged`, only what is in doubt."""
        if self.damaged or self._front.is_clear:
            return self._damage
        return self._damage._replace(faults=find_doubts(self._unguided))

    def rebuild(self, previews: Iterable[Miniature], edits: Edits = NO_EDITS) -> Rebuilt:
        """`previews` come best first, and are the same at each call. Raises EditError."""
        self._refuse_strangers(edits)
        solution, guide, preview = self._guided(previews, edits.of_placement)
        header, faults = self._written or solution.header, []
        if edits.levels:
            solution = level_again(solution, guide.for_levels if guide else None, edits)
            guide = guide and guide.levelled(mcu_levels(solution))
        elif guide is None and any(is_adrift(scan, header) for scan in solution.scans):
            solution, faults = self.anchored(solution), [_ADRIFT]
        solution, canvas = self._front.paint(solution, edits)
        _refuse_unheeded(solution, edits)
        _log_runs(solution)
        lost = conceal(header, canvas, guide)
        adjusted = np.zeros(canvas.estimated.size, np.bool_)
        for scan in solution.scans:
            for run in (run for run in scan.runs if run.floats or any(run.levels)):
                adjusted[scan.in_picture(slice(run.first, run.end))] = True
        damage = self._front.damage(solution)
        damage = damage._replace(faults=[*damage.faults, *(faults or find_doubts(solution))])
        masks = lost, canvas.estimated, adjusted.reshape(lost.shape) & ~canvas.estimated
        errors, end = weigh_errors(solution, canvas, guide), self._front.trailer_start
        return Rebuilt(header, canvas.coefficients, *masks, damage, preview, end, solution, errors)

    def guided(self, previews: Iterable[Miniature]) -> Guided:
        """What `rebuild` starts from without edits."""
        return self._guided(previews, NO_EDITS)

    def guided_by(self, preview: Miniature) -> Guided:
        """The same under another preview. Nothing of it is kept."""
        return self._with_preview(self._unguided, [preview], NO_EDITS, None)

    def placed_under(self, guide: Guide | None, earlier: Solution | None) -> Solution:
        """An `earlier` solution stays if all its places are firm."""
        return self._solve(guide, NO_EDITS, earlier)

    def anchored(self, solution: Solution) -> Solution:
        """With the likeliest overall levels, if nothing fixes them."""
        header = solution.header
        scans = [
            anchored(s, self._shots(header.frame)) if is_adrift(s, header) else s
            for s in solution.scans
        ]
        return solution._replace(scans=scans)

    def painted(self, solution: Solution) -> Canvas:
        return self._front.paint(solution, NO_EDITS)[1]

    def starting_from(self, guided: Guided, header: Header) -> "CodedPicture":
        """The same picture with this guide, whatever the previews, and with other metadata."""
        other = copy(self)
        other._solved, other._written = {NO_EDITS: guided}, header
        return other

    @cached_property
    def _damage(self) -> Damage:
        return self._front.damage(None if self._front.is_clear else self._unguided)

    @cached_property
    def _unguided(self) -> Solution:
        return self._solve(None, NO_EDITS, None)

    def _solve(self, guide: Guide | None, edits: Edits, earlier: Solution | None) -> Solution:
        preview = guide.for_levels if guide else None
        task = Task(partial(level, preview=preview, edits=edits), preview, edits, earlier)
        return self._front.solve(task)

    def _guided(self, previews: Iterable[Miniature], edits: Edits) -> Guided:
        if edits not in self._solved:
            solved = self._under(previews, edits)
            for stale in [known for known in self._solved if known != NO_EDITS][: 1 - _REMEMBERED]:
                del self._solved[stale]
            self._solved[edits] = solved
        return self._solved[edits]

    def _under(self, previews: Iterable[Miniature], edits: Edits) -> Guided:
        if edits == NO_EDITS:
            return self._with_preview(self._unguided, previews, edits, None)
        # A `place` edit moves a run as the person saw it, which is without such edits.
        before = edits.of_damage if edits.places else NO_EDITS
        solution, guide, preview = self._guided(previews, before)
        earlier = self._as_seen(solution, before) if edits.places else None
        solution = self._solve(guide, edits, earlier)
        if guide is None:
            return self._with_preview(solution, previews, edits, earlier)
        return Guided(solution, guide.levelled(mcu_levels(solution)), preview)

    def _as_seen(self, solution: Solution, edits: Edits) -> Solution:
        """With the ends of its runs settled. Each step of a drag needs the same one."""
        if self._seen is None or self._seen[0] is not solution:
            self._seen = solution, self._front.paint(solution, edits)[0]
        return self._seen[1]

    def _with_preview(
        self, first: Solution, previews: Iterable[Miniature], edits: Edits, earlier: Solution | None
    ) -> Guided:
        """By the first preview that matches the picture, if any does and one is needed."""
        header, levels = first.header, None
        # With all its levels there, a progressive picture's damage lies in a scan of detail.
        if is_whole(first) and (header.frame.progressive or not self._front.breaks_rules):
            return Guided(first)
        margin = min((run.margin for run in first.runs), default=0)
        is_loose = margin < PREVIEWS.loose_margin or first.lost_share > PREVIEWS.loose_share
        for index, preview in enumerate(previews):
            levels = levels or mcu_levels(first)
            fitted = fit_guide(header, preview, levels)
            starts = [fitted] if fitted.match >= GUIDE.likely_match else []
            if (
                is_loose and fitted.match < GUIDE.good_match
            ):  # what is misplaced would mislead the fit
                starts.insert(0, plain_guide(header, preview))
            for start in starts:
                solution = self._solve(start, edits, earlier if edits.total else first)
                solution, guide = _refitted(preview, (first, fitted), (solution, start))
                _log.info(
                    "preview %d matches by %.2f, of %.2f needed",
                    index + 1,
                    guide.match,
                    GUIDE.good_match,
                )
                if guide.match >= GUIDE.good_match:
                    if solution is first or guide is not start:
                        solution = level_again(solution, guide.for_levels, NO_EDITS)
                    return Guided(solution, guide.levelled(mcu_levels(solution)), index)
        return Guided(first)

    def _refuse_strangers(self, edits: Edits) -> None:
        for one in edits.addresses:
            if not any(one.meets(*span) for span in self._front.scan_spans):
                raise EditError(one.number, f"byte {one.start} lies outside the picture data")


def is_whole(solution: Solution) -> bool:
    """Whether every level is there, and none is inferred."""
    return solution.lost_share == 0 and not any(run.floats for run in solution.runs)


def _refitted(
    preview: Miniature, unguided: tuple[Solution, Guide], guided: tuple[Solution, Guide]
) -> tuple[Solution, Guide]:
    """A solution, and the preview as it fits that. Each argument pairs one with its guide."""
    (first, fitted), (solution, guide) = unguided, guided
    if solution is first:
        return guided
    pairs = zip(solution.scans, first.scans, strict=True)
    moved = max(((a.sources != b.sources).mean() for a, b in pairs), default=0)
    is_settled = (
        guide is fitted and guide.match >= PREVIEWS.settled_match and moved < PREVIEWS.few_moved
    )
    if is_settled and not solution.has_foreign:
        return guided
    levels = mcu_levels(solution)
    if not solution.has_foreign and solution.lost_share > first.lost_share + PREVIEWS.loose_share:
        # A noisy preview can speak against a run block by block, and yet show it as a whole.
        before = mcu_levels(first)
        dropped = before._replace(known=before.known & ~levels.known)
        if fit_guide(first.header, preview, dropped, fitted.framing).match >= GUIDE.good_match:
            return unguided
    refitted = fit_guide(solution.header, preview, levels, guide.framing)
    # In the top row no seam checks the preview, and a wrong place there moves all that follows.
    is_worse = fitted.match > max(refitted.match + PREVIEWS.clearly_worse, GUIDE.good_match)
    return unguided if is_worse and not solution.has_foreign else (solution, refitted)


def _refuse_unheeded(solution: Solution, edits: Edits) -> None:
    """An edit in the middle of a gap must not pass for one about the run after it."""
    for number, byte, _ in (*edits.places, *edits.levels):
        found = solution.nearest_run(byte)
        if found is None or found[1].bytes[0] > byte + _NEAR_RUN:
            raise EditError(number, f"no run holds byte {byte}")


def _log_runs(solution: Solution) -> None:
    for one in solution.described() if _log.isEnabledFor(logging.INFO) else ():
        text = "scan %d: bytes %d to %d lie at MCU %d, by %.1f bits; levels %s"
        _log.info(text, one["scan"], *one["bytes"], one["mcu"], one["margin"], one["levels"])
