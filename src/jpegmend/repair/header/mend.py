"""A header that fits the main picture's data, from what is left of its own and from donors."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg import exif, markers
from jpegmend.jpeg.assemble import (
    Plan,
    header_at,
    moved_to,
    pack_header,
    resized,
    table_segments,
    usual_components,
)
from jpegmend.jpeg.errors import JpegError, MalformedError, UnsupportedError
from jpegmend.jpeg.frame import Frame, parse_frame
from jpegmend.jpeg.header import FRAME_MARKERS, Header, parse_header
from jpegmend.jpeg.layout import CodedImage, Layout, find_coded_data, find_layout, is_frame_header
from jpegmend.jpeg.markers import Segment
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair import limits
from jpegmend.repair.container.metadata import colour_segments
from jpegmend.repair.container.stated_size import with_stated_size
from jpegmend.repair.faults import Code, Fault
from jpegmend.repair.header import quantisation
from jpegmend.repair.header.coding import (
    choose_interval,
    choose_plan,
)
from jpegmend.repair.header.dimensions import Size, choose_size, in_step_with_markers
from jpegmend.repair.header.fitted import has_sound_codes, refit_codes
from jpegmend.repair.header.overwritten_steps import may_be_overwritten, mend_overwritten
from jpegmend.repair.header.reference import Reference
from jpegmend.repair.header.remains import Remains, read_remains, surviving_steps
from jpegmend.repair.header.scan_headers import is_multi_scan, mend_multi_scan_header
from jpegmend.repair.miniature import Miniature
from jpegmend.repair.model.probe import Probe, Survey
from jpegmend.repair.model.screening import Screening, screen
from jpegmend.repair.thresholds.header import MENDING

_USE_A_REFERENCE = "--reference can give the true ones"
_IF_OTHER_SETTINGS = "so contrast and sharpness are off if that had other settings"
_SIZE_GUESSED = Fault(
    "size-guessed",
    "the size is unknown",
    "taken from what is left, so rows may be missing or the edges off",
    "repaired",
    doubtful=True,
)
_WHOLE_BAND = b"\0\x3f\0"  # how the header of a sequential scan ends


class MendedHeader(NamedTuple):
    header: Header
    starts_at_top: bool  # whether the scan's first byte is known
    faults: list[Fault]
    multi_scan: bool = False
    missing_mcus: int = 0  # how many more the frame has than its scan
    screening: Screening | None = None  # of the scan under this header, if that was needed


class Sources(NamedTuple):
    """What may help where the file's own tables fall short."""

    metadata: Sequence[Segment]  # to go into the header
    reference: Reference | None
    previews: Iterable[Miniature]
    find_reference: Callable[[Probe, Remains], Reference | None]  # for lost tables
    # The MCUs that a scan lacks, if under this header it breaks no rule but at cuts and dead runs.
    missing_mcus: Callable[[Header, Screening], int | None]
    size: Size | None = None  # that a person has given


def mend_header(data: bytes, layout: Layout, main: CodedImage, sources: Sources) -> MendedHeader:
    """Raises MalformedError if no header can be found that reads the picture."""
    _refuse_unsupported(main)
    stated = _stated_header(data, layout, main, sources.metadata)
    stated, screening = stated and resized(stated, sources.size), None
    has_whole_tables = layout.whole or _follow_each_other(data, layout, main)
    if stated and has_sound_codes(stated) and not limits.is_too_short(stated.frame, len(data)):
        screening = screen(data, stated)
        if has_whole_tables and _has_plain_steps(stated):
            lacking = 0 if screening.sound else sources.missing_mcus(stated, screening)
            if lacking is not None:
                return MendedHeader(stated, True, [], missing_mcus=lacking, screening=screening)
    remains = read_remains(data, main, layout.metadata)
    if is_multi_scan(data, main, stated, remains):
        header, faults = mend_multi_scan_header(data, main, stated, remains, sources.metadata)
        return MendedHeader(resized(header, sources.size), True, faults, multi_scan=True)

    start, is_top = _scan_start(data, main, remains)
    probe = Probe.of(data, start, main.limit, stated)
    if stated is None and sources.reference is None and len(remains.steps) < 2:
        sources = sources._replace(reference=sources.find_reference(probe, remains))
    reference = sources.reference.header if sources.reference else None
    donors = _donors(layout, reference)
    plan = choose_plan(probe, stated, remains, donors)
    code_faults: list[Fault] = []
    if is_top and not has_sound_codes(stated):
        scan = (start, _stated_interval(main, None, probe))
        plan, code_faults = refit_codes(data, main, remains, probe, plan, *scan)
    if plan is None:
        raise MalformedError(_why_unreadable(reference))
    survey = probe.survey(plan)
    if survey.mcu_count == 0:
        raise MalformedError("the picture data is lost")
    whole = probe.whole and is_top
    own_size = (stated.frame.width, stated.frame.height) if stated else remains.size
    own_size = sources.size or own_size
    hints = _size_hints(data[layout.start : start], reference)
    is_claimed = min(own_size) > 0 and (remains.frame is not None or not hints)
    is_sound = stated is not None and Plan.of_readable(stated) == plan
    size: Size | None = own_size
    # A cut or a hole is no reason to doubt a sound header.
    if (whole or not is_sound) and not sources.size:
        size = choose_size(plan, survey, own_size if is_claimed else None, hints, whole, probe.kept)
    if size is None or (remains.frame is None and survey.mcu_count < MENDING.fewest_unclaimed_mcus):
        raise MalformedError(_why_unreadable(reference))
    interval = choose_interval(probe, survey, _stated_interval(main, reference, probe))
    if interval and probe.whole and not (is_top or is_claimed or size in hints or sources.size):
        end = (find_coded_data(data, start, main.limit) or (0, start))[1]
        size = in_step_with_markers(plan, survey, size, interval, data[start:end])
    frame = plan.frame(*size)
    own_steps = _own_steps(plan, stated if has_whole_tables else None, remains)
    is_suspect = not is_sound or (whole and survey.failures >= MENDING.many_failures)
    steps, faults = _mend_steps(plan, own_steps, probe, donors, is_suspect)
    steps, guesses = _replace_lost_steps(steps, survey, frame, donors, sources)
    faults += guesses + code_faults

    span = (main.tables[0].start if main.tables else 0, start)
    parts, missing = (plan, size, interval), frame.mcu_count - survey.mcu_count
    is_stated = stated and parts == (Plan.of_readable(stated), own_size, stated.restart_interval)
    if stated and is_stated and np.array_equal(steps, stated.quantisation):
        if stated.lacks_huffman_tables:
            faults.append(
                Fault("huffman-missing", "the Huffman tables are missing", "the default ones fit")
            )
        return MendedHeader(stated, True, faults, missing_mcus=missing, screening=screening)
    cause = "the header is damaged" if main.tables else "the header is lost"
    is_sure = size in (own_size, *hints) or (is_claimed and frame.mcu_count == survey.mcu_count)
    code: Code = "header-damaged" if main.tables else "header-lost"
    faults = [
        Fault(code, cause, "rebuilt", spans=[span]),
        *[_SIZE_GUESSED] * (not is_sure),
        *faults,
    ]
    metadata = [with_stated_size(s, size) if sources.size else s for s in sources.metadata]
    if reference and not main.tables:
        own = {segment.marker for segment in metadata}
        metadata += [s for s in colour_segments(reference) if s.marker not in own]
    header = header_at([*metadata, *table_segments(frame, plan.tables, steps, interval)], start)
    if is_top:
        return MendedHeader(header, True, faults)
    top = _find_top(data, header, survey, reference)
    return MendedHeader(header if top is None else moved_to(header, top), top is not None, faults)


def _refuse_unsupported(main: CodedImage) -> None:
    """Only a well-formed frame header is believed: flips turn other markers into these."""
    for segment in main.tables:
        payload = segment.payload
        if segment.marker in FRAME_MARKERS and is_frame_header(segment):
            baseline = segment.marker == markers.SOF_BASELINE  # has 8 bits, whatever it says
            with suppress(MalformedError):
                parse_frame(
                    segment._replace(payload=b"\x08" + payload[1:]) if baseline else segment
                )


def _follow_each_other(data: bytes, layout: Layout, main: CodedImage) -> bool:
    """Whether the header is whole but for junk before it."""
    return layout.start > 0 and find_layout(data[layout.start : main.data_start]).whole


def _stated_header(
    data: bytes, layout: Layout, main: CodedImage, metadata: Sequence[Segment]
) -> Header | None:
    try:
        if not main.find(markers.SOS):
            return None
        if layout.whole and list(metadata) == layout.metadata:
            return parse_header(data)
        packed = pack_header([*metadata, *main.tables])
        return moved_to(parse_header(packed + data[main.data_start :]), main.data_start)
    except (MalformedError, UnsupportedError):
        return None


def _scan_start(data: bytes, main: CodedImage, remains: Remains) -> tuple[int, bool]:
    """Where the coded data begins, and whether that is surely the scan's first byte."""
    if not main.tables or main.find(markers.SOS):
        return main.data_start, bool(main.tables)
    usual = main.data_start + 8 + 2 * (len(remains.frame.components) if remains.frame else 3)
    if data.endswith(_WHOLE_BAND, 0, usual):
        return usual, True
    coded = find_coded_data(data, usual, main.limit)
    return coded[0] if coded else usual, False


def _donors(layout: Layout, reference: Header | None) -> list[Header]:
    donors = [reference] if reference else []
    for picture in layout.embedded[:4]:
        with suppress(JpegError):
            donors.append(header_at(picture.tables, 0))
    return donors


def _size_hints(header_bytes: bytes, reference: Header | None) -> list[Size]:
    own = exif.stated_size(header_bytes)
    sizes = [own] if own else []
    sizes += [(reference.frame.width, reference.frame.height)] if reference else []
    return [*sizes, *(size[::-1] for size in sizes)]


def _stated_interval(main: CodedImage, reference: Header | None, probe: Probe) -> int:
    stated = [segment for segment in main.tables if segment.marker == markers.DRI]
    if stated:
        return int.from_bytes(stated[-1].payload[:2])
    return reference.restart_interval if reference and probe.has_restarts and not main.tables else 0


def _own_steps(plan: Plan, stated: Header | None, remains: Remains) -> NDArray[np.int32]:
    numbers = [component.quantisation_table for component in plan.components]
    if numbers == [1, 1, 1] and list(remains.steps) == [0, 1]:  # no encoder writes table 0 in vain
        return surviving_steps(usual_components(1, 1), remains)
    if stated and stated.frame.components == plan.components:
        return stated.quantisation
    return surviving_steps(plan.components, remains)


def _has_plain_steps(stated: Header) -> bool:
    rows = stated.quantisation
    is_smooth = rows.all() and not any(quantisation.towering_steps(row).any() for row in rows)
    is_smooth = is_smooth and not may_be_overwritten(rows)
    return bool(is_smooth) and stated.frame.components[0].quantisation_table == 0


def _mend_steps(
    plan: Plan, own: NDArray[np.int32], probe: Probe, donors: Sequence[Header], is_suspect: bool
) -> tuple[NDArray[np.int32], list[Fault]]:
    """Of tables that survive in part. Unless the header `is_suspect`, odd steps are its own."""
    known_tables = [row for donor in donors for row in donor.quantisation]
    faults: list[Fault] = []
    if own.all() and may_be_overwritten(own):
        sample = probe.sample(plan)
        llr, blocks = partial(sample.llr, plan), sample.mcus[..., 0].size
        own, faults = mend_overwritten(own, known_tables, llr, blocks)
    steps = own.copy()
    for row in np.unique(own, axis=0):
        if not row.any() or (row.all() and not quantisation.towering_steps(row).any()):
            continue
        sharing, trial = (own == row).all(axis=1), steps.copy()
        mended, fault = quantisation.mend_steps(row, known_tables)
        trial[sharing] = mended
        if row.all():
            if not (
                is_suspect or quantisation.bears_marks_of_damage(row, mended, not fault.doubtful)
            ):
                continue
            sample = probe.sample(plan)
            if not quantisation.has_wrong_steps(
                row, sample.mcus[:, sharing[plan.frame().slot_components]]
            ):
                continue
            if (
                steps.all()
                and sample.llr(plan, trial) < sample.llr(plan, steps) + MENDING.steps_cost
            ):
                continue
        steps = trial
        faults.append(fault)
    return steps, list(dict.fromkeys(faults))


def _replace_lost_steps(
    own: NDArray[np.int32], survey: Survey, frame: Frame, donors: Sequence[Header], sources: Sources
) -> tuple[NDArray[np.int32], list[Fault]]:
    steps, faults = own.copy(), []
    lost, cause = np.flatnonzero(~own.any(axis=1)), "quantisation tables are lost"
    if len(lost) and sources.reference:
        borrowed = sources.reference.header.quantisation
        steps[lost] = borrowed[np.minimum(lost, len(borrowed) - 1)]
        remedy = f"taken from {sources.reference.name}, {_IF_OTHER_SETTINGS}"
        faults.append(Fault("steps-borrowed", cause, remedy, "repaired", doubtful=True))
    elif len(lost):
        preview, known = next(iter(sources.previews), None), int(steps[:, 0].max())
        dc_steps = quantisation.guess_dc_steps(survey, frame, preview, known)
        for c in lost.tolist():
            steps[c] = quantisation.guess_steps(
                dc_steps[c > 0], c > 0, (d.quantisation for d in donors)
            )
        remedy = f"guessed, so contrast and sharpness may be off; {_USE_A_REFERENCE}"
        faults.append(Fault("steps-guessed", cause, remedy, "partial", doubtful=True))
    return steps, faults


def _find_top(data: bytes, header: Header, survey: Survey, reference: Header | None) -> int | None:
    """The scan's first byte, if the header alone is gone: from there it must fill the frame."""
    total, start = header.frame.mcu_count, header.scan_start
    if not 0.98 * total - 32 <= survey.mcu_count <= 1.02 * total + 256:
        return None
    places = [data.rfind(_WHOLE_BAND, max(start - 64, 0), start + 2048) + 3, 0, start]
    places += [reference.scan_start] if reference else []
    for place in dict.fromkeys(places):
        is_near = place != 2 and abs(place - start) < 4096  # 2: no scan header was found
        if is_near and decode_robust(data, moved_to(header, place)).sound:
            return place
    return None


def _why_unreadable(reference: Header | None) -> str:
    if reference is None:
        return (
            "the header is lost or damaged; --reference with a photo from the same camera may help"
        )
    return "the header is lost or damaged, and the reference's tables don't read the picture data"
