"""A file's way from damaged bytes to a repaired photo: the steps in order."""

from functools import cache, partial
from typing import NamedTuple

from jpegmend.jpeg.errors import JpegError, LimitError, MalformedError
from jpegmend.repair.container.strict import tidy
from jpegmend.repair.container.trailer import attach_trailer
from jpegmend.repair.exact.recover import recover
from jpegmend.repair.examination import Examination, Options, examine
from jpegmend.repair.judgement import (
    judge_damage,
    judge_faults,
    judge_preview,
    judge_repair,
    with_doubts,
    with_flips,
    with_tidying,
)
from jpegmend.repair.output import write_image, write_preview
from jpegmend.report import Report
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher


class RepairedPhoto(NamedTuple):
    jpeg: bytes
    report: Report


def check_photo(data: bytes, max_pixels: int, strict: bool = False) -> Report:
    return judge_damage(examine(data, Options(max_pixels, thumbnail=False, mends=False)), strict)


def repair_photo(
    data: bytes, options: Options, disk: SectorCipher | None = None, always_search: bool = False
) -> RepairedPhoto:
    """The best valid JPEG that `data` still gives; `data` itself if it is intact.

    With a `disk`, flips are undone first: without a cipher, only in a file that is known to be
    damaged, unless `always_search`. Raises JpegError if no picture is left.
    """
    as_it_stands = cache(partial(examine, data, options))
    ciphered = disk is not None and disk.name != NO_CIPHER
    if disk is None or not (ciphered or always_search or _may_hold_flips(as_it_stands())):
        jpeg, report = _rebuild(as_it_stands())
        return RepairedPhoto(jpeg, with_doubts(report, as_it_stands()))
    recovery = recover(data, disk, options.max_pixels, lambda: as_it_stands().damaged)
    try:
        informed = options._replace(unsolved=recovery.unsolved)
        photo = examine(recovery.data, informed) if recovery.flips else as_it_stands()
        jpeg, report = _rebuild(photo)
    except JpegError as error:
        if recovery.wrong_key and not isinstance(error, LimitError):
            raise MalformedError(f"{recovery.note} ({error})") from None
        raise
    if ciphered or always_search or recovery.flips:
        report = with_flips(report, recovery, ciphered)
    is_proven = ciphered and recovery.settled  # the search has looked at every cell
    return RepairedPhoto(jpeg, report if is_proven else with_doubts(report, photo))


def made_strict(photo: RepairedPhoto) -> RepairedPhoto:
    jpeg, faults = tidy(photo.jpeg)
    return RepairedPhoto(jpeg, with_tidying(photo.report, faults))


def _may_hold_flips(photo: Examination) -> bool:
    """A mangled container explains the damage by itself, as do cuts, dead runs and a cipher."""
    if not photo.damaged or photo.container_faults:
        return False
    if isinstance(main := photo.main, JpegError) or main.faults or photo.thumbnails.faults():
        return True
    damage = main.data.damage()
    return not (damage.garbled or damage.explained)


def _rebuild(photo: Examination) -> RepairedPhoto:
    try:
        if isinstance(main := photo.main, JpegError):
            raise main
        if photo.needs_no_rebuilding:
            return RepairedPhoto(
                photo.data, judge_faults(photo.container_faults, main.header.frame)
            )
        rebuilt = main.data.rebuild(photo.guides)
        if rebuilt.lost.all():
            raise MalformedError("the picture data is lost")
    except MalformedError as error:
        if (preview := next(photo.thumbnails.best_first(), None)) is None:
            raise
        jpeg = write_preview(photo.data, photo.layout, preview)
        return RepairedPhoto(jpeg, judge_preview(photo, preview, error))
    image = write_image(rebuilt, photo.thumbnails.replacements())
    jpeg = attach_trailer(image, photo.data, photo.layout, rebuilt.trailer_start)
    return RepairedPhoto(jpeg, judge_repair(photo, main, rebuilt))
