"""All the files of one volume. The surest are taken first, which leaves the rest less to try."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from jpegmend.carving import account, archives, orphans, outline
from jpegmend.carving.carver import Carver
from jpegmend.carving.cluster_map import ClusterMap
from jpegmend.carving.entries import Entries
from jpegmend.carving.finds import Finds
from jpegmend.carving.listing import formatted_entries, read_listing
from jpegmend.carving.other_files import OtherCarver
from jpegmend.carving.photo import File, OtherFile, Photo
from jpegmend.carving.rounds import Rounds, Runner, run_in_turn
from jpegmend.carving.space import FreeSpace, Grid
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.findings import Finding
from jpegmend.volumes.space import cut
from jpegmend.volumes.span_set import SpanSet
from jpegmend.volumes.volume import Volume

_METADATA_READ = 2**17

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
        self._volume, self.state = volume, state
        self._space = FreeSpace(volume.size)
        self._carver = Carver(volume, self._space)

    def take_sound(self, on_progress: OnProgress) -> None:
        """Map the volume, and take all that needs no search for fragments."""
        if self.state.is_complete:
            return
        self._on_progress, carver = on_progress, self._carver
        self._listing = listing = read_listing(self._volume)
        self._space.claim(sorted(listing.taken))
        sound, live = self._take_each(listing.photos, carver.take_sound)
        pictures, entries = self._map()
        others = self._take_other_files(entries)
        self._finds = finds = Finds(carver, entries, [*listing.files, *sound, *others])
        taken = {photo.start for photo in live}
        starts = [at for at in pictures if at not in taken and self._space.next_start(at) == at]
        carved = [file.start for file in others if isinstance(file, OtherFile)]
        carver.grid = Grid.of([*listing.starts, *carved, *starts])
        flipped, live = self._take_each(live, carver.take_unbroken)
        finds.files += flipped
        leads = [_lead(entries, start) for start in starts]
        for take in (carver.take_sound, carver.take_unbroken):
            found, leads = self._take_each(leads, take)
            finds.unnamed += found
        self._damaged = live + leads
        finds.name_the_sure(self._damaged)
        self.state.sound, finds.files = finds.files, []
        self.state.has_leads = bool(finds.unnamed or live or any(map(carver.opening, leads)))

    def take_rest(self, on_progress: OnProgress, runner: Runner) -> None:
        """Join the damaged photos, take those that begin elsewhere or nowhere, and account."""
        if self.state.is_complete:
            return
        self._on_progress = on_progress
        volume, space, finds, state = self._volume, self._space, self._finds, self.state
        rounds = Rounds(self._carver, finds, runner, state.joins, partial(on_progress, "joining"))
        self._find_lenders()
        rounds.take_damaged(self._damaged)
        finds.name_all()
        loose = [at for at in state.map.pictures if at in space]
        rounds.take_damaged(orphans.with_own_tables(volume, space, loose))
        frames = [at for at in loose if self._is_video_frame(at)]
        space.scans.remove(orphans.frames_at(volume, frames))
        self._take_loose(sorted({*loose} - {*frames}), rounds)
        rounds.take_orphans()
        finds.name_all()
        state.rest = finds.files
        state.left_behind = self._account(frames)
        state.joins, state.map, state.is_complete = {}, ClusterMap(), True

    def _map(self) -> tuple[list[int], Entries]:
        """Returns the sectors that begin a photo, and the entries that may name one."""
        volume, space, mapped = self._volume, self._space, self.state.map
        mapped.complete(volume, space, lambda at: self._on_progress("reading", at, volume.size))
        space.scans = SpanSet(space.among(mapped.scans))
        deleted = [*self._listing.deleted, *formatted_entries(volume, mapped)]
        pictures = self._photo_starts({entry.spans[0][0] for entry in deleted})
        space.starts = sorted([*pictures, *filter(space.__contains__, mapped.files)])
        return pictures, Entries(volume, space, deleted)

    def _photo_starts(self, listed: set[int]) -> list[int]:
        """The sectors that begin a JPEG, but for thumbnails and the frames of videos."""
        starts, inside = [], 0
        for start in self.state.map.pictures:
            if start % SECTOR or start < inside or start not in self._space:
                continue
            data = self._volume.read(start, _METADATA_READ)
            inside = start + outline.metadata_end(data)[0]
            is_inner = orphans.is_thumbnail(outline.read_opening(data)) or outline.is_in_header(
                data
            )
            if start in listed or not (is_inner or self._is_video_frame(start)):
                starts.append(start)
        return starts

    def _is_video_frame(self, start: int) -> bool:
        data = self._volume.read(max(0, start - 8), min(start, 8) + 16)
        return outline.is_video_frame(data[:-16], data[-16:])

    def _take_other_files(self, entries: Entries) -> list[File]:
        """Before the photos, since their previews and frames look like photos."""
        space, pictures, files = self._space, self.state.map.pictures, []
        carver = OtherCarver(self._volume, space, entries)
        for start in self.state.map.files:
            self._on_progress("measuring", start, self._volume.size)
            if start not in space or space.next_start(start) != start:
                continue
            if (copy := carver.take(start)) is None:
                continue
            files += copy.files
            spans = copy.file.spans
            space.drop_starts(cut(spans, 1, copy.file.size))
            own = SpanSet(spans)
            has_pictures = any(
                bisect_left(pictures, a) < bisect_left(pictures, b) for a, b in spans
            )
            if not (copy.holds_scans or has_pictures):  # such data is a later photo's fragment
                own.remove(space.scans.among(spans))
            space.claim(list(own))
        return files

    def _take_each(
        self, photos: list[Photo], take: Callable[[Photo], Photo | None]
    ) -> tuple[list[Photo], list[Photo]]:
        """Returns those that were taken, and of the others those whose start is still theirs."""
        found, rest = [], []
        for photo in photos:
            self._on_progress("tracing", photo.start, self._volume.size)
            if photo.source != "file" and photo.start not in self._space:
                continue
            if (taken := take(photo)) is None or taken.unfinished:
                rest.append(photo)
            else:
                self._space.claim(taken.spans)
                found.append(taken)
        return found, rest

    def _find_lenders(self) -> None:
        if next(self._space.scans.after(0), None):
            files = [*self.state.sound, *self._finds.unnamed]
            whole = [file.spans for file in files if isinstance(file, Photo)]
            begun = [((photo.start, self._volume.size),) for photo in self._damaged]
            self._carver.lenders = orphans.lenders(self._volume, [*whole, *begun])

    def _take_loose(self, starts: list[int], rounds: Rounds) -> None:
        """Pictures that begin anywhere: in archives, or in files that are not saved."""
        volume, space, damaged, inside = self._volume, self._space, [], 0
        for number, start in enumerate(starts):
            self._on_progress("looking into other data", number, len(starts))
            if start < inside or start not in self._space:
                continue
            opening = self._carver.opening(lead := Photo.at(start))
            if opening is None or opening.header is None or not opening.is_whole:
                continue
            if entry := archives.stated_entry(volume, start):
                lead = lead._replace(size=entry.size)
            elif orphans.is_preview(volume, space, start, opening):
                lead = lead._replace(form="preview")
            inside = start + opening.scan_start
            if lead.form == "preview" and orphans.is_thumbnail_of_next(volume, space, start):
                continue
            if photo := self._carver.take_sound(lead):
                self._finds.keep(photo)
                self._finds.name_all()  # its attachments are no photos of their own
            elif lead.form == "photo":
                damaged.append(lead)
        rounds.take_damaged(damaged)
        self._finds.name_all()

    def _account(self, frames: list[int]) -> list[Finding]:
        volume, space, saved = self._volume, self._space, [*self.state.sound, *self.state.rest]
        space.claim([*self._listing.archives, *(span for file in saved for span in file.spans)])
        return [
            *self._listing.left_behind,
            *account.of_deleted_entries(volume, space, self._finds.entries.unused(), saved),
            *account.of_starts(volume, space, self.state.map, frames),
            *account.of_stretches(volume, space, self.state.map, is_fruitful=bool(saved)),
        ]


def _lead(entries: Entries, start: int) -> Photo:
    """With an entry's size and extents, which are tried first."""
    entry = entries.likeliest_photo(start)
    return Photo((), "carved", entry.spans, entry.size) if entry else Photo.at(start)
