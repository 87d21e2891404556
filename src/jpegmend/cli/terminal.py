"""What the commands print."""

import os
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TextIO

from jpegmend.report import Report

STATUS_ORDER = ("intact", "corrected", "repaired", "partial", "damaged", "failed")

# Controls, line breaks and the surrogates that stand for undecodable bytes.
_UNPRINTABLE = ("Cc", "Cs", "Zl", "Zp")
_DIRECTION_OVERRIDES = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"
_SURROGATE_BYTES = range(0xDC80, 0xDD00)


def printable(text: object) -> str:
    """Text in which a file's name cannot move the cursor, fake a line or fail to encode."""
    return "".join(map(_printable_character, str(text)))


def _printable_character(character: str) -> str:
    if ord(character) in _SURROGATE_BYTES:
        return f"\\x{ord(character) & 0xFF:02x}"
    if unicodedata.category(character) in _UNPRINTABLE or character in _DIRECTION_OVERRIDES:
        return character.encode("unicode_escape").decode()
    return character


def say(text: str) -> None:
    _write(sys.stdout, printable(text))


def warn(text: str) -> None:
    _write(sys.stderr, f"jpegmend: {printable(text)}")


def _write(stream: TextIO, line: str) -> None:
    """A closed pipe or a full log must not stop the work."""
    try:
        print(line, file=stream, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@cache  # once is enough
def announce_compiling() -> None:
    warn("compiling for this machine, which can take minutes; later runs reuse the result")


def show_file(path: Path, report: Report) -> None:
    show = warn if report["status"] == "failed" else say
    doubt = ", doubtful" if is_doubtful(report) else ""
    show(f"{path}: {report['status']}{doubt}: {report['message']}")


def is_doubtful(report: Report) -> bool:
    return report.get("confidence") == "doubtful"


def summarise(statuses: Counter[str], doubtful: int = 0) -> str:
    """Such as "3 files: 2 intact, 1 repaired; 1 doubtful, to be looked at"."""
    total = statuses.total()
    names = [*STATUS_ORDER, *(name for name in statuses if name not in STATUS_ORDER)]
    counts = ", ".join(f"{statuses[name]} {name}" for name in names if statuses[name])
    if doubtful:
        counts += f"; {doubtful} doubtful, to be looked at"
    return f"{total} {'file' if total == 1 else 'files'}: {counts}" if total else "no files"


@contextmanager
def progress_bar(in_bytes: bool) -> Iterator[Callable[[str, int, int], None]]:
    """Yields the function that shows a stage, and how much of how much is done, on a terminal."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import console, progress

    with progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.DownloadColumn() if in_bytes else progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True, soft_wrap=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        only = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(
            only, description=stage, completed=done, total=total
        )
