"""What was wrong with a file and what was done about it, and the report that says so."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.layout import Span
from jpegmend.report import Report, merge_spans

Outcome = Literal["corrected", "repaired", "partial"]

LARGE_PART = 0.15  # of the picture; with more than this estimated, a repair is partial

_BY_SEVERITY: tuple[Outcome, ...] = ("corrected", "repaired", "partial")


class Fault(NamedTuple):
    cause: str
    remedy: str = ""
    outcome: Outcome = "corrected"
    spans: Sequence[Span] = ()  # in the input


def repair_report(faults: Sequence[Fault], frame: Frame) -> Report:
    report = _report("guided", faults, frame)
    if faults:
        report["status"] = max((fault.outcome for fault in faults), key=_BY_SEVERITY.index)
        report["message"] = "; ".join(
            f"{fault.cause} ({fault.remedy})" if fault.remedy else fault.cause for fault in faults
        )
    return report


def check_report(faults: Sequence[Fault], frame: Frame | None) -> Report:
    report = _report("check", faults, frame)
    if faults:
        report["status"] = "damaged"
        report["message"] = "; ".join(fault.cause for fault in faults)
    return report


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percentage(share: float) -> str:
    return "under 0.01%" if share < 1e-4 else f"{100 * share:.{3 if share > 0.1 else 2}g}%"


def _report(method: str, faults: Sequence[Fault], frame: Frame | None) -> Report:
    report = Report(status="intact", method=method, message="no damage found")
    if frame is not None:
        report["width"], report["height"] = frame.width, frame.height
    if faults:
        spans = merge_spans(span for fault in faults for span in fault.spans)
        report["damaged_bytes"] = [[int(start), int(end)] for start, end in spans]
    return report
