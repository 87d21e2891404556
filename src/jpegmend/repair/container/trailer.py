"""What follows the main picture: further images, a video, padding."""

import re
import struct
from itertools import islice

from jpegmend.jpeg import markers, mpf
from jpegmend.jpeg.bitstream import read_scan
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.layout import CodedImage, Layout, find_coded_data
from jpegmend.jpeg.previews import MAKER_NOTE_PREVIEW, find_previews
from jpegmend.jpeg.robust import walk_scan
from jpegmend.repair.faults import Fault
from jpegmend.repair.model.probe import fills_its_frame

_MOTION_PHOTO = re.compile(rb"MotionPhoto|MicroVideo")
_VIDEO = re.compile(rb"\x00\x00\x00[\x10-\x40]ftyp")
_AFTER_FF = re.compile(rb"\xff([^\xff])")
_IN_CODED_DATA = bytes([0, *range(markers.RST0, markers.RST0 + 8)])
_MOST_SAMSUNG_FIELDS = 256


def announced_trailer(data: bytes, layout: Layout, main: CodedImage) -> int:
    """Where a trailer begins that the metadata speaks of, or another photo, or the file's end.

    The picture data ends there at the latest, even if its end marker is gone.
    """
    starts = [_samsung_trailer(data, main), *_maker_note_previews(data, layout, main)]
    if index := mpf.read_index(layout.metadata):
        starts += filter(None, mpf.locate_images(data, index, main.end))
    if not data.endswith(markers.END_OF_IMAGE, 0, main.end):
        starts += _next_photo(data, layout, main)
    is_motion_photo = any(_MOTION_PHOTO.search(segment.payload) for segment in layout.metadata)
    if is_motion_photo and (video := _VIDEO.search(data, main.data_start)):
        starts.append(video.start())
    return min(starts)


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


def attach_trailer(image: bytes, data: bytes, layout: Layout, start: int) -> bytes:
    """`image`, and then `data` from `start` on."""
    if layout.main and not layout.start and _maker_note_previews(data, layout, layout.main):
        image = image.ljust(start, b"\0")  # the offsets in maker notes cannot be rewritten
    return mpf.join_trailer(image, list(markers.read_segments(image)), data[start:])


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


def _maker_note_previews(data: bytes, layout: Layout, main: CodedImage) -> list[int]:
    if all(picture.start < main.data_start for picture in layout.embedded):
        return []
    spans = (p.span for p in find_previews(data, layout) if p.source == MAKER_NOTE_PREVIEW)
    after = [span for span in spans if span and span[0] > main.data_start]
    limits = {picture.start: picture.limit for picture in layout.embedded}
    # One that the picture's data goes on after came in with a stretch of another file.
    return [start for start, end in after if not find_coded_data(data, end, limits.get(start, end))]
