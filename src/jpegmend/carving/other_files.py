"""Finding the extent of pictures and videos that are no JPEG, and the previews of broken ones."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import PurePosixPath

from jpegmend.carving import outline, sectors
from jpegmend.carving.entries import Entries, Naming
from jpegmend.carving.formats import known
from jpegmend.carving.formats.structure import LONGEST_PART, Content, Fault, Structure
from jpegmend.carving.photo import File, OtherFile, Photo, Source
from jpegmend.carving.space import FreeSpace
from jpegmend.files import JPEG_SIGNATURE
from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import JpegError, UnsupportedError
from jpegmend.jpeg.frame import parse_frame
from jpegmend.jpeg.header import FRAME_MARKERS, parse_header
from jpegmend.jpeg.layout import is_frame_header
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.filesystems import Entry, read_by_inode
from jpegmend.volumes.space import Spans, cut, length_of
from jpegmend.volumes.volume import Volume

JPEG_SUFFIX = ".jpg"

_LONGEST_UNSTATED = 2**32  # FAT's limit, at which cameras begin a new file
_BLANK_SECTORS = 64  # so many end a file that states no length
_READ = 2**22
_SEARCHED_FOR_PREVIEWS = 2**23
_MOST_PREVIEWS = 64
_HEADER_READ = 2**17
_FORMATS_OF_ONE_FAMILY = (
    (".mp4", ".m4v", ".mov", ".3gp", ".3g2"),
    (".heic", ".heif", ".hif", ".avif"),
    (".tif", ".tiff", ".nef", ".nrw", ".arw", ".sr2", ".rw2", ".rwl", ".iiq"),
)


@dataclass(frozen=True)
class Copy:
    """A file to be copied, with what the search must know of it."""

    file: OtherFile
    holds_scans: bool  # whether scan data inside it is its own
    preview: Photo | None = None

    @property
    def files(self) -> list[File]:
        return [self.file, self.preview] if self.preview else [self.file]


def take_listed(volume: Volume, entry: Entry) -> Copy | None:
    """A file whose bytes its file system knows. None if it is of no format that is saved."""
    content = content_of(volume, entry.spans, entry.inode, entry.size)
    suffix = PurePosixPath(entry.path[-1]).suffix.lower()
    if (structure := known.describe(content)) is None:
        if suffix not in known.SUFFIXES or entry.path[-1].startswith("._"):
            return None
        fault = Fault(0, "it does not begin as such a file does")
        structure = Structure(
            suffix[1:].upper(), suffix, None, fault, (), suffix in known.RAW_SUFFIXES
        )
    if content.size < max(entry.size, structure.length or 0):
        structure = _broken(structure, Fault(content.size, "its end is missing"))
    source: Source = "file" if entry.is_live else "deleted"
    where = entry.path, source, entry.spans, content.size, entry.modified, entry.inode
    return _copy(OtherFile(*where, structure.format, structure.suffix), structure, content)


def as_unrepairable(volume: Volume, photo: Photo) -> OtherFile | None:
    """A JPEG of a process that the repair does not read, such as arithmetic coding, is copied."""
    content = content_of(volume, photo.spans, photo.inode, photo.size or 0)
    try:
        head = content.read(0, _HEADER_READ)
        if outline.metadata_end(head)[1] > _HEADER_READ // 2:
            head = content.read(0, LONGEST_PART)
    except OSError:
        return None
    if not head.startswith(JPEG_SIGNATURE) or (process := _unread_process(head)) is None:
        return None
    fault = f"at byte {content.size:,}, its end is missing" * photo.unfinished
    if photo.gaps or photo.joined:
        fault = "it lay in pieces, and nothing confirms that they are its own"
    where = photo.path, photo.source, photo.spans, content.size, photo.modified, photo.inode
    return OtherFile(*where, process, JPEG_SUFFIX, fault, photo.is_name_doubtful)


def _unread_process(head: bytes) -> str | None:
    """A baseline frame has 8 bits, so another precision there is damage."""
    try:
        for segment in markers.read_segments(head):
            is_other = segment.marker in FRAME_MARKERS and segment.marker != markers.SOF_BASELINE
            if is_other and is_frame_header(segment):
                parse_frame(segment)
    except UnsupportedError as error:
        return str(error).removesuffix(" is not supported")
    except JpegError:
        return None
    return None


def content_of(volume: Volume, spans: Spans, inode: int | None, size: int) -> Content:
    if inode is None:
        return Content.in_spans(volume, spans)
    return Content(size, lambda offset, length: read_by_inode(volume, inode, length, offset))


@dataclass
class OtherCarver:
    volume: Volume
    space: FreeSpace
    entries: Entries

    def take(self, start: int) -> Copy | None:
        """The file that begins here, along its deleted entry's extents or else in one piece."""
        in_one_piece = (next(self.space.after(start)),)
        extents = (self.space.free_part(entry.spans) for entry in self.entries.at(start))
        ways = [*(spans for spans in extents if len(spans) > 1), in_one_piece]
        carved = [found for way in ways if (found := self._along(way))]
        if not carved:
            return None
        structure, spans = next((each for each in carved if not each[0].fault), carved[-1])
        file = OtherFile((), "carved", spans, 0, structure.taken, None, *structure[:2])
        if naming := self._naming(structure, spans):
            self.entries.use(entry := naming.entry)
            file = file._replace(path=entry.path, source="deleted", spans=naming.spans)
            file = file._replace(modified=entry.modified, is_name_doubtful=naming.is_doubtful)
        file = file._replace(size=length_of(file.spans))
        return _copy(file, structure, Content.in_spans(self.volume, file.spans))

    def _along(self, way: Spans) -> tuple[Structure, Spans] | None:
        content = Content.in_spans(self.volume, way)
        if (structure := known.describe(content)) is None:
            return None
        length = min(structure.length or _LONGEST_UNSTATED, content.size)
        is_proven = structure.format == "PNG" and not structure.fault  # by its checksums
        foreign = None if is_proven else next(self._foreign_starts(structure, way, length), None)
        if structure.length is None:
            stated = [entry.size for entry in self.entries.at(way[0][0])]
            room = foreign or length
            length = max((size for size in stated if size <= room), default=0)
            if not length:
                length = _until_blank(content, structure.least_length, room)
                structure = _broken(structure, Fault(length, "its length is not known"))
        elif foreign:
            length = foreign
            structure = _broken(structure, Fault(length, "another file has overwritten it"))
        elif length < (structure.length or 0):
            structure = _broken(structure, Fault(length, "its end is missing"))
        return structure, cut(way, 0, length)

    def _foreign_starts(self, structure: Structure, way: Spans, length: int) -> Iterator[int]:
        """Offsets in the file at which another begins, which its structure does not name."""
        named, reached, starts = {start for start, _ in structure.jpegs}, 0, self.space.starts
        for first, last in cut(way, 0, length):
            for index in range(
                bisect_right(starts, first - bool(reached)), bisect_left(starts, last)
            ):
                offset = reached + starts[index] - first
                if offset not in named and self._begins_file(starts[index], structure.is_raw):
                    yield offset
            reached += last - first

    def _begins_file(self, start: int, is_in_raw: bool) -> bool:
        """Maker notes hold previews without metadata, and TIFF directories without a picture."""
        head = self.volume.read(start, known.HEAD_SIZE)
        if head.startswith(JPEG_SIGNATURE):
            opening = outline.read_opening(self.volume.read(start, _HEADER_READ))
            return opening is not None and (outline.has_metadata(head) or not is_in_raw)
        content = Content.in_spans(self.volume, [(start, self.volume.size)])
        return bool(known.unsaved_kind(head) or known.describe(content))

    def _naming(self, structure: Structure, spans: Spans) -> Naming | None:
        family = (each for each in _FORMATS_OF_ONE_FAMILY if structure.suffix in each)
        suffixes = next(family, (structure.suffix,))
        if naming := self.entries.confirmed(spans, suffixes, structure.taken):
            is_guessed = structure.length is None and not naming.entry.path[-1].lower().endswith(
                suffixes
            )
            return None if is_guessed else naming
        if length_of(spans) == structure.length:
            return self.entries.with_trailer(spans, suffixes, structure.taken, SECTOR)
        return self.entries.of_unfinished(spans, suffixes, structure.taken)


def _broken(structure: Structure, fault: Fault) -> Structure:
    return structure._replace(fault=min(fault, structure.fault or fault, key=lambda f: f.offset))


def _until_blank(content: Content, first: int, limit: int) -> int:
    for offset in range(first - first % SECTOR, limit, _READ):
        data = content.read(offset, min(_READ + _BLANK_SECTORS * SECTOR, limit - offset))
        for start, end in sectors.runs_of(sectors.classify(data).kinds == sectors.BLANK):
            if end - start >= _BLANK_SECTORS * SECTOR or offset + end >= limit:
                return offset + start
    return limit


def _copy(file: OtherFile, structure: Structure, content: Content) -> Copy:
    holds_scans = structure.is_raw or bool(structure.jpegs)
    if structure.fault is None:
        return Copy(file, holds_scans)
    file = file._replace(fault=f"at byte {structure.fault.offset:,}, {structure.fault.cause}")
    span = largest_preview(structure, content) if structure.is_raw else None
    if span is None or file.inode is not None:
        return Copy(file, holds_scans)
    path = file.path and (*file.path[:-1], f"{file.path[-1].rpartition('.')[0]}-preview.jpg")
    preview = Photo(path, file.source, cut(file.spans, *span), None, file.modified, form="preview")
    return Copy(file, holds_scans, preview._replace(is_name_doubtful=file.is_name_doubtful))


def largest_preview(structure: Structure, content: Content) -> tuple[int, int] | None:
    """Of those that the directories name, and those in maker notes or behind lost directories."""
    found = outline.PICTURE_START.finditer(content.read(0, _SEARCHED_FOR_PREVIEWS))
    ends = {each.start(): 0 for each in islice(found, _MOST_PREVIEWS)}
    ends |= dict(sorted(structure.jpegs, key=lambda span: span[0] - span[1])[:_MOST_PREVIEWS])
    previews = []
    for start in ends:
        with suppress(JpegError):  # sensor data is coded as lossless JPEG
            header = parse_header(content.read(start, _HEADER_READ))
            previews.append((header.frame.width * header.frame.height, start, header.scan_start))
    if not previews:
        return None
    _, start, scan_start = max(previews)
    end = (
        ends[start] or start + outline.find_ending(content.read(start, LONGEST_PART), scan_start)[0]
    )
    return start, min(end, content.size)
