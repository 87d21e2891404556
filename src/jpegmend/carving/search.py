"""All the photos of one volume. The surest are taken first, which leaves the rest less to try."""

import math
from bisect import bisect_right
from collections.abc import Callable
from itertools import accumulate

from jpegmend.carving import outline
from jpegmend.carving.carver import Carver
from jpegmend.carving.space import FreeSpace
from jpegmend.carving.survey import Survey
from jpegmend.files import JPEG_SUFFIXES
from jpegmend.volumes import fat
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.filesystems import list_files
from jpegmend.volumes.photo import Photo
from jpegmend.volumes.space import length_of
from jpegmend.volumes.volume import NOWHERE, Volume

_LARGEST_CLUSTER = 2**18
_METADATA_READ = 2**17
_STARTS_THAT_SHOW_THE_CLUSTER = 11  # all on a coarser grid, once in a thousand
_ROUNDS = 2  # a photo that was joined may have stood in another's way

OnProgress = Callable[[str, int], None]  # the stage, and the byte of the volume that it has reached


def find_photos(volume: Volume, survey: Survey, on_progress: OnProgress) -> list[Photo]:
    search = _Search(volume, on_progress)
    live, deleted = search.list_files()
    live = search.take_each(live, search.carver.take_sound)
    survey.complete(volume, search.space, lambda: on_progress("reading", survey.reached))
    leads = search.leads(survey, live, deleted)
    starts = [photo.spans[0][0] for photo in [*search.found, *live, *leads] if photo.spans]
    search.carver.unit = _cluster_size(starts)
    search.carver.is_unit_sure = len(starts) >= _STARTS_THAT_SHOW_THE_CLUSTER
    live = search.take_each(live, lambda photo: search.take_finished(photo, search=False))
    leads = search.take_each(leads, search.carver.take_sound)
    rest = live + search.take_each(leads, lambda photo: search.take_finished(photo, search=False))
    rest.sort(key=search.carver.can_trace, reverse=True)  # the others get what those leave
    for _ in range(_ROUNDS):
        count, rest = len(rest), search.take_each(rest, search.take_finished)
        if len(rest) == count:
            break
    search.take_each(rest, search.take_what_is_left)
    return [search.with_rest_of_file(photo) for photo in _without_inner_pictures(search.found)]


class _Search:
    def __init__(self, volume: Volume, on_progress: OnProgress) -> None:
        self.volume, self._on_progress = volume, on_progress
        self.space = FreeSpace(volume.size)
        self.carver = Carver(volume, self.space)
        self.found: list[Photo] = []
        self._unfinished: dict[Photo, Photo | None] = {}
        self._found_at_last_search: dict[Photo, int] = {}

    def list_files(self) -> tuple[list[Photo], list[Photo]]:
        live: list[Photo] = []
        deleted: list[Photo] = []
        for photo, spans in list_files(self.volume):
            if photo is not None and photo.inode is None:
                if spans:
                    (live if photo.source == "file" else deleted).append(photo)
                continue
            self.space.claim(spans)
            self.found += [photo] if photo else []
        return live, deleted

    def leads(self, survey: Survey, live: list[Photo], deleted: list[Photo]) -> list[Photo]:
        """A photo for each start in the free space, under the name that it once had."""
        # Of the entries that point to one place, a photo's name beats that of an earlier file.
        entries = sorted([*self._formatted(survey), *deleted], key=_has_photo_name)
        named = {photo.spans[0][0]: photo for photo in entries}
        taken = {photo.spans[0][0] for photo in live}
        leads, inside = [], 0
        for start in survey.starts:
            if start >= inside and start in self.space:
                inside = start + outline.metadata_end(self.volume.read(start, _METADATA_READ))[0]
                self.space.starts.append(start)
                if start not in taken:
                    leads.append(named.get(start, Photo((), "carved", ((start, start + SECTOR),))))
        return leads

    def _formatted(self, survey: Survey) -> list[Photo]:
        if (geometry := fat.read_geometry(self.volume)) is None:
            return []
        return [
            Photo(("formatted", name), "deleted", ((start, start + SECTOR),), size, modified)
            for offset in survey.listings
            for name, start, size, modified in fat.old_entries(self.volume, geometry, offset)
        ]

    def take_each(self, photos: list[Photo], take: Callable[[Photo], Photo | None]) -> list[Photo]:
        """Returns those that were not taken, and whose start no other took."""
        rest = []
        for photo in photos:
            self._on_progress("tracing", photo.spans[0][0])
            if photo.source != "file" and photo.spans[0][0] not in self.space:
                continue
            if (taken := take(photo)) is None:
                rest.append(photo)
            elif taken.spans:
                self.space.claim(taken.spans)
                self.found.append(taken)
        return rest

    def take_finished(self, photo: Photo, search: bool = True) -> Photo | None:
        if search:
            if self._found_at_last_search.get(photo) == len(self.found):
                return None
            self._found_at_last_search[photo] = len(self.found)
        traced = self._unfinished[photo] = self.carver.take_damaged(photo, search)
        return None if traced is None or traced.unfinished else traced

    def take_what_is_left(self, photo: Photo) -> Photo | None:
        """Where nothing better was found, a file system is believed."""
        traced = self._unfinished.get(photo)
        if photo.source == "file" and not (traced and traced.joined and _is_cut_short(photo)):
            return photo
        if traced is None or photo.source == "file":
            return traced
        return traced._replace(spans=self.space.free_part(traced.spans))

    def with_rest_of_file(self, photo: Photo) -> Photo:
        whole = self.carver.with_rest_of_file(photo) if photo.spans else photo
        self.space.claim(whole.spans)
        return whole


def _has_photo_name(photo: Photo) -> bool:
    return photo.path[-1].lower().endswith(JPEG_SUFFIXES)


def _is_cut_short(photo: Photo) -> bool:
    return length_of(photo.spans) < (photo.size or 0)


def _cluster_size(starts: list[int]) -> int:
    """Files begin at clusters."""
    return (
        math.gcd(*(start - starts[0] for start in starts), _LARGEST_CLUSTER)
        if starts[1:]
        else SECTOR
    )


def _without_inner_pictures(photos: list[Photo]) -> list[Photo]:
    """A preview at a sector's start may have been carved before the photo that holds it."""
    spans = sorted(span for photo in photos for span in photo.spans if span[0] < NOWHERE)
    starts = [start for start, _ in spans]
    reaches = list(accumulate((end for _, end in spans), max))

    def is_inner(photo: Photo) -> bool:
        start = photo.spans[0][0]
        before = bisect_right(starts, start - 1)
        return before > 0 and reaches[before - 1] > start

    return [photo for photo in photos if photo.source != "carved" or not is_inner(photo)]
