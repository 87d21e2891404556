"""Whether a copy shows this very picture, by the blocks that survive."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from jpegmend.jpeg.pixels import to_components
from jpegmend.repair.companions.files import Copy, reduced
from jpegmend.repair.companions.fitting import Overlay
from jpegmend.repair.companions.look import Look
from jpegmend.repair.companions.registration import Fit, Plane, register, snapped
from jpegmend.repair.companions.survivors import Survivors
from jpegmend.repair.conceal.backdrop import Floats
from jpegmend.repair.conceal.framing import Framing
from jpegmend.repair.miniature import Miniature
from jpegmend.repair.solution import Solution
from jpegmend.repair.thresholds.companions import VERIFICATION


class Candidate:
    """A copy in the picture's components, less 128."""

    def __init__(self, copy: Copy, look: Look) -> None:
        self.copy, self._colour_space = copy, look.header.colour_space

    @cached_property
    def planes(self) -> Floats:
        planes = to_components(self.copy.pixels, self._colour_space)
        planes -= 128
        return planes

    @cached_property
    def plane(self) -> Plane:
        return Plane(self.planes[0])

    def in_pixels(self, framing: Framing) -> Framing:
        """Of one that counts in lengths of the longer side."""
        longer = max(self.copy.pixels.shape[:2])
        return self.nearly_whole(Framing(framing.turn, *(longer * edge for edge in framing[1:])))

    def whole(self, turn: int) -> Framing:
        return Framing(turn, 0, 0, *self.plane.shape(turn))

    def nearly_whole(self, framing: Framing) -> Framing:
        """As a start, the whole copy is better than a rough framing that is close to it."""
        slack = VERIFICATION.nearly_whole * max(self.copy.pixels.shape[:2])
        return snapped(framing, self.plane, slack)


class Match(NamedTuple):
    look: Look  # with the runs where they lie under the copy
    fit: Fit
    is_by_preview: bool = False  # the surviving blocks tell too little, and a preview stood in

    @property
    def holds(self) -> bool:
        if not self.is_by_preview:
            return self.fit.agrees
        is_alike = self.fit.likeness >= VERIFICATION.preview_likeness
        return self.fit.is_telling and is_alike and self.fit.drift <= VERIFICATION.preview_drift


def verify(look: Look, candidate: Candidate, starts: Sequence[Framing], may_move: bool) -> Match:
    """`starts` are rough framings in pixels. If runs `may_move`, the copy places them anew."""
    match = compared(look, candidate, starts)
    is_adrift = look.is_adrift and _centred(match.fit.framing, look, candidate) != match.fit.framing
    is_settled = match.holds and match.fit.share >= VERIFICATION.settled_share and not is_adrift
    if is_settled or not look.has_floating_runs or not (may_move or match.holds):
        return match
    framing = _centred(match.fit.framing, look, candidate)
    if match.fit.support >= VERIFICATION.foothold:
        guide = Overlay(look, candidate.planes, framing).for_placing()
        match = _better(match, compared(look.placed_under(guide), candidate, [framing]))
    if match.holds and match.fit.share >= VERIFICATION.settled_share:
        return match
    other = as_preview(look, candidate)
    return _better(match, other) if other else match


def as_preview(look: Look, candidate: Candidate) -> Match | None:
    """Where most runs are misplaced, only the coarse fit of a whole preview finds a start."""
    small = reduced(candidate.copy, VERIFICATION.preview_side).pixels
    guided = look.picture.guided_by(Miniature(small))
    if guided.guide is None:
        return None
    turn, *box = guided.guide.framing
    start = Framing(int(turn), *(edge / max(small.shape[:2]) for edge in box))
    placed = look.with_solution(guided.solution)
    return compared(placed, candidate, [candidate.in_pixels(start)])


def compared(
    look: Look, candidate: Candidate, starts: Sequence[Framing], by_preview: bool = True
) -> Match:
    """With the runs where they are. If they tell too little, it goes `by_preview`."""
    fit = _best_fit(candidate.plane, look.survivors, starts)
    if fit.is_telling or look.guided.guide is None or not by_preview:
        return Match(look, fit)
    fit, preview = _best_fit(candidate.plane, look.previewed, starts), look.guided.guide.framing
    pixel = (fit.framing.right - fit.framing.left) / (preview.right - preview.left)
    framing = snapped(fit.framing, candidate.plane, VERIFICATION.preview_slack * pixel)
    return Match(look, fit._replace(framing=framing, unlike=fit.unlike & False), True)


def has_stale_preview(look: Look) -> bool:
    """Whether the file's own preview clearly shows something else than the blocks that survive.

    Cameras make rough previews, so far less is asked of them than of a copy.
    """
    solution, guide, _ = look.guided
    # A match of 1 stands for one that could not be told. Any other has been found good enough.
    if guide is None or guide.match < 1 or guide.bands.any():
        return False
    if is_riddled(solution):
        return False
    fit = register(Plane(guide.planes[0]), look.survivors, guide.framing._replace(turn=0))
    is_apart = fit.share < VERIFICATION.stale_share and fit.drift > VERIFICATION.stale_drift
    return fit.is_telling and is_apart


def is_riddled(solution: Solution) -> bool:
    """Among many flips, what disagrees is far likelier a misplaced run than another picture."""
    return sum(run.floats for run in solution.runs) >= VERIFICATION.many_runs


def _best_fit(plane: Plane, survivors: Survivors, starts: Sequence[Framing]) -> Fit:
    fits = []
    for start in dict.fromkeys(starts):
        fits.append(register(plane, survivors, start))
        if fits[-1].agrees:
            break
    return max(fits, key=lambda fit: (fit.agrees, fit.is_telling, fit.likeness))


def _better(before: Match, after: Match) -> Match:
    """A copy gains nothing by having the blocks that speak against it left out."""
    if not after.holds or after.is_by_preview != before.is_by_preview:
        return after if after.holds and before.is_by_preview else before
    areas = (one.fit.support * one.fit.tile**2 for one in (before, after))
    return (
        after if not before.holds or VERIFICATION.as_good * next(areas) <= next(areas) else before
    )


def _centred(framing: Framing, look: Look, candidate: Candidate) -> Framing:
    """A picture without a fixed run is likelier misplaced than beside a copy of its own size."""
    if not look.is_adrift:
        return framing
    (turn, top, left, bottom, right), frame = framing, look.header.frame
    height, width = candidate.plane.shape(turn)
    down, across = (bottom - top) / frame.mcu_rows, (right - left) / frame.mcu_columns
    if abs(right - left - width) > across:
        return framing
    if abs(left) > across / 2:
        left, right = 0, right - left
    if abs(bottom - top - height) < down / 2 < abs(top):
        top, bottom = 0, bottom - top
    return Framing(turn, top, left, bottom, right)
