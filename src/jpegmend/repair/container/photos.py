"""Further photos in one file, as undeleting and chkdsk leave them."""

import re

from jpegmend.jpeg import exif, mpf
from jpegmend.jpeg.layout import CodedImage, Layout, find_coded_data, stated_end
from jpegmend.jpeg.markers import END_OF_IMAGE
from jpegmend.repair.container.joins import SECTOR
from jpegmend.storage.damage import Span

_FILE_START = re.compile(rb"\xff\xd8\xff[\xe0-\xef\xfe]")  # cameras give their previews no metadata
_LONGEST_PREAMBLE = 32  # bytes before the Exif signature: a JFIF segment


def further_photos(data: bytes, layout: Layout) -> list[Span]:
    """Images that are no part of the main photo, each with its own previews and trailer."""
    if (main := layout.main) is None:
        return []
    announced: set[int | None] = set()
    if index := mpf.read_index(layout.metadata):
        announced.update(mpf.locate_images(data, index, main.end))
    photos: list[CodedImage] = []
    for image in sorted(layout.embedded, key=lambda image: image.start):
        at = image.start
        is_inside = any(s.start < at < stated_end(data, s.start) for s in layout.metadata)
        is_inside |= bool(photos) and at < photos[-1].data_start
        if not is_inside and at not in announced and _stands_alone(data, image, main, photos):
            photos.append(image)
    starts = sorted([main.start, *(photo.start for photo in photos), len(data)])
    spans = [(p.start, _end(data, p, starts[starts.index(p.start) + 1])) for p in photos]
    return [(start, end) for start, end in spans if not data.startswith(data[start:end])]


def _stands_alone(
    data: bytes, image: CodedImage, main: CodedImage, photos: list[CodedImage]
) -> bool:
    """A preview is a smaller picture of the same shape, has no Exif and begins anywhere."""
    at = image.start
    if not _FILE_START.match(data, at) or not image.area or image.data_start >= image.end:
        return False
    if at % SECTOR == 0:
        return True
    before = photos[-1] if photos and photos[-1].start > main.start else main
    if not before.end <= at or data[before.end : at].strip(b"\0\xff"):
        return False
    if b"MPF\0" in data[before.start : before.data_start]:
        return False
    (width, height), (its_width, its_height) = before.size, image.size
    same_shape = abs(width * its_height - height * its_width) <= 0.15 * width * its_height
    has_exif = exif.SIGNATURE in data[at : at + _LONGEST_PREAMBLE]
    return has_exif or not same_shape or 4 * image.area > before.area


def _end(data: bytes, photo: CodedImage, room: int) -> int:
    """Without padding, and without the picture data of a photo that it interrupts."""
    if not data.endswith(END_OF_IMAGE, 0, photo.end) or photo.end > room:
        return room
    is_padding = not data[photo.end : room].strip(b"\0\xff")
    goes_on = photo.start % SECTOR == 0 and find_coded_data(data, photo.end, photo.limit)
    return photo.end if is_padding or goes_on else room
