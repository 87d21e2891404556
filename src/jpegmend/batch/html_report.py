"""The report as one page that needs no other file, no network and no script."""

import base64
import html
from collections import Counter
from collections.abc import Mapping
from importlib import resources
from typing import Any

from jpegmend.batch.account import Account, summary_of_others
from jpegmend.batch.actions import Outcome
from jpegmend.batch.plan import Task
from jpegmend.batch.terminal import STATUS_ORDER, is_doubtful, printable, summarise
from jpegmend.report import Report

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STRIP_CELLS = 500
_LISTED_EXTENTS = 16
_UNFOLDED_ROWS = 20


def render_html(
    results: list[tuple[Task, Outcome]],
    complete: bool,
    version: int,
    account: Account | None = None,
) -> str:
    """The files that need attention come first."""
    ordered = sorted(results, key=lambda result: _urgency(result[1].report), reverse=True)
    doubtful = sum(is_doubtful(outcome.report) for _, outcome in results)
    summary = summarise(Counter(outcome.report["status"] for _, outcome in results), doubtful)
    stopped = "" if complete else " The run was stopped early: run it again for the rest."
    style = resources.files("jpegmend.batch").joinpath("report.css").read_text("utf-8")
    return f"""<!doctype html>
<html lang="en" data-jpegmend-format="{version}">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>jpegmend report</title>
<style>{style}</style>
</head>
<body>
<h1>jpegmend report</h1>
<p>{summary}.{stopped}</p>
{_account(account) if account else ""}
{"".join(_section(task, outcome) for task, outcome in ordered)}
</body>
</html>
"""


def _urgency(report: Report) -> tuple[bool, int, float]:
    return (
        is_doubtful(report),
        STATUS_ORDER.index(report["status"]),
        -report.get("expected_psnr", 0),
    )


def _account(account: Account) -> str:
    """What needs attention comes first here too."""
    others = sorted(account.other_files, key=lambda entry: -STATUS_ORDER.index(entry["status"]))
    copied = [
        (entry["status"], f"{entry['output'] or entry['input']}: {entry['message']}")
        for entry in others
    ]
    unsaved = [(entry["cause"], entry["message"]) for entry in account.left_behind]
    return _listing(summary_of_others(others), copied) + _listing("Seen and not saved", unsaved)


def _listing(title: str, rows: list[tuple[str, str]]) -> str:
    """A long one is folded, so that the photos stay in sight."""
    cells = (
        f"<tr><td>{_text(kind)}</td><td><bdi>{_text(text)}</bdi></td></tr>" for kind, text in rows
    )
    state = " open" if len(rows) <= _UNFOLDED_ROWS else ""
    table = "\n".join(cells)
    return (
        f"<details{state}><summary>{_text(title)}</summary><table>{table}</table></details>"
        * bool(rows)
    )


def _text(value: object) -> str:
    return html.escape(printable(value))


def _section(task: Task, outcome: Outcome) -> str:
    report = outcome.report
    facts = [f"Method: {report['method']}"]
    if "width" in report and "height" in report:
        facts.append(f"{report['width']} × {report['height']} pixels")
    if report.get("thumbnail"):
        facts.append(f"Preview used: {report['thumbnail']}")
    facts += _origin(report)
    if task.output:
        facts.append(f"Saved as {task.output}")
    badges = f'<span class="status">{_text(report["status"])}</span>'
    if is_doubtful(report):
        badges += ' <span class="status doubtful">doubtful</span>'
    return f"""<section class="{_text(report["status"])}">
<h2>{badges} <bdi>{_text(task.input)}</bdi></h2>
<p>{_text(report["message"])}</p>
<p class="facts">{_text(" · ".join(facts))}</p>
<div class="pictures">{_figures(task, outcome)}</div>
{_byte_strip(report, outcome.input_size)}
</section>
"""


def _origin(report: Mapping[str, Any]) -> list[str]:
    if "source" not in report:
        return []
    extents = [f"{start:,}–{end:,}" for start, end in report["extents"]]
    more = len(extents) - _LISTED_EXTENTS
    listed = "; ".join(extents[:_LISTED_EXTENTS]) + (f"; and {more:,} more" if more > 0 else "")
    return [f"Source: {report['source']}", f"Bytes of the image: {listed or 'in its record'}"]


def _figures(task: Task, outcome: Outcome) -> str:
    if outcome.previews is None:
        return ""
    before, after, damage_map = outcome.previews
    if outcome.report["status"] == "intact" or (task.output and before and not after):
        return _figure(before, "Unchanged", "No picture")
    figures = _figure(before, "Before", "A standard decoder cannot open this file")
    if task.output:
        figures += _figure(after, "After", "No picture")
    if counts := _block_counts(outcome.report):
        figures += _figure(damage_map, f"Damage map: {'; '.join(counts)}", "No picture")
    elif task.output:
        exact = outcome.report["status"] == "corrected"
        absent = "No block was estimated" if exact else "No map of estimated blocks was made"
        figures += _figure(None, "Damage map", absent)
    return figures


def _block_counts(report: Report) -> list[str]:
    kinds = (
        (report.get("estimated_blocks"), "estimated, in red"),
        (report.get("adjusted_blocks"), "moved or levelled, in blue"),
    )
    return [
        f"{blocks['count']:,} of {blocks['columns'] * blocks['rows']:,} blocks {what}"
        for blocks, what in kinds
        if blocks
    ]


def _figure(jpeg: bytes | None, caption: str, absent: str) -> str:
    if jpeg is None:
        content = f'<div class="absent">{absent}</div>'
    else:
        source = f"data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}"
        content = f'<img alt="{caption}" src="{source}">'
    return f"<figure>{content}<figcaption>{caption}</figcaption></figure>"


def _byte_strip(report: Report, size: int) -> str:
    """The file from its first byte to its last, marked where it was damaged."""
    ranges, flips = report.get("damaged_bytes", []), report.get("flips", [])
    if not size or not (ranges or flips):
        return ""
    marks = {
        "lost": {_cells(start, end, size) for start, end in ranges},
        "undone": {_cells(flip["byte"], flip["byte"], size) for flip in flips},
    }
    rectangles = "".join(
        f'<rect class="{name}" x="{first}" width="{count}" height="1"/>'
        for name, spans in marks.items()
        for first, count in sorted(spans)
    )
    return (
        f'<figure><svg viewBox="0 0 {_STRIP_CELLS} 1" preserveAspectRatio="none">{rectangles}</svg>'
        f"<figcaption>The file's {size:,} bytes. Damaged stretches (red): {len(ranges):,}. "
        f"Flips undone (blue): {len(flips):,}.</figcaption></figure>"
    )


def _cells(start: int, end: int, size: int) -> tuple[int, int]:
    first = min(start * _STRIP_CELLS // size, _STRIP_CELLS - 1)
    return first, max(1, end * _STRIP_CELLS // size - first)
