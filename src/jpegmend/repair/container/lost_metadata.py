"""Whether a result has lost the photo's date or orientation."""

import re
import struct
from collections.abc import Sequence

from jpegmend.jpeg import exif, xmp
from jpegmend.jpeg.layout import Layout
from jpegmend.jpeg.markers import START_OF_IMAGE, Segment
from jpegmend.jpeg.tiff import Directory, Tiff, open_tiff
from jpegmend.repair.faults import Fault

_ORIENTATION, _EXIF_DIRECTORY = 0x112, 0x8769
_DATES = 0x132, 0x9003, 0x9004
_DATE = re.compile(rb"[12]\d{3}:\d\d:\d\d \d\d:\d\d:\d\d\0")
_UNSET_DATE = re.compile(rb"[ -~]{19}\0")  # as a camera without a clock writes it
_XMP_DATE = re.compile(rb"""(?:DateTimeOriginal|CreateDate|DateCreated)(?:=["']|>)\d{4}""")
_ORIENTATION_ENTRIES = [struct.pack(f"{order}HHI", _ORIENTATION, 3, 1) for order in "<>"]
_SHORTEST_EXIF = 64  # bytes, with a date
_SEARCHED_BYTES = 1 << 18


def lost_metadata(data: bytes, layout: Layout, kept: Sequence[Segment]) -> list[Fault]:
    """What the `kept` segments lack, where the file evidently had it or its beginning is gone."""
    if layout.whole and not (any(map(exif.is_exif, layout.metadata)) and _is_broken(kept)):
        return []
    main = layout.main
    head = data[layout.start : main.data_start if main else len(data)][:_SEARCHED_BYTES]
    tiff, directories = _directories(kept)
    is_readable = any(directory.fields.keys() - {_ORIENTATION} for directory in directories)
    has_remains = exif.SIGNATURE in head and not layout.whole
    is_destroyed = not is_readable and (has_remains or _is_beginning_gone(data, layout))
    dates = [one.fields[tag] for one in directories for tag in _DATES if tag in one.fields]
    has_date = any(tiff and _DATE.match(tiff.data, field.start) for field in dates)
    has_date |= any(xmp.is_xmp(s) and _XMP_DATE.search(s.payload) is not None for s in kept)
    is_unset = all(tiff and _UNSET_DATE.match(tiff.data, field.start) for field in dates)
    had_date = bool(not is_unset or _DATE.search(head))
    faults = []
    if not has_date and (is_destroyed or had_date):
        faults.append(Fault("date-lost", "the date is lost"))
    if not (directories and _ORIENTATION in directories[0].fields):
        is_stated = any(entry in head for entry in _ORIENTATION_ENTRIES)
        if exif.stated_orientation(head) != 1 if is_stated else is_destroyed:
            faults.append(Fault("orientation-lost", "the orientation is lost"))
    return faults


def _directories(segments: Sequence[Segment]) -> tuple[Tiff | None, list[Directory]]:
    """The first and the Exif directory of the first Exif segment, which is what programs read."""
    own = next(filter(exif.is_exif, segments), None)
    if own is None or (tiff := open_tiff(own.payload[len(exif.SIGNATURE) :])) is None:
        return None, []
    first = tiff.first_directory()
    return tiff, [first, tiff.directory(tiff.value(first, _EXIF_DIRECTORY))]


def _is_broken(segments: Sequence[Segment]) -> bool:
    """Whether Exif's first directory is gone, or has entries that cannot be read."""
    tiff, directories = _directories(segments)
    if tiff is None or not directories[0].fields:
        return True
    return len(directories[0].fields) < tiff.number(tiff.number(4, 4), 2)


def _is_beginning_gone(data: bytes, layout: Layout) -> bool:
    """And enough of it to have held Exif."""
    main = layout.main
    if data.startswith(START_OF_IMAGE + b"\xff", layout.start):
        return False
    starts = [segment.start for segment in [*layout.metadata, *(main.tables if main else [])]]
    return not starts or not 2 <= min(starts) - layout.start < _SHORTEST_EXIF
