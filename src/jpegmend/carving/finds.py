"""The files that a search has found so far: their claims, trailers, names and dates."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate

from jpegmend.carving import archives
from jpegmend.carving.dates import date_of_photo
from jpegmend.carving.entries import Entries, Naming
from jpegmend.carving.extents import Extents
from jpegmend.carving.photo import File, Photo
from jpegmend.files import JPEG_SUFFIXES
from jpegmend.jpeg import mpf
from jpegmend.volumes.space import cut, length_of

_METADATA_READ = 2**17


class Finds:
    """A carved photo waits in `unnamed` until no fragment can lie where its trailer may."""

    def __init__(self, extents: Extents, entries: Entries, files: Iterable[File]) -> None:
        self._extents, self._space, self.entries = extents, extents.space, entries
        self.files = list(files)
        self.unnamed: list[Photo] = []

    def keep(self, photo: Photo) -> None:
        self._space.claim(photo.spans)
        (self.files if photo.source == "file" else self.unnamed).append(photo)

    def keep_free_part(self, photo: Photo) -> None:
        if not self.is_free(photo):
            spans = self._space.free_part(photo.spans)
            gaps = tuple(gap for gap in photo.gaps if gap[1] < length_of(spans))
            photo = photo._replace(spans=spans, gaps=gaps, unfinished=True)
        if photo.spans:
            self.keep(photo)

    def is_free(self, photo: Photo) -> bool:
        """But for further pictures of its file, which may have been taken for photos."""
        free = length_of(self._space.free_part(photo.spans))
        if not (taken := cut(photo.spans, free, free + 1)):
            return True
        inner = (each for each in self.unnamed if free and each.start == taken[0][0])
        return any(length_of(each.spans) in self._further_sizes(photo) for each in inner)

    def name_the_sure(self, damaged: Iterable[Photo]) -> None:
        """Those that need no more space, and that none of the `damaged` may turn out to hold."""
        further = {size for photo in damaged for size in self._further_sizes(photo)}
        waiting = []
        for photo in self.unnamed:
            size = length_of(photo.spans)
            if size not in further:
                whole, naming = self._completed(photo)
                if length_of((naming or whole).spans) == size:
                    self._add(whole, naming)
                    continue
            waiting.append(photo)
        self.unnamed = waiting

    def name_all(self) -> None:
        """A trailer that leaps over other files comes last, or it would take another's."""
        leaping = []
        for photo in _without_inner_pictures(self.unnamed):
            whole, naming = self._completed(photo)
            if len((naming or whole).spans) > len(photo.spans):
                # What follows it directly is its own, though it may suit another shot too.
                leaping.append(self._extents.with_attachments(photo, may_leap=False))
                self._space.claim(leaping[-1].spans)
            else:
                self._add(whole, naming)
        for photo in leaping:
            self._add(*self._completed(photo))
        self.unnamed = []

    def _add(self, photo: Photo, naming: Naming | None) -> None:
        if naming:
            entry, spans, is_doubtful = naming
            self.entries.use(entry)
            photo = photo._replace(
                path=entry.path,
                source="deleted",
                spans=spans,
                size=entry.size,
                modified=entry.modified or photo.modified,
                is_name_doubtful=is_doubtful,
            )
        self._space.claim(photo.spans)
        self.files.append(photo)

    def _completed(self, photo: Photo) -> tuple[Photo, Naming | None]:
        """With its date and the pictures attached to it, and the entry that fits it then."""
        entries, extents = self.entries, self._extents
        taken = date_of_photo(extents.volume.read_spans(cut(photo.spans, 0, _METADATA_READ)))
        photo = photo._replace(modified=taken, size=None)
        if photo.form == "preview":
            return photo, None
        if photo.unfinished:
            return photo, entries.of_unfinished(photo.spans, JPEG_SUFFIXES, taken)
        if photo.form == "orphan":
            photo = extents.with_attachments(photo)
            return photo, entries.of_orphan(photo.spans)
        if naming := entries.confirmed(photo.spans, JPEG_SUFFIXES, taken):
            return photo, naming
        if archived := archives.as_stated(extents.volume, self._space, photo):
            return archived, None
        photo = extents.with_attachments(photo)
        naming = entries.confirmed(photo.spans, JPEG_SUFFIXES, taken)
        unit = extents.grid.unit
        return photo, naming or entries.with_trailer(photo.spans, JPEG_SUFFIXES, taken, unit)

    def _further_sizes(self, photo: Photo) -> set[int]:
        """Of the pictures that its Multi-Picture index announces."""
        opening = self._extents.opening(photo)
        index = mpf.read_index(opening.header.segments) if opening and opening.header else None
        return {entry.size for entry in index.others} if index else set()


def _without_inner_pictures(photos: list[Photo]) -> list[Photo]:
    """A preview at a sector's start may have been carved before the photo that holds it."""
    spans = sorted(span for photo in photos for span in photo.spans)
    starts = [start for start, _ in spans]
    reaches = list(accumulate((end for _, end in spans), max))

    def is_inner(photo: Photo) -> bool:
        before = bisect_right(starts, photo.start - 1)
        return before > 0 and reaches[before - 1] > photo.start

    return [photo for photo in photos if not is_inner(photo)]
