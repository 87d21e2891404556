"""The photos beside a file in its folder. A process lists each folder, and reads each, once."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

from jpegmend.batch.companions import read_if
from jpegmend.files import JPEG_SIGNATURE, JPEG_SUFFIXES, Source, reachable

if TYPE_CHECKING:
    from jpegmend.repair.header.neighbours import Neighbour

_MOST_REMEMBERED = 256  # with a header, each of which may hold its thumbnail


@dataclass
class Folders:
    _names: dict[Path, list[str]] = field(default_factory=dict)
    _known: dict[Path, "Neighbour"] = field(default_factory=dict)
    _useless: set[Path] = field(default_factory=set)

    def neighbours_of(self, path: Path, max_bytes: int) -> Iterator["Neighbour"]:
        """The other files that are named as photos, the nearest by name first."""
        from jpegmend.repair.header.neighbours import Neighbour  # loads numba

        names = self._photos_in(path.parent)
        at = bisect_left(names, path.name)
        after = names[at + (names[at : at + 1] == [path.name]) :]
        for name in (one for pair in zip_longest(names[:at][::-1], after) for one in pair if one):
            if (other := path.parent / name) in self._useless:
                continue
            read = partial(read_if, _is_jpeg, reachable(other), max_bytes)
            neighbour = self._known.pop(other, None) or Neighbour(Source(name, read))
            if neighbour.header is None:
                self._useless.add(other)
                continue
            self._known[other] = neighbour
            if len(self._known) > _MOST_REMEMBERED:
                del self._known[next(iter(self._known))]
            yield neighbour

    def _photos_in(self, folder: Path) -> list[str]:
        if folder not in self._names:
            try:
                paths = list(folder.iterdir())
            except OSError:
                paths = []
            self._names[folder] = sorted(p.name for p in paths if p.suffix.lower() in JPEG_SUFFIXES)
        return self._names[folder]


def _is_jpeg(start: bytes) -> bool:
    return start.startswith(JPEG_SIGNATURE)
