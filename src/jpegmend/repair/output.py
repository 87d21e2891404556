"""Writing a repaired image, or the preview that has to stand in for it."""

from collections.abc import Iterable
from dataclasses import replace

from jpegmend.jpeg import exif, markers
from jpegmend.jpeg.assemble import Plan, default_plan, header_at, table_segments
from jpegmend.jpeg.errors import UnsupportedError
from jpegmend.jpeg.frame import MAX_BLOCKS_PER_MCU
from jpegmend.jpeg.header import FRAME_MARKERS
from jpegmend.jpeg.layout import Layout, is_metadata
from jpegmend.jpeg.markers import Segment
from jpegmend.jpeg.writer import write_jpeg
from jpegmend.repair.container.metadata import harmless, mend_metadata
from jpegmend.repair.container.stated_size import with_stated_size
from jpegmend.repair.container.strict import tidy
from jpegmend.repair.container.thumbnails import Thumbnail, encode
from jpegmend.repair.edits import Setting
from jpegmend.repair.header.coding import is_well_formed
from jpegmend.repair.rebuilt import Rebuilt
from jpegmend.storage.damage import Span


def write_image(rebuilt: Rebuilt, replaced: Iterable[tuple[Span, bytes]] = ()) -> bytes:
    """As one sequential scan. `replaced` gives new bytes for places in the metadata."""
    header = rebuilt.header
    segments = harmless(list(header.segments))
    for (start, end), content in replaced:
        segments = [_patched(segment, start, end, content) for segment in segments]
    frame = next(segment for segment in segments if segment.marker in FRAME_MARKERS).payload
    size = header.frame.width, header.frame.height
    if size != (int.from_bytes(frame[3:5]), int.from_bytes(frame[1:3])):  # cropped or edited
        segments = [with_stated_size(segment, size) for segment in segments]
    # Some tables may lie between its scans, or be such that decoders refuse them.
    if not header.single_scan or not is_well_formed(Plan.of(header)):
        tables = default_plan(header.frame.components).tables
        segments = [segment for segment in segments if is_metadata(segment.marker)]
        segments += table_segments(header.frame, tables, header.quantisation, 0)
        if header.frame.blocks_per_mcu > MAX_BLOCKS_PER_MCU:
            raise UnsupportedError("sampling factors this large cannot be written as a single scan")
        header = header_at(segments, 0)
    return write_jpeg(replace(header, segments=tuple(segments)), rebuilt.coefficients)


def write_preview(data: bytes, layout: Layout, preview: Thumbnail) -> bytes:
    """As a file of its own, with the photo's Exif for its date and orientation."""
    jpeg = tidy(preview.jpeg)[0] if preview.jpeg else encode(preview.miniature.pixels, 95)
    kept = [segment for segment in mend_metadata(data, layout)[0] if exif.is_exif(segment)][:1]
    return b"".join(
        [jpeg[:2], *(markers.pack_segment(s.marker, s.payload) for s in kept), jpeg[2:]]
    )


def oriented(jpeg: bytes, edit: Setting | None) -> bytes:
    """With the edit's orientation in Exif. The pixels stay as they are stored."""
    if edit is None:
        return jpeg
    segments, (value,) = list(markers.read_segments(jpeg)), edit.values
    own = next(filter(exif.is_exif, segments), None)
    if own and (payload := exif.with_orientation(own.payload, value)):
        start, end = own.start, own.end
    else:  # decoders go by the first Exif segment, which may only follow JFIF's
        first = own or next(segment for segment in segments if segment.marker != markers.APP0)
        payload, start, end = exif.orientation_only(value), first.start, first.start
    return jpeg[:start] + markers.pack_segment(markers.APP1, payload) + jpeg[end:]


def _patched(segment: Segment, start: int, end: int, content: bytes) -> Segment:
    first, last = start - segment.start - 4, end - segment.start - 4
    if not is_metadata(segment.marker) or first < 0 or last > len(segment.payload):
        return segment
    padded = content.ljust(end - start, b"\0")
    return segment._replace(payload=segment.payload[:first] + padded + segment.payload[last:])
