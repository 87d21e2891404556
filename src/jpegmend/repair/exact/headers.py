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
from jpegmend.repair.model.reader import CELL
from jpegmend.repair.thresholds.exact import HEADER_FLIPS, WINDOW_SEARCH
from jpegmend.storage.damage import Span

_MOST_REPAIRS = 24
_MOST_SUSPECT_CELLS = 40
_MOST_PROBES = 12
PROBED_CELLS = 1500

_MOST_METADATA_CELLS = 1024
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
    cells = (range(first // CELL, (end - 1) // CELL + 1) for first, end in chain.suspects)
    suspects = [cell for run in cells for cell in run if cell * CELL < len(channel.damaged)]
    if channel.cipher.chained:  # a flip also changes one bit of the next cell
        suspects += [cell - 1 for cell in suspects if cell]
    for cell in list(dict.fromkeys(suspects))[:_MOST_SUSPECT_CELLS]:
        changes = channel.changes(cell)
        previous, own = _cell_at(channel, cell)
        llrs = partial_llr(previous, own ^ changes[:, :CELL])
        if channel.garbles:
            rows = np.flatnonzero(llrs > HEADER_FLIPS.least_llr)
        else:
            places = cell * CELL + np.arange(len(changes)) // 8
            rows = np.flatnonzero(sum((a <= places) & (places < b) for a, b in chain.suspects))
            llrs = llrs - partial_llr(previous, own)
        for row in rows.tolist():
            edit = channel.edit(cell, changes, row)
            with channel.trying(edit):
                mended = follow_chain(channel.data.data, *span)
            beyond = mended.progress[0] > chain.progress[0] or mended.reached >= (cell + 1) * CELL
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
                scores[index] += probe_scan(channel, span, PROBED_CELLS)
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


def probe_scan(channel: Channel, span: Span, cells: int) -> float:
    """The highest score in the scan's first cells."""
    if (header := read_header(channel, span)) is None:
        return 0.0
    cursor = open_scan(channel, header, span)
    _, reached = cursor.walk(cursor.first_cell, min(cursor.first_cell + cells, cursor.last_cell))
    return float(cursor.scores[cursor.first_cell : reached + 1].max())


def mend_metadata(channel: Channel, spans: list[Span]) -> list[Finding]:
    """Cells that look random, although one flip would make text or small numbers of them."""
    suspects = [one for span in spans for one in _odd_cells(channel, span)][:_MOST_METADATA_CELLS]
    findings = []
    for cell, own_llr in suspects:
        changes = channel.changes(cell)
        previous, own = _cell_at(channel, cell)
        llrs = whole_llr(previous, own ^ changes[:, :CELL]) - np.log2(len(suspects))
        if llrs.max() > HEADER_FLIPS.metadata_llr + own_llr:
            row, margin = best_of([*llrs.tolist(), own_llr])
            findings.append(Finding(channel.edit(cell, changes, row), margin, llrs[row], True))
            channel.toggle(findings[-1].edit)
    return findings


def _odd_cells(channel: Channel, span: Span) -> Iterator[tuple[int, float]]:
    """Each cell that looks random beside one that doesn't, and its LLR if that is positive."""
    first, end = -(-span[0] // CELL), min(span[1], span[0] + _LONGEST_METADATA) // CELL
    if first >= end:
        return
    cells = channel.data[first * CELL : end * CELL].reshape(-1, CELL)
    llrs = np.concatenate([whole_llr(0, part) for part in np.array_split(cells, 16)])
    orderly = np.pad(llrs >= HEADER_FLIPS.looks_random, 1, constant_values=True)
    for index in np.flatnonzero(~orderly[1:-1] & (orderly[:-2] | orderly[2:])).tolist():
        yield first + index, max(float(llrs[index]), 0)


def _cell_at(channel: Channel, cell: int) -> tuple[int, NDArray[np.uint8]]:
    """The byte before a cell, and the cell as one row."""
    start = cell * CELL
    return int(channel.data[max(start - 1, 0)]), channel.data[None, start : start + CELL]
