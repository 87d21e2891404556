"""A raw image in parts: card.001, card.002 and so on, or card.aa, card.ab as from `split`."""

import itertools
import string
from bisect import bisect_right
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from jpegmend.volumes.findings import note
from jpegmend.volumes.images.image import Image
from jpegmend.volumes.images.raw import RawImage

_LETTERS = ["".join(pair) for pair in itertools.product(string.ascii_lowercase, repeat=2)]
_MOST_MISSING = 100  # a number further on belongs to something else


def series_of(path: Path) -> list[Path]:
    """The parts' names from the first to the last that is there, if `path` is one of several."""
    try:
        present = {each.suffix[1:] for each in path.parent.iterdir() if each.stem == path.stem}
    except OSError:
        return []
    own = path.suffix[1:]
    if own in _LETTERS:
        suffixes = list(itertools.takewhile(present.__contains__, _LETTERS))
    else:
        suffixes = _numbered(present)
    if own not in suffixes or len(present.intersection(suffixes)) < 2:
        return []
    return [path.with_suffix(f".{suffix}") for suffix in suffixes]


def _numbered(suffixes: set[str]) -> list[str]:
    """The lowest number has a leading zero, unlike a year."""
    digits = sorted((each for each in suffixes if each.isascii() and each.isdigit()), key=int)
    if not digits or len(digits[0]) < 2 or not digits[0].startswith("0"):
        return []
    last = int(digits[0])
    for number in map(int, digits):
        last = number if number <= last + _MOST_MISSING else last
    return [f"{number:0{len(digits[0])}}" for number in range(min(1, int(digits[0])), last + 1)]


class SplitImage(Image):
    """A part that is missing, or shorter than the others, leaves a hole."""

    def __init__(self, series: list[Path]) -> None:
        sizes = {}
        for part in series:
            with suppress(OSError):
                sizes[part] = part.stat().st_size
        super().__init__(list(sizes))
        self._parts, self._starts = series, [0]
        inner = [sizes[part] for part in series[:-1] if part in sizes]
        usual = max(inner)
        are_even = len(inner) < 3 or 2 * inner.count(usual) > len(inner)
        for part in series:
            start, size = self._starts[-1], sizes.get(part, 0)
            is_lacking = size < usual and part != series[-1] and (part not in sizes or are_even)
            if is_lacking:
                state = "is cut off" if part in sizes else "is missing"
                self.findings.append(
                    note("image", f"{part} {state}", (start + size, start + usual))
                )
                self.unreadable.add(start + size, start + usual)
            self._starts.append(start + (usual if is_lacking else size))
        self.size = self._starts[-1]

    @cached_property
    def _handle(self) -> dict[int, RawImage]:
        """The part that was read last: there can be more parts than a process may keep open."""
        return {}

    def _read(self, offset: int, length: int) -> bytes:
        pieces, end = [], offset + length
        while offset < end:
            index = bisect_right(self._starts, offset) - 1
            if index not in self._handle:
                self._handle = {index: RawImage(self._parts[index])}
            wanted = min(end, self._starts[index + 1]) - offset
            pieces.append(self._handle[index]._read(offset - self._starts[index], wanted))
            offset += wanted
        return b"".join(pieces)
