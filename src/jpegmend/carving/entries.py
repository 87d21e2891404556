"""Which deleted directory entry, if any, names a file that was carved.

A deleted entry says what once began at a cluster. Later files may have taken that cluster, and have
been deleted in their turn. So a file is carved by its own structure, and an entry must fit it.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from jpegmend.carving import sectors
from jpegmend.carving.formats import known
from jpegmend.carving.space import FreeSpace
from jpegmend.files import JPEG_SIGNATURE, JPEG_SUFFIXES
from jpegmend.jpeg.markers import END_OF_IMAGE
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.filesystems import Entry
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.volume import Volume

_ZONE_STEP, _FARTHEST_ZONE = 15 * 60, 24 * 3600  # a camera's clock and ours differ by a zone
_SECONDS_TO_WRITE = 10
_LONGEST_JUDGED = 2**24  # of the bytes that an entry adds to a file


class Naming(NamedTuple):
    entry: Entry
    spans: Spans  # of the file, at the entry's size if that is believed
    is_doubtful: bool


class Entries:
    """The deleted entries of one volume, by where they begin."""

    def __init__(self, volume: Volume, space: FreeSpace, entries: Iterable[Entry]) -> None:
        self._volume, self._space = volume, space
        self._at: defaultdict[int, list[Entry]] = defaultdict(list)
        for entry in dict.fromkeys(entries):
            self._at[entry.spans[0][0]].append(entry)
        self._unused = dict.fromkeys(entry for own in self._at.values() for entry in own)
        self._by_end = {entry.spans[0][0] + entry.size: entry for entry in self._unused}
        self._is_reused = any(
            space.next_start(entry.spans[0][0]) != entry.spans[0][0]
            for entry in self._unused
            if is_picture_name(entry.path[-1])
        )

    def at(self, start: int) -> list[Entry]:
        return self._at.get(start, [])

    def unused(self) -> list[Entry]:
        return list(self._unused)

    def use(self, entry: Entry) -> None:
        self._unused.pop(entry, None)

    def likeliest_photo(self, start: int) -> Entry | None:
        """The entry whose size and extents are tried first for the JPEG that begins here."""

        def merit(entry: Entry) -> tuple[bool, bool]:
            last_bytes = self._volume.read_spans(cut(entry.spans, entry.size - 2, entry.size))
            is_closed = last_bytes == END_OF_IMAGE and self._space.is_clear(entry.spans)
            return is_closed, _is_named(entry, JPEG_SUFFIXES)

        return max(self.at(start), key=lambda entry: (merit(entry), -entry.size), default=None)

    def confirmed(
        self, spans: Spans, suffixes: tuple[str, ...], taken: int | None
    ) -> Naming | None:
        """By the size of a file whose end was found. Uncompressed files may share their size."""
        exact = [entry for entry in self.at(spans[0][0]) if entry.size == length_of(spans)]
        exact = [entry for entry in exact if _is_named(entry, suffixes)] or exact
        if not exact:
            return None
        entry = _likeliest(exact, taken)
        rivals = {each.modified for each in exact if each.path[-1][1:] != entry.path[-1][1:]}
        is_doubtful = bool(rivals - {entry.modified}) and not _has_date(entry, taken)
        return Naming(entry, spans, is_doubtful)

    def with_trailer(
        self, spans: Spans, suffixes: tuple[str, ...], taken: int | None, unit: int
    ) -> Naming | None:
        """For a file that is whole, an entry that adds padding or a trailer to it."""
        size, namings = length_of(spans), {}
        in_sectors = (*spans[:-1], (spans[-1][0], round_up(spans[-1][1], SECTOR)))
        for entry in self._larger(spans, suffixes):
            path = entry.spans
            if cut(path, 0, size) != spans or not self._space.is_clear(cut(path, size, entry.size)):
                path = ()
            if length_of(path) < entry.size:
                path = self._space.continued(in_sectors, entry.size, unit)
            # Cameras that pad their files fill whole sectors.
            is_backed = entry.size % SECTOR == 0 or _has_date(entry, taken)
            added = cut(path, size, entry.size)
            if length_of(path) == entry.size and (is_backed or not self._is_remains(added)):
                namings[entry] = Naming(entry, path, is_doubtful=not is_backed)
        if not namings:
            return None
        naming = namings[_likeliest(list(namings), taken)]
        is_contested = len(namings) > 1 and not _has_date(naming.entry, taken)
        return naming._replace(is_doubtful=naming.is_doubtful or is_contested)

    def of_unfinished(
        self, spans: Spans, suffixes: tuple[str, ...], taken: int | None
    ) -> Naming | None:
        """Without the file's end, only its date can confirm an entry."""
        if not (entries := self._larger(spans, suffixes)):
            return None
        entry = _likeliest(entries, taken)
        return Naming(entry, spans, is_doubtful=not _has_date(entry, taken))

    def of_orphan(self, spans: Spans) -> Naming | None:
        """A photo without its beginning still ends where its entry says."""
        entry = self._by_end.get(spans[-1][1])
        if entry not in self._unused or entry is None or not _is_named(entry, JPEG_SUFFIXES):
            return None
        return Naming(entry, spans, is_doubtful=False) if entry.spans[0][0] <= spans[0][0] else None

    def _larger(self, spans: Spans, suffixes: tuple[str, ...]) -> list[Entry]:
        larger = (entry for entry in self.at(spans[0][0]) if entry.size > length_of(spans))
        return [entry for entry in larger if _is_named(entry, suffixes)]

    def _is_remains(self, added: Spans) -> bool:
        """Whether these bytes are the end of an earlier file, or the zeros that replaced it."""
        data = self._volume.read_spans(cut(added, 0, _LONGEST_JUDGED))
        opaque = data.partition(JPEG_SIGNATURE)[0]  # further pictures may be the file's own
        has_scan_data = (sectors.classify(opaque).kinds == sectors.SCAN).any()
        is_slack = self._is_reused and data.startswith(bytes(min(8, len(data))))
        return bool(has_scan_data) or is_slack or (opaque == data and data.endswith(END_OF_IMAGE))


def is_picture_name(name: str) -> bool:
    """Or a video's. macOS leaves a "._NAME" beside each file on a card."""
    return name.lower().endswith(JPEG_SUFFIXES + known.SUFFIXES) and not name.startswith("._")


def _is_named(entry: Entry, suffixes: tuple[str, ...]) -> bool:
    return entry.path[-1].lower().endswith(suffixes)


def _likeliest(entries: list[Entry], taken: int | None) -> Entry:
    """The latest file is the one that no other has overwritten."""
    return max(entries, key=lambda entry: (_has_date(entry, taken), entry.modified or 0))


def _has_date(entry: Entry, taken: int | None) -> bool:
    if taken is None or entry.modified is None or abs(entry.modified - taken) > _FARTHEST_ZONE:
        return False
    return (entry.modified - taken + 2) % _ZONE_STEP <= _SECONDS_TO_WRITE  # FAT counts in twos
