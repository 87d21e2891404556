"""Saving a corrected photo, with the edits that give it beside it."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from jpegmend.batch.folder import edits_beside
from jpegmend.batch.manifest import Entry
from jpegmend.batch.origins import digest_of
from jpegmend.batch.outputs import writing
from jpegmend.batch.plan import identities, identity
from jpegmend.batch.terminal import printable
from jpegmend.files import EDITS_SUFFIX, write_atomically
from jpegmend.repair.edits import FORMAT
from jpegmend.review.drafts import Draft
from jpegmend.review.errors import ReviewError, WouldOverwriteError
from jpegmend.review.inputs import Input
from jpegmend.review.results import Results

_DROPPED_OPTIONS = {"edits", "picked", "refine", "checkpoint"}
_FLAGS, _VALUES = ("strict", "crop", "encrypted"), ("cipher", "first_sector", "sector_size")


class Finished(NamedTuple):
    jpeg: bytes
    report: Any
    input_digest: str  # of the bytes that the edits address
    source: Input


def finish(source: Input, draft: Draft) -> Finished:
    """From the beginning, as `restore --edits` does it, so that the bytes are the same."""
    photo = source.action.open(source.data, source.task)
    restored = photo.restore(draft.document)
    report = source.action.describe(restored.report, source.task)
    report_with_digest = {**report, "sha256": digest_of(restored.jpeg)}
    return Finished(restored.jpeg, report_with_digest, digest_of(photo.data), source)


def save(results: Results, entry: Entry, draft: Draft, finished: Finished, force: bool) -> Entry:
    """Raises FileError and ReviewError. An empty draft brings back the automatic result."""
    path, edits_path = (results.path_of(entry.name + suffix) for suffix in ("", EDITS_SUFFIX))
    source, is_by_hand = finished.source, bool(draft.edits or draft.companion)
    if identity(path) in identities([source.task.input, *source.task.copies]):
        raise ReviewError(f"{path} is now the input itself, which is never overwritten")
    with writing(path):
        has_own_edits = entry.edits is not None and edits_beside(path) == entry.edits
        if not force and path.exists() and digest_of(path.read_bytes()) != entry.report["sha256"]:
            raise WouldOverwriteError(f"{entry.name} was changed after it was saved")
        if not force and is_by_hand and edits_path.exists() and not has_own_edits:
            raise WouldOverwriteError(f"{entry.name}{EDITS_SUFFIX} holds other edits")
        if is_by_hand:
            write_atomically(edits_path, _edits_file(draft, finished.input_digest))
        elif has_own_edits:
            edits_path.unlink()
        _replace_keeping_time(path, finished.jpeg)
        options = {k: v for k, v in entry.options.items() if k not in _DROPPED_OPTIONS}
        saved = entry._replace(
            options=options | ({"picked": draft.companion} if draft.companion else {}),
            report=finished.report,
            stamp=[len(finished.jpeg), path.stat().st_mtime_ns],
            tried=[],
            seen_as="",
            edits=draft.edits if is_by_hand else None,
        )
        results.manifest.put(saved)
    results.keep_draft(saved, draft)
    return saved


def command_for(entry: Entry, source: Input, out: Path) -> str | None:
    """The one that makes a saved photo again. `recover` takes no edits, so it has none."""
    if entry.origin.disk or entry.edits is None:
        return None
    task, options, settings = source.task, entry.options, source.action.settings
    words = ["merge", *task.copies] if task.copies else ["restore", task.input]
    words += ["--edits", out.absolute() / (entry.name + EDITS_SUFFIX), "-o", "NEW.jpg"]
    words += ["--method", options["method"]] * (options["method"] != "auto")
    words += [word for name, path in source.files.items() for word in (f"--{name}", path)]
    words += ["--no-thumbnail"] * (settings["thumbnail"] is False)
    words += ["--key-file", "KEY"] * bool(settings["key"])
    words += [f"--{name}" for name in _FLAGS if settings[name]]
    for name in _VALUES if settings["key"] or settings["cipher"] else ():
        words += [f"--{name.replace('_', '-')}", settings[name]] * bool(settings[name])
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    command = join(["jpegmend", *map(str, words)])
    return command if command == printable(command) else None  # or it could not be typed


def _edits_file(draft: Draft, digest: str) -> bytes:
    lines = ",".join(f"\n  {json.dumps(edit)}" for edit in draft.edits)
    return f'{{"format": {FORMAT}, "sha256": "{digest}", "edits": [{lines}\n]}}\n'.encode()


def _replace_keeping_time(path: Path, jpeg: bytes) -> None:
    """A result has its input's time, by which photos are often sorted."""
    time = path.stat().st_mtime_ns if path.exists() else None
    write_atomically(path, jpeg)
    with suppress(OSError):
        if time is not None:
            os.utime(path, ns=(time, time))
