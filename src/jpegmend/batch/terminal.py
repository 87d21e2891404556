"""What the commands print."""

import math
import os
import sys
import time
import unicodedata
from collections import Counter
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TextIO

from jpegmend.batch.grades import STATUS_ORDER, AnyReport, is_doubtful

if TYPE_CHECKING:
    from rich import progress

# Controls, line breaks and the surrogates that stand for undecodable bytes.
_UNPRINTABLE = ("Cc", "Cs", "Zl", "Zp")
_DIRECTION_OVERRIDES = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"
_SURROGATE_BYTES = range(0xDC80, 0xDD00)
_SECONDS_BETWEEN_DRAWINGS = 0.1


def printable(text: object) -> str:
    """Text in which a file's name cannot move the cursor, fake a line or fail to encode."""
    whole = str(text)
    return whole if whole.isprintable() else "".join(map(_printable_character, whole))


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


def hint(text: str) -> None:
    """Only for a person: a script that reads the summary finds it on the last line."""
    if sys.stdout.isatty():
        say(text)


def _write(stream: TextIO, line: str) -> None:
    """A closed pipe or a full log must not stop the work."""
    try:
        print(line, file=stream, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@cache  # once is enough
def _announce_compiling() -> None:
    warn("compiling for this machine, which can take minutes; later runs reuse the result")


def show_file(path: Path, report: AnyReport) -> None:
    show = warn if report["status"] == "failed" else say
    doubt = ", doubtful" if is_doubtful(report) else ""
    show(f"{path}: {report['status']}{doubt}: {report['message']}")


def summarise(statuses: Counter[str], doubtful: int = 0) -> str:
    """Such as "3 files: 2 intact, 1 repaired; 1 doubtful, to be looked at"."""
    total = statuses.total()
    names = [*STATUS_ORDER, *(name for name in statuses if name not in STATUS_ORDER)]
    counts = ", ".join(f"{statuses[name]} {name}" for name in names if statuses[name])
    if doubtful:
        counts += f"; {doubtful} doubtful, to be looked at"
    return f"{total} {'file' if total == 1 else 'files'}: {counts}" if total else "no files"


class Progress:
    """A bar on a terminal. It has no thread, so that workers can be forked while it shows."""

    def __init__(self, in_bytes: bool = False) -> None:
        self._in_bytes = in_bytes
        self._bar: progress.Progress | None = None
        self._drawn = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def show(self, stage: str, done: int, total: int) -> None:
        self._draw(description=stage, completed=done, total=total)

    def show_compiling(self, kernel: str) -> None:
        _announce_compiling()
        self._drawn = -math.inf
        self._draw(description=f"compiling {kernel}")

    def _draw(self, **fields: Any) -> None:
        if not sys.stderr.isatty():
            return
        self._bar = self._bar or self._new_bar(fields)
        [task] = self._bar.tasks
        if fields.get("completed", task.completed) < task.completed:  # another pass, another pace
            self._bar.reset(task.id, **fields)
        self._bar.update(task.id, **fields)
        if time.monotonic() > self._drawn + _SECONDS_BETWEEN_DRAWINGS:
            self._bar.refresh()
            self._drawn = time.monotonic()

    def _new_bar(self, fields: dict[str, Any]) -> "progress.Progress":
        from rich import console, progress

        count = progress.DownloadColumn() if self._in_bytes else progress.MofNCompleteColumn()
        counted = progress.BarColumn(), count, progress.TimeRemainingColumn()
        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            *(counted if "total" in fields else [progress.TimeElapsedColumn()]),
            console=console.Console(stderr=True, soft_wrap=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=sys.stdout.isatty(),
        )
        bar.add_task(fields["description"], total=fields.get("total"))
        bar.start()
        return bar
