"""From a photo's first sector, and what its file system claims, to the spans that it lies in."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from jpegmend.carving import attachments, outline, trailers
from jpegmend.carving.outline import Opening
from jpegmend.carving.space import FreeSpace
from jpegmend.files import JPEG_SIGNATURE
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.markers import END_OF_IMAGE
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.photo import Photo
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.volume import Volume

if TYPE_CHECKING:
    from jpegmend.carving.tracing import CodedPhoto

_HEADER_READS = (2**17, 2**20, 2**24)
_FIRST_READ = 2**21
_LONGEST_CARVED = 2**27
_MOST_MCUS = 1_200_000  # in a picture whose fragments are looked for, which takes 300 bytes each


@dataclass
class Carver:
    volume: Volume
    space: FreeSpace
    unit: int = SECTOR  # the cluster size, as far as it is known
    is_unit_sure: bool = False

    @property
    def _units(self) -> list[int]:
        return [self.unit] if self.is_unit_sure or self.unit == SECTOR else [self.unit, SECTOR]

    def take_sound(self, photo: Photo) -> Photo | None:
        """The photo as it stands, if it keeps every rule of the format."""
        spans = self._stated(photo)
        if (opening := self._opening(spans)) is None:
            return None
        is_one_extent = photo.source == "file" and len(photo.spans) == 1
        if is_one_extent and self._ends_as_stated(photo, photo.spans):
            return photo
        if not opening.is_whole:
            return None
        path, data, ending = self._to_ending(spans, opening, photo.size)
        if not ending.is_clean:
            return None
        if photo.source != "file" or len(photo.spans) > 1:
            scan = _scan_of(opening)
            if scan and not scan.is_sound(data[: ending.offset]):
                return None
            if scan is None and photo.source != "file" and ending.offset != photo.size:
                return None  # its markers would also pass with another photo's fragment
        return self._finished(photo, path, ending.offset, opening)

    def take_damaged(self, photo: Photo, search: bool) -> Photo | None:
        """The photo as well as it can be traced, `unfinished` if its end is not found.

        Without `search`, it is None unless it has no break that is worth a search.
        """
        spans = self._stated(photo)
        spans = self.space.free_part(spans) or spans  # a garbled chain leads into other files
        opening = self._opening(spans)
        if photo.source != "file" and not (opening and opening.is_whole):
            if not search:
                return None
            if (shorter := self._without_gap(spans)) != spans:
                photo, spans, opening = photo._replace(joined=True), shorter, self._opening(shorter)
        if opening is None:
            return None
        if (scan := _scan_of(opening)) is None:
            if photo.source == "file":
                return self._by_markers(photo, spans, opening)
            return self._by_rules(photo, spans, opening) if search else None
        from jpegmend.carving.joining import Joiner, allowed_work  # a sound disk needs no model

        standing = best = Joiner(self.volume, self.space, scan, self.unit).trace(spans)
        if not search and not standing.is_unbroken:
            return None
        is_believed = photo.source == "file" and self._ends_as_stated(photo, photo.spans)
        work = allowed_work(standing) // (16 if is_believed else 1)
        for unit in self._units:
            joined = Joiner(self.volume, self.space, scan, unit, work).join(standing)
            if unit == self.unit or (joined.is_unbroken and joined.merit > best.merit):
                best = joined
            if best.is_unbroken:
                break
        if best.end is None and best.followed < best.scan.start + SECTOR:  # its tables are wrong
            return self._by_markers(photo, spans, opening)
        stated = cut(standing.spans, 0, photo.size or 0)
        if best.end is None and self._ends_as_stated(photo, stated):
            return photo._replace(spans=stated)  # a hole, and no break
        end = best.end or best.followed
        given = photo.spans if photo.source == "file" else standing.spans
        is_joined = photo.joined or cut(best.spans, 0, end) != cut(given, 0, end)
        if best.end is None:
            return photo._replace(spans=cut(best.spans, 0, end), joined=is_joined, unfinished=True)
        return self._finished(photo._replace(joined=is_joined), best.spans, end, opening)

    def can_trace(self, photo: Photo) -> bool:
        opening = self._opening(self._stated(photo))
        return opening is not None and _scan_of(opening) is not None

    def with_rest_of_file(self, photo: Photo) -> Photo:
        """What follows the picture and shows no end. Taken last, as it may be another's."""
        size = length_of(photo.spans)
        reach = photo.size or min(size + attachments.REACH, attachments.MOST_GROWTH * size)
        if photo.source == "file" or photo.unfinished or photo.inode is not None or reach <= size:
            return photo
        unit = self.unit if self.is_unit_sure or photo.size else SECTOR
        start, end = photo.spans[-1]
        if photo.size is None and start + round_up(end - start, unit) not in self.space:
            reach = round_up(size, unit)  # another file begins in the very next cluster
        path = self.space.continued(_in_whole_sectors(photo.spans), reach, unit)
        if photo.size is not None:
            return photo._replace(spans=path)
        following = self.volume.read_spans(cut(path, size, reach))
        if JPEG_SIGNATURE in following:
            size += attachments.attached_length(self.volume.read_spans(photo.spans), following)
        return photo._replace(spans=cut(path, 0, size))

    def _ends_as_stated(self, photo: Photo, spans: Spans) -> bool:
        """A garbled extent all but never leads to an end marker at just the file's size."""
        size = length_of(spans)
        last_bytes = self.volume.read_spans(cut(spans, size - 2, size))
        return size == photo.size and last_bytes == END_OF_IMAGE

    def _without_gap(self, spans: Spans) -> Spans:
        """Where the metadata's last segment ends some clusters later than it says."""
        path = self._continued(spans, _FIRST_READ)
        data = self.volume.read_spans(path)
        start, end = outline.metadata_end(data)
        for gap in range(self.unit, len(data) - end, self.unit) if start < end else ():
            if not data.startswith(b"\xff", end + gap):
                continue
            breaks = range(round_up(start + 4, self.unit), end + 1, self.unit)
            rest = data[end + gap : end + gap + _HEADER_READS[0]]
            if breaks and outline.has_header(data[:end] + rest):
                at = max(breaks, key=lambda at: _fit(data[:at] + data[at + gap : end + gap], at))
                return (*cut(path, 0, at), *cut(path, at + gap, at + gap + self.unit))
        return spans

    def _stated(self, photo: Photo) -> Spans:
        """A deleted file's spans count while they are free."""
        if photo.source == "file" or (
            photo.size and self.space.free_part(photo.spans) == photo.spans
        ):
            return _in_whole_sectors(cut(photo.spans, 0, _LONGEST_CARVED))
        return ((photo.spans[0][0], photo.spans[0][0] + SECTOR),)

    def _continued(self, spans: Spans, length: int) -> Spans:
        return self.space.continued(spans, length, self.unit)

    def _opening(self, spans: Spans) -> Opening | None:
        for length in _HEADER_READS:
            data = self.volume.read_spans(self._continued(spans, length))
            if outline.metadata_end(data)[1] + 2**14 < length or len(data) < length:
                break
        return outline.read_opening(data)

    def _to_ending(
        self, spans: Spans, opening: Opening, size: int | None
    ) -> tuple[Spans, bytes, outline.Ending]:
        length = min(size or opening.scan_start + _FIRST_READ, _LONGEST_CARVED)
        while True:
            path = self._continued(spans, round_up(length, SECTOR))
            data = self.volume.read_spans(path)
            ending = outline.find_ending(data, opening.scan_start)
            if ending.is_closed or ending.offset < length or length >= _LONGEST_CARVED:
                return path, data, ending
            length *= 3

    def _by_rules(self, photo: Photo, spans: Spans, opening: Opening) -> Photo:
        frame = opening.header.frame if opening.header and opening.is_whole else None
        is_in_one_piece = self._ends_as_stated(photo, self._continued(spans, photo.size or 2))
        if is_in_one_piece or not frame or not frame.progressive or frame.mcu_count > _MOST_MCUS:
            return self._by_markers(photo, spans, opening)
        from jpegmend.carving.progressive_joining import ProgressiveJoiner

        for unit in self._units:
            if path := ProgressiveJoiner(self.volume, self.space, frame, unit).join(spans):
                end = length_of(path)
                photo = photo._replace(joined=photo.joined or len(path) > 1)
                return self._finished(photo, _in_whole_sectors(path), end, opening)
        return self._by_markers(photo, spans, opening)

    def _by_markers(self, photo: Photo, spans: Spans, opening: Opening) -> Photo:
        path, _, ending = self._to_ending(spans, opening, photo.size)
        if ending.is_closed:
            return self._finished(photo, path, ending.offset, opening)
        return photo._replace(spans=cut(path, 0, ending.offset), unfinished=True)

    def _finished(self, photo: Photo, path: Spans, image_end: int, opening: Opening) -> Photo:
        """With its trailer. A stated size that the picture contradicts is not this file's."""
        if photo.source == "file" and cut(photo.spans, 0, image_end) == cut(path, 0, image_end):
            return photo
        image = cut(path, 0, round_up(image_end, SECTOR))
        straight = (*image, (image[-1][1], image[-1][1] + trailers.LONGEST))
        through_free = self._continued(path, image_end + trailers.LONGEST)
        segments = opening.header.segments if opening.header else ()

        def shown_end(spans: Spans) -> int:
            def read(first: int, last: int) -> bytes:
                return self.volume.read_spans(cut(spans, first, last))

            return trailers.file_end(read, image_end, segments, self.unit)

        # A further picture at a sector's start looks like another photo, and bars the free way.
        end, spans = max(((shown_end(way), way) for way in (through_free, straight)), key=_first)
        if photo.size is not None and image_end <= photo.size:
            is_stated = not photo.joined and length_of(photo.spans) >= photo.size
            if end < photo.size and (is_stated or photo.source == "file"):
                spans, end = through_free, photo.size
            end = min(end, photo.size)
        elif photo.size is not None and photo.source != "file":
            photo = Photo((), "carved", (), joined=photo.joined)
        return photo._replace(spans=cut(spans, 0, end))


def _in_whole_sectors(spans: Spans) -> Spans:
    return (*spans[:-1], (spans[-1][0], round_up(spans[-1][1], SECTOR)))


def _fit(metadata: bytes, break_offset: int) -> tuple[bool, int]:
    """Only the thumbnail tells where in the metadata a break lies. Else the latest is taken."""
    thumbnail = metadata[metadata.find(JPEG_SIGNATURE, 2) :]
    opening = outline.read_opening(thumbnail)
    scan = _scan_of(opening) if opening and opening.is_whole else None
    return bool(scan and scan.is_sound(thumbnail)), break_offset


def _first(pair: tuple[int, Spans]) -> int:
    return pair[0]


def _scan_of(opening: Opening) -> "CodedPhoto | None":
    """None for a picture that only its markers can outline, such as a progressive one."""
    header = opening.header
    if header is None or not header.single_scan or header.frame.mcu_count > _MOST_MCUS:
        return None
    from jpegmend.carving.tracing import CodedPhoto

    try:
        return CodedPhoto.of(header, opening.scan_start)
    except JpegError:
        return None
