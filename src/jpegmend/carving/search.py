"""All the files of one volume. The surest are taken first, which leaves the rest less to try."""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate

from jpegmend.carving import account, archives, orphans, outline
from jpegmend.carving.carver import Carver, scan_of
from jpegmend.carving.cluster_map import ClusterMap
from jpegmend.carving.dates import date_of_photo
from jpegmend.carving.entries import Entries
from jpegmend.carving.listing import formatted_entries, read_listing
from jpegmend.carving.other_files import OtherCarver
from jpegmend.carving.photo import UNCOUNTED, File, Photo
from jpegmend.carving.rounds import Rounds, Runner, run_in_turn
from jpegmend.carving.space import FreeSpace, Grid, SpanSet
from jpegmend.carving.tracing import CodedPhoto
from jpegmend.files import JPEG_SUFFIXES
from jpegmend.jpeg import mpf
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.findings import Finding
from jpegmend.volumes.space import cut, length_of
from jpegmend.volumes.volume import Volume

_LARGEST_CLUSTER = 2**18
_METADATA_READ = 2**17
_STARTS_THAT_SHOW_THE_CLUSTER = 11  # all on a coarser grid, once in a thousand
_MOST_ROUNDS = 6  # a photo that was joined may have stood in another's way
_FEW_UPSETS = 3
_MOST_ORPHANS_IN_A_ROW = 32

OnProgress = Callable[[str, int, int], None]  # the stage, how far it has come, and its extent


@dataclass
class SearchState:
    """All that a stopped search needs to go on, and in the end its result."""

    map: ClusterMap = field(default_factory=ClusterMap)
    joins: dict[str, Photo | None] = field(default_factory=dict)
    sound: list[File] = field(default_factory=list)  # found without a search for fragments
    has_leads: bool = False  # whether more were known then
    rest: list[File] = field(default_factory=list)
    left_behind: list[Finding] = field(default_factory=list)
    is_complete: bool = False


def search_volume(volume: Volume) -> SearchState:
    search = Search(volume, SearchState())
    search.take_sound(lambda *_: None)
    search.take_rest(lambda *_: None, run_in_turn)
    return search.state


class Search:
    """Call `take_sound` and then `take_rest`. Each puts what it finds into the state."""

    def __init__(self, volume: Volume, state: SearchState) -> None:
        self.volume, self.state = volume, state
        self._space = FreeSpace(volume.size)
        self._carver = Carver(volume, self._space)
        self._unnamed: list[Photo] = []  # carved, and waiting for their trailers and entries
        self._damaged: list[Photo] = []  # of which only the start is sure
        self._found: list[File] = []

    def take_sound(self, on_progress: OnProgress) -> None:
        if self.state.is_complete:
            return
        self._on_progress = on_progress
        volume, space, mapped = self.volume, self._space, self.state.map
        self._listing = listing = read_listing(volume)
        self._found += listing.files
        space.claim(sorted(listing.taken))
        live = self._take_each(listing.photos, self._carver.take_sound)
        mapped.complete(
            volume, space, lambda: self._on_progress("reading", mapped.reached, volume.size)
        )
        space.scans = SpanSet(space.within(mapped.scans))
        deleted = [*listing.deleted, *formatted_entries(volume, mapped)]
        pictures = self._photo_starts({entry.spans[0][0] for entry in deleted})
        space.starts = sorted([*pictures, *filter(space.__contains__, mapped.files)])
        self._entries = Entries(volume, space, deleted)
        self._take_other_files()
        taken = {photo.start for photo in live}
        leads = [
            self._lead(at) for at in pictures if at not in taken and space.next_start(at) == at
        ]
        carved = [file.start for file in self._found if file.source != "file" and file.spans]
        self._carver.grid = _grid([*listing.starts, *carved, *(lead.start for lead in leads)])
        live = self._take_each(live, self._carver.take_unbroken)
        leads = self._take_each(leads, self._carver.take_sound)
        leads = self._take_each(leads, self._carver.take_unbroken)
        self._damaged = live + leads
        self._name_the_sure()
        self.state.sound, self._found = self._found, []
        self.state.has_leads = bool(self._unnamed or live or any(map(self._carver.opening, leads)))

    def take_rest(self, on_progress: OnProgress, runner: Runner) -> None:
        if self.state.is_complete:
            return
        self._on_progress = on_progress
        self._rounds = Rounds(
            self._carver,
            runner,
            self.state.joins,
            lambda *done: self._on_progress("joining", *done),
        )
        self._find_lenders()
        self._take_damaged(self._damaged)
        self._name_all()
        loose = [at for at in self.state.map.pictures if at in self._space]
        self._take_damaged(orphans.with_own_tables(self.volume, self._space, loose))
        frames = [at for at in loose if self._is_video_frame(at)]
        self._space.scans.remove(orphans.frames_at(self.volume, frames))
        loose = sorted({*loose} - {*frames})
        self._take_loose(
            [at for at in loose if not orphans.is_trailer(self.volume, self._space, at)]
        )
        self._take_orphans()
        self._take_loose(loose)
        self.state.rest = self._found
        self.state.left_behind = self._account(frames)
        self.state.joins, self.state.map, self.state.is_complete = {}, ClusterMap(), True

    def _photo_starts(self, listed: set[int]) -> list[int]:
        """The sectors that begin a JPEG, but for thumbnails and the frames of videos."""
        starts, inside = [], 0
        for start in self.state.map.pictures:
            if start % SECTOR or start < inside or start not in self._space:
                continue
            data = self.volume.read(start, _METADATA_READ)
            inside = start + outline.metadata_end(data)[0]
            if start in listed or not (self._is_video_frame(start) or orphans.is_in_header(data)):
                starts.append(start)
        return starts

    def _is_video_frame(self, start: int) -> bool:
        data = self.volume.read(max(0, start - 8), min(start, 8) + 16)
        return outline.is_video_frame(data[:-16], data[-16:])

    def _take_other_files(self) -> None:
        """Before the photos, since their previews and frames look like photos."""
        space, carver = self._space, OtherCarver(self.volume, self._space, self._entries)
        for start in self.state.map.files:
            self._on_progress("measuring", start, self.volume.size)
            if start not in space or space.next_start(start) != start:
                continue
            if (copy := carver.take(start)) is None:
                continue
            self._found += copy.files
            own = SpanSet(sorted(copy.file.spans))
            space.drop_starts(cut(copy.file.spans, 1, copy.file.size))
            if copy.file.fault and not copy.holds_scans:  # a photo's fragment may have broken it
                own.remove(list(space.scans.within(copy.file.spans)))
            space.claim(list(own.after(0)))

    def _lead(self, start: int) -> Photo:
        """With an entry's size and extents, which are tried first."""
        if (entry := self._entries.likeliest_photo(start)) is None:
            return Photo.at(start)
        return Photo((), "carved", entry.spans, entry.size)

    def _take_each(self, photos: list[Photo], take: Callable[[Photo], Photo | None]) -> list[Photo]:
        """Returns those that were not taken, and whose start no other took."""
        rest = []
        for photo in photos:
            self._on_progress("tracing", photo.start, self.volume.size)
            if photo.source != "file" and photo.start not in self._space:
                continue
            if (taken := take(photo)) is None or taken.unfinished:
                rest.append(photo)
            else:
                self._keep(taken)
        return rest

    def _keep(self, photo: Photo) -> None:
        self._space.claim(photo.spans)
        (self._found if photo.source == "file" else self._unnamed).append(photo)

    def _take_damaged(self, leads: list[Photo]) -> None:
        """Joins first, then steps over dead pages. Photos that can be traced come first."""
        traceable = {lead for lead in leads if scan_of(self._carver.opening(lead))}
        unfinished = self._join([lead for lead in leads if lead in traceable])
        others = [lead for lead in leads if lead not in traceable]
        left = self._join(others)
        if len(left) < len(others):
            unfinished = self._join([*unfinished, *left])
        else:
            unfinished |= left
        cut_off = []
        for lead, traced in unfinished.items():
            if lead.source == "file":  # where nothing better was found, a file system is believed
                is_better = traced and traced.joined and length_of(lead.spans) < (lead.size or 0)
                self._keep(traced if traced and is_better else lead)
            elif traced and (spans := self._space.free_part(traced.spans)):
                cut_off.append(traced._replace(spans=spans, unfinished=True))
        bridged = self._rounds.run("bridge", cut_off)
        results = [photo or before for photo, before in zip(bridged, cut_off, strict=True)]
        for photo in sorted(results, key=lambda photo: photo.unfinished):
            self._keep_free_part(photo)

    def _join(self, leads: list[Photo]) -> dict[Photo, Photo | None]:
        """Returns the best that was found for each photo that could not be finished."""
        best: dict[Photo, Photo | None] = dict.fromkeys(leads)
        for _ in range(_MOST_ROUNDS):
            best |= zip(leads, self._rounds.run("join", leads), strict=True)
            finished = {lead: each for lead, each in best.items() if each and not each.unfinished}
            traced = {lead: each for lead, each in finished.items() if each.upsets < UNCOUNTED}
            count = len(best)
            for lead, photo in sorted((traced or finished).items(), key=lambda own: own[1].upsets):
                if self._is_free(photo) or photo.spans == lead.spans:
                    self._keep(photo)
                    del best[lead]
            for lead in [each for each in best if each.source != "file"]:
                if lead.start not in self._space:
                    del best[lead]
            if len(best) == count:
                break
            leads = [lead for lead, photo in best.items() if self._may_gain(photo)]
        return best

    def _may_gain(self, photo: Photo | None) -> bool:
        """By another round. One that simply runs out of data has been offered all there is."""
        if photo is None or not photo.spans or not photo.unfinished or photo.upsets > _FEW_UPSETS:
            return True
        end = photo.spans[-1][1]
        around = (*photo.spans, (end, end + self._carver.grid.unit + SECTOR))
        return self._space.free_part(around) != around

    def _is_free(self, photo: Photo) -> bool:
        """But for further pictures of its file, which may have been taken for photos."""
        free = length_of(self._space.free_part(photo.spans))
        taken = cut(photo.spans, free, free + 1)
        return not taken or (free > 0 and self._is_further_picture(photo, taken[0][0]))

    def _is_further_picture(self, photo: Photo, start: int) -> bool:
        inner = (each for each in self._unnamed if each.start == start)
        return any(length_of(each.spans) in self._announced_sizes(photo) for each in inner)

    def _announced_sizes(self, photo: Photo) -> set[int]:
        opening = self._carver.opening(photo)
        index = mpf.read_index(opening.header.segments) if opening and opening.header else None
        return {entry.size for entry in index.others} if index else set()

    def _keep_free_part(self, photo: Photo) -> None:
        if not self._is_free(photo):
            spans = self._space.free_part(photo.spans)
            gaps = tuple(gap for gap in photo.gaps if gap[1] < length_of(spans))
            photo = photo._replace(spans=spans, gaps=gaps, unfinished=True)
        if photo.spans:
            self._keep(photo)

    def _find_lenders(self) -> None:
        if next(self._space.scans.after(0), None):
            files = [*self.state.sound, *self._found, *self._unnamed]
            photos = [file for file in files if isinstance(file, Photo) and file.form == "photo"]
            starts = [(photo.start, self.volume.size) for photo in self._damaged]
            headers = orphans.lenders(self.volume, [*(each.spans for each in photos), *zip(starts)])
            self._carver.lenders = [CodedPhoto.of(header, 0) for header in headers]

    def _take_loose(self, starts: list[int]) -> None:
        """Pictures that begin anywhere: in archives, or in files that are not saved."""
        damaged, inside = [], 0
        for number, start in enumerate(starts):
            self._on_progress("looking into other data", number, len(starts))
            if start < inside or start not in self._space:
                continue
            opening = self._carver.opening(lead := Photo.at(start))
            if opening is None or opening.header is None or not opening.is_whole:
                continue
            if entry := archives.stated_entry(self.volume, start):
                lead = lead._replace(size=entry.size)
            elif orphans.is_thumbnail(opening) and start % SECTOR:
                lead = lead._replace(form="preview")
            inside = start + opening.scan_start
            if photo := self._carver.take_sound(lead):
                self._keep(photo)
                self._name_all()  # its attachments are no photos of their own
            elif lead.form == "photo":
                damaged.append(lead)
        self._take_damaged(damaged)
        self._name_all()

    def _take_orphans(self) -> None:
        self._find_lenders()
        for _ in range(_MOST_ORPHANS_IN_A_ROW):
            leads = orphans.without_tables(self.volume, self._space, self._carver.lenders)
            if not leads:
                break
            found = filter(None, self._rounds.run("take_orphan", leads))
            for photo in sorted(found, key=lambda photo: -length_of(photo.spans)):
                if photo.form == "sliver":
                    self._space.scans.remove(photo.spans)
                else:
                    self._keep_free_part(
                        orphans.with_rest_of_tables(self.volume, self._space, photo)
                    )
            self._space.scans.remove(lead.spans[0] for lead in leads)
        self._name_all()

    def _name_the_sure(self) -> None:
        """Those that need no space which a fragment may lie in, and that no other photo holds."""
        further = {size for lead in self._damaged for size in self._announced_sizes(lead)}
        waiting = []
        for photo in self._unnamed:
            if (
                length_of(photo.spans) in further
                or (named := self._named(photo, may_grow=False)) is None
            ):
                waiting.append(photo)
            else:
                self._found.append(named)
        self._unnamed = waiting

    def _name_all(self) -> None:
        for photo in _without_inner_pictures(self._unnamed):
            named = self._named(photo, may_grow=True) or photo
            self._space.claim(named.spans)
            self._found.append(named)
        self._unnamed = []

    def _named(self, photo: Photo, may_grow: bool) -> Photo | None:
        """With all of its trailer, its name and its date. None if it would have to grow."""
        entries, size = self._entries, length_of(photo.spans)
        taken = date_of_photo(self.volume.read_spans(cut(photo.spans, 0, _METADATA_READ)))
        photo = photo._replace(modified=taken, size=None)
        if photo.form == "preview":
            return photo
        if photo.unfinished:
            naming = entries.of_unfinished(photo.spans, JPEG_SUFFIXES, taken)
        elif photo.form == "orphan":
            naming, photo = entries.of_orphan(photo.spans), self._carver.with_attachments(photo)
            naming = entries.of_orphan(photo.spans) or naming
        elif (naming := entries.confirmed(photo.spans, JPEG_SUFFIXES, taken)) is None:
            if archived := archives.as_stated(self.volume, self._space, photo):
                return archived
            photo = self._carver.with_attachments(photo)
            naming = entries.confirmed(photo.spans, JPEG_SUFFIXES, taken)
            naming = naming or entries.with_trailer(
                photo.spans, JPEG_SUFFIXES, taken, self._carver.grid.unit
            )
            if not may_grow and (length_of(photo.spans) > size or entries.at(photo.start)):
                return None
        if naming is None:
            return photo
        entries.use(entry := naming.entry)
        photo = photo._replace(
            path=entry.path, source="deleted", spans=naming.spans, size=entry.size
        )
        return photo._replace(modified=entry.modified or taken, is_name_doubtful=naming.is_doubtful)

    def _account(self, frames: list[int]) -> list[Finding]:
        volume, space, saved = self.volume, self._space, [*self.state.sound, *self.state.rest]
        space.claim([*self._listing.archives, *(span for file in saved for span in file.spans)])
        of_files = [*self._listing.left_behind]
        of_files += account.of_deleted_entries(volume, space, self._entries.unused(), saved)
        frames = [at for at in frames if at in space]
        return [
            *of_files,
            *account.of_free_space(volume, space, self.state.map, frames, bool(saved)),
        ]


def _grid(starts: list[int]) -> Grid:
    """Files begin at clusters."""
    if len(distinct := set(starts)) < 2:
        return Grid()
    unit = math.gcd(*(start - starts[0] for start in distinct), _LARGEST_CLUSTER)
    return Grid(max(unit, SECTOR), starts[0], len(distinct) >= _STARTS_THAT_SHOW_THE_CLUSTER)


def _without_inner_pictures(photos: list[Photo]) -> list[Photo]:
    """A preview at a sector's start may have been carved before the photo that holds it."""
    spans = sorted(span for photo in photos for span in photo.spans)
    starts = [start for start, _ in spans]
    reaches = list(accumulate((end for _, end in spans), max))

    def is_inner(photo: Photo) -> bool:
        before = bisect_right(starts, photo.start - 1)
        return before > 0 and reaches[before - 1] > photo.start

    return [photo for photo in photos if not is_inner(photo)]
