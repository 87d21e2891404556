"""What to tell the user: the status, how sure it is, and the blocks that are not original."""

import logging
from collections.abc import Sequence
from copy import copy
from itertools import islice

import numpy as np

from jpegmend.jpeg import exif, markers
from jpegmend.jpeg.errors import JpegError, MalformedError
from jpegmend.jpeg.frame import Frame
from jpegmend.repair.confidence import HIGHEST_PSNR, Errors, expected_psnr, picture_variance
from jpegmend.repair.container.lost_metadata import lost_metadata
from jpegmend.repair.container.metadata import mend_metadata
from jpegmend.repair.container.strict import tidy
from jpegmend.repair.container.thumbnails import Thumbnail
from jpegmend.repair.container.trailer import lost_attachments
from jpegmend.repair.edits import Edits
from jpegmend.repair.exact.recover import Recovery
from jpegmend.repair.examination import Examination, MainImage
from jpegmend.repair.faults import BY_SEVERITY, LARGE_PART, Fault, Outcome, counted, percentage
from jpegmend.repair.rebuilt import Rebuilt
from jpegmend.repair.solution import Damage
from jpegmend.report import Report, ReportedFault, encode_block_map, merge_spans

_log = logging.getLogger(__name__)

# How much of a full guess each of these remedies is. A reference mostly has the same settings.
_GUESSES = {
    "steps-guessed": 1.0,
    "size-guessed": 1.0,
    "colour-mark-lost": 1.0,
    "huffman-garbled": 0.3,
    "returns-dropped": 0.05,
    "zeros-to-spaces": 0.05,
    "steps-estimated": 0.05,
    "companion-lent": 0.003,
    "steps-borrowed": 0.002,
}


def judge_damage(photo: Examination, strict: bool) -> Report:
    """Raises JpegError for a file that is no JPEG, is unsupported or is over the limit."""
    main, layout, frame = photo.main, photo.layout, None
    if photo.container_faults:
        faults = photo.container_faults
    elif isinstance(main, JpegError):
        is_jpeg = layout.main or layout.embedded or photo.data.startswith(markers.START_OF_IMAGE)
        if not is_jpeg or not isinstance(main, MalformedError):
            raise copy(main)
        faults = [Fault("picture-unreadable", str(main), spans=[(0, len(photo.data))])]
    else:
        frame, faults = main.header.frame, [*main.faults, *photo.thumbnails.faults()]
        if main.data.damaged:
            damage = main.data.damage()
            faults += [*_of_picture_data(damage, photo.data), *damage.faults]
        if strict and not faults:
            faults = tidy(photo.data)[1]
    report = _report("check", faults, frame)
    if faults:
        report["status"], report["message"] = "damaged", "; ".join(f.cause for f in faults)
        report["faults"] = [ReportedFault(code=f.code, message=f.cause) for f in faults]
    return report


def judge_faults(faults: Sequence[Fault], frame: Frame) -> Report:
    report = _report("guided", faults, frame)
    report["confidence"] = "doubtful" if any(fault.doubtful for fault in faults) else "sure"
    report["expected_psnr"] = HIGHEST_PSNR
    if faults:
        report["status"] = max((fault.outcome for fault in faults), key=BY_SEVERITY.index)
        report["message"] = "; ".join(fault.message for fault in faults)
        add_faults(report, faults)
    return report


def add_faults(report: Report, faults: Sequence[Fault]) -> None:
    for fault in faults:
        _log.info("%s: %s", fault.code, fault.message)
        listed = report.setdefault("faults", [])
        listed.append(ReportedFault(code=fault.code, message=fault.message))


def judge_repair(photo: Examination, main: MainImage, rebuilt: Rebuilt, edits: Edits) -> Report:
    frame = rebuilt.header.frame
    estimated = frame.covered_cells(rebuilt.estimated)
    faults = _of_picture_data(rebuilt.damage, photo.data)
    if faults and estimated.any():
        is_lost = rebuilt.lost.sum() >= rebuilt.estimated.sum() / 4 or rebuilt.header.single_scan
        lacks = "is estimated" if is_lost else "lacks some detail"
        faults[-1] = faults[-1]._replace(
            remedy=f"{percentage(float(estimated.mean()))} of the picture {lacks}",
            outcome="partial" if estimated.mean() > LARGE_PART else "repaired",
        )
    elif faults and rebuilt.adjusted.any():
        faults[-1] = faults[-1]._replace(remedy="no block is lost", outcome="repaired")
    elif faults:
        faults[-1] = faults[-1]._replace(remedy="nothing is lost")
    faults = [*main.faults, *faults, *rebuilt.damage.faults, *photo.thumbnails.faults()]
    faults += _of_metadata(photo, rebuilt, edits)
    faults += [Fault("edited", f"under {counted(edits.total, 'edit')}")] * bool(edits.total)
    if photo.container_faults:  # offsets in the mended bytes would mislead
        faults = [*photo.container_faults, *(fault._replace(spans=()) for fault in faults)]
    report = judge_faults(faults, frame)
    report["thumbnail"] = _source(photo, rebuilt.preview)
    # One byte put back at a wrong place can change any block after it.
    estimated |= any(f.doubtful and f.outcome != "corrected" for f in photo.container_faults)
    report["estimated_blocks"] = encode_block_map(estimated)
    report["adjusted_blocks"] = encode_block_map(frame.covered_cells(rebuilt.adjusted) & ~estimated)
    report["expected_psnr"] = expected_psnr(all_errors(rebuilt, faults))
    if not photo.container_faults:
        report["runs"] = rebuilt.solution.described()
    return report


def all_errors(rebuilt: Rebuilt, faults: Sequence[Fault]) -> Errors:
    guesses = sum(_GUESSES.get(fault.code, 0) for fault in faults if fault.doubtful)
    variance = picture_variance(rebuilt.header, rebuilt.coefficients) if guesses else 0
    return rebuilt.errors._replace(guesses=guesses * variance)


def judge_preview(photo: Examination, preview: Thumbnail, cause: JpegError) -> Report:
    height, width = preview.miniature.pixels.shape[:2]
    source = preview.preview.source
    start = photo.layout.main.data_start if photo.layout.main else len(photo.data)
    alone = Fault(
        "preview-only",
        f"only a preview survives, the {width}×{height} {source}",
        "saved in the picture's place",
        "partial",
        [(start, len(photo.data))],
        doubtful=True,
    )
    faults = [*photo.container_faults, Fault("picture-unreadable", str(cause)), alone]
    kept = [s for s in mend_metadata(photo.data, photo.layout)[0] if exif.is_exif(s)]
    faults += lost_metadata(photo.data, photo.layout, kept)
    report = judge_faults(faults, Frame(width, height, ()))
    report["thumbnail"] = source
    # The detail that it lacks is about that between its own pixels.
    changes = np.diff(preview.miniature.pixels.astype(np.float32), axis=1, prepend=0)[:, 1:]
    report["expected_psnr"] = expected_psnr(
        Errors(lost_detail=float(np.square(changes).sum() / max(changes.size, 1)))
    )
    report["estimated_blocks"] = encode_block_map(np.ones((-(-height // 8), -(-width // 8)), bool))
    return report


def with_flips(report: Report, recovery: Recovery, ciphered: bool) -> Report:
    """`report` is about the file that exact recovery left, and so a second opinion on that."""
    is_sound = report["status"] == "intact"
    if is_sound and not recovery.flips:
        return report
    clauses = [recovery.note, "" if is_sound else report["message"]]
    if count := len(recovery.flips):
        clauses.insert(0, f"undid {counted(count, 'flipped bit')}")
        report["flips"] = recovery.flips
        for flip in recovery.flips:
            _log.info("undid bit %(bit)d of byte %(byte)d, by %(margin).1f bits", flip)
        add_faults(report, [Fault("flips", clauses[0])])
        report["method"] = "exact" if is_sound else "exact+guided"
    add_faults(report, [Fault("flips-unsettled", recovery.note)] * bool(recovery.note))
    if is_sound:
        report["status"] = "corrected" if recovery.settled else "repaired"
        clauses.append("" if ciphered else "without a cipher, flips too faint to see may remain")
    report["message"] = "; ".join(filter(None, clauses))
    return report


def with_doubts(report: Report, photo: Examination) -> Report:
    """A scan may be left as it is, and still have a step in level that could be a plain flip."""
    if isinstance(photo.main, JpegError) or not photo.needs_no_rebuilding:
        return report
    if doubts := [fault for fault in photo.main.data.damage().faults if fault.doubtful]:
        report["confidence"] = "doubtful"
        report["message"] += f", but {'; '.join(fault.cause for fault in doubts)}"
        add_faults(report, doubts)
    return report


def with_tidying(report: Report, faults: Sequence[Fault]) -> Report:
    """`faults` are those of the file that `report` is about."""
    if not faults:
        return report
    tidied = judge_faults(faults, Frame(report["width"], report["height"], ()))
    if report["status"] == "intact":
        if report.get("confidence") == "doubtful":
            tidied["confidence"] = "doubtful"
            tidied["message"] += f"; otherwise {report['message']}"
            tidied["faults"] += report.get("faults", [])
        return tidied
    report["message"] += f"; {tidied['message']}"
    report["faults"] = [*report.get("faults", []), *tidied["faults"]]
    return report


def _source(photo: Examination, preview: int | None) -> str | None:
    if preview is None:
        return None
    return next(islice(photo.thumbnails.best_first(), preview, None)).preview.source


def _of_metadata(photo: Examination, rebuilt: Rebuilt, edits: Edits) -> list[Fault]:
    kept = rebuilt.header.segments
    faults = lost_metadata(photo.data, photo.layout, kept)
    faults = [f for f in faults if f.code != "orientation-lost" or not edits.orientation]
    outcome: Outcome = "corrected" if rebuilt.damage.closed else "repaired"
    return faults + [
        Fault("trailer-lost", f"{lost.name} is lost", "no longer announced", outcome)
        for lost in lost_attachments(kept, photo.data[rebuilt.trailer_start :])
    ]


def _of_picture_data(damage: Damage, data: bytes) -> list[Fault]:
    spans = damage.spans
    if not spans:
        return [] if damage.closed else [Fault("end-marker-missing", "the end marker is missing")]
    is_cut = not damage.closed and spans[-1][1] >= len(data.rstrip(b"\0\xff")) - 2
    cause = f"the picture data is damaged in {counted(len(spans) - is_cut, 'place')}"
    inner = [Fault("data-damaged", cause, spans=spans[: len(spans) - is_cut])]
    cut = [Fault("cut-off", "the file is cut off", spans=spans[-1:])]
    return inner * (len(spans) > is_cut) + cut * is_cut


def _report(method: str, faults: Sequence[Fault], frame: Frame | None) -> Report:
    report = Report(status="intact", method=method, message="no damage found")
    if frame is not None:
        report["width"], report["height"] = frame.width, frame.height
    if faults:
        spans = merge_spans(span for fault in faults for span in fault.spans)
        report["damaged_bytes"] = [[int(start), int(end)] for start, end in spans]
    return report
