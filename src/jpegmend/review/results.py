"""The folder under review: its manifest, and what a person has said of each result."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from jpegmend.batch import manifest
from jpegmend.batch.errors import UsageError
from jpegmend.batch.grades import is_doubtful, needs_attention, urgency
from jpegmend.batch.manifest import Entry, Manifest, Mark, Notes
from jpegmend.batch.origins import digest_of
from jpegmend.batch.outputs import writing
from jpegmend.batch.terminal import printable
from jpegmend.files import reachable, write_atomically
from jpegmend.repair.explanation import words_of
from jpegmend.review.drafts import COMPANIONS, Draft, parse_draft
from jpegmend.review.errors import ReviewError, UnknownResultError


class Results:
    """Methods that write raise FileError."""

    def __init__(self, out: Path) -> None:
        """Raises UsageError."""
        _check_has_manifest(out)
        self.out, self.manifest, self._notes = out, Manifest(out), Notes(out)

    def entry(self, key: str, seen: str | None = None) -> Entry:
        """`seen` is the version that the page has shown."""
        self._refresh()
        if key not in self.manifest.entries:
            raise UnknownResultError("the folder no longer has this result: load the page again")
        if seen not in (None, _version(entry := self.manifest.entries[key])):
            raise ReviewError("another tab or run has replaced this result: load the page again")
        return entry

    def overview(self) -> list[dict[str, Any]]:
        """The worst first."""
        self._refresh()
        entries = sorted(self.manifest.entries.values(), key=lambda e: (urgency(e.report), e.name))
        return list(map(self.row, entries))

    def row(self, entry: Entry) -> dict[str, Any]:
        report = entry.report
        return {
            "id": entry.id,
            "name": printable(entry.name or entry.wanted),
            "input": printable(entry.input),
            "status": report["status"],
            "words": printable(words_of(report["message"])),
            "version": _version(entry),
            "format": report.get("format"),
            "mark": self._notes.mark_of(entry),
            "isDoubtful": is_doubtful(report),
            "needsAttention": needs_attention(report),
            "isMissing": bool(entry.name) and not os.path.lexists(self.manifest.path_of(entry)),
            "isEditable": bool(entry.name) and entry.is_photo and not entry.holder,
            "isEdited": entry.edits is not None,
            "hasDraft": self.draft_of(entry) is not None,
        }

    def read(self, entry: Entry) -> bytes:
        if not (entry.name and entry.is_photo):
            raise ReviewError("there is no picture to show")
        try:
            return self.path_of(entry.name).read_bytes()
        except OSError as error:
            raise ReviewError(f"cannot read {self.out / entry.name}: {error.strerror}") from None

    def path_of(self, name: str) -> Path:
        path = reachable(self.out / name)
        try:
            if not path.resolve().is_relative_to(reachable(self.out).resolve()):
                raise ReviewError(f"{path} is a link that leaves {self.out}")
            if path.exists() and not path.is_file():
                raise ReviewError(f"{path} is not a regular file")
        except OSError as error:
            raise ReviewError(f"cannot use {path}: {error.strerror}") from None
        return path

    def mark(self, entry: Entry, mark: Mark | None) -> None:
        self._note(entry, mark=mark, sha256=mark and entry.picture)

    def draft_of(self, entry: Entry) -> Draft | None:
        """Unless nothing is unsaved."""
        if stored := self._notes.of(entry).get("draft"):
            with suppress(ValueError):
                return parse_draft(stored)
        return None

    def keep_draft(self, entry: Entry, draft: Draft) -> None:
        self._note(entry, draft=None if draft == Draft.saved_in(entry) else draft._asdict())

    def keep_companion(self, data: bytes) -> str:
        """A browser doesn't tell where a file lies, so a copy is kept. Returns its digest."""
        path = self.path_of(f"{COMPANIONS}/{(digest := digest_of(data))}")
        with writing(path):
            write_atomically(path, data)
        return digest

    def drop_unused_companions(self) -> None:
        """Not while a page is open, whose undo may bring one back."""
        entries = self.manifest.entries.values()
        drafts = [*map(Draft.saved_in, entries), *filter(None, map(self.draft_of, entries))]
        used = {draft.companion_name for draft in drafts}
        folder = reachable(self.out / COMPANIONS)
        with suppress(OSError):
            for path in () if folder.is_symlink() else folder.iterdir():
                if f"{COMPANIONS}/{path.name}" not in used:
                    path.unlink()
            folder.rmdir()

    def _note(self, entry: Entry, **changes: Any) -> None:
        note = {name: value for name, value in (self._notes.of(entry) | changes).items() if value}
        if note != self._notes.of(entry):
            with writing(self._notes.path):
                self._notes.put(entry.id, note or None)
                self._notes.compact()

    def _refresh(self) -> None:
        """A run may be adding to the folder."""
        self.manifest.refresh()
        self._notes.refresh()


def _version(entry: Entry) -> str:
    return str(entry.report.get("sha256", ""))[:12]


def _check_has_manifest(out: Path) -> None:
    if reachable(out / manifest.NAME).exists():
        return
    if not reachable(out).exists():
        raise UsageError(f"{out}: no such folder")
    if root := next((p for p in out.absolute().parents if (p / manifest.NAME).exists()), None):
        raise UsageError(f"{out} lies within a folder of results: review {root}")
    if not reachable(out).is_dir():
        raise UsageError(f"{out} is a file: restore it with a folder as -o, and review that")
    raise UsageError(
        f"{out} has no manifest of results. If an earlier release made it, run the same restore, "
        "merge or recover command again, which adds one"
    )
