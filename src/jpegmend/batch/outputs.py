"""Saving results without ever losing a file that is already there."""

import errno
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from jpegmend.batch.actions import Outcome
from jpegmend.batch.errors import FileError
from jpegmend.batch.plan import FileIdentity, Task, identities, identity
from jpegmend.files import JPEG_SIGNATURE, write_atomically


class DiskFullError(FileError):
    """No later file would fit either."""


@dataclass
class Outputs:
    protected: set[FileIdentity]  # all that the command reads, and what it has written
    force: bool = False
    # A result takes its input's modification time, which also marks it as done for a rerun.
    keep_times: bool = False

    def is_done(self, task: Task) -> bool:
        if self.force or not self.keep_times or task.output is None:
            return False
        with suppress(OSError):
            same_time = task.output.stat().st_mtime_ns == task.input.stat().st_mtime_ns
            if same_time and task.output.is_file() and identity(task.output) not in self.protected:
                with task.output.open("rb") as stream:
                    return stream.read(len(JPEG_SIGNATURE)) == JPEG_SIGNATURE
        return False

    def save(self, task: Task, outcome: Outcome) -> None:
        if task.output is not None and outcome.data is not None:
            data = outcome.data
            self.write(task, task.output, lambda: [data])
            self._link(task)

    def write(self, task: Task, path: Path, chunks: Callable[[], Iterable[bytes]]) -> None:
        """`chunks` gives the content piece by piece."""
        if identity(path) in self.protected:
            raise FileError(f"{path} is an input or another result, and is never overwritten")
        try:
            if self.force or not os.path.lexists(path):
                write_atomically(path, chunks())
                self._copy_time(task, path)
            elif not _holds(path, chunks()):
                raise FileError(f"{path} exists with other content: --force overwrites it")
        except OSError as error:
            kind = DiskFullError if error.errno in (errno.ENOSPC, errno.EDQUOT) else FileError
            raise kind(f"cannot write {path}: {error.strerror}") from None
        self.protected |= identities([path])

    def _link(self, task: Task) -> None:
        """Scripts look for a result under its input's name, so that name leads to it too."""
        if task.alias is None or task.output is None or identity(task.alias) in self.protected:
            return
        with suppress(OSError):  # the result itself is safe
            if self.force:
                task.alias.unlink(missing_ok=True)
            if not os.path.lexists(task.alias):
                try:
                    task.alias.symlink_to(task.output.name)
                except OSError:  # FAT has no links
                    write_atomically(task.alias, task.output.read_bytes())

    def _copy_time(self, task: Task, path: Path) -> None:
        with suppress(OSError):  # some file systems keep no times
            if task.photo and task.photo.modified:
                os.utime(path, (task.photo.modified, task.photo.modified))
            elif self.keep_times and not task.photo:
                status = task.input.stat()
                os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def _holds(path: Path, chunks: Iterable[bytes]) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return all(stream.read(len(chunk)) == chunk for chunk in chunks) and not stream.read(1)
