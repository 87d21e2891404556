"""What `recover` says of a disk beside its photos."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jpegmend.volumes.findings import Finding

_SHOWN_OF_A_CAUSE = 5


class Account(NamedTuple):
    """The report's lists of these names."""

    other_files: list[dict[str, Any]]
    left_behind: list[dict[str, Any]]


def summary_of_others(others: Sequence[Mapping[str, Any]], done_earlier: int = 0) -> str:
    """Such as "3 other pictures and videos, which are copied and not repaired: 2 MP4, 1 DNG"."""
    formats = Counter(entry["format"] for entry in others)
    formats += Counter({"done earlier": done_earlier})
    statuses = Counter(entry["status"] for entry in others)
    kinds = ", ".join(f"{count} {name}" for name, count in formats.most_common())
    what = "picture or video" if formats.total() == 1 else "pictures and videos"
    troubles = {"broken": statuses["damaged"], "failed": statuses["failed"]}
    remarks = "".join(f"; {count} {name}" for name, count in troubles.items() if count)
    return f"{formats.total()} other {what}, copied and not repaired: {kinds}{remarks}"


def lines_on_left_behind(findings: Sequence[Finding]) -> Iterator[str]:
    """The first few of each cause."""
    by_cause = defaultdict(list)
    for finding in findings:
        by_cause[finding.cause].append(finding.message)
    for messages in by_cause.values():
        yield from (f"not saved: {message}" for message in messages[:_SHOWN_OF_A_CAUSE])
        if more := messages[_SHOWN_OF_A_CAUSE:]:
            yield f"not saved: {len(more):,} more like those, which --report lists"
