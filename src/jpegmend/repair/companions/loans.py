"""Making a lost header again with what a verified copy lends."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg import exif, markers
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.markers import Segment
from jpegmend.repair.companions import lending
from jpegmend.repair.companions.files import Copy
from jpegmend.repair.companions.fitting import Overlay
from jpegmend.repair.companions.look import Look
from jpegmend.repair.companions.verification import Candidate, Match, compared, verify
from jpegmend.repair.conceal.framing import Framing
from jpegmend.repair.container.lost_metadata import lost_metadata
from jpegmend.repair.examination import Examination, MainImage
from jpegmend.repair.faults import Code, Fault, Outcome
from jpegmend.repair.header.dimensions import Size
from jpegmend.repair.picture import CodedPicture
from jpegmend.repair.thresholds.companions import LENDING

_SIZE, _ROWS, _STEPS = "size", "rows that it shows above the rest", "quantisation steps"
STEPS_IN_DOUBT = {"steps-guessed", "steps-borrowed"}


class ExamineAgain(NamedTuple):
    """What a person has given is not lent."""

    under: Callable[[Header, Size], Examination]  # with a reference and a size
    has_size: bool = False
    has_reference: bool = False


class Loan(NamedTuple):
    photo: Examination
    borrowed: tuple[str, ...] = ()


def borrow(
    photo: Examination, candidate: Candidate, match: Match, again: ExamineAgain
) -> tuple[Match, Loan]:
    """The size and the steps, where they are lost and the copy tells better than the guess.

    The match is made again under them, and may no longer hold.
    """
    main = photo.main
    assert isinstance(main, MainImage)
    codes, header = {fault.code for fault in main.faults}, main.header
    own, steps = (header.frame.width, header.frame.height), None
    if match.look.by_levels and not again.has_reference:
        steps = _steps(Overlay(match.look, candidate.planes, match.fit.framing), codes)
    # Once the steps are measured, or a neighbour's have proved right, detail has to agree as well.
    is_exact = steps is not None or ("steps-borrowed" in codes and not again.has_reference)
    by_levels = match.look.by_levels and not is_exact
    reference = header if steps is None else replace(header, quantisation=steps)
    for size, is_whole in [(own, False)] if again.has_size else _sizes(photo, candidate, match):
        if size == own and not is_whole and steps is None:
            break
        try:
            lent = again.under(reference, size)
        except JpegError:
            continue
        if not (isinstance(new := lent.main, MainImage) and isinstance(new.data, CodedPicture)):
            continue
        whole = candidate.whole(match.fit.framing.turn)
        start = whole if is_whole else _resized(match.fit.framing, header, new.header)
        look = Look(new.data, new.data.guided(lent.guides), by_levels)
        better = verify(look, candidate, [start], may_move=True)
        if better.holds and (not is_whole or _is_near(better.fit.framing, whole)):
            settled = {"size-guessed"} if is_whole else set()
            settled |= set() if steps is None else STEPS_IN_DOUBT
            faults = [fault for fault in main.faults if fault.code not in settled]
            borrowed = [_SIZE if is_whole else _ROWS] * (is_whole or size != own)
            borrowed += [_STEPS] * (steps is not None)
            return better, Loan(replace(lent, main=new._replace(faults=faults)), tuple(borrowed))
    if by_levels != match.look.by_levels:
        match = compared(
            Look(match.look.picture, match.look.guided), candidate, [match.fit.framing]
        )
    return match, Loan(photo)


def lacks_metadata(photo: Examination) -> set[Code]:
    """Which of the date and the orientation are lost."""
    assert isinstance(photo.main, MainImage)
    faults = lost_metadata(photo.data, photo.layout, photo.main.header.segments)
    return {fault.code for fault in faults}


def with_lent_metadata(loan: Loan, label: str, copy: Copy, match: Match) -> Loan:
    """And with the fault that names all that was borrowed."""
    (photo, borrowed), payload = loan, None
    main = photo.main
    assert isinstance(main, MainImage)
    look, segments = match.look, main.header.segments
    borrowed += ("levels",) * (look.is_adrift and look.guided.guide is None)
    lost = lacks_metadata(photo)
    own = next((segment.payload for segment in segments if exif.is_exif(segment)), None)
    orientation = exif.stated_orientation(own or b"")
    if "orientation-lost" in lost:
        orientation = lending.lent_orientation(copy, match.fit.framing.turn)
        payload = own and exif.with_orientation(own, orientation)
        payload, borrowed = (
            payload or exif.orientation_only(orientation),
            (*borrowed, "orientation"),
        )
    is_bare = own is None or len(own) <= len(exif.orientation_only(1))
    if "date-lost" in lost and is_bare and (copy.taken or copy.changed):
        payload, borrowed = lending.lent_exif(copy, orientation), (*borrowed, "date")
    if not borrowed:
        return loan
    listed = " and ".join(filter(None, [", ".join(borrowed[:-1]), borrowed[-1]]))
    remedy = "fine detail may have too much contrast or too little" * (_STEPS in borrowed)
    outcome: Outcome = "repaired" if loan.borrowed else "corrected"
    fault = Fault("companion-lent", f"{label} lent the {listed}", remedy, outcome, (), bool(remedy))
    header = _with_exif(main.header, payload) if payload else main.header
    main = main._replace(header=header, faults=[*main.faults, fault])
    return Loan(replace(photo, main=main), borrowed)


def _with_exif(header: Header, payload: bytes) -> Header:
    """In the place of its own, and after JFIF's segment."""
    others = [segment for segment in header.segments if not exif.is_exif(segment)]
    at = int(others[0].marker == markers.APP0)
    return replace(
        header, segments=(*others[:at], Segment(markers.APP1, -1, payload), *others[at:])
    )


def _sizes(photo: Examination, candidate: Candidate, match: Match) -> Iterator[tuple[Size, bool]]:
    """The likeliest first, each with whether it is that of the whole copy."""
    main, framing = photo.main, match.fit.framing
    assert isinstance(main, MainImage)
    frame, codes = main.header.frame, {fault.code for fault in main.faults}
    own = frame.width, frame.height
    whole = lending.whole_size(frame, framing, candidate.plane.shape(framing.turn))
    rows = np.flatnonzero(match.look.levels.known) // frame.mcu_columns
    has_room = whole and len(rows) and whole[1] > np.ptp(rows) * frame.mcu_height
    is_guessed = "size-guessed" in codes
    # A neighbour's size yields only to one that differs clearly.
    is_stated = exif.stated_size(photo.data[: main.header.scan_start]) == own
    is_other = whole and abs(whole[1] - own[1]) >= frame.mcu_height
    if (
        whole
        and has_room
        and (is_guessed or ("header-lost" in codes and is_other and not is_stated))
    ):
        yield whole, True
    if is_guessed and (extended := lending.extended_size(frame, framing)) != own:
        yield extended, False
    yield own, False


def _steps(overlay: Overlay, codes: set[Code]) -> NDArray[np.int32] | None:
    """A neighbour's steps yield to whole numbers, which a toned copy would hardly give."""
    own, measured = overlay.look.header.quantisation, lending.measured_dc_steps(overlay)
    if not measured[0]:
        return None
    told = measured > 0
    if "steps-borrowed" in codes:
        is_whole = np.abs(measured - np.rint(measured))[0] < LENDING.whole_step
        ratios = np.abs(np.log(measured[told] / own[told, 0]))
        is_other = is_whole and np.rint(measured[0]) != own[0, 0] and ratios[0] > LENDING.other_step
        if not is_other and ratios[0] < LENDING.beyond_toning:
            return None
    return lending.measured_steps(overlay, measured, [own] * ("steps-borrowed" in codes))


def _is_near(framing: Framing, whole: Framing) -> bool:
    return bool(np.abs(np.subtract(framing, whole)).max() <= LENDING.whole_slack)


def _resized(framing: Framing, before: Header, after: Header) -> Framing:
    """For a frame that has its last row of MCUs in the same place."""
    (turn, top, left, bottom, right), old, new = framing, before.frame, after.frame
    down, across = (bottom - top) / old.height, (right - left) / old.width
    top -= (new.mcu_rows - old.mcu_rows) * old.mcu_height * down
    return Framing(turn, top, left, top + new.height * down, left + new.width * across)
