"""The report of a run, as a file."""

import json
import os
import re
from pathlib import Path

from jpegmend.batch.errors import UsageError
from jpegmend.batch.html_report import Run, render_html
from jpegmend.batch.plan import FileIdentity, identity
from jpegmend.files import write_atomically

FORMAT = 1

_HTML_SUFFIXES = (".html", ".htm")
_OWN_START = re.compile(
    rb'\s*\{\s*"format":\s*(\d+),\s*"(?:complete|files)"'
    rb'|<!doctype html>\s*<html[^>]* data-jpegmend-format="(\d+)"'
)


def _is_html(path: Path) -> bool:
    return path.suffix.lower() in _HTML_SUFFIXES


def check_destination(path: Path, protected: set[FileIdentity], force: bool) -> None:
    """Before any work. A report replaces an earlier report, and other files only by force."""
    if not _is_html(path) and path.suffix.lower() != ".json":
        raise UsageError(f"the report's name must end in .json or .html, and is {path}")
    if identity(path) in protected:
        raise UsageError(f"{path} is an input, and is never overwritten")
    if identity(path) is None:
        check_can_create(path)
    elif not path.is_file():
        raise UsageError(f"cannot write {path}: it is not a regular file")
    elif not force:
        _check_is_replaceable(path)


def check_can_create(path: Path) -> None:
    nearest = next((folder for folder in path.parents if identity(folder)), None)
    if nearest and not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise UsageError(f"cannot write {path}: {nearest} is not a writable folder")


def _check_is_replaceable(path: Path) -> None:
    try:
        with path.open("rb") as stream:
            start = stream.read(256)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    own = _OWN_START.match(start)
    if start and not own:
        raise UsageError(f"{path} exists and is not a jpegmend report: choose another name")
    if own and int(own[1] or own[2]) > FORMAT:
        raise UsageError(f"{path} is a report of a newer jpegmend: choose another name")


def write_report(path: Path, run: Run) -> None:
    write_atomically(path, (render_html(run, FORMAT) if _is_html(path) else _json(run)).encode())


def _json(run: Run) -> str:
    """One line for each file: indenting would give a line to every number of a block map."""
    files = [
        {"input": str(task.input), "output": saved.path and str(saved.path), **saved.report}
        for task, saved in run.results
    ]
    lists = {"files": files, **(run.account._asdict() if run.account else {})}
    lines = {name: ",\n".join(map(json.dumps, entries)) for name, entries in lists.items()}
    members = ", ".join(f'"{name}": [\n{text}\n]' for name, text in lines.items())
    return f'{{"format": {FORMAT}, "complete": {json.dumps(run.is_complete)}, {members}}}\n'
