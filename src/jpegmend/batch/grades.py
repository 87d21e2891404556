"""How good a result is, by its report."""

from collections.abc import Mapping
from typing import Any

STATUS_ORDER = ("intact", "corrected", "repaired", "partial", "damaged", "failed")
EXACT = ("intact", "corrected")

AnyReport = Mapping[str, Any]


def is_doubtful(report: AnyReport) -> bool:
    return report.get("confidence") == "doubtful"


def needs_attention(report: AnyReport) -> bool:
    return is_doubtful(report) or report["status"] not in EXACT


def grade_of(report: AnyReport, mark: str | None = None) -> str:
    """Its folder under `--sort`. A person's mark overrules our doubt."""
    if "format" in report:
        return "other"
    if mark == "rejected":
        return mark
    return "doubtful" if is_doubtful(report) and not mark else report["status"]


def urgency(report: AnyReport) -> tuple[float, ...]:
    """Sorts the worst first. A result without an estimate may be as bad as any."""
    status = report["status"]
    psnr = report.get("expected_psnr", 60 if status in EXACT else 0)
    return status != "failed", not is_doubtful(report), psnr, -STATUS_ORDER.index(status)


def merit(report: AnyReport, had_key: bool) -> tuple[float, ...]:
    """Of two results of one photo, the greater is kept. Only a key finds the faintest flips."""
    if report["status"] in EXACT:
        return 1, had_key, report["status"] == "corrected", not is_doubtful(report)
    return 0, report.get("expected_psnr", 0)
