"""The files of a whole disk: each once, under a name of its own."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from jpegmend.carving import account
from jpegmend.carving.names import name_of
from jpegmend.carving.other_files import JPEG_SUFFIX, as_unrepairable, content_of
from jpegmend.carving.photo import File, OtherFile, Photo
from jpegmend.carving.search import SearchState
from jpegmend.files import distinct_paths
from jpegmend.volumes.findings import Cause, Finding
from jpegmend.volumes.space import length_of
from jpegmend.volumes.volume import Volume

_CHUNK = 2**22

Searched = Sequence[tuple[Volume, SearchState]]


def chunks_of(volume: Volume, file: File) -> Iterator[bytes]:
    """Its bytes, a few megabytes at a time."""
    content = content_of(volume, file.spans, file.inode, file.size or 0)
    return (content.read(offset, _CHUNK) for offset in range(0, content.size, _CHUNK))


class Inventory:
    """Call `add_sound` and then `add_rest`. A file keeps the number and name that it is given."""

    def __init__(self, with_other_files: bool) -> None:
        self.found: list[tuple[Volume, File]] = []
        self.names: list[Path] = []
        self.left_behind: list[Finding] = []
        self._with_other_files = with_other_files
        self._sole_volumes: set[str] = set()  # the name of the one whose files need no folder
        self._by_size: defaultdict[int, list[tuple[Volume, File]]] = defaultdict(list)
        self._digests: dict[tuple[str, File], bytes] = {}

    def add_sound(self, searched: Searched) -> range:
        """Returns the numbers of the new files."""
        names = {volume.name for volume, state in searched if state.sound or state.has_leads}
        self._sole_volumes = names if len(names) == 1 else set()
        return self._add((volume, file) for volume, state in searched for file in state.sound)

    def add_rest(self, searched: Searched, reserved: Iterable[Path] = ()) -> range:
        names = {volume.name for volume, state in searched if state.sound or state.rest}
        self._sole_volumes |= names if len(names) == 1 and not self.found else set()
        self.left_behind += [finding for _, state in searched for finding in state.left_behind]
        found = ((volume, file) for volume, state in searched for file in state.rest)
        return self._add(found, reserved)

    def _add(self, found: Iterable[tuple[Volume, File]], reserved: Iterable[Path] = ()) -> range:
        """Of identical files, and of those that want one name, a live one comes first."""
        first, order = len(self.found), ("file", "deleted", "carved")
        for volume, lead in sorted(found, key=lambda pair: order.index(pair[1].source)):
            file = (isinstance(lead, Photo) and as_unrepairable(volume, lead)) or lead
            if excuse := self._excuse(volume, file):
                self.left_behind.append(account.finding(volume, *excuse, file.spans, file.path))
            else:
                self.found.append((volume, file))
        wanted = [self._name(*pair) for pair in self.found[first:]]
        self.names += distinct_paths(wanted, [*self.names, *reserved])
        return range(first, len(self.found))

    def _name(self, volume: Volume, file: File) -> Path:
        return name_of(volume, file, with_volume=volume.name not in self._sole_volumes)

    def _excuse(self, volume: Volume, file: File) -> tuple[Cause, str] | None:
        """The cause and message for a file that is not saved."""
        size = length_of(file.spans)
        if (
            isinstance(file, OtherFile)
            and file.suffix != JPEG_SUFFIX
            and not self._with_other_files
        ):
            words = account.size_in_words(file.size)
            return "only-jpeg", f"{words} in {file.format} format, and only JPEG was asked for"
        for other in self._by_size[size] if file.source == "carved" else ():
            if self._digest(*other) == self._digest(volume, file):
                return "duplicate", f"an identical copy of {self._name(*other).as_posix()}"
        if file.inode is None:
            self._by_size[size].append((volume, file))
        return None

    def _digest(self, volume: Volume, file: File) -> bytes:
        if (key := (volume.name, file)) not in self._digests:
            digest = hashlib.sha256()
            for chunk in chunks_of(volume, file):
                digest.update(chunk)
            self._digests[key] = digest.digest()
        return self._digests[key]
