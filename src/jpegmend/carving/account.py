"""What was seen on a volume and is not saved, each with its cause."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from jpegmend.carving.cluster_map import BLOCK, ClusterMap
from jpegmend.carving.entries import is_picture_name
from jpegmend.carving.formats import known
from jpegmend.carving.outline import begins_as_file
from jpegmend.carving.photo import File
from jpegmend.carving.space import FreeSpace
from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.filesystems import Entry
from jpegmend.volumes.findings import Cause, Finding
from jpegmend.volumes.space import Spans, length_of
from jpegmend.volumes.span_set import SpanSet
from jpegmend.volumes.volume import NOWHERE, Volume

_LEAST_SCAN_DATA = 4 * SECTOR  # less is the slack behind some file
_LEAST_OTHER_DATA = 2**18  # less is the file system's own, as a rule
_UNITS = (10**12, "TB"), (10**9, "GB"), (10**6, "MB"), (10**3, "kB")


def in_image(volume: Volume, spans: Iterable[Span]) -> Spans:
    return tuple(
        (volume.start + start, volume.start + end) for start, end in spans if start < NOWHERE
    )


def size_in_words(size: int) -> str:
    scaled = (f"{size / unit:.1f} {name}" for unit, name in _UNITS if size >= unit)
    return next(scaled, f"{size} bytes")


def finding(
    volume: Volume, cause: Cause, message: str, spans: Iterable[Span], path: Sequence[str] = ()
) -> Finding:
    name = "/".join(path) or None
    message = f"{name}: {message}" if name else message
    return Finding(cause, message, in_image(volume, spans), name, is_loss=False)


def of_live_file(volume: Volume, entry: Entry) -> Iterator[Finding]:
    """Nothing for the files in which NTFS and exFAT keep their own records."""
    if not entry.path[0].startswith("$") or entry.path[0].lower() == "$recycle.bin":
        message = f"a file of {size_in_words(entry.size)} of a kind that is not saved"
        yield finding(volume, "other-kind", message, entry.spans, entry.path)


def of_deleted_entries(
    volume: Volume, space: FreeSpace, entries: Iterable[Entry], saved: Sequence[File]
) -> Iterator[Finding]:
    """A file that was moved has left an entry too. FAT loses the first letter of its name."""
    known_files = {(file.path[-1][1:], file.size) for file in saved if file.path}
    for entry in entries:
        name, start = entry.path[-1], entry.spans[0][0]
        if (name[1:], entry.size) in known_files:
            continue
        if is_picture_name(name):
            message = "deleted, and what lies where it began does not fit it"
            yield finding(volume, "overwritten", message, (), entry.path)
        elif start in space and not name.startswith("._"):
            message = f"a deleted file of {size_in_words(entry.size)} of a kind that is not saved"
            yield finding(volume, "other-kind", message, space.free_part(entry.spans), entry.path)


def of_starts(
    volume: Volume, space: FreeSpace, mapped: ClusterMap, frames: Sequence[int]
) -> Iterator[Finding]:
    """Files that begin in space which nothing has claimed. `frames` are those of videos."""
    by_kind = defaultdict(list)
    for start in filter(space.__contains__, mapped.files):
        head = volume.read(start, known.HEAD_SIZE)
        by_kind[known.unsaved_kind(head)].append(start)
    headers = by_kind.pop(None, [])
    for kind, starts in by_kind.items():
        message = f"{_places(starts)} where a file of another kind begins: {kind}"
        yield finding(volume, "other-kind", message, _sectors(starts))
    frames = [start for start in frames if start in space]
    if frames:
        message = f"{len(frames):,} frames of videos whose beginnings are lost"
        yield finding(volume, "video-frames", message, [(frames[0], frames[-1] + SECTOR)])
    pictures = {start for start in mapped.pictures if start in space} - {*frames}
    headers += (at for at in pictures if begins_as_file(volume.read(at, known.HEAD_SIZE)))
    if headers:
        message = (
            f"{_places(headers)} where a picture or video begins, and too little is left of it"
        )
        yield finding(volume, "header-only", message, _sectors(sorted(headers)))


def _places(starts: Sequence[int]) -> str:
    return f"{len(starts):,} places" if starts[1:] else "1 place"


def _sectors(starts: Iterable[int]) -> list[Span]:
    return [(start, start + SECTOR) for start in starts]


def of_stretches(
    volume: Volume, space: FreeSpace, mapped: ClusterMap, is_fruitful: bool
) -> Iterator[Finding]:
    """The space that nothing has claimed, by what it holds."""
    scans = _free(space, mapped.scans, _LEAST_SCAN_DATA)
    random, other = _free(space, mapped.random, BLOCK), _free(space, mapped.other, BLOCK)
    if is_fruitful and length_of(other) < _LEAST_OTHER_DATA:
        other = []
    stretches: tuple[tuple[Cause, list[Span], str], ...] = (
        ("scan-data", scans, "of scan data that belongs to no photo"),
        ("random-data", random, "that look encrypted, compressed or random"),
        ("other-data", other, "of other data, such as text or the file system's own records"),
    )
    for cause, spans, what in stretches:
        if spans:
            yield finding(volume, cause, f"{size_in_words(length_of(spans))} {what}", spans)
    if not is_fruitful:
        blank = SpanSet(space)
        blank.remove([*scans, *random, *other])
        if spans := list(blank):
            message = f"{size_in_words(length_of(spans))} that are blank, or nearly so"
            yield finding(volume, "blank", message, spans)


def _free(space: FreeSpace, spans: list[Span], least: int) -> list[Span]:
    return [(start, end) for start, end in space.among(spans) if end - start >= least]
