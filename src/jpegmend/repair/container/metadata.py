"""The metadata that a repaired file keeps, and what was wrong around it."""

from itertools import pairwise

from jpegmend.jpeg import exif, markers
from jpegmend.jpeg.header import FRAME_MARKERS, Header
from jpegmend.jpeg.layout import CodedImage, Layout, stated_end
from jpegmend.jpeg.markers import START_OF_IMAGE, Segment
from jpegmend.jpeg.tiff import open_tiff
from jpegmend.repair.container.strict import is_stray, is_too_short
from jpegmend.repair.faults import Fault, counted
from jpegmend.storage.damage import Span

_MAX_PAYLOAD = 65533
_JFIF_BYTES = 18
_ICC = b"ICC_PROFILE\0"


def mend_metadata(data: bytes, layout: Layout) -> tuple[list[Segment], list[Fault]]:
    segments = layout.metadata
    if not any(map(_is_sound_exif, segments)):
        segments = [_with_exif_signature(segment) for segment in segments]
    if layout.whole:
        spans = [(a.start, a.end) for a, b in zip(segments, layout.metadata, strict=True) if a != b]
        return segments, [
            Fault("metadata-damaged", "the metadata is damaged", "mended", spans=spans)
        ] if spans else []

    main = layout.main
    tables = main.tables if main else []
    end = tables[0].start if tables else main.data_start if main else len(data)
    starts = sorted([*(s.start for s in [*segments, *tables]), end, len(data)])
    following = dict(pairwise(starts))
    segments = [_with_true_length(data, s, following[s.start]) for s in segments]
    segments = [s for s in segments if s.end == stated_end(data, s.start) or not _is_icc(s)]
    if not any(map(exif.is_exif, segments)):
        segments = sorted([*segments, *_lost_exif(data, layout.start, end)], key=lambda s: s.start)
    faults = []
    if layout.start:
        cause = f"{counted(layout.start, 'byte')} of junk before the image"
        faults.append(Fault("junk-in-front", cause, "skipped", spans=[(0, layout.start)]))
    spans = _broken_spans(data, layout) if tables else []
    if segments != layout.metadata or not all(is_stray(data, span) for span in spans):
        faults += _of_broken_header(main, segments, spans)
    return segments, faults


def _of_broken_header(
    main: CodedImage | None, segments: list[Segment], spans: list[Span]
) -> list[Fault]:
    if main is None or not spans:
        return []
    faults = [
        Fault("header-damaged", "the header is damaged", "what can be read is kept", spans=spans)
    ]
    if _has_lost_colour_transform(main, segments):
        remedy = "so the colours of the whole picture may be wrong"
        faults.append(
            Fault(
                "colour-mark-lost",
                "the mark of CMYK or YCCK is lost",
                remedy,
                "repaired",
                doubtful=True,
            )
        )
    return faults


def harmless(segments: list[Segment]) -> list[Segment]:
    """Without those that would make a decoder warn or give up."""
    return [segment for segment in segments if not _upsets_decoders(segment)]


def colour_segments(reference: Header) -> list[Segment]:
    """All that a reference photo lends of its metadata: how to read the colours."""
    return [s for s in reference.segments if _is_icc(s) or s.marker == markers.APP14]


def _has_lost_colour_transform(main: CodedImage, segments: list[Segment]) -> bool:
    frame = main.find(*FRAME_MARKERS)
    is_marked = any(s.marker == markers.APP14 and not _upsets_decoders(s) for s in segments)
    return frame is not None and frame.payload[5:6] == b"\4" and not is_marked


def _is_icc(segment: Segment) -> bool:
    return segment.marker == markers.APP2 and segment.payload.startswith(_ICC)


def _upsets_decoders(segment: Segment) -> bool:
    payload = segment.payload
    if is_too_short(segment):
        return True
    if segment.marker == markers.APP0 and payload.startswith(b"JFIF"):
        return payload[5] != 1
    return segment.marker == markers.APP14 and payload.startswith(b"Adobe") and payload[11] > 2


def _is_sound_exif(segment: Segment) -> bool:
    signed = exif.is_exif(segment) and segment.payload[5:6] in (b"\0", b"\xff")
    return signed and open_tiff(segment.payload[len(exif.SIGNATURE) :]) is not None


def _with_exif_signature(segment: Segment) -> Segment:
    was_exif = segment.marker == markers.APP1 or segment.payload.startswith(exif.SIGNATURE)
    payload = exif.restore_signature(segment.payload) if was_exif else None
    return Segment(markers.APP1, segment.start, payload) if payload else segment


def _with_true_length(data: bytes, segment: Segment, following: int) -> Segment:
    """Exif whose length was made too small still reaches to the next segment."""
    needed = (
        exif.thumbnail_span(data[segment.start + 4 : following]) if exif.is_exif(segment) else None
    )
    if needed is None or not segment.end < segment.start + 4 + needed[1] <= following:
        return segment
    rest = data[segment.end : segment.start + 4 + min(needed[1], _MAX_PAYLOAD)]
    return segment._replace(payload=segment.payload + rest)


def _lost_exif(data: bytes, start: int, end: int) -> list[Segment]:
    """Exif without its first bytes, from its usual place; failing that, its orientation."""
    for at in (start + 2, start + 2 + _JFIF_BYTES):
        if payload := exif.restore_signature(data[at + 4 : min(end, at + 4 + _MAX_PAYLOAD)]):
            return [Segment(markers.APP1, at, payload)]
    orientation = exif.stated_orientation(data[start:end])
    return [Segment(markers.APP1, -1, exif.orientation_only(orientation))] * (orientation != 1)


def _broken_spans(data: bytes, layout: Layout) -> list[Span]:
    """Where the header's segments fail to follow each other."""
    assert layout.main is not None
    spans = []
    position = layout.start + 2 * data.startswith(START_OF_IMAGE, layout.start)
    if position == layout.start:
        spans.append((position, position + 2))
    for segment in sorted([*layout.metadata, *layout.main.tables], key=lambda s: s.start):
        if data[position : segment.start].strip(b"\xff"):
            spans.append((position, segment.start))
        if segment.end != stated_end(data, segment.start):
            spans.append((segment.start, segment.end))
        position = segment.end
    return spans or ([] if layout.start else [(0, layout.main.data_start)])
