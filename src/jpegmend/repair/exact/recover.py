"""Exact recovery: find the stored bits that flipped, and flip them back."""

import re
from collections.abc import Callable, Sequence
from itertools import dropwhile, islice, pairwise
from typing import NamedTuple

from jpegmend.jpeg.bitstream import read_scan
from jpegmend.jpeg.errors import JpegError, MalformedError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.layout import padding_start
from jpegmend.jpeg.markers import END_OF_IMAGE
from jpegmend.repair.exact.channel import Channel
from jpegmend.repair.exact.diagnosis import UNEXPLAINED, diagnose_decryption, diagnose_sectors
from jpegmend.repair.exact.fields import mend_fields
from jpegmend.repair.exact.headers import mend_header, mend_metadata, open_scan, read_header
from jpegmend.repair.exact.progressive_scans import ScansOutcome, search_scans
from jpegmend.repair.exact.search import Outcome, ScanSearch
from jpegmend.repair.exact.structure import Chain, follow_chain
from jpegmend.repair.exact.verdict import Finding
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.model.screening import screen
from jpegmend.repair.model.top import end_of_cleared_top
from jpegmend.repair.model.walk import FINISHED
from jpegmend.repair.thresholds.exact import RECOVERY, VERDICT
from jpegmend.report import Flip
from jpegmend.storage.ciphers import SectorCipher
from jpegmend.storage.damage import Span

_EMBEDDED_START = re.compile(rb"\xff\xd8\xff[\xc0\xc4\xdb\xdd\xe0-\xef\xfe]")
_MOST_EMBEDDED = 8
_GARBLED_REACH = 40 * CIPHER_BLOCK  # a longer gap is no flip, under whatever key


class Recovery(NamedTuple):
    data: bytes  # the plaintext, with `flips` undone and nothing else changed
    flips: list[Flip]
    settled: bool  # whether `data` is sound by every hard constraint, with no flip in doubt
    wrong_key: bool  # whether key, cipher or sector number seem wrong; `data` is then the input
    note: str  # what is left unsettled, and why; empty if settled
    unsolved: Sequence[int] = ()  # bytes of the main scan near which garbled cipher blocks are left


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
        found = self.scan.findings
        is_rife = sum(one.certain for one in found) >= VERDICT.rife * (1 + len(self.scan.gaps))
        kept = [one for one in found if self.scan.sound or is_rife or not one.weak]
        return self.header_findings + kept


def recover(
    data: bytes, cipher: SectorCipher, max_pixels: int, seems_damaged: Callable[[], bool]
) -> Recovery:
    """Undo the flips in the plaintext `data`, which went through `cipher`.

    `seems_damaged` is a second witness, since most flips break no hard constraint.
    """
    channel = Channel(data, cipher)
    if channel.garbles and (problem := diagnose_decryption(data, cipher)):
        return Recovery(data, [], False, True, problem)
    main = _mend_picture(channel, (0, padding_start(data)), max_pixels)
    pictures, in_metadata = [main], []
    if not main.chain.suspects and not (main.scan and main.scan.gave_up):
        if channel.garbles:
            in_metadata = mend_metadata(
                channel, [(0, main.chain.reached), *_trailer_of(channel, main)]
            )
        spans = _embedded_spans(channel, main)
        pictures += [_mend_picture(channel, span, max_pixels) for span in spans]

    findings = in_metadata + [finding for picture in pictures for finding in picture.findings]
    if not any(finding.certain for finding in findings):
        findings = []
        for picture in pictures:
            if _is_mended(picture, channel.garbles) and (
                _was_broken(channel, picture)
                or (picture is main and _is_telling(channel, picture) and seems_damaged())
            ):
                findings += picture.findings
        if channel.garbles and not findings:
            problem = _blame_key(data, cipher, main, seems_damaged)
            if problem is not None:
                return Recovery(data, [], False, True, problem)
    note = _what_is_left(pictures, findings)
    flips = [
        Flip(
            byte=edit.cipher_block * CIPHER_BLOCK + bit // 8,
            bit=bit % 8,
            margin=round(float(margin), 1),
        )
        for edit, margin, *_ in sorted(findings, key=lambda finding: finding.edit.cipher_block)
        for bit in edit.bits
    ]
    corrected = channel.corrected(finding.edit for finding in findings)
    return Recovery(corrected, flips, not note, False, note, _unsolved(main, findings))


def without_flips_in(spans: Sequence[Span], recovery: Recovery, cipher: SectorCipher) -> Recovery:
    """As if no flip had been found among these bytes."""
    wrong = [flip for flip in recovery.flips if any(a <= flip["byte"] < b for a, b in spans)]
    if not wrong:
        return recovery
    stored = bytearray(cipher.encrypt(recovery.data))
    for flip in wrong:
        stored[flip["byte"]] ^= 1 << flip["bit"]
    flips = [flip for flip in recovery.flips if flip not in wrong]
    return recovery._replace(data=cipher.decrypt(bytes(stored)), flips=flips)


def _unsolved(main: _Picture, kept: list[Finding]) -> list[int]:
    if main.scan is None or not any(finding.certain for finding in kept):
        return []
    unclear = [
        CIPHER_BLOCK * one.edit.cipher_block for one in main.scan.findings if not one.unambiguous
    ]
    return sorted([*(start for start, _ in main.scan.gaps), *main.scan.doubts, *unclear])


def _mend_picture(channel: Channel, span: Span, max_pixels: int) -> _Picture:
    findings, chain = mend_header(channel, span)
    if not channel.garbles and not chain.suspects:
        findings += mend_fields(channel, span, chain)
    header = read_header(channel, span)
    if header is None or header.frame.width * header.frame.height > max_pixels:
        return _Picture(span, chain, findings, search_scans(channel, span, max_pixels))
    outcome = ScanSearch(open_scan(channel, header, span)).run()
    if not channel.garbles and not findings:
        outcome.findings = _below_cleared_top(channel, span, outcome.findings)
    # The scan's first cipher block may hold the header's last bytes.
    return _Picture(span, follow_chain(channel.data.data, *span), findings, outcome)


def _below_cleared_top(channel: Channel, span: Span, findings: list[Finding]) -> list[Finding]:
    """An odd picture lends some plain flip a lead, but not over all other flips as well."""
    if not findings or findings[0].unambiguous:
        return findings
    data = channel.damaged[slice(*span)]
    try:
        header = parse_header(data)
        cleared = span[0] + end_of_cleared_top(header, read_scan(data, header))
    except JpegError:
        return findings
    return list(
        dropwhile(
            lambda one: CIPHER_BLOCK * one.edit.cipher_block < cleared and not one.unambiguous,
            findings,
        )
    )


def _trailer_of(channel: Channel, main: _Picture) -> list[Span]:
    return [(main.scan.end, len(channel.damaged))] if main.scan and main.scan.end else []


def _embedded_spans(channel: Channel, main: _Picture) -> list[Span]:
    """From each preview's start to the end of the segment or trailer that holds it."""
    data, segments = channel.data.data, main.chain.segments
    rooms = [(one.start + 4, after.start) for one, after in pairwise(segments)]
    rooms += _trailer_of(channel, main)
    starts = ((found, room[1]) for room in rooms for found in _EMBEDDED_START.finditer(data, *room))
    return [(found.start(), end) for found, end in islice(starts, _MOST_EMBEDDED)]


def _is_mended(picture: _Picture, garbles: bool) -> bool:
    """Whether its edits are worth keeping although none of them is certain."""
    if not picture.findings or picture.chain.suspects:
        return False
    if (scan := picture.scan) is None:
        return True
    if garbles:
        return scan.sound and not all(finding.weak for finding in picture.findings)
    # A length that is changed to lead into the thumbnail also gives a sound picture.
    is_main, end = picture.span[0] == 0, scan.end or picture.span[1]
    if is_main and picture.header_findings and end < picture.span[1] // 4:
        return False
    if (
        scan.gaps
        and max((one.lead for one in picture.findings), default=0) < RECOVERY.derailing_lead
    ):
        return False  # a cut or a hole is damage enough, and makes flips no likelier
    return not scan.gave_up and len(scan.findings) >= 2 * len(scan.gaps)


def _is_telling(channel: Channel, picture: _Picture) -> bool:
    """Damage that breaks no rule may lie anywhere, so an ambiguous plain flip must cure it."""
    if any(one.garbled or one.unambiguous for one in picture.findings):
        return True
    header = read_header(channel, picture.span)
    mended = channel.corrected(one.edit for one in picture.findings)
    return header is not None and not screen(mended, header).suspect


def _was_broken(channel: Channel, picture: _Picture) -> bool:
    untouched = Channel(channel.damaged, channel.cipher)
    # Decoders put up with some breaches of the rules, which one plain flip may mend in many ways.
    clear = channel.garbles or all(finding.unambiguous for finding in picture.header_findings)
    if (
        clear
        and picture.header_findings
        and follow_chain(untouched.data.data, *picture.span).suspects
    ):
        return True
    try:
        parse_header(channel.damaged[slice(*picture.span)])
    except JpegError as error:
        return isinstance(error, MalformedError)
    if (header := read_header(untouched, picture.span)) is None:
        return picture.scan is not None
    cursor = open_scan(untouched, header, picture.span)
    return cursor.walk(cursor.first_cipher_block, cursor.last_cipher_block)[0] != FINISHED


def _blame_key(
    data: bytes, cipher: SectorCipher, main: _Picture, seems_damaged: Callable[[], bool]
) -> str | None:
    """The message for damage that looks like flips, and not just like a hole or a missing end."""
    if main.scan is None:
        garbled = bool(main.chain.suspects and main.chain.segments)
    elif main.scan.sound:  # garbage may decode legally
        garbled = main.scan.suspicion > RECOVERY.quiet_garbage and seems_damaged()
    else:
        garbled = main.scan.gave_up or any(_is_short(data, gap) for gap in main.scan.gaps)
    if garbled or main.chain.suspects:
        return diagnose_sectors(data, cipher) or (UNEXPLAINED if garbled else None)
    return None


def _is_short(data: bytes, gap: Span) -> bool:
    start, end = gap
    if end == len(data):  # the scan was cut off, or its blocks don't add up
        return END_OF_IMAGE in data[start - CIPHER_BLOCK : start + _GARBLED_REACH]
    return end - start < _GARBLED_REACH


def _what_is_left(pictures: list[_Picture], kept: list[Finding]) -> str:
    main, *embedded = pictures
    if main.chain.suspects:
        return f"no flip explains the header at byte {main.chain.reached}"
    if main.scan is None:
        return (
            "only the header was searched: the scan is too large, split, or progressive and plain"
        )
    if main.scan.gave_up:
        return "flipped bits do not explain the damage"
    places = [start for start, _ in main.scan.gaps]
    # A preview that runs to the end of its segment may go on in the next.
    places += [a for one in embedded if one.scan for a, b in one.scan.gaps if b < one.span[1]]
    if kept:
        places += [place for one in pictures if one.scan for place in one.scan.doubts]
    if places:
        others = f", the first of {len(places)} places" if len(places) > 1 else ""
        return f"no flip explains the damage near byte {min(places)}{others}"
    if unclear := sum(not finding.unambiguous for finding in kept):
        return f"other flips would fit nearly as well as {unclear} of those undone"
    if kept and isinstance(main.scan, ScansOutcome) and main.scan.may_hide_flips:
        return "flips too faint to see may remain"
    return ""
