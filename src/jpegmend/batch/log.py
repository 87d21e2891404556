"""A dictionary on disk, as lines of JSON. A change is one more line, so a crash loses no other."""

import json
import zlib
from pathlib import Path
from typing import Any

from jpegmend.batch.errors import UsageError
from jpegmend.files import reachable, write_atomically

_SPARE_LINES = 100
_BEFORE_CHECKSUM = b',"crc32":'


class Log:
    def __init__(self, path: Path, version: int) -> None:
        self.path, self._version = reachable(path), version
        self.values: dict[str, Any] = {}
        self._lines = 0
        self._stamp: tuple[int, ...] = ()

    def refresh(self) -> bool:
        """Reads the file if it has changed, and tells whether it had. Raises UsageError."""
        if self.path.is_symlink():
            raise UsageError(f"{self.path} is a link, through which nothing is written: delete it")
        try:
            if (stamp := self._stamp_now()) == self._stamp:
                return False
            lines = self.path.read_bytes().splitlines() if stamp else []
        except OSError as error:
            raise UsageError(f"cannot read {self.path}: {error.strerror}") from None
        values = dict(filter(None, map(self._parse, lines)))
        self.values = {key: value for key, value in values.items() if value is not None}
        self._lines, self._stamp = len(lines), stamp
        return True

    def put(self, key: str, value: Any) -> None:
        """None removes the key. Raises OSError."""
        is_current = self._stamp_now() == self._stamp
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("ab") as stream:  # the break in front ends a line that was cut off
            stream.write(b"\n" * bool(stream.tell()) + self._line(key, value))
        self.values[key] = value
        if value is None:
            del self.values[key]
        self._lines += 1
        self._stamp = self._stamp_now() if is_current else self._stamp

    def compact(self) -> None:
        """Drops the lines that later ones have replaced, if they are many. Raises OSError."""
        if self._lines > 2 * len(self.values) + _SPARE_LINES and self._stamp_now() == self._stamp:
            lines = [self._line(*item) for item in self.values.items()]
            write_atomically(self.path, b"\n".join(lines))
            self._lines, self._stamp = len(lines), self._stamp_now()

    def _line(self, key: str, value: Any) -> bytes:
        line = {"format": self._version, "id": key, "value": value}
        return _sealed(json.dumps(line, separators=(",", ":"), default=int).encode()[:-1])

    def _parse(self, line: bytes) -> tuple[str, Any] | None:
        try:
            stored = json.loads(line)
            if stored["format"] > self._version:
                raise UsageError(f"{self.path} is from a newer jpegmend: use that one")
            is_whole = line == _sealed(line.rpartition(_BEFORE_CHECKSUM)[0])
            return (str(stored["id"]), stored["value"]) if is_whole else None
        except (ValueError, LookupError, TypeError, RecursionError):
            return None

    def _stamp_now(self) -> tuple[int, ...]:
        try:
            status = self.path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns


def _sealed(start: bytes) -> bytes:
    """Ends an object with its checksum, so that a damaged line counts as none."""
    return start + _BEFORE_CHECKSUM + b"%d}" % zlib.crc32(start)
