"""Scan data that no photo has claimed: where a photo without its beginning may lie."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from jpegmend.carving import outline, sectors
from jpegmend.carving.photo import Photo
from jpegmend.carving.reading import room_for_mcus
from jpegmend.carving.space import FreeSpace
from jpegmend.carving.tracing import CodedPhoto, Trace
from jpegmend.jpeg import assemble
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.layout import find_table_segments
from jpegmend.jpeg.markers import END_OF_IMAGE, SOS, START_OF_IMAGE, pack_segment
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, cut, round_up
from jpegmend.volumes.volume import Volume

_LEAST_BYTES = 8192
_LEAST_ROWS, _LEAST_SHARE = 4, 1 / 20  # of MCUs, and of the picture
_THUMBNAIL_SIDE = 256  # in pixels: no camera's photo is as small

_SCAN_HEADER = re.compile(rb"\xff\xda\x00(?:\x08\x01..|\x0c\x03.{6}|\x0e\x04.{8})...", re.DOTALL)
_CLOSED = re.compile(rb"\xff\xd9[\0\xff]*\Z")
_TABLES_WITHIN = 2048  # bytes before the scan
_METADATA_WITHIN = 2**17
_READ = 2**22
_STEP = 2**18  # in scan data that no tables read
_LONGEST_FRAME = 2**20
_HEADER_READ = 2**18
_MOST_LENDERS = 32
_SAMPLE, _WIDTH_SAMPLE = 2**13, 2**18
_MOST_ERRORS = 3  # in a sample, of which resynchronising causes one or two
_LEAST_SEAM_SCORE = 0.15
_USUAL_SAMPLINGS = (2, 2), (2, 1), (1, 1), (1, 2)


def with_own_tables(volume: Volume, space: FreeSpace, pictures: Sequence[int]) -> list[Photo]:
    """Photos that have lost their first bytes, and not their tables.

    `pictures` are the starts that are still free. A thumbnail among them goes with its photo.
    """
    openings = {at: outline.read_opening(volume.read(at, _METADATA_WITHIN)) for at in pictures}
    owned = {at + opening.scan_start for at, opening in openings.items() if opening}
    thumbnails = np.array([at for at, opening in openings.items() if is_thumbnail(opening)], int)
    leads, reached = [], 0
    for scan_start in _scan_starts(volume, space):
        tables = None if scan_start in owned else _own_tables(volume, scan_start)
        if tables is None or tables not in space:
            continue
        floor = max(next(space.before(tables + 1))[0], tables - _METADATA_WITHIN, reached)
        first = min([tables, *thumbnails[(floor <= thumbnails) & (thumbnails < tables)][:1]])
        start = _with_remains(volume, floor, int(first))
        if (
            start in openings and start - SECTOR >= floor
        ):  # or the thumbnail would pass for the file
            start -= SECTOR
        leads.append(Photo.at(start)._replace(form="orphan"))
        reached = scan_start
    return leads


def without_tables(volume: Volume, space: FreeSpace, among: Sequence[CodedPhoto]) -> list[Photo]:
    """In each run of scan data, the first place where known tables read it.

    What they don't read is taken out of the scan data in `space`.
    """
    leads = []
    for start, end in list(space.scans):
        offset = round_up(start, SECTOR)
        while end - offset >= _LEAST_BYTES:
            data = volume.read(offset, min(_STEP, end - offset))
            if is_sequential(data, among):
                leads.append(Photo.at(offset)._replace(form="orphan"))
                break
            closing = data.find(END_OF_IMAGE)
            offset += _STEP if closing < 0 else round_up(closing + 1, SECTOR)
        else:
            offset = end
        space.scans.remove([(start, offset)])
    return leads


def is_sequential(data: bytes, among: Sequence[CodedPhoto]) -> bool:
    """Whether these photos' tables read the scan data, or the default ones."""
    return any(_reads(scan, data) for scan in (*among, *_with_default_tables()))


def is_worth_saving(scan: CodedPhoto | None, mcus: float, size: int) -> bool:
    """The slack of every file on a used card holds a few rows of some earlier photo."""
    least = max(_LEAST_ROWS * scan.columns, _LEAST_SHARE * scan.mcu_count) if scan else 0
    return size >= (_LEAST_BYTES if scan else 4 * _LEAST_BYTES) and mcus >= least


def with_rest_of_tables(volume: Volume, space: FreeSpace, orphan: Photo) -> Photo:
    """A scan's first bytes share a sector with its header, which the map counts as no scan data."""
    start = max(orphan.start - _TABLES_WITHIN, next(space.before(orphan.start + 1), (0,))[0])
    before = volume.read(start, orphan.start - start) if orphan.start in space else b""
    if not _SCAN_HEADER.search(before):
        return orphan
    added = orphan.start - min(orphan.start, _with_remains(volume, start, orphan.start))
    spans = (orphan.start - added, orphan.spans[0][1]), *orphan.spans[1:]
    return orphan._replace(spans=spans, gaps=tuple((a + added, b + added) for a, b in orphan.gaps))


def is_preview(volume: Volume, space: FreeSpace, start: int, opening: outline.Opening) -> bool:
    """Whether the picture at `start` is a thumbnail, or the trailer of one that is unclaimed."""
    if outline.begins_as_file(volume.read(start, SECTOR)):
        return is_thumbnail(opening) and start % SECTOR != 0
    closing = _CLOSED.search(volume.read(max(0, start - SECTOR), min(start, SECTOR)))
    return is_thumbnail(opening) or bool(closing and start - len(closing[0]) in space.scans)


def is_thumbnail_of_next(volume: Volume, space: FreeSpace, start: int) -> bool:
    """Some cameras end their Exif data with a second start marker, where the photo was found."""
    following = space.next_start(start + 1)
    is_saved = following - start < _METADATA_WITHIN // 2 and following not in space
    head = volume.read(following, SECTOR) if is_saved else b""
    return head.startswith(START_OF_IMAGE) and not outline.has_metadata(head)


def frames_at(volume: Volume, starts: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Where a video's frames lie. With its default tables, each would pass for an orphan."""
    for start, following in pairwise([*starts, volume.size]):
        data = volume.read(start, min(following - start, _LONGEST_FRAME))
        yield start, start + round_up(data.find(END_OF_IMAGE) % (len(data) + 1), SECTOR)


def is_thumbnail(opening: outline.Opening | None) -> bool:
    frame = opening.header.frame if opening and opening.header else None
    return frame is not None and max(frame.width, frame.height) <= _THUMBNAIL_SIDE


def _with_remains(volume: Volume, floor: int, start: int) -> int:
    """Back from `start` to the sector behind the last dead one, but not before `floor`."""
    floor, start = round_up(floor, SECTOR), start - start % SECTOR
    kinds = sectors.classify(volume.read(floor, max(0, start - floor))).kinds
    dead = np.flatnonzero((kinds == sectors.BLANK) | (kinds == sectors.RANDOM))
    return floor + SECTOR * (int(dead[-1]) + 1 if len(dead) else 0)


def _scan_starts(volume: Volume, space: FreeSpace) -> list[int]:
    found = set()
    for start, end in space.scans:
        for offset in range(max(0, start - _TABLES_WITHIN), end, _READ):
            data = volume.read(offset, min(_READ + SECTOR, end - offset))
            found |= {offset + header.end() for header in _SCAN_HEADER.finditer(data)}
    return sorted(found)


def _own_tables(volume: Volume, scan_start: int) -> int | None:
    """Where they begin, if they make a whole header, and not a thumbnail's."""
    first = max(0, scan_start - _METADATA_WITHIN)  # some writers put metadata behind the tables
    data = volume.read(first, scan_start - first)
    tables = find_table_segments(data, max(0, data.rfind(END_OF_IMAGE)))
    earlier_scans = [number for number, table in enumerate(tables[:-1]) if table.marker == SOS]
    tables = tables[max(earlier_scans, default=-1) + 1 :]
    packed = b"".join(pack_segment(table.marker, table.payload) for table in tables)
    opening = outline.read_opening(START_OF_IMAGE + packed)
    if opening is None or opening.header is None or is_thumbnail(opening):
        return None
    return first + tables[0].start


def lenders(volume: Volume, photos: Iterable[Spans]) -> list[CodedPhoto]:
    """One for each way in which the volume's photos are coded, the commonest first."""
    headers: dict[object, Header] = {}
    counts: Counter[object] = Counter()
    for spans in photos:
        opening = outline.read_opening(volume.read_spans(cut(spans, 0, _HEADER_READ)))
        header = opening.header if opening and opening.is_whole else None
        if header and not is_thumbnail(opening) and (plan := assemble.Plan.of_readable(header)):
            key = plan, header.frame, header.restart_interval
            headers.setdefault(key, header)
            counts[key] += 1
    return [CodedPhoto.of(headers[key], 0) for key, _ in counts.most_common(_MOST_LENDERS)]


def best_lender(data: bytes, among: Sequence[CodedPhoto]) -> CodedPhoto | None:
    """The one whose tables read this scan data, and at whose width its rows meet best."""
    sample = data[:_WIDTH_SAMPLE]
    traces = [
        Trace.along(scan._replace(start=0, is_headless=True), (), sample)
        for scan in among
        if _reads(scan, data)
    ]
    best = max(traces, key=lambda trace: trace.seam_score, default=None)
    return best.scan if best and best.seam_score > _LEAST_SEAM_SCORE else None


def _reads(scan: CodedPhoto, data: bytes) -> bool:
    """Whether these tables read the start of `data`, whatever its restart interval."""
    coding = scan.reader.coding._replace(restart_interval=2**16)
    scan = scan._replace(reader=scan.reader._replace(coding=coding))
    mcus = scan.read(data[:_SAMPLE], room_for_mcus(scan.reader, 4 * _SAMPLE, edges=False), -1)
    is_within_interval = mcus.phases >= 8
    return len(mcus.places) > 16 and (mcus.broken & is_within_interval).sum() <= _MOST_ERRORS


@cache
def _with_default_tables() -> list[CodedPhoto]:
    """What most cameras use. A repair can find such a scan's width by itself."""
    return [CodedPhoto.of(header, 0) for header in _default_headers()]


def _default_headers() -> Iterator[Header]:
    for sampling in _USUAL_SAMPLINGS:
        plan = assemble.default_plan(assemble.usual_components(*sampling))
        steps = np.ones((len(plan.components), 64), np.int32)
        yield assemble.header_at(assemble.table_segments(plan.frame(), plan.tables, steps, 0), 0)
