"""The report as one page that needs no other file, no network and no script."""

import base64
import html
from contextlib import suppress
from importlib import resources
from typing import NamedTuple

from jpegmend.batch.account import Account, summary_of_others
from jpegmend.batch.actions import Action
from jpegmend.batch.errors import FileError
from jpegmend.batch.grades import STATUS_ORDER, AnyReport, needs_attention, urgency
from jpegmend.batch.outputs import Saved
from jpegmend.batch.pictures import previews
from jpegmend.batch.plan import Task
from jpegmend.batch.terminal import printable
from jpegmend.repair.explanation import details_of, words_of

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_PICTURED = 100
_STRIP_CELLS = 500
_LISTED_EXTENTS = 16
_UNFOLDED_ROWS = 20
_STOPPED = "The run was stopped early: run it again for the rest."


class Run(NamedTuple):
    action: Action
    results: list[tuple[Task, Saved]]
    is_complete: bool
    summary: list[str]  # as the terminal shows it
    account: Account | None = None


def render_html(run: Run, version: int) -> str:
    """The files that need attention come first, and only they have pictures."""
    ordered = sorted(run.results, key=lambda result: urgency(result[1].report))
    urgent = [(task, saved) for task, saved in ordered if _is_pictured(saved.report)]
    lines = run.summary if run.is_complete else [*run.summary, _STOPPED]
    sections = [_section(run.action, *result) for result in urgent[:_MOST_PICTURED]]
    is_cut = len(urgent) > _MOST_PICTURED
    title = f"The worst {_MOST_PICTURED} of {len(urgent):,} photos" if is_cut else "Photos"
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
<div class="summary">{"".join(f"<p>{_text(line)}</p>" for line in lines)}</div>
{_account(run.account) if run.account else ""}
{f"<h2>{title} to look at</h2>" * bool(sections)}
{"".join(sections)}
{_table(ordered)}
</body>
</html>
"""


def _is_pictured(report: AnyReport) -> bool:
    return needs_attention(report) and report["status"] != "failed"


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


def _badges(saved: Saved) -> str:
    names = filter(None, [saved.report["status"], saved.is_doubtful and "doubtful", saved.mark])
    return " ".join(f'<span class="status {_text(name)}">{_text(name)}</span>' for name in names)


def _story(report: AnyReport) -> tuple[str, str]:
    """The owner's words, and the technical ones if those are others."""
    words, details = words_of(report["message"]), details_of(report["message"])
    return _text(words[:1].upper() + words[1:]), _text(details) * (details != words)


def _table(results: list[tuple[Task, Saved]]) -> str:
    rows = []
    for task, saved in results:
        words, details = _story(saved.report)
        source = ". ".join(filter(None, [details, *_origin(saved.report)[:1]]))
        saved_as = f"<small>saved as <bdi>{_text(saved.path)}</bdi></small>" * bool(saved.path)
        rows.append(
            f"<tr><td>{_badges(saved)}</td><td><bdi>{_text(task.input)}</bdi>{saved_as}</td>"
            f"<td>{words}{f'<small>{source}</small>' * bool(source)}</td></tr>"
        )
    head = "<tr><th>Result</th><th>File</th><th>What happened</th></tr>"
    body = "\n".join(rows)
    return f'<h2>All files</h2><table class="files">{head}\n{body}</table>' * bool(rows)


def _section(action: Action, task: Task, saved: Saved) -> str:
    report, before, after = saved.report, b"", None
    with suppress(FileError, ValueError):
        before = action.read(task)
    with suppress(OSError):
        after = saved.path.read_bytes() if saved.path else None
    facts = [f"Method: {report['method']}"]
    if "width" in report and "height" in report:
        facts.append(f"{report['width']} × {report['height']} pixels")
    if report.get("thumbnail"):
        facts.append(f"Preview used: {report['thumbnail']}")
    facts += _origin(report)
    if saved.path:
        facts.append(f"Saved as {saved.path}")
    words, details = _story(report)
    return f"""<section>
<h3>{_badges(saved)} <bdi>{_text(task.input)}</bdi></h3>
<p>{words}</p>
<div class="pictures">{_figures(before, after, report, action.limits.max_pixels)}</div>
<p class="facts">{details}{"<br>" * bool(details)}{_text(" · ".join(facts))}</p>
{_byte_strip(report, len(before))}
</section>
"""


def _origin(report: AnyReport) -> list[str]:
    if "source" not in report:
        return []
    extents = [f"{start:,}–{end:,}" for start, end in report["extents"]]
    more = len(extents) - _LISTED_EXTENTS
    listed = "; ".join(extents[:_LISTED_EXTENTS]) + (f"; and {more:,} more" if more > 0 else "")
    return [f"Source: {report['source']}", f"Bytes of the image: {listed or 'in its record'}"]


def _figures(before: bytes, after: bytes | None, report: AnyReport, max_pixels: int) -> str:
    drawn = previews(before, after, report, max_pixels)
    figures = _figure(drawn.before, "Before", "A standard decoder cannot open this file")
    if after:
        figures += _figure(drawn.after, "After", "No picture")
    if counts := _block_counts(report):
        figures += _figure(drawn.damage_map, f"Damage map: {'; '.join(counts)}", "No picture")
    if drawn.worst_place:
        figures += _figure(drawn.worst_place, "The worst place, at full size", "")
    return figures


def _block_counts(report: AnyReport) -> list[str]:
    kinds = (
        (report.get("estimated_blocks"), "estimated, in red"),
        (report.get("adjusted_blocks"), "moved or levelled, in blue"),
    )
    return [
        f"{blocks['count']:,} of {blocks['columns'] * blocks['rows']:,} blocks {what}"
        for blocks, what in kinds
        if blocks and blocks["count"]
    ]


def _figure(jpeg: bytes | None, caption: str, absent: str) -> str:
    if jpeg is None:
        content = f'<div class="absent">{absent}</div>'
    else:
        source = f"data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}"
        content = f'<img alt="{caption}" src="{source}">'
    return f"<figure>{content}<figcaption>{caption}</figcaption></figure>"


def _byte_strip(report: AnyReport, size: int) -> str:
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
