"""A damaged photo's best companion: sought, verified and made its guide, or else refused."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jpegmend.files import Source
from jpegmend.jpeg.errors import JpegError
from jpegmend.repair.companions.files import CaptureTime, Copy, capture_time, read_copy, reduced
from jpegmend.repair.companions.fitting import Fitted, Overlay
from jpegmend.repair.companions.index import Index, Lead, entry_of
from jpegmend.repair.companions.loans import (
    STEPS_IN_DOUBT,
    ExamineAgain,
    Loan,
    borrow,
    lacks_metadata,
    with_lent_metadata,
)
from jpegmend.repair.companions.look import Look
from jpegmend.repair.companions.shelf import Shelf
from jpegmend.repair.companions.verification import (
    Candidate,
    Match,
    compared,
    has_stale_preview,
    is_riddled,
    verify,
)
from jpegmend.repair.conceal.guide import mcu_levels, plain_guide
from jpegmend.repair.edits import NO_EDITS
from jpegmend.repair.examination import Examination, MainImage, Options, examine
from jpegmend.repair.faults import Fault, counted, percentage
from jpegmend.repair.judgement import add_faults
from jpegmend.repair.level.levelling import level_again
from jpegmend.repair.miniature import Miniature
from jpegmend.repair.picture import CodedPicture, Guided
from jpegmend.repair.thresholds.companions import CHOICE, FEATURES, SEARCH, VERIFICATION
from jpegmend.report import Report

_log = logging.getLogger(__name__)

GIVEN = "the given thumbnail"
_OTHER_SCENE = "it shows another scene"
_OTHER_SHOT = "it does not line up with what survives, so it is another shot"
_OTHER_TIME = "it has another capture time, so it is another shot"
_STALE = "it shows another shot or scene"
_TOO_LITTLE = "too little of the picture survives to tell whether it is the same"
_MOST_NAMED = 3  # refusals in a message
_MOST_PIXELS = 1 << 28


class Offer(NamedTuple):
    """The `given` picture goes first. If it is a copy, it is used even where a preview is finer."""

    given: Copy | None = None
    shelves: Sequence[Shelf] = ()


NO_OFFER = Offer()


class Accompanied(NamedTuple):
    photo: Examination  # whose picture starts from the companion, if there is one
    faults: Sequence[Fault] = ()  # what became of the offer
    is_guided: bool = False
    source: Source | None = None  # None for the given picture


class _Found(NamedTuple):
    source: Source | None
    copy: Copy
    match: Match
    fitted: Fitted
    loan: Loan


class _RefusedError(Exception):
    """Its text says why a picture is not used."""


def accompany(photo: Examination, offer: Offer, again: ExamineAgain) -> Accompanied:
    """Nothing is read for a picture that needs no guide."""
    main = photo.main
    if not isinstance(main, MainImage) or not isinstance(main.data, CodedPicture):
        return Accompanied(photo, [_refusal(GIVEN, _TOO_LITTLE)] * bool(offer.given))
    lacks_tags = not photo.needs_no_rebuilding and bool(lacks_metadata(photo))
    if not (main.data.damaged or lacks_tags):
        return Accompanied(photo)
    search = _Search(photo, main.data, capture_time(main.header), again)
    if offer.given and (guided := search.as_own_preview(offer.given)):
        return Accompanied(_starting_from(photo, main.data, guided), [_use(GIVEN)], True)
    if has_stale_preview(search.look):
        bare = Guided(main.data.placed_under(None, None))
        rest = accompany(_starting_from(replace(photo, guides=()), main.data, bare), offer, again)
        return rest._replace(faults=[_refusal("the file's own preview", _STALE), *rest.faults])
    shelves = [shelf for shelf in offer.shelves if shelf.sources]
    if not (offer.given or shelves) or not (lacks_tags or search.look.needs_guide):
        return Accompanied(photo)
    found = search.try_given(offer.given) if offer.given else None
    if offer.given and search.is_undecided and (guided := search.on_trust(offer.given)):
        doubt = Fault("companion-doubt", _TOO_LITTLE, doubtful=True)
        return Accompanied(_starting_from(photo, main.data, guided), [_use(GIVEN), doubt], True)
    if found is None:
        best = filter(None, map(search.best_on, shelves))
        found = min(best, key=lambda one: one.fitted.error, default=None)
    return _accompanied_by(found, search.refusals) if found else Accompanied(photo, search.refusals)


def with_companion(report: Report, accompanied: Accompanied) -> Report:
    """`report` is about the repair of the accompanied photo."""
    _, faults, is_guided, source = accompanied
    if source:
        report["companion"] = source.name
    elif is_guided:
        report["thumbnail"] = "given thumbnail"
    if any(fault.doubtful for fault in faults):
        report["confidence"] = "doubtful"
    report["message"] = "; ".join([report["message"], *(fault.message for fault in faults)])
    add_faults(report, faults)
    return report


def shows_same_picture(photo: Examination, copy: Copy) -> bool:
    """Also for a picture that needs no guide."""
    if not isinstance(main := photo.main, MainImage) or not isinstance(main.data, CodedPicture):
        return False
    look = _look_at(photo, main.data)
    candidate = Candidate(copy, look)
    starts = [*map(candidate.in_pixels, _lead_of(copy, look).framings)]
    return verify(look, candidate, starts, may_move=True).holds


class _Search:
    def __init__(
        self,
        photo: Examination,
        picture: CodedPicture,
        taken: CaptureTime | None,
        again: ExamineAgain,
    ) -> None:
        self._photo, self._picture, self._taken, self._again = photo, picture, taken, again
        self.refusals: list[Fault] = []
        self.is_undecided = False  # about the given picture

    @cached_property
    def look(self) -> Look:
        return _look_at(self._photo, self._picture)

    def as_own_preview(self, copy: Copy) -> Guided | None:
        """A plain thumbnail for a file without one is fitted as a preview is, which is quicker."""
        main = self._photo.main
        assert isinstance(main, MainImage)
        is_small = max(copy.pixels.shape[:2]) <= VERIFICATION.preview_side
        if not is_small or main.faults or self._is_of_other_time(copy):
            return None
        if next(iter(self._photo.guides), None) is not None:
            return None
        guided = self._picture.guided_by(Miniature(copy.pixels))
        if guided.guide is None:
            return None
        look = Look(self._picture, guided)
        fit = compared(look, Candidate(copy, look), [guided.guide.framing], by_preview=False).fit
        moved = np.abs(np.subtract(fit.framing, guided.guide.framing)).max()
        is_plain = fit.agrees and fit.share >= CHOICE.plain_share and moved < CHOICE.plain_shift
        is_edited = fit.unlike.any() or max(guided.guide.level_errors) > CHOICE.plain_tones
        holds = fit.agrees if is_riddled(guided.solution) else is_plain and not is_edited
        return guided._replace(preview=None) if holds else None

    def try_given(self, copy: Copy) -> _Found | None:
        try:
            return self._verified(None, copy, _lead_of(copy, self.look), may_move=True)
        except _RefusedError as why:
            self.refusals.append(_refusal(GIVEN, str(why)))
            self.is_undecided = str(why) == _TOO_LITTLE
            return None

    def on_trust(self, copy: Copy) -> Guided | None:
        """Without any detail to go by, the owner's word counts if the levels agree."""
        if self.look.guided.guide is not None:
            return None
        guided = self._picture.guided_by(Miniature(copy.pixels))
        means, known, _ = mcu_levels(guided.solution)
        if guided.guide is None or guided.guide.match < CHOICE.trusted_match or not known.any():
            return None
        plain = plain_guide(guided.solution.header, Miniature(copy.pixels))
        gaps = np.abs(np.median(means[known] - plain.means[known], axis=0))
        return guided._replace(preview=None) if gaps.max() <= CHOICE.trusted_gap else None

    def best_on(self, shelf: Shelf) -> _Found | None:
        best: _Found | None = None
        refused: dict[int, str] = {}
        for rank, lead in enumerate(self._worth_a_look(shelf)):
            name = shelf.sources[lead.number].name
            try:
                found = self._from_shelf(
                    shelf, lead, may_move=rank < CHOICE.most_moving and not best
                )
            except _RefusedError as why:
                _log.info("%s is not used: %s", name, why)
                refused |= {lead.number: str(why)} if lead.is_strong else {}
                continue
            if found is not None:
                _log.info("%s is a copy, with an error of %.1f", name, found.fitted.error)
                best = found if best is None or found.fitted.error < best.fitted.error else best
        self.refusals += _of_shelf(shelf, refused, self._taken, is_found=best is not None)
        return best

    def _worth_a_look(self, shelf: Shelf) -> Iterator[Lead]:
        leads = shelf.leads(lambda: self.look.query, self._taken)
        for rank, lead in enumerate(leads[: CHOICE.most_looks]):
            is_faint = lead.points < SEARCH.few_points and lead.likeness < SEARCH.faint_likeness
            is_offered = shelf.sources[lead.number].is_offered
            if lead.is_strong or (rank < CHOICE.most_weak and (is_offered or not is_faint)):
                yield lead

    def _from_shelf(self, shelf: Shelf, lead: Lead, may_move: bool) -> _Found | None:
        """None for the damaged file itself."""
        source, look = shelf.sources[lead.number], self.look
        try:
            if (data := source.read(None)) == self._photo.data:
                return None
            may_move &= look.has_floating_runs and (lead.is_strong or len(shelf.sources) == 1)
            if not may_move:  # a small decoding is enough to turn most pictures down
                small = Candidate(read_copy(data, CHOICE.screening_side), look)
                match = compared(look, small, [*map(small.in_pixels, lead.framings)])
                if match.fit.is_telling and match.fit.share < CHOICE.screening_share:
                    raise _RefusedError(_why_not(match, lead))
            copy = read_copy(data)
        except (OSError, JpegError) as error:
            raise _RefusedError(str(error)) from None
        if copy.jpeg and _is_damaged(copy.jpeg):
            raise _RefusedError("it is damaged too, and `merge` takes several damaged copies")
        found = self._verified(source, copy, lead, may_move)
        is_needed = look.is_adrift and look.guided.guide is None
        is_needed |= bool(found.loan.borrowed or lacks_metadata(self._photo))
        is_of_use = found.fitted.error < CHOICE.as_good * found.fitted.error_without
        if not is_needed and not (is_of_use and found.fitted.shown):
            lack = "is coarser than the file's own preview" if found.fitted.shown else ""
            raise _RefusedError(f"it is a copy, but {lack or 'does not show what is lost'}")
        return found

    def _verified(self, source: Source | None, copy: Copy, lead: Lead, may_move: bool) -> _Found:
        if self._is_of_other_time(copy):
            raise _RefusedError(_OTHER_TIME)
        candidate = Candidate(copy, self.look)
        match = verify(self.look, candidate, [*map(candidate.in_pixels, lead.framings)], may_move)
        loan = Loan(self._photo)
        if match.holds:
            match, loan = borrow(self._photo, candidate, match, self._again)
        if not match.holds:
            raise _RefusedError(_why_not(match, lead))
        fitted = Overlay(match.look, candidate.planes, match.fit.framing).fitted(match.fit)
        if fitted.is_blank:
            raise _RefusedError("it is a copy, but lacks the same part")
        return _Found(source, copy, match, fitted, loan)

    def _is_of_other_time(self, copy: Copy) -> bool:
        return copy.taken is not None and copy.taken.differs_from(self._taken)


def _look_at(photo: Examination, picture: CodedPicture) -> Look:
    assert isinstance(photo.main, MainImage)
    by_levels = any(fault.code in STEPS_IN_DOUBT for fault in photo.main.faults)
    return Look(picture, picture.guided(photo.guides), by_levels)


def _lead_of(copy: Copy, look: Look) -> Lead:
    return Index([entry_of(reduced(copy, FEATURES.side))]).leads(look.query, None)[0]


def _is_damaged(jpeg: bytes) -> bool:
    """In its picture data. A kind of JPEG that only Pillow reads is taken to be sound."""
    with suppress(JpegError):
        main = examine(jpeg, Options(_MOST_PIXELS, thumbnail=False, mends=False)).main
        return isinstance(main, MainImage) and main.data.damaged and bool(main.data.damage().spans)
    return False


def _why_not(match: Match, lead: Lead) -> str:
    if not match.fit.is_telling:
        return _TOO_LITTLE
    is_alike = lead.points >= SEARCH.many_points or match.fit.likeness > CHOICE.same_scene
    return _OTHER_SHOT if is_alike else _OTHER_SCENE


def _refusal(name: str, why: str) -> Fault:
    return Fault("companion-refused", f"{name} is not used: {why}")


def _use(name: str, remark: str = "") -> Fault:
    return Fault("companion-used", f"guided by {name}", remark)


def _of_shelf(
    shelf: Shelf, refused: dict[int, str], taken: CaptureTime | None, is_found: bool
) -> Iterator[Fault]:
    """Of pictures that nobody has offered, only the want of a decoder is worth a word."""
    unread = [n for n, card in sorted(shelf.cards.items()) if card.is_unsupported]
    if unread:
        others = f" and {counted(len(unread) - 1, 'more file')}" * (len(unread) > 1)
        name, why = shelf.sources[unread[0]].name, shelf.cards[unread[0]].problem
        yield Fault("companion-refused", f"{name}{others} could not be searched: {why}")
    offered = [n for n, source in enumerate(shelf.sources) if source.is_offered]
    if is_found or not offered:
        return
    causes = {n: why for n, why in refused.items() if shelf.sources[n].is_offered}
    for number in offered if len(offered) <= _MOST_NAMED else ():
        card = shelf.cards[number]
        time = card.entry.taken if card.entry else card.taken
        why = (
            _OTHER_TIME if time and time.differs_from(taken) else "it does not match what survives"
        )
        causes |= {} if number in unread else {number: causes.get(number, card.problem or why)}
    for number, why in list(causes.items())[:_MOST_NAMED]:
        yield _refusal(shelf.sources[number].name, why)
    if len(offered) > _MOST_NAMED:
        yield Fault("companion-refused", f"none of {counted(len(offered), 'companion')} is of use")


def _starting_from(photo: Examination, picture: CodedPicture, guided: Guided) -> Examination:
    assert isinstance(photo.main, MainImage)
    return replace(
        photo, main=photo.main._replace(data=picture.starting_from(guided, photo.main.header))
    )


def _accompanied_by(found: _Found, refusals: list[Fault]) -> Accompanied:
    look, fitted, guide = found.match.look, found.fitted, found.fitted.guide
    label = f"the copy {found.source.name}" if found.source else GIVEN
    loan = with_lent_metadata(found.loan, label, found.copy, found.match)
    if not look.needs_guide:
        photo = _starting_from(loan.photo, look.picture, look.guided)
        return Accompanied(
            photo, refusals, bool(loan.borrowed), found.source if loan.borrowed else None
        )
    solution = look.picture.placed_under(guide, look.guided.solution)
    solution = level_again(solution, guide.for_levels, NO_EDITS)
    preview = look.guided.preview if fitted.shown < 1 else None
    guided = Guided(solution, guide.levelled(mcu_levels(solution)), preview)
    part = f"which shows {percentage(fitted.shown)} of what is lost" * (fitted.shown < 0.995)
    faults = [*refusals, _use(label, part)]
    if found.match.is_by_preview:
        cause = "so little survives that the copy could only be held against the small preview"
        faults.append(Fault("companion-doubt", cause, doubtful=True))
    elif fitted.differs:
        cause, remedy = "a part of the copy differs from the picture", "only the rest is used"
        faults.append(Fault("companion-doubt", cause, remedy, doubtful=True))
    photo = _starting_from(loan.photo, look.picture, guided)
    return Accompanied(photo, faults, True, found.source)
