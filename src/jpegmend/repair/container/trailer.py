"""What follows the main picture: further images, a video, padding."""

import re
import struct
from collections.abc import Sequence
from itertools import islice

from jpegmend.jpeg import exif, markers, mpf, xmp
from jpegmend.jpeg.assemble import pack_header
from jpegmend.jpeg.bitstream import read_scan
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.layout import CodedImage, Layout, find_coded_data, leads_larger, padding_start
from jpegmend.jpeg.markers import Segment
from jpegmend.jpeg.previews import MAKER_NOTE_PREVIEW, find_previews
from jpegmend.jpeg.robust import walk_scan
from jpegmend.repair.container.maker_notes import with_preview_offset
from jpegmend.repair.container.stated_size import with_stated_size
from jpegmend.repair.faults import Fault
from jpegmend.repair.model.probe import fills_its_frame
from jpegmend.storage.damage import Span, remove

_MOTION_PHOTO = re.compile(rb"MotionPhoto|MicroVideo")
_VIDEO = re.compile(rb"\x00\x00\x00[\x10-\x40]ftyp")
_IMAGE_OR_PADDING = re.compile(rb"\xff(?:\xd8\xff[\xc4\xdb\xe0-\xef]|\xd9\0{16})")
_AFTER_FF = re.compile(rb"\xff([^\xff])")
_IN_CODED_DATA = bytes([0, *range(markers.RST0, markers.RST0 + 8)])
_MOST_SAMSUNG_FIELDS = 256
_ISO_HDR = b"urn:iso:std:iso:ts:21496"


def announced_trailer(data: bytes, layout: Layout, main: CodedImage) -> int:
    """Where a trailer begins that the metadata speaks of, or another photo, or mere padding.

    The picture data ends there at the latest, even if its end marker is gone.
    """
    starts = [_samsung_trailer(data, main), padding_start(data)]
    starts += [start for start, _ in _maker_note_previews(data, layout, main)]
    if index := mpf.read_index(layout.metadata):
        starts += filter(None, mpf.locate_images(data, index, main.end))
    if not data.endswith(markers.END_OF_IMAGE, 0, main.end):
        starts += _next_photo(data, layout, main)
        starts += [main.limit] * bool(thumbnail_faults(data, layout, main))
    is_motion_photo = any(_MOTION_PHOTO.search(segment.payload) for segment in layout.metadata)
    if is_motion_photo and (video := _VIDEO.search(data, main.data_start)):
        starts.append(video.start())
    return min(starts)


def end_of_remains(data: bytes, start: int) -> int:
    """After the end marker at which the coded data ends, or else the file's end.

    A scan without its beginning is too short at every marker, so its length cannot tell which is
    the true one. What follows, such as ransomware's footer, would only make it fit better.
    """
    following = _IMAGE_OR_PADDING.search(data, start)
    limit = following.end() if following else len(data)
    # A smooth picture has too few stuffed bytes to show where its data ends.
    coded = find_coded_data(data, start, limit) or (
        start,
        following.start() if following else limit,
    )
    if not data.startswith(markers.END_OF_IMAGE, coded[1]):
        return len(data)
    later = find_coded_data(data, coded[1] + 2, limit)
    goes_on = later and data.startswith(markers.END_OF_IMAGE, later[1])
    return len(data) if goes_on else coded[1] + 2


def missing_end_marker(data: bytes, header: Header) -> int | None:
    """Where a scan has given all its MCUs, if something follows that is no picture data."""
    coded = find_coded_data(data, max(len(data) - 8192, header.scan_start), len(data))
    is_closed = data.find(markers.END_OF_IMAGE, header.scan_start) == len(data) - 2
    if is_closed and coded and coded[1] >= len(data) - 2:
        return None
    scan, total = read_scan(data, header), header.frame.mcu_count
    walk = walk_scan(scan, total, total)
    if len(walk.ends) < total or (walk.starts != walk.first_tries).any():
        return None
    end = int(scan.file_offsets(walk.ends[-1] + 7))
    codes = b"".join(found[1] for found in islice(_AFTER_FF.finditer(data, end), 8))
    if not data[end:].strip(b"\0\xff") or codes.lstrip(_IN_CODED_DATA)[:1] == b"\xd9":
        return None
    is_coded = len(codes.translate(None, _IN_CODED_DATA)) < len(codes) / 2
    return None if is_coded and not data.startswith(markers.START_OF_IMAGE, end) else end


def trailer_faults(data: bytes, layout: Layout, main: CodedImage) -> list[Fault]:
    """Editors drop further images and keep their index, so only half an image is damage."""
    if index := mpf.read_index(layout.metadata):
        starts = mpf.locate_images(data, index, main.end)
        for entry, start in zip(index.others, starts, strict=True):
            if start and start + entry.size > len(data) and not data.endswith(markers.END_OF_IMAGE):
                cause = "an image after the main picture is cut off"
                return [
                    Fault(
                        "trailer-cut", cause, "kept as it is", "repaired", [(len(data), len(data))]
                    )
                ]
    return []


def thumbnail_faults(data: bytes, layout: Layout, main: CodedImage) -> list[Fault]:
    """For a picture that is all there but for its end marker: it may only be a thumbnail."""
    unfinished = (image for image in layout.embedded if not image.is_closed_in(data))
    if main.is_closed_in(data) or not leads_larger(data, main, unfinished):
        return []
    cause = "only a preview survives, and the mere start of a larger picture"
    return [Fault("preview-only", cause, "saved in its place", "partial", doubtful=True)]


def lost_attachments(segments: Sequence[Segment], trailer: bytes) -> list[xmp.Attachment]:
    """Those that the metadata announces, and that the trailer does not hold."""
    image = trailer.find(markers.START_OF_IMAGE + b"\xff")
    has_image = image >= 0 and trailer.find(markers.END_OF_IMAGE, image) >= 0
    is_there = {xmp.GAIN_MAP: has_image, xmp.VIDEO: bool(_VIDEO.search(trailer))}
    announced = [one for one in is_there if xmp.announces(segments, one)]
    announced += [xmp.GAIN_MAP] * any(s.payload.startswith(_ISO_HDR) for s in segments)
    return [one for one in is_there if one in announced and not is_there[one]]


def attach_trailer(image: bytes, data: bytes, layout: Layout, start: int) -> bytes:
    """`image`, and then `data` from `start` on. Its metadata only announces what is there."""
    segments = list(markers.read_segments(image))
    if lost := lost_attachments(segments, data[start:]):
        kept = [
            s for s in segments if xmp.GAIN_MAP not in lost or not s.payload.startswith(_ISO_HDR)
        ]
        for attachment in lost:
            kept = [xmp.without(segment, attachment) for segment in kept]
        image = pack_header(kept) + image[segments[-1].end :]
    return joined(image, data, layout, start)


def joined(image: bytes, data: bytes, layout: Layout, start: int) -> bytes:
    """`image`, and then `data` from `start` on, with the offsets into that made true."""
    previews = _maker_note_previews(data, layout, layout.main) if layout.main else []
    if previews and not layout.start:  # a maker note may hold other offsets, which we cannot find
        image = image.ljust(start, b"\0")
    whole = mpf.join_trailer(image, list(markers.read_segments(image)), data[start:])
    old = next(filter(exif.is_exif, layout.metadata), None)
    for was_at, end in (span for span in previews if span[0] >= start):
        if old and (new := next(filter(exif.is_exif, markers.read_segments(whole)), None)):
            lengths, is_at = {end - was_at, len(data) - was_at}, was_at + len(whole) - len(data)
            payload = with_preview_offset(old, new, was_at, is_at, lengths).payload
            whole = whole[: new.start + 4] + payload + whole[new.end :]
    return whole


def spliced(
    data: bytes, layout: Layout, spans: Sequence[Span], size: tuple[int, int] | None = None
) -> bytes:
    """A file with a whole header, without these bytes of its picture data, and in a new `size`."""
    assert layout.main is not None
    end = max([layout.main.end, *(end for _, end in spans)])
    image = remove(data[:end], *spans).data
    if size is not None:
        for old in reversed(layout.metadata):
            packed = markers.pack_segment(old.marker, with_stated_size(old, size).payload)
            image = image[: old.start] + packed + image[old.end :]
    return joined(image, data, layout, end) if end < len(data) else image


def _next_photo(data: bytes, layout: Layout, main: CodedImage) -> list[int]:
    """A whole image at which the picture data breaks off for good."""
    images = [image for image in layout.embedded if image.start >= main.limit]
    if not images or any(find_coded_data(data, image.end, image.limit) for image in images):
        return []
    return [main.limit] * fills_its_frame(data[main.limit :])


def _samsung_trailer(data: bytes, main: CodedImage) -> int:
    """Where it begins, or the file's end. A directory at the end counts back to each field."""
    directory = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    if not data.endswith(b"SEFT") or directory < 0 or not data.startswith(b"SEFH", directory):
        return len(data)
    starts = [len(data)]
    for at in range(directory + 12, len(data) - 19, 12)[:_MOST_SAMSUNG_FIELDS]:
        kind, distance = struct.unpack_from("<4sI", data, at)
        if (start := directory - distance) > main.data_start and data.startswith(kind, start):
            starts.append(start)
    return min(starts)


def _maker_note_previews(data: bytes, layout: Layout, main: CodedImage) -> list[Span]:
    if all(picture.start < main.data_start for picture in layout.embedded):
        return []
    spans = (p.span for p in find_previews(data, layout) if p.source == MAKER_NOTE_PREVIEW)
    after = [span for span in spans if span and span[0] > main.data_start]
    limits = {picture.start: picture.limit for picture in layout.embedded}
    # One that the picture's data goes on after came in with a stretch of another file.
    return [(a, b) for a, b in after if not find_coded_data(data, b, limits.get(a, b))]
