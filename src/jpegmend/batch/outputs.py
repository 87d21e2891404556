"""Saving results without ever losing a file that is already there."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jpegmend.batch.actions import Action, Outcome
from jpegmend.batch.errors import FileError
from jpegmend.batch.grades import is_doubtful
from jpegmend.batch.plan import FileIdentity, Task, identities, identity
from jpegmend.files import write_atomically
from jpegmend.report import Report

Chunks = Callable[[], Iterable[bytes]]  # a file's content, piece by piece


class DiskFullError(FileError):
    """No later file would fit either."""


class Saved(NamedTuple):
    path: Path | None
    report: Report  # of what that file holds
    is_earlier: bool = False  # whether it was there before this run
    remark: str = ""  # on what became of an earlier result
    mark: str | None = None  # that a person has given it

    @property
    def is_doubtful(self) -> bool:
        return is_doubtful(self.report) and not self.mark


@dataclass
class Outputs:
    protected: set[FileIdentity]  # all that the command reads, and what it has written
    force: bool = False
    keep_times: bool = False  # whether a result takes its input's modification time

    def earlier(self, action: Action, task: Task, needs_report: bool) -> list[Saved] | None:
        """The task's results, its own first, if there is no need to do it again."""
        return None

    def save(self, action: Action, task: Task, outcome: Outcome) -> Saved:
        if task.output is None or (data := outcome.data) is None:
            return Saved(None, outcome.report)
        self.write(task, task.output, lambda: [data])
        self.link(task, task.output)
        return Saved(task.output, outcome.report)

    def close(self) -> None:
        """At the end of a run."""

    def write(self, task: Task, path: Path, chunks: Chunks, replaces: bool = False) -> None:
        if identity(path) in self.protected:
            raise FileError(f"{path} is an input or another result, and is never overwritten")
        with writing(path):
            if self.force or replaces or not os.path.lexists(path):
                write_atomically(path, chunks())
                self._copy_time(task, path)
            elif not holds(path, chunks()):
                raise FileError(f"{path} exists with other content: --force overwrites it")
        self.protected |= identities([path])

    def link(self, task: Task, path: Path) -> None:
        """Scripts look for a result under its input's name, so that name leads to it too."""
        if task.alias is None:
            return
        if identity(alias := path.with_name(task.alias.name)) in self.protected:
            return
        with suppress(OSError):  # the result itself is safe
            if self.force:
                alias.unlink(missing_ok=True)
            if not os.path.lexists(alias):
                try:
                    alias.symlink_to(path.name)
                except OSError:  # FAT has no links
                    write_atomically(alias, path.read_bytes())

    def _copy_time(self, task: Task, path: Path) -> None:
        with suppress(OSError):  # some file systems keep no times
            if self.keep_times and (time := input_time(task)):
                os.utime(path, ns=(time, time))


def input_time(task: Task) -> int | None:
    """In nanoseconds since 1970. Raises OSError."""
    if task.photo:
        return task.photo.modified and task.photo.modified * 10**9
    return task.input.stat().st_mtime_ns


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = DiskFullError if error.errno in (errno.ENOSPC, errno.EDQUOT) else FileError
        raise kind(f"cannot write {path}: {error.strerror}") from None


def holds(path: Path, chunks: Iterable[bytes]) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return all(stream.read(len(chunk)) == chunk for chunk in chunks) and not stream.read(1)
