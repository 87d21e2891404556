"""What follows the main picture: further images, a video, padding."""

import re

from jpegmend.jpeg import markers, mpf
from jpegmend.jpeg.layout import CodedImage, Layout, find_coded_data
from jpegmend.jpeg.previews import MAKER_NOTE_PREVIEW, find_previews
from jpegmend.repair.faults import Fault

_MOTION_PHOTO = re.compile(rb"MotionPhoto|MicroVideo")
_VIDEO = re.compile(rb"\x00\x00\x00[\x10-\x40]ftyp")


def announced_trailer(data: bytes, layout: Layout, main: CodedImage) -> int:
    """Where a trailer begins that the metadata speaks of, or the file's end.

    The picture data ends there at the latest, even if its end marker is gone.
    """
    starts = [len(data), *_maker_note_previews(data, layout, main)]
    if index := mpf.read_index(layout.metadata):
        starts += filter(None, mpf.locate_images(data, index, main.end))
    is_motion_photo = any(_MOTION_PHOTO.search(segment.payload) for segment in layout.metadata)
    if is_motion_photo and (video := _VIDEO.search(data, main.data_start)):
        starts.append(video.start())
    return min(starts)


def trailer_faults(data: bytes, layout: Layout, main: CodedImage) -> list[Fault]:
    """Editors drop further images and keep their index, so only half an image is damage."""
    if index := mpf.read_index(layout.metadata):
        starts = mpf.locate_images(data, index, main.end)
        for entry, start in zip(index.others, starts, strict=True):
            if start and start + entry.size > len(data) and not data.endswith(markers.END_OF_IMAGE):
                cause = "an image after the main picture is cut off"
                return [Fault(cause, "kept as it is", "repaired", [(len(data), len(data))])]
    return []


def attach_trailer(image: bytes, data: bytes, layout: Layout, start: int) -> bytes:
    """`image`, and then `data` from `start` on."""
    if layout.main and not layout.start and _maker_note_previews(data, layout, layout.main):
        image = image.ljust(start, b"\0")  # the offsets in maker notes cannot be rewritten
    return mpf.join_trailer(image, list(markers.read_segments(image)), data[start:])


def _maker_note_previews(data: bytes, layout: Layout, main: CodedImage) -> list[int]:
    if all(picture.start < main.data_start for picture in layout.embedded):
        return []
    spans = (p.span for p in find_previews(data, layout) if p.source == MAKER_NOTE_PREVIEW)
    after = [span for span in spans if span and span[0] > main.data_start]
    limits = {picture.start: picture.limit for picture in layout.embedded}
    # One that the picture's data goes on after came in with a stretch of another file.
    return [start for start, end in after if not find_coded_data(data, end, limits.get(start, end))]
