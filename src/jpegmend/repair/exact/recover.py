"""Exact recovery: find the stored bits that flipped, and flip them back."""

import re
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import NamedTuple

from jpegmend.jpeg.markers import END_OF_IMAGE
from jpegmend.repair.exact.channel import CELL, Channel
from jpegmend.repair.exact.diagnosis import UNEXPLAINED, diagnose_decryption
from jpegmend.repair.exact.headers import (
    mend_frame,
    mend_header,
    mend_metadata,
    open_scan,
    read_header,
)
from jpegmend.repair.exact.search import ScanSearch
from jpegmend.repair.exact.structure import Chain, Span
from jpegmend.repair.exact.verdict import Finding
from jpegmend.repair.exact.walk import FINISHED
from jpegmend.report import Flip
from jpegmend.storage.ciphers import SectorCipher

_EMBEDDED_START = re.compile(rb"\xff\xd8\xff[\xc0\xc4\xdb\xdd\xe0-\xef\xfe]")
_EMBEDDED_SCAN = re.compile(rb"\xff\xda\x00[\x08\x0c].{8}", re.DOTALL)
_MOST_EMBEDDED = 8
_GARBLED_CELL_REACH = 40 * CELL  # a longer gap is no flip, under whatever key


class Recovery(NamedTuple):
    data: bytes  # the plaintext, with `flips` undone and nothing else changed
    flips: list[Flip]
    settled: bool  # whether `data` is sound by every hard constraint, with no flip in doubt
    wrong_key: bool  # whether key, cipher or sector number seem wrong; `data` is then the input
    note: str  # what is left unsettled, and why; empty if settled


@dataclass
class _Picture:
    """What became of the main picture or an embedded one."""

    span: Span
    chain: Chain
    findings: list[Finding]
    gaps: list[Span] = field(default_factory=list)
    end: int | None = None
    searched: bool = False

    @property
    def sound(self) -> bool:
        return self.end is not None and not self.gaps and not self.chain.suspects


def recover(data: bytes, cipher: SectorCipher, *, max_pixels: int) -> Recovery:
    """Undo the flips in the plaintext `data`, which went through `cipher`. Raises nothing."""
    channel = Channel(data, cipher)
    if channel.garbles and (problem := diagnose_decryption(data, cipher)):
        return Recovery(data, [], False, True, problem)
    main = _mend_picture(channel, (0, len(data)), max_pixels)
    findings, pictures = list(main.findings), [main]
    if not main.chain.suspects:
        if channel.garbles:
            findings += mend_metadata(channel, _uncompressed_spans(channel, main.chain.reached))
        for span in _embedded_spans(channel, main):
            pictures.append(_mend_picture(channel, span, max_pixels))
            findings += pictures[-1].findings
    if not any(finding.certain for finding in findings):
        needed = [
            picture for picture in pictures if picture.sound and _was_broken(channel, picture)
        ]
        findings = [finding for picture in needed for finding in picture.findings]
        if channel.garbles and not findings and _looks_garbled(main):
            return Recovery(data, [], False, True, UNEXPLAINED)
    note = _what_is_left(pictures, findings)
    flips = [
        Flip(byte=edit.cell * CELL + bit // 8, bit=bit % 8, margin=round(float(margin), 1))
        for edit, margin, *_ in sorted(findings, key=lambda finding: finding.edit.cell)
        for bit in edit.bits
    ]
    corrected = channel.corrected(finding.edit for finding in findings)
    return Recovery(corrected, flips, not note, False, note)


def _mend_picture(channel: Channel, span: Span, max_pixels: int) -> _Picture:
    findings, chain = mend_header(channel, span)
    picture = _Picture(span, chain, findings)
    if not channel.garbles and not chain.suspects:
        findings += mend_frame(channel, span, chain)
    header = read_header(channel, span)
    if header is not None and header.frame.width * header.frame.height <= max_pixels:
        outcome = ScanSearch(open_scan(channel, header, span)).run()
        findings += outcome.findings
        picture.gaps, picture.end, picture.searched = outcome.gaps, outcome.end, True
    return picture


def _uncompressed_spans(channel: Channel, end: int) -> list[Span]:
    """The header without the scans of the previews in it."""
    header, spans, start = channel.data[:end].tobytes(), [], 0
    while (scan := _EMBEDDED_SCAN.search(header, start)) and scan.start() < end - 2 * CELL:
        if (closing := header.find(END_OF_IMAGE, scan.end())) < 0:
            break
        spans.append((start, scan.end()))
        start = closing
    return [*spans, (start, end)]


def _embedded_spans(channel: Channel, main: _Picture) -> list[Span]:
    """From each preview's start to the end of the segment or trailer that holds it."""
    data, segments = channel.data.data, main.chain.segments
    rooms = [(one.start + 4, after.start) for one, after in pairwise(segments)]
    if main.end is not None:
        rooms.append((main.end, len(channel.damaged)))
    starts = ((found, room[1]) for room in rooms for found in _EMBEDDED_START.finditer(data, *room))
    return [(found.start(), end) for found, end in islice(starts, _MOST_EMBEDDED)]


def _was_broken(channel: Channel, picture: _Picture) -> bool:
    if not picture.findings:
        return False
    untouched = Channel(channel.damaged, channel.cipher)
    if (header := read_header(untouched, picture.span)) is None:
        return True
    cursor = open_scan(untouched, header, picture.span)
    return cursor.walk(cursor.first_cell, cursor.last_cell)[0] != FINISHED


def _looks_garbled(main: _Picture) -> bool:
    """Whether the damage is what flips do, and not just a hole or a missing end."""
    if not main.searched:
        return bool(main.chain.suspects and main.chain.segments)
    return any(end - start < _GARBLED_CELL_REACH and end < main.span[1] for start, end in main.gaps)


def _what_is_left(pictures: list[_Picture], kept: list[Finding]) -> str:
    main, *embedded = pictures
    if main.chain.suspects:
        return f"no flip explains the header at byte {main.chain.reached}"
    if not main.searched:
        return "only the header was searched: the scan is progressive, split or too large"
    if main.gaps:
        others = f" and {len(main.gaps) - 1} more places" if len(main.gaps) > 1 else ""
        return f"no flip explains the damage near byte {main.gaps[0][0]}{others}"
    for picture in embedded:
        # A preview may go on in the next segment.
        if picture.gaps and picture.gaps[0][1] < picture.span[1]:
            return f"no flip explains the damage in a preview, near byte {picture.gaps[0][0]}"
    if unclear := sum(not finding.unambiguous for finding in kept):
        return f"other flips would fit nearly as well as {unclear} of those undone"
    return ""
