"""Where a photo lies as far as its entry, its markers and the free space tell, without a search."""

from dataclasses import dataclass, field

from jpegmend.carving import attachments, outline, trailers
from jpegmend.carving.outline import Opening
from jpegmend.carving.photo import Photo
from jpegmend.carving.space import FreeSpace, Grid
from jpegmend.files import JPEG_SIGNATURE
from jpegmend.jpeg.markers import END_OF_IMAGE
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.volume import Volume

_HEADER_READS = (2**17, 2**20, 2**24)
_FIRST_READ = 2**20
_LONGEST_CARVED = 2**27
_LONGEST_SLACK = 4096


@dataclass
class Extents:
    volume: Volume
    space: FreeSpace
    grid: Grid = field(default_factory=Grid)

    def stated(self, photo: Photo) -> Spans:
        """A deleted file's spans count while they are free, and no other file begins in them."""
        if photo.source == "file" or (photo.size and self.space.is_clear(photo.spans)):
            return in_whole_sectors(cut(photo.spans, 0, _LONGEST_CARVED))
        return Photo.at(photo.start).spans

    def continued(self, spans: Spans, length: int) -> Spans:
        return self.space.continued(spans, length, self.grid.unit)

    def opening_in(self, spans: Spans) -> Opening | None:
        for length in _HEADER_READS:
            data = self.volume.read_spans(self.continued(spans, length))
            if outline.metadata_end(data)[1] + 2**14 < length or len(data) < length:
                break
        return outline.read_opening(data)

    def opening(self, photo: Photo) -> Opening | None:
        return self.opening_in(self.stated(photo))

    def to_ending(
        self, spans: Spans, scan_start: int, size: int | None
    ) -> tuple[Spans, bytes, outline.Ending]:
        length = min(max(size or _FIRST_READ, scan_start + SECTOR), _LONGEST_CARVED)
        while True:
            path = self.continued(spans, round_up(length, SECTOR))
            data = self.volume.read_spans(path)
            ending = outline.find_ending(data, scan_start)
            if ending.is_closed or ending.offset < length or length >= _LONGEST_CARVED:
                return path, data, ending
            length *= 3

    def ends_as_stated(self, photo: Photo, spans: Spans) -> bool:
        """A garbled extent all but never leads to an end marker at just the file's size."""
        size = length_of(spans)
        last_bytes = self.volume.read_spans(cut(spans, size - 2, size))
        return size == photo.size and last_bytes == END_OF_IMAGE

    def finished(self, photo: Photo, path: Spans, image_end: int, opening: Opening | None) -> Photo:
        """With the trailer that shows its own end. Only a live file's size is believed as well."""
        if photo.source == "file" and cut(photo.spans, 0, image_end) == cut(path, 0, image_end):
            return photo
        image = in_whole_sectors(cut(path, 0, image_end))
        straight = (*image, (image[-1][1], image[-1][1] + trailers.LONGEST))
        through_free = self.continued(path, image_end + trailers.LONGEST)
        segments = opening.header.segments if opening and opening.header else ()
        # In an archive, what fills the cluster is the archive's own.
        unit = 1 if self.grid.lead(photo.start) else min(self.grid.unit, _LONGEST_SLACK)

        def shown_end(spans: Spans) -> int:
            def read(first: int, last: int) -> bytes:
                return self.volume.read_spans(cut(spans, first, last))

            return trailers.file_end(read, image_end, segments, unit)

        # A further picture at a sector's start looks like another photo, and bars the free way.
        end, spans = max(((shown_end(way), way) for way in (through_free, straight)), key=_first)
        if photo.size is not None and image_end <= photo.size:
            if photo.source == "file" and end < photo.size:
                spans, end = through_free, photo.size
            elif photo.source == "file" or 0 < end - photo.size < _LONGEST_SLACK:
                end = photo.size
        return photo._replace(spans=cut(spans, 0, end))

    def with_attachments(self, photo: Photo, may_leap: bool = True) -> Photo:
        """With the pictures that follow it and show no end. They may be another file's."""
        size = length_of(photo.spans)
        reach = min(size + attachments.REACH, attachments.MOST_GROWTH * size)
        unit = self.grid.unit if self.grid.is_sure else SECTOR
        start, end = photo.spans[-1]
        if start + round_up(end - start, unit) not in self.space and photo.start % unit == 0:
            reach = round_up(size, unit)  # another file begins in the very next cluster
        path = self.space.continued(in_whole_sectors(photo.spans), reach, unit)
        path = path if may_leap else path[: len(photo.spans)]
        following = self.volume.read_spans(cut(path, size, reach))
        if JPEG_SIGNATURE in following:
            size += attachments.attached_length(self.volume.read_spans(photo.spans), following)
        return photo._replace(spans=cut(path, 0, size))


def in_whole_sectors(spans: Spans) -> Spans:
    return (*spans[:-1], (spans[-1][0], round_up(spans[-1][1], SECTOR)))


def _first(pair: tuple[int, Spans]) -> int:
    return pair[0]
