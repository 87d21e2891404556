"""Undo flips in a picture's header and metadata."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE
from jpegmend.repair.exact.channel import Channel, Edit
from jpegmend.repair.exact.cursor import Cursor
from jpegmend.repair.exact.structure import Chain, follow_chain
from jpegmend.repair.exact.verdict import Finding
from jpegmend.repair.model.header_bytes import partial_llr, whole_llr
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.thresholds.exact import HEADER_FLIPS, WINDOW_SEARCH
from jpegmend.storage.damage import Span

_MOST_REPAIRS = 24
_MOST_SUSPECT_CIPHER_BLOCKS = 40
_MOST_PROBES = 12
PROBED_CIPHER_BLOCKS = 1500

_MOST_METADATA_CIPHER_BLOCKS = 1024
_LONGEST_METADATA = 1 << 21


class _Candidate(NamedTuple):
    edit: Edit
    chain: Chain
    llr: float


def read_header(channel: Channel, span: Span) -> Header | None:
    """That of the picture in the working copy, if its scan is one that the search can read."""
    try:
        header = parse_header(channel.data[span[0] : span[1]].tobytes())
        header.require_single_scan()
        header.coding_tables()
    except JpegError:
        return None
    return header


def open_scan(channel: Channel, header: Header, span: Span) -> Cursor:
    return Cursor(channel, header, span[0] + header.scan_start, span[1])


def mend_header(channel: Channel, span: Span) -> tuple[list[Finding], Chain]:
    """Edits the working copy for as long as that takes the chain of segments further."""
    findings: list[Finding] = []
    chain = follow_chain(channel.data.data, *span)
    while chain.suspects and len(findings) < _MOST_REPAIRS:
        candidates = list(_candidates(channel, span, chain))
        if not channel.garbles and _is_cut(channel, chain, span[1]):
            candidates = [one for one in candidates if _leads_to_own_scan(channel, one.chain)]
        if (finding := _choose(channel, span, candidates)) is None:
            break
        channel.toggle(finding.edit)
        findings.append(finding)
        chain = follow_chain(channel.data.data, *span)
    return findings, chain


def _is_cut(channel: Channel, chain: Chain, end: int) -> bool:
    """Whether the header is in order up to a segment that the file's end cuts."""
    head = channel.data[chain.reached : min(chain.reached + 4, end)].tobytes()
    stop = chain.reached + 2 + int.from_bytes(head[2:])
    return len(head) < 4 or (head[0] == 0xFF and stop > end)


def _leads_to_own_scan(channel: Channel, chain: Chain) -> bool:
    """A cut is damage enough, unless one flip gives a whole header, and not a preview's."""
    header = (
        channel.data[chain.segments[0].start : chain.reached].tobytes() if chain.segments else b""
    )
    return not chain.suspects and header.rfind(START_OF_IMAGE + b"\xff") <= header.rfind(
        END_OF_IMAGE
    )


def _candidates(channel: Channel, span: Span, chain: Chain) -> Iterator[_Candidate]:
    cipher_blocks = (
        range(first // CIPHER_BLOCK, (end - 1) // CIPHER_BLOCK + 1) for first, end in chain.suspects
    )
    suspects = [
        cipher_block
        for run in cipher_blocks
        for cipher_block in run
        if cipher_block * CIPHER_BLOCK < len(channel.damaged)
    ]
    if channel.cipher.chained:  # a flip also changes one bit of the next cipher block
        suspects += [cipher_block - 1 for cipher_block in suspects if cipher_block]
    for cipher_block in list(dict.fromkeys(suspects))[:_MOST_SUSPECT_CIPHER_BLOCKS]:
        changes = channel.changes(cipher_block)
        previous, own = _cipher_block_at(channel, cipher_block)
        llrs = partial_llr(previous, own ^ changes[:, :CIPHER_BLOCK])
        if channel.garbles:
            rows = np.flatnonzero(llrs > HEADER_FLIPS.least_llr)
        else:
            places = cipher_block * CIPHER_BLOCK + np.arange(len(changes)) // 8
            rows = np.flatnonzero(sum((a <= places) & (places < b) for a, b in chain.suspects))
            llrs = llrs - partial_llr(previous, own)
        for row in rows.tolist():
            edit = channel.edit(cipher_block, changes, row)
            with channel.trying(edit):
                mended = follow_chain(channel.data.data, *span)
            beyond = (
                mended.progress[0] > chain.progress[0]
                or mended.reached >= (cipher_block + 1) * CIPHER_BLOCK
            )
            if mended.progress > chain.progress and beyond:
                yield _Candidate(edit, mended, float(llrs[row]))


def _choose(channel: Channel, span: Span, candidates: list[_Candidate]) -> Finding | None:
    """By how far each takes the chain, how its bytes look, and how well the scan then decodes."""
    if not channel.garbles:  # a lone bit is easily found that mends one rule by chance
        furthest = max((candidate.chain.progress[0] for candidate in candidates), default=0)
        candidates = [one for one in candidates if one.chain.progress[0] == furthest]
    candidates = sorted(candidates, key=lambda candidate: -candidate.llr)[:_MOST_PROBES]
    scores = [candidate.llr for candidate in candidates]
    for index, candidate in enumerate(candidates):
        if len(candidates) > 1 and not candidate.chain.suspects:
            with channel.trying(candidate.edit):
                scores[index] += probe_scan(channel, span, PROBED_CIPHER_BLOCKS)
    if not candidates:
        return None
    best, margin = best_of(scores)
    edit, _, llr = candidates[best]
    return Finding(edit, margin, llr, channel.garbles)


def best_of(scores: list[float]) -> tuple[int, float]:
    """The index of the highest score, and its margin."""
    best = int(np.argmax(scores))
    runner_up = max(scores[:best] + scores[best + 1 :], default=-np.inf)
    return best, min(scores[best] - runner_up, WINDOW_SEARCH.clear_lead)


def probe_scan(channel: Channel, span: Span, cipher_blocks: int) -> float:
    """The highest score in the scan's first cipher blocks."""
    if (header := read_header(channel, span)) is None:
        return 0.0
    cursor = open_scan(channel, header, span)
    _, reached = cursor.walk(
        cursor.first_cipher_block,
        min(cursor.first_cipher_block + cipher_blocks, cursor.last_cipher_block),
    )
    return float(cursor.scores[cursor.first_cipher_block : reached + 1].max())


def mend_metadata(channel: Channel, spans: list[Span]) -> list[Finding]:
    """Cipher blocks that look random, and that one flip turns into text or small numbers."""
    suspects = [one for span in spans for one in _odd_cipher_blocks(channel, span)][
        :_MOST_METADATA_CIPHER_BLOCKS
    ]
    findings = []
    for cipher_block, own_llr in suspects:
        changes = channel.changes(cipher_block)
        previous, own = _cipher_block_at(channel, cipher_block)
        llrs = whole_llr(previous, own ^ changes[:, :CIPHER_BLOCK]) - np.log2(len(suspects))
        if llrs.max() > HEADER_FLIPS.metadata_llr + own_llr:
            row, margin = best_of([*llrs.tolist(), own_llr])
            findings.append(
                Finding(channel.edit(cipher_block, changes, row), margin, llrs[row], True)
            )
            channel.toggle(findings[-1].edit)
    return findings


def _odd_cipher_blocks(channel: Channel, span: Span) -> Iterator[tuple[int, float]]:
    """Each cipher block that looks random beside one that doesn't, and its LLR if positive."""
    first, end = (
        -(-span[0] // CIPHER_BLOCK),
        min(span[1], span[0] + _LONGEST_METADATA) // CIPHER_BLOCK,
    )
    if first >= end:
        return
    cipher_blocks = channel.data[first * CIPHER_BLOCK : end * CIPHER_BLOCK].reshape(
        -1, CIPHER_BLOCK
    )
    llrs = np.concatenate([whole_llr(0, part) for part in np.array_split(cipher_blocks, 16)])
    orderly = np.pad(llrs >= HEADER_FLIPS.looks_random, 1, constant_values=True)
    for index in np.flatnonzero(~orderly[1:-1] & (orderly[:-2] | orderly[2:])).tolist():
        yield first + index, max(float(llrs[index]), 0)


def _cipher_block_at(channel: Channel, cipher_block: int) -> tuple[int, NDArray[np.uint8]]:
    """The byte before a cipher block, and the cipher block as one row."""
    start = cipher_block * CIPHER_BLOCK
    return int(channel.data[max(start - 1, 0)]), channel.data[None, start : start + CIPHER_BLOCK]
