"""From a photo's first byte, and what its file system claims, to the spans that it lies in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from jpegmend.carving import bridging, orphans, outline
from jpegmend.carving.extents import Extents, in_whole_sectors
from jpegmend.carving.joining import Joiner, allowed_work
from jpegmend.carving.outline import Opening
from jpegmend.carving.photo import UNCOUNTED, Photo
from jpegmend.carving.progressive_joining import ProgressiveJoiner, read_scans
from jpegmend.carving.tracing import CodedPhoto, Trace
from jpegmend.files import JPEG_SIGNATURE
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.frame import Frame
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.volume import NOWHERE

_FIRST_READ = 2**20
_HEADER_READ = 2**17
_SAMPLE = 2**16
_MOST_MCUS = 1_200_000  # in a picture whose fragments are looked for, which takes 300 bytes each
_LONGEST_DEAD = 2**18  # in a photo whose scan cannot be traced, to judge what lies behind


@dataclass
class Carver(Extents):
    """It changes nothing, so copies of it can work on several photos at once."""

    lenders: list[CodedPhoto] = field(default_factory=list)  # of tables, to photos that lack them

    def take_sound(self, photo: Photo) -> Photo | None:
        """The photo as it stands, if it keeps every rule of the format."""
        spans = self.stated(photo)
        if (opening := self.opening(photo)) is None:
            return None
        is_one_extent = photo.source == "file" and len(photo.spans) == 1
        if is_one_extent and self.ends_as_stated(photo, photo.spans):
            return photo
        if not opening.is_whole:
            return None
        path, data, ending = self.to_ending(spans, opening.scan_start, photo.size)
        if not ending.is_clean:
            return None
        if not is_one_extent:
            image, scan = data[: ending.offset], scan_of(opening)
            if scan and not scan.is_sound(image):
                return None
            # Its markers would also pass with another photo's fragment.
            if scan is None and photo.source != "file" and ending.offset != photo.size:
                frame = _progressive_frame(opening)
                if frame is None or not read_scans(image, frame)[0]:
                    return None
        return self.finished(photo, path, ending.offset, opening)

    def take_unbroken(self, photo: Photo) -> Photo | None:
        """The photo as it stands, if it has nothing worse than flips."""
        if photo.source != "file" and (opening := self.opening(photo)):
            ending = self.to_ending(self.stated(photo), opening.scan_start, photo.size)[2]
            if not ending.is_closed:
                return None
        return self._take_damaged(photo, search=False)

    def join(self, photo: Photo) -> Photo | None:
        """The photo as far as its fragments can be joined, `unfinished` if its end is not found."""
        return self._take_damaged(photo, search=True)

    def bridge(self, photo: Photo) -> Photo:
        """An unfinished photo, with what lies behind its dead pages."""
        here = photo.spans[-1][1]
        is_last = bridging.next_scan_data(self.space, here, here) is None
        if is_last or (opening := self.opening_in(photo.spans)) is None:
            return photo
        data = self.volume.read_spans(photo.spans)
        follow = partial(Trace.along, spans=photo.spans, data=data)
        head = self._with_fitting_tables(follow, data, opening)
        if head and head.followed > opening.scan_start + SECTOR and head.reads_well:
            return self._bridged(photo, head, opening)
        return self._bridged_by_markers(photo)

    def take_orphan(self, photo: Photo) -> Photo:
        """Scan data without tables, as far as another photo's read it."""
        start, end = next(self.space.scans.after(photo.start))
        data = self.volume.read(start, min(end - start, _FIRST_READ))
        if scan := orphans.best_lender(data, self.lenders):
            head = self._follow(scan, start)
            orphan = self._bridged(photo._replace(unfinished=True), head, None)
            mcus_per_byte = head.followed_mcus / max(1, head.followed - head.scan.start)
        else:
            path, _, ending = self.to_ending(photo.spans, 0, end - start)
            spans = cut(path, 0, min(ending.offset, end - start))
            orphan, mcus_per_byte = photo._replace(spans=spans, unfinished=not ending.is_closed), 0
        size = length_of(orphan.spans)
        is_saved = orphans.is_worth_saving(scan, mcus_per_byte * size, size)
        return orphan if is_saved else orphan._replace(form="sliver")

    def _take_damaged(self, photo: Photo, search: bool) -> Photo | None:
        spans = self.stated(photo)
        spans = self.space.free_part(spans) or spans  # a garbled chain leads into other files
        opening = self.opening_in(spans)
        if photo.source != "file" and not (opening and opening.is_whole):
            if not search:
                return None
            if photo.form == "photo" and (shorter := self._without_gap(spans)) != spans:
                photo, spans, opening = (
                    photo._replace(joined=True),
                    shorter,
                    self.opening_in(shorter),
                )
        if opening is None:
            return None
        sample = self.volume.read_spans(self.continued(spans, opening.scan_start + _SAMPLE))
        follow = partial(self._trace, spans=spans)
        if standing := self._with_fitting_tables(follow, sample, opening):
            return self._by_picture(photo, spans, opening, standing, search)
        if photo.source == "file":
            return self._by_markers(photo, spans, opening)
        return self._by_rules(photo, spans, opening) if search else None

    def _with_fitting_tables(
        self, follow: Callable[[CodedPhoto], Trace], data: bytes, opening: Opening
    ) -> Trace | None:
        """The scan's trace: with another photo's tables, if flips have garbled its own."""
        own, start = scan_of(opening), opening.scan_start
        trace = follow(own) if own else None
        is_progressive = own is None and opening.header is not None and opening.is_whole
        if is_progressive or not self.lenders or (trace and trace.begins_well):
            return trace
        among = [own, *self.lenders] if own else self.lenders
        lender = orphans.best_lender(data[start : start + _SAMPLE], among)
        if lender is None or (own and lender.header is own.header):
            return trace
        return follow(lender._replace(start=start, is_headless=False))

    def _by_picture(
        self, photo: Photo, spans: Spans, opening: Opening, standing: Trace, search: bool
    ) -> Photo | None:
        lead, best = self.grid.lead(spans[0][0]), standing
        if not search and not standing.is_unbroken:
            return None
        is_believed = photo.source == "file" and self.ends_as_stated(photo, photo.spans)
        if search or not is_believed:
            best = self._joined(standing, allowed_work(standing) // (16 if is_believed else 1))
        if best.end is None and best.followed < best.scan.start + SECTOR:  # its tables are wrong
            return self._by_markers(photo, spans, opening)
        if best.end is None:
            stated = self.continued(spans, photo.size or 0)
            if self.ends_as_stated(photo, stated):  # a hole, and no break
                return photo._replace(spans=stated, upsets=UNCOUNTED)
        path, end = cut(best.spans, lead, NOWHERE), (best.end or best.followed) - lead
        given = photo.spans if photo.source == "file" else ((photo.start, photo.start + end),)
        is_stated = photo.size is not None and cut(path, 0, end) == cut(photo.spans, 0, end)
        is_joined = photo.joined or not (is_stated or cut(path, 0, end) == cut(given, 0, end))
        upsets = 0 if best.is_sound else len(best.upsets) + 1
        upsets = upsets if best.end is None or best.is_unbroken else UNCOUNTED
        photo = photo._replace(joined=is_joined, upsets=upsets)
        if best.end is None:
            return photo._replace(spans=cut(path, 0, end), unfinished=True)
        return self.finished(photo, path, end, opening)

    def _trace(self, scan: CodedPhoto, spans: Spans) -> Trace:
        """Fragments are whole clusters, so it begins with the cluster in which the spans do."""
        (start, end), lead = spans[0], self.grid.lead(spans[0][0])
        scan = scan._replace(start=scan.start + lead)
        joiner = Joiner(self.volume, self.space, scan, self.grid.unit)
        return joiner.trace(((start - lead, end), *spans[1:]))

    def _joined(self, standing: Trace, work: int) -> Trace:
        """Where few files show the cluster size, joins at single sectors are tried as well."""
        best = Joiner(self.volume, self.space, standing.scan, self.grid.unit, work).join(standing)
        if best.is_beyond_doubt or len(self.grid.units) == 1:
            return best
        joiner = Joiner(self.volume, self.space, standing.scan, SECTOR, work)
        given = cut(standing.spans, 0, round_up(standing.scan.start + 1, SECTOR))
        finer = joiner.join(joiner.trace(given))
        return finer if finer.is_unbroken and finer.merit > best.merit else best

    def _follow(self, scan: CodedPhoto, start: int) -> Trace:
        """A headless scan, joined as far as it goes."""
        standing = self._trace(scan._replace(start=0), Photo.at(start).spans)
        if not standing.begins_well:
            return standing
        return self._joined(standing, allowed_work(standing))

    def _bridged(self, photo: Photo, head: Trace, opening: Opening | None) -> Photo:
        lead = head.scan.start if head.scan.is_headless else 0
        spans, gaps, is_closed = bridging.step_over_gaps(head, self.space, self._follow)
        spans, gaps = cut(spans, lead, NOWHERE), tuple((a - lead, b - lead) for a, b in gaps)
        if not spans or not (gaps or head.scan.is_headless):
            return photo
        is_joined = photo.joined or len(spans) > 1 + 2 * sum(a >= NOWHERE for a, _ in spans)
        photo = photo._replace(spans=spans, gaps=gaps, joined=is_joined, unfinished=not is_closed)
        if not is_closed:
            return photo
        return self.finished(photo, in_whole_sectors(spans), length_of(spans), opening)

    def _bridged_by_markers(self, photo: Photo) -> Photo:
        """As for a progressive photo: what lies close behind, if no sequential tables read it."""
        while photo.unfinished:
            size, here = length_of(photo.spans), photo.spans[-1][1]
            start = bridging.next_scan_data(self.space, here, here)
            if start is None or start - here > _LONGEST_DEAD:
                break
            if not self.space.is_clear(((here, start + 1),)):
                break
            path, data, ending = self.to_ending(((start, start + SECTOR),), 0, None)
            if not ending.offset or orphans.is_sequential(data, self.lenders):
                break
            spans = cut((*photo.spans, (here, start), *cut(path, 0, ending.offset)), 0, NOWHERE)
            gaps = (*photo.gaps, (size, size + start - here))
            photo = photo._replace(spans=spans, gaps=gaps, unfinished=not ending.is_closed)
        return photo

    def _without_gap(self, spans: Spans) -> Spans:
        """Where the metadata's last segment ends some clusters later than it says."""
        path, unit = self.continued(spans, 2 * _FIRST_READ), self.grid.unit
        data = self.volume.read_spans(path)
        start, end = outline.metadata_end(data)
        for gap in range(unit, len(data) - end, unit) if start < end else ():
            if not data.startswith(b"\xff", end + gap):
                continue
            breaks = range(round_up(start + 4, unit), end + 1, unit)
            rest = data[end + gap : end + gap + _HEADER_READ]
            if breaks and outline.has_header(data[:end] + rest):
                at = max(breaks, key=lambda at: _fit(data[:at] + data[at + gap : end + gap], at))
                return (*cut(path, 0, at), *cut(path, at + gap, at + gap + unit))
        return spans

    def _by_rules(self, photo: Photo, spans: Spans, opening: Opening) -> Photo:
        frame = _progressive_frame(opening)
        if frame is None or self.ends_as_stated(photo, self.continued(spans, photo.size or 2)):
            return self._by_markers(photo, spans, opening)
        for unit in self.grid.units if photo.start % SECTOR == 0 else ():
            if path := ProgressiveJoiner(self.volume, self.space, frame, unit).join(spans):
                photo = photo._replace(joined=photo.joined or len(path) > 1)
                return self.finished(photo, in_whole_sectors(path), length_of(path), opening)
        return self._by_markers(photo, spans, opening)

    def _by_markers(self, photo: Photo, spans: Spans, opening: Opening) -> Photo:
        """Nothing shows whether all that they enclose is one picture's."""
        path, _, ending = self.to_ending(spans, opening.scan_start, photo.size)
        is_guessed = photo.source != "file" and len(cut(path, 0, ending.offset)) > 1
        photo = photo._replace(joined=photo.joined or is_guessed, upsets=UNCOUNTED)
        if ending.is_closed:
            return self.finished(photo, path, ending.offset, opening)
        return photo._replace(spans=cut(path, 0, ending.offset), unfinished=True)


def scan_of(opening: Opening | None) -> CodedPhoto | None:
    """None for a picture that only its markers can outline, such as a progressive one."""
    header = opening.header if opening else None
    if not opening or not header or not header.single_scan or header.frame.mcu_count > _MOST_MCUS:
        return None
    try:
        return CodedPhoto.of(header, opening.scan_start)
    except JpegError:
        return None


def _progressive_frame(opening: Opening) -> Frame | None:
    frame = opening.header.frame if opening.header and opening.is_whole else None
    return frame if frame and frame.progressive and frame.mcu_count <= _MOST_MCUS else None


def _fit(metadata: bytes, break_offset: int) -> tuple[bool, int]:
    """Only the thumbnail tells where in the metadata a break lies. Else the latest is taken."""
    thumbnail = metadata[metadata.find(JPEG_SIGNATURE, 2) :]
    opening = outline.read_opening(thumbnail)
    scan = scan_of(opening) if opening and opening.is_whole else None
    return bool(scan and scan.is_sound(thumbnail)), break_offset
