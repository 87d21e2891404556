"""Exact recovery: find the stored bits that flipped, and flip them back."""

import re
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
from jpegmend.repair.exact.search import Outcome, ScanSearch
from jpegmend.repair.exact.structure import Chain, Span, follow_chain
from jpegmend.repair.exact.verdict import Finding
from jpegmend.repair.exact.walk import FINISHED
from jpegmend.report import Flip
from jpegmend.storage.ciphers import SectorCipher

_EMBEDDED_START = re.compile(rb"\xff\xd8\xff[\xc0\xc4\xdb\xdd\xe0-\xef\xfe]")
_EMBEDDED_SCAN = re.compile(rb"\xff\xda\x00[\x08\x0c].{8}", re.DOTALL)
_MOST_EMBEDDED = 8
_GARBLED_REACH = 40 * CELL  # a longer gap is no flip, under whatever key


class Recovery(NamedTuple):
    data: bytes  # the plaintext, with `flips` undone and nothing else changed
    flips: list[Flip]
    settled: bool  # whether `data` is sound by every hard constraint, with no flip in doubt
    wrong_key: bool  # whether key, cipher or sector number seem wrong; `data` is then the input
    note: str  # what is left unsettled, and why; empty if settled


class _Picture(NamedTuple):
    """What became of the main picture or an embedded one."""

    span: Span
    chain: Chain
    header_findings: list[Finding]
    scan: Outcome | None  # None if it could not be searched

    @property
    def findings(self) -> list[Finding]:
        """Where the scan stays broken, a weak edit might only hide damage of another kind."""
        if self.scan is None:
            return self.header_findings
        kept = [one for one in self.scan.findings if self.scan.sound or not one.weak]
        return self.header_findings + kept


def recover(data: bytes, cipher: SectorCipher, *, max_pixels: int) -> Recovery:
    """Undo the flips in the plaintext `data`, which went through `cipher`. Raises nothing."""
    channel = Channel(data, cipher)
    if channel.garbles and (problem := diagnose_decryption(data, cipher)):
        return Recovery(data, [], False, True, problem)
    main = _mend_picture(channel, (0, len(data)), max_pixels)
    pictures, in_metadata = [main], []
    if not main.chain.suspects and not (main.scan and main.scan.gave_up):
        if channel.garbles:
            in_metadata = mend_metadata(channel, _uncompressed_spans(channel, main.chain.reached))
        spans = _embedded_spans(channel, main)
        pictures += [_mend_picture(channel, span, max_pixels) for span in spans]

    findings = in_metadata + [finding for picture in pictures for finding in picture.findings]
    if not any(finding.certain for finding in findings):
        needed = [picture for picture in pictures if _needs_its_edits(channel, picture)]
        findings = [finding for picture in needed for finding in picture.findings]
        if channel.garbles and not findings and _looks_garbled(data, main):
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
    if not channel.garbles and not chain.suspects:
        findings += mend_frame(channel, span, chain)
    header = read_header(channel, span)
    if header is None or header.frame.width * header.frame.height > max_pixels:
        return _Picture(span, chain, findings, None)
    return _Picture(span, chain, findings, ScanSearch(open_scan(channel, header, span)).run())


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
    if main.scan and main.scan.end is not None:
        rooms.append((main.scan.end, len(channel.damaged)))
    starts = ((found, room[1]) for room in rooms for found in _EMBEDDED_START.finditer(data, *room))
    return [(found.start(), end) for found, end in islice(starts, _MOST_EMBEDDED)]


def _needs_its_edits(channel: Channel, picture: _Picture) -> bool:
    """Without a certain flip, only a picture that broke a hard constraint may be changed."""
    if not picture.findings or picture.chain.suspects:
        return False
    if scan := picture.scan:
        mostly_mended = not channel.garbles and len(scan.findings) >= 2 * len(scan.gaps)
        if scan.gave_up or not (scan.sound or mostly_mended):
            return False
    untouched = Channel(channel.damaged, channel.cipher)
    if follow_chain(untouched.data.data, *picture.span).suspects:
        return True
    if (header := read_header(untouched, picture.span)) is None:
        return False
    cursor = open_scan(untouched, header, picture.span)
    return cursor.walk(cursor.first_cell, cursor.last_cell)[0] != FINISHED


def _looks_garbled(data: bytes, main: _Picture) -> bool:
    """Whether the damage is what flips do, and not just a hole or a missing end."""
    if main.scan is None:
        return bool(main.chain.suspects and main.chain.segments)
    return any(
        end - start < _GARBLED_REACH
        if end < len(data)
        else END_OF_IMAGE in data[start - CELL : start + _GARBLED_REACH]
        for start, end in main.scan.gaps
    )


def _what_is_left(pictures: list[_Picture], kept: list[Finding]) -> str:
    main, *embedded = pictures
    if main.chain.suspects:
        return f"no flip explains the header at byte {main.chain.reached}"
    if main.scan is None:
        return "only the header was searched: the scan is progressive, split or too large"
    if main.scan.gave_up:
        return "flipped bits do not explain the damage"
    places = [start for start, _ in main.scan.gaps]
    # A preview that runs to the end of its segment may go on in the next.
    places += [a for one in embedded if one.scan for a, b in one.scan.gaps if b < one.span[1]]
    if kept:
        places += [place for one in pictures if one.scan for place in one.scan.doubts]
    if places:
        others = f" and in {len(places) - 1} more places" if len(places) > 1 else ""
        return f"no flip explains the damage near byte {min(places)}{others}"
    if unclear := sum(not finding.unambiguous for finding in kept):
        return f"other flips would fit nearly as well as {unclear} of those undone"
    return ""
