"""One look at a file: its container, its header and its picture data, each parsed once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple

from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import JpegError, LimitError, MalformedError, UnsupportedError
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.layout import CodedImage, Layout, find_layout
from jpegmend.jpeg.pictures import Picture
from jpegmend.jpeg.scans import find_scans
from jpegmend.repair import limits
from jpegmend.repair.container.chunks import rearrangements
from jpegmend.repair.container.metadata import mend_metadata
from jpegmend.repair.container.spare_bytes import without_spare_bytes
from jpegmend.repair.container.thumbnails import RepairedPreview, Thumbnails, framed_like_picture
from jpegmend.repair.container.trailer import (
    announced_trailer,
    end_of_remains,
    thumbnail_faults,
    trailer_faults,
)
from jpegmend.repair.container.transfer import undo_transfer
from jpegmend.repair.faults import LARGE_PART, NOTHING_KNOWN, Fault, KnownDamage
from jpegmend.repair.header.mend import MendedHeader, Sources, mend_header
from jpegmend.repair.header.neighbours import Neighbourhood, Neighbours
from jpegmend.repair.header.reference import Reference, find_reference
from jpegmend.repair.miniature import Miniature, band_variances, find_bands
from jpegmend.repair.model.screening import Screening, filled_at
from jpegmend.repair.output import write_image
from jpegmend.repair.overlong import OverlongFrame
from jpegmend.repair.picture import CodedPicture
from jpegmend.repair.place.progressive.scans import ProgressiveScans
from jpegmend.repair.place.sequential.multi_scan import MultiScan
from jpegmend.repair.place.sequential.single_scan import SingleScan
from jpegmend.repair.rebuilt import PictureData
from jpegmend.repair.solution import FrontEnd


class Options(NamedTuple):
    max_pixels: int
    thumbnail: Literal[False] | None = None  # None takes the file's own previews
    reference: Header | None = None  # of an intact photo from the same camera and settings
    neighbours: Neighbours | Neighbourhood = ()  # among which there may be such a photo
    mends: bool = True  # without this, damage to the container is only noticed
    unsolved: Sequence[int] = ()  # bytes near which exact recovery left garbled cipher blocks
    known: KnownDamage = NOTHING_KNOWN
    size: tuple[int, int] | None = None  # the width and height that a person has given

    def settled(self) -> "Options":
        """So that the neighbours are gone through once, however often they are asked for."""
        return self._replace(neighbours=self.neighbourhood)

    @property
    def neighbourhood(self) -> Neighbourhood:
        if isinstance(self.neighbours, Neighbourhood):
            return self.neighbours
        return Neighbourhood(self.neighbours, partial(is_intact, max_pixels=self.max_pixels))


class MainImage(NamedTuple):
    header: Header
    data: PictureData
    faults: list[Fault]  # of the metadata, the header and the trailer
    missing_mcus: int
    is_explained: bool  # whether all between its cuts and dead runs keeps the rules


@dataclass
class Examination:
    data: bytes
    layout: Layout
    container_faults: list[Fault]  # if there are any, offsets in `data` are no longer the file's
    thumbnails: Thumbnails
    guides: Iterable[Miniature] = field(repr=False)
    main: MainImage | JpegError  # or why there is none

    @property
    def damaged(self) -> bool:
        """Also if the file cannot be read at all."""
        return bool(self.container_faults) or not self.needs_no_rebuilding

    @property
    def needs_no_rebuilding(self) -> bool:
        """Whether `data` is, as far as can be told, the original."""
        if any(fault.outcome != "corrected" for fault in self.container_faults):
            return False
        if isinstance(self.main, JpegError) or self.main.faults:
            return False
        return not self.main.data.damaged and not self.thumbnails.faults()


def examine(data: bytes, options: Options) -> Examination:
    """Raises JpegError only for a file in another format, or one that text has ruined."""
    markers.refuse_other_formats(data)
    data, layout, faults = undo_transfer(data, options.max_pixels, search=options.mends)
    photo = _examine_as_it_stands(data, layout, faults, options)
    if (
        not options.mends
        or options.size
        or photo.needs_no_rebuilding
        or any(f.doubtful for f in faults)
    ):
        return photo
    if isinstance(photo.main, LimitError | UnsupportedError):
        return photo
    main = None if isinstance(photo.main, JpegError) else photo.main
    if main and any(fault.code == "preview-only" for fault in main.faults):
        return photo
    if main and not main.data.damage().explained and (spare := without_spare_bytes(data, layout)):
        found = [*faults, spare.fault._replace(spans=()) if faults else spare.fault]
        other = _examine_as_it_stands(spare.data, find_layout(spare.data), found, options)
        if spare.is_habit or other.needs_no_rebuilding:
            return other
    proposals = rearrangements(
        data,
        layout,
        main.missing_mcus if main else 0,
        bool(main and main.is_explained),
        lambda: main.data.damage().spans if main else [],
    )
    for mended, fault in proposals:
        found = [*faults, fault._replace(spans=()) if faults else fault]
        other = _examine_as_it_stands(mended, find_layout(mended), found, options)
        if other.needs_no_rebuilding:
            return other
    return photo


def is_intact(data: bytes, max_pixels: int) -> bool:
    try:
        return not examine(data, Options(max_pixels, thumbnail=False, mends=False)).damaged
    except JpegError:
        return False


def _examine_as_it_stands(
    data: bytes, layout: Layout, faults: list[Fault], options: Options
) -> Examination:
    thumbnails = Thumbnails(data, layout, _repair_preview)
    guides: Iterable[Miniature] = thumbnails if options.thumbnail is None else []
    main: MainImage | JpegError
    try:
        main = _find_main(data, layout, guides, options)
    except JpegError as error:
        main = error.with_traceback(None)  # its frames hold the whole file
    return Examination(data, layout, faults, thumbnails, guides, main)


def best_preview(data: bytes) -> Picture | None:
    """The largest usable preview as RGB, without black bars, in the stored orientation."""
    layout = find_layout(data)
    best = next(iter(Thumbnails(data, layout, _repair_preview)), None)
    return None if best is None else framed_like_picture(best.pixels, data, layout)


def reference_header(reference: bytes) -> Header:
    try:
        header = parse_header(reference)
        header.require_single_scan()
    except JpegError as error:
        raise ValueError(f"the reference cannot be used: {error}") from None
    return header


def _find_main(
    data: bytes, layout: Layout, guides: Iterable[Miniature], options: Options
) -> MainImage:
    if (image := layout.main) is None:
        begins_right = data.startswith(markers.START_OF_IMAGE + b"\xff") or layout.embedded
        cause = "the picture data is lost" if begins_right else "not a JPEG: no picture data found"
        raise MalformedError(cause)
    metadata, faults = mend_metadata(data, layout)
    reference = Reference("the reference", options.reference) if options.reference else None
    neighbours = options.neighbourhood
    find = partial(find_reference, neighbours=neighbours)
    faults_after = trailer_faults(data, layout, image)
    if_whole = thumbnail_faults(data, layout, image)
    data = data[: announced_trailer(data, layout, image)]
    read: SingleScan | None = None  # under the stated header, if that fits

    def missing_mcus(stated: Header, screening: Screening) -> int | None:
        nonlocal read
        if stated.frame.width * stated.frame.height > options.max_pixels:
            return None
        scan = SingleScan(data, stated, True, options.unsolved, screening, options.known)
        read = scan if scan.missing_mcus is not None else None
        return scan.missing_mcus

    sources = Sources(metadata, reference, guides, find, missing_mcus, options.size)
    mended = mend_header(data, layout, image, sources)
    header = mended.header
    limits.check_pixels(header.frame, options.max_pixels)
    faults = [f for f in faults if f.cause not in {other.cause for other in mended.faults}]
    faults += mended.faults + faults_after
    coded: PictureData
    if limits.is_too_short(header.frame, len(data)):
        coded = OverlongFrame(data, header, mended.multi_scan)
    else:
        coded = CodedPicture(
            read or _front_end(data, layout, image, mended, options), neighbours.shots
        )
    faults += if_whole if if_whole and not coded.damage().spans else []
    return MainImage(header, coded, faults, mended.missing_mcus, read is not None)


def _front_end(
    data: bytes, layout: Layout, image: CodedImage, mended: MendedHeader, options: Options
) -> FrontEnd:
    header, known = mended.header, options.known
    if mended.multi_scan:
        scans = find_scans(data, header.frame, *_room(data, layout, image))
        return (ProgressiveScans if header.frame.progressive else MultiScan)(
            data, header, scans, known
        )
    if not mended.starts_at_top:
        data = data[: end_of_remains(data, header.scan_start)]
    is_sound = mended.screening and mended.screening.sound
    if options.size and not is_sound and is_intact(data, options.max_pixels):
        # Its end says nothing about where the rest lies in a frame of another size.
        front = SingleScan(data[: filled_at(data, header)], header)
        front.trailer_start = image.end
        return front
    return SingleScan(data, header, mended.starts_at_top, options.unsolved, mended.screening, known)


def _room(data: bytes, layout: Layout, image: CodedImage) -> tuple[int, int]:
    """From the image's first table to the next image."""
    later = [p.start for p in layout.embedded if p.area and p.start >= image.data_start]
    return image.tables[0].start if image.tables else image.data_start, min([*later, len(data)])


def _repair_preview(
    jpeg: bytes, layout: Layout, smaller: Iterable[Miniature], max_pixels: int
) -> RepairedPreview:
    main = _find_main(jpeg, layout, (), Options(max_pixels))
    if not main.faults and not main.data.damaged:
        return RepairedPreview(jpeg)
    rebuilt = main.data.rebuild(smaller)
    if rebuilt.lost.all():
        raise MalformedError("the picture data is lost")
    is_guessed = any(fault.outcome == "partial" for fault in main.faults)
    share = max(float(rebuilt.estimated.mean()), 2 * LARGE_PART * is_guessed)
    bands = find_bands(rebuilt.header.frame, rebuilt.estimated, rebuilt.adjusted)
    variances = band_variances(rebuilt.header.frame, bands, rebuilt.solution.level_variances())
    return RepairedPreview(write_image(rebuilt), share, bands, variances)
