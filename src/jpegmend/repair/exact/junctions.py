"""Undo flips in the Huffman tables and scan headers that lie between progressive scans."""

import re
from collections.abc import Callable, Iterator

from jpegmend.jpeg import markers
from jpegmend.jpeg.entropy import MAX_AC_SIZE, MAX_DC_SIZE
from jpegmend.jpeg.errors import JpegError, MalformedError
from jpegmend.jpeg.huffman import AC_CLASS, parse_huffman_tables
from jpegmend.jpeg.layout import stated_end
from jpegmend.jpeg.scans import Scans
from jpegmend.repair.exact.channel import Channel, Edit
from jpegmend.repair.exact.headers import best_of
from jpegmend.repair.exact.verdict import Finding
from jpegmend.repair.model.header_bytes import partial_llr
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.thresholds.exact import SCAN_HEADERS

_REACH = 12 * CIPHER_BLOCK  # most tables and the scan header after them are shorter
_MOST_PLACES = 48
_MOST_PARSES = 16
_SEGMENT = re.compile(rb"\xff(?:\xc4[\x00-\x02]|\xda\x00[\x08\x0a\x0c\x0e])")


def mend_junctions(channel: Channel, find: Callable[[], Scans]) -> list[Finding]:
    """`find` gives the scans of the working copy, which this edits."""
    findings: list[Finding] = []
    tried: set[int] = set()
    scans = find()
    for _ in range(_MOST_PLACES):
        if (place := min({*_flaws(channel, scans)} - tried, default=None)) is None:
            break
        tried.add(place)
        if finding := _mend(channel, place, len(scans.usable), find):
            channel.toggle(finding.edit)
            findings.append(finding)
            scans = find()
    return findings


def _flaws(channel: Channel, scans: Scans) -> Iterator[int]:
    """Where stretches of `_REACH` bytes begin that may hold a garbled segment."""
    yield from (max(start - CIPHER_BLOCK, 0) for start, _ in scans.unreadable[:_MOST_PLACES])
    for before, scan in zip(scans.usable, scans.usable[1:], strict=False):
        between = channel.data[before.end : scan.start].tobytes()
        needs_table = scan.header.first_coefficient or not scan.header.previous_bit
        if needs_table and _legal_segments(between) < 2:
            yield max(scan.start - _REACH, before.start)


def _mend(channel: Channel, place: int, usable: int, find: Callable[[], Scans]) -> Finding | None:
    around = slice(max(place - _REACH, 0), min(place + 3 * _REACH, len(channel.damaged)))
    legal = _legal_segments(channel.data[around].tobytes())
    candidates: list[tuple[float, Edit]] = []
    for cipher_block in range(
        place // CIPHER_BLOCK,
        min(place + _REACH, len(channel.damaged) - CIPHER_BLOCK) // CIPHER_BLOCK + 1,
    ):
        changes, start = channel.changes(cipher_block), cipher_block * CIPHER_BLOCK
        cipher_blocks = channel.data[None, start : start + CIPHER_BLOCK] ^ changes[:, :CIPHER_BLOCK]
        for row, llr in enumerate(
            partial_llr(int(channel.data[start - 1]), cipher_blocks).tolist()
        ):
            with channel.trying(edit := channel.edit(cipher_block, changes, row)):
                more = _legal_segments(channel.data[around].tobytes()) - legal
            if more > 0:
                candidates.append((llr + SCAN_HEADERS.segment_llr * more, edit))
    edits, scores = [], []
    for score, edit in sorted(candidates, key=lambda one: -one[0])[:_MOST_PARSES]:
        with channel.trying(edit):
            try:
                more = len(find().usable) - usable
            except JpegError:
                continue
        if more >= 0:
            edits.append(edit)
            scores.append(score + SCAN_HEADERS.segment_llr * more)
    if not edits:
        return None
    best, margin = best_of(scores)
    return Finding(edits[best], margin, scores[best] - SCAN_HEADERS.segment_llr / 2, True)


def _legal_segments(data: bytes) -> int:
    """Tables and scan headers that keep the rules of T.81 B.2.3, B.2.4.2 and G.1.1.1."""
    count = 0
    for found in _SEGMENT.finditer(data):
        marker, end = data[found.start() + 1], stated_end(data, found.start())
        payload = data[found.start() + 4 : end]
        if marker == markers.DHT:
            count += _is_legal_table(payload) and data[end : end + 1] == b"\xff"
        elif marker == markers.SOS and end <= len(data):
            first, last, (previous_bit, bit) = *payload[-3:-1], divmod(payload[-1], 16)
            is_band = last == 0 if first == 0 else first <= last < 64
            is_whole = len(payload) == 4 + 2 * payload[0] and not payload[2] & 0xCC
            count += is_whole and is_band and bit < 4 and previous_bit in (0, bit + 1)
    return count


def _is_legal_table(payload: bytes) -> bool:
    try:
        tables = parse_huffman_tables(payload)
    except MalformedError:
        return False
    return bool(tables) and all(
        len(set(symbols)) == len(symbols)
        and all(s & 15 <= MAX_AC_SIZE if key & AC_CLASS else s <= MAX_DC_SIZE for s in symbols)
        for key, (_, symbols) in tables.items()
    )
