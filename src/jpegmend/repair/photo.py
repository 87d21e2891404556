"""A file's way from damaged bytes to a repaired photo: the steps in order."""

from copy import copy
from functools import cached_property
from typing import NamedTuple

from jpegmend.jpeg.errors import JpegError, LimitError, MalformedError
from jpegmend.jpeg.header import Header
from jpegmend.repair.companions.loans import ExamineAgain
from jpegmend.repair.companions.search import (
    NO_OFFER,
    Accompanied,
    Offer,
    accompany,
    with_companion,
)
from jpegmend.repair.container.height import MOST_LINES
from jpegmend.repair.container.strict import tidy
from jpegmend.repair.container.trailer import attach_trailer
from jpegmend.repair.cropping import cropped, surviving_rows, with_crop
from jpegmend.repair.edits import NO_EDITS, EditError, Edits, Range, Setting
from jpegmend.repair.exact.recover import Recovery, recover, without_flips_in
from jpegmend.repair.examination import Examination, Options, examine
from jpegmend.repair.header.overwritten_steps import is_overwritten
from jpegmend.repair.judgement import (
    judge_damage,
    judge_faults,
    judge_preview,
    judge_repair,
    with_doubts,
    with_flips,
    with_tidying,
)
from jpegmend.repair.limits import check_size_edit
from jpegmend.repair.output import oriented, write_image, write_preview
from jpegmend.repair.rebuilt import Rebuilt
from jpegmend.repair.recent import remembering
from jpegmend.report import Report
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher


class RepairedPhoto(NamedTuple):
    jpeg: bytes
    report: Report
    rebuilt: Rebuilt | None = None  # None for a picture that is kept as it is, and for a preview


class PhotoReading:
    """All that is known of a file. It can be repaired under many edits, and is only read once.

    With a `disk`, flips are undone first: without a cipher, only in a file that is known to be
    damaged, unless `always_search`. The `offer` holds pictures that may be copies of this one.
    """

    def __init__(
        self,
        data: bytes,
        options: Options,
        disk: SectorCipher | None = None,
        always_search: bool = False,
        offer: Offer = NO_OFFER,
    ) -> None:
        self._data, self._options, self._disk, self._offer = data, options.settled(), disk, offer
        self._ciphered = disk is not None and disk.name != NO_CIPHER
        self._must_search = self._ciphered or always_search
        self._examine = remembering(2, self._examine_anew)
        self._accompany = remembering(2, self._accompany_anew)

    def repair(self, edits: Edits = NO_EDITS, crop: bool = False) -> RepairedPhoto:
        """The best valid JPEG that the file still gives; the file itself if it is intact.

        `crop` cuts off a lost top or bottom. Raises JpegError if no picture is left, and EditError.
        """
        check_size_edit(edits.size, self._options.max_pixels, len(self._data))
        recovery = self._recovery_under(edits.trusted)
        try:
            photo = (accompanied := self.accompanied(edits)).photo
            jpeg, report, rebuilt = _rebuild(photo, edits, crop)
        except JpegError as error:
            if recovery and recovery.wrong_key and not isinstance(error, LimitError):
                raise MalformedError(f"{recovery.note} ({error})") from None
            raise
        report = with_companion(report, accompanied)
        if recovery and (self._must_search or recovery.flips):
            report = with_flips(report, recovery, self._ciphered)
        # every cipher block was looked at
        is_proven = recovery and self._ciphered and recovery.settled
        report = report if is_proven or edits.total else with_doubts(report, photo)
        return RepairedPhoto(jpeg, report, rebuilt)

    def examined(self, edits: Edits = NO_EDITS) -> Examination:
        """The file once its flips are undone. Its picture gives each run's next best places."""
        return self.accompanied(edits).photo

    def accompanied(self, edits: Edits = NO_EDITS) -> Accompanied:
        """The same with its companion, which no edit changes but one of the size."""
        recovery = self._recovery_under(edits.trusted)
        if recovery is None or not recovery.flips:
            return self._accompany(self._data, (), edits.size)
        return self._accompany(recovery.data, tuple(recovery.unsolved), edits.size)

    @cached_property
    def _recovery(self) -> Recovery | None:
        def as_it_stands() -> Examination:
            return self._examine(self._data, (), None)

        if self._disk is None or not (self._must_search or _may_hold_flips(as_it_stands())):
            return None
        max_pixels = self._options.max_pixels
        return recover(self._data, self._disk, max_pixels, lambda: as_it_stands().damaged)

    def _recovery_under(self, trusted: tuple[Range, ...]) -> Recovery | None:
        if self._recovery is None or self._disk is None:
            return None
        return without_flips_in([one[1:] for one in trusted], self._recovery, self._disk)

    def _accompany_anew(
        self, data: bytes, unsolved: tuple[int, ...], size: Setting | None
    ) -> Accompanied:
        def under(reference: Header, lent: tuple[int, int]) -> Examination:
            options = self._options._replace(unsolved=unsolved, size=lent, reference=reference)
            return examine(data, options)

        again = ExamineAgain(under, size is not None, self._options.reference is not None)
        return accompany(self._examine(data, unsolved, size), self._offer, again)

    def _examine_anew(
        self, data: bytes, unsolved: tuple[int, ...], size: Setting | None
    ) -> Examination:
        stated = (size.values[0], size.values[1]) if size else None
        return examine(data, self._options._replace(unsolved=unsolved, size=stated))


def check_photo(data: bytes, max_pixels: int, strict: bool = False) -> Report:
    return judge_damage(examine(data, Options(max_pixels, thumbnail=False, mends=False)), strict)


def made_strict(photo: RepairedPhoto) -> RepairedPhoto:
    jpeg, faults = tidy(photo.jpeg)
    return RepairedPhoto(jpeg, with_tidying(photo.report, faults))


def _may_hold_flips(photo: Examination) -> bool:
    """A mangled container explains the damage by itself, as do cuts, dead runs and a cipher."""
    if not photo.damaged or photo.container_faults:
        return False
    if isinstance(main := photo.main, JpegError):
        return True
    if main.faults or photo.thumbnails.faults():
        return not any(is_overwritten(f) or f.code == "preview-only" for f in main.faults)
    damage = main.data.damage()
    return not (damage.garbled or damage.explained)


def _rebuild(photo: Examination, edits: Edits, crop: bool) -> RepairedPhoto:
    if photo.container_faults and edits.addresses:
        reason = f"the file's bytes have moved, since {photo.container_faults[0].cause}"
        raise EditError(edits.addresses[0].number, f"{reason}; edit its repaired copy")
    try:
        if isinstance(main := photo.main, JpegError):
            raise copy(main)  # the stored one would keep these frames alive
        if photo.needs_no_rebuilding and edits.total == len(edits.trusted):
            return RepairedPhoto(
                photo.data, judge_faults(photo.container_faults, main.header.frame)
            )
        rebuilt = main.data.rebuild(photo.guides, edits)
        if rebuilt.lost.all():
            raise MalformedError("the picture data is lost")
    except MalformedError as error:
        if (preview := next(photo.thumbnails.best_first(), None)) is None:
            raise
        if others := [one.number for one in edits.addresses] + [
            one.number for one in (edits.size, edits.crop) if one
        ]:
            raise EditError(min(others), f"only a preview survives: {error}") from None
        jpeg = oriented(write_preview(photo.data, photo.layout, preview), edits.orientation)
        return RepairedPhoto(jpeg, judge_preview(photo, preview, error))
    report = judge_repair(photo, main, rebuilt, edits)
    crop = crop or rebuilt.header.frame.height > MOST_LINES  # else no viewer would open it
    if box := edits.crop or (crop and surviving_rows(rebuilt)):
        rebuilt, report = cropped(rebuilt, box), with_crop(report, box)
    image = oriented(write_image(rebuilt, photo.thumbnails.replacements()), edits.orientation)
    jpeg = attach_trailer(image, photo.data, photo.layout, rebuilt.trailer_start)
    return RepairedPhoto(jpeg, report, rebuilt)
