"""One read of a disk, whatever holds it. Nothing here can write."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jpegmend.volumes.findings import Finding
from jpegmend.volumes.span_set import SpanSet

SECTOR = 512


class Image(ABC):
    """What cannot be read is zeros, and is noted in `unreadable`.

    A subclass keeps whatever is open in a cached property `_handle`, which a worker opens anew.
    """

    size: int
    grain = SECTOR  # the least that can fail to be read

    def __init__(self, files: Sequence[Path]) -> None:
        self.path = files[0]
        self.files = list(files)  # the parts, segments or parents too
        self.unreadable = SpanSet()
        self.findings: list[Finding] = []

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_handle"}

    @property
    def stamp(self) -> tuple[int, ...]:
        """Changes when the image does, as far as that shows without reading it."""
        return self.size, *(path.stat().st_mtime_ns for path in self.files)

    def read(self, offset: int, length: int) -> bytes:
        """Whole sectors. A failing card is slow to refuse, so no bad one is asked for twice."""
        end = offset + length
        readable = self.unreadable.without(offset, min(end, self.size))
        if readable == [(offset, end)]:
            return self._salvage(offset, end)
        data = bytearray(length)
        for start, stop in readable:
            data[start - offset : stop - offset] = self._salvage(start, stop)
        return bytes(data)

    def _salvage(self, start: int, end: int) -> bytes:
        """Halves a range that fails, down to the grain."""
        data = self._read(start, end - start)
        if len(data) == end - start:
            return data
        first, last = start // self.grain, (end - 1) // self.grain
        if first == last:
            self.unreadable.add(start, end)
            return bytes(end - start)
        middle = (first + last + 1) // 2 * self.grain
        return self._salvage(start, middle) + self._salvage(middle, end)

    @abstractmethod
    def _read(self, offset: int, length: int) -> bytes:
        """Fewer bytes, or none, if any of them is damaged."""
