"""Several copies of one file side by side, and the places at which they differ."""

from bisect import bisect
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.container.anchors import WORD, Anchors, equal_length, find_anchors
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.thresholds.container import COPY_ALIGNMENT
from jpegmend.report import merge_spans
from jpegmend.storage.damage import Span

_SECTOR_CIPHER_BLOCKS = 32


class Match(NamedTuple):
    """A stretch of the base that a copy has `shift` bytes later, though perhaps damaged."""

    start: int
    end: int
    shift: int


class Difference(NamedTuple):
    start: int  # in the base
    end: int
    versions: dict[int, bytes]  # by copy; a copy that is absent or dead here has none


def shared_anchors(one: Anchors, other: Anchors) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Their offsets in each, ascending in the first. Both must be unique."""
    _, left, right = np.intersect1d(one.words, other.words, True, return_indices=True)
    order = np.argsort(one.offsets[left])
    return one.offsets[left][order], other.offsets[right][order]


def align(base: bytes, copy: bytes) -> list[Match]:
    """Ascending in both. The first and last reach as far as both files do."""
    ours, theirs = shared_anchors(find_anchors(base).unique(), find_anchors(copy).unique())
    if len(ours) == 0:
        return []
    edges = [0, *(np.flatnonzero(np.diff(theirs - ours)) + 1).tolist(), len(ours)]
    kept: list[Match] = []
    for first, stop in sorted(pairwise(edges), key=lambda edge: edge[0] - edge[1]):
        match = Match(
            int(ours[first]), int(ours[stop - 1]) + WORD, int(theirs[first] - ours[first])
        )
        at = bisect(kept, match)
        if all(
            _precedes(*pair)
            for pair in pairwise([*kept[max(at - 1, 0) : at], match, *kept[at : at + 1]])
        ):
            kept.insert(at, match)
    one, other = np.frombuffer(base, np.uint8), np.frombuffer(copy, np.uint8)
    matches = [kept[0]._replace(start=max(-kept[0].shift, 0))]
    for start, end, shift in kept[1:]:
        last = matches[-1]
        if shift == last.shift:
            matches[-1] = last._replace(end=end)
            continue
        stop = last.end + equal_length(
            one[last.end : start], other[last.end + last.shift : start + shift]
        )
        start -= equal_length(one[stop:start][::-1], other[stop + last.shift : start + shift][::-1])
        matches[-1:] = [last._replace(end=stop), Match(start, end, shift)]
    matches[-1] = matches[-1]._replace(end=min(len(base), len(copy) - matches[-1].shift))
    return matches


def _precedes(one: Match, other: Match) -> bool:
    is_apart = one.end <= other.start and one.end + one.shift <= other.start + other.shift
    return is_apart or one.shift == other.shift


def common_base(copies: Sequence[bytes]) -> bytes:
    """The longest copy, with what the others have before its start and after its end."""
    base = max(copies, key=len)
    for copy in [*copies, *copies[:-1]]:  # one may only overlap what another has added
        if matches := align(base, copy):
            head, tail = copy[: max(matches[0].shift, 0)], copy[len(base) + matches[-1].shift :]
            base = head + base + tail
    return base


def find_differences(
    base: bytes, copies: Sequence[bytes], alignments: Sequence[list[Match]]
) -> list[Difference]:
    """Ascending. Outside them, every copy that is present has the bytes of the base."""
    gaps = (pairwise(matches) for matches in alignments)
    uneven = merge_spans((one.end, other.start) for pairs in gaps for one, other in pairs)
    differences = []
    for start, end in uneven:
        versions = {}
        for index, matches in enumerate(alignments):
            if matches and matches[0].start <= start and end <= matches[-1].end:
                first = matches[bisect(matches, start - 1, key=lambda match: match.end)]
                last = matches[bisect(matches, end, key=lambda match: match.start) - 1]
                versions[index] = copies[index][start + first.shift : end + last.shift]
        living = {index: one for index, one in versions.items() if not _has_dead_stretch(one)}
        differences.append(Difference(start, end, living or versions))
    edges = {0, len(base), *(edge for span in uneven for edge in span)}
    edges |= {edge for found in alignments if found for edge in (found[0].start, found[-1].end)}
    for start, end in pairwise(sorted(edges)):
        if (at := bisect(uneven, (start, len(base) + 1))) and end <= uneven[at - 1][1]:
            continue
        pieces = {}
        for index, matches in enumerate(alignments):
            at = bisect(matches, start, key=lambda match: match.start)
            if at and end <= matches[at - 1].end:
                shift = matches[at - 1].shift
                pieces[index] = copies[index][start + shift : end + shift]
        differences += _differing_cipher_blocks(base[start:end], pieces, start) if pieces else []
    return sorted(differences, key=lambda difference: difference[:2])


def _has_dead_stretch(version: bytes) -> bool:
    return any(
        byte * (4 * COPY_ALIGNMENT.dead_cipher_blocks * CIPHER_BLOCK) in version
        for byte in (b"\0", b"\xff")
    )


def _differing_cipher_blocks(
    base: bytes, pieces: dict[int, bytes], offset: int
) -> Iterator[Difference]:
    lead = offset % CIPHER_BLOCK

    def in_cipher_blocks(piece: bytes) -> NDArray[np.uint8]:
        padding = lead, -(lead + len(piece)) % CIPHER_BLOCK
        return np.pad(np.frombuffer(piece, np.uint8), padding, "edge").reshape(-1, CIPHER_BLOCK)

    ours, cipher_blocks = (
        in_cipher_blocks(base),
        [in_cipher_blocks(piece) for piece in pieces.values()],
    )
    differs = np.any([(one != ours).any(axis=1) for one in cipher_blocks], axis=0)
    for first, stop in _stretches(differs):
        own = [one[first:stop] for one in cipher_blocks]
        dead = np.stack([_dead_cipher_blocks(one) for one in own])
        dead &= ~dead.all(axis=0)
        agreements = [(one == other).all(axis=1) for i, one in enumerate(own) for other in own[:i]]
        changes = np.diff(np.stack([*dead, *agreements]), axis=1).any(axis=0)
        places = np.arange(1, stop - first)
        changes |= np.minimum(places, stop - first - places) <= COPY_ALIGNMENT.edge_cipher_blocks
        changes |= (offset // CIPHER_BLOCK + first + places) % _SECTOR_CIPHER_BLOCKS == 0
        for a, b in pairwise([0, *places[changes].tolist(), stop - first]):
            start, end = (
                max(CIPHER_BLOCK * (first + a) - lead, 0),
                min(CIPHER_BLOCK * (first + b) - lead, len(base)),
            )
            living = (
                item
                for item, is_dead in zip(pieces.items(), dead[:, a], strict=True)
                if not is_dead
            )
            yield Difference(offset + start, offset + end, {i: one[start:end] for i, one in living})


def _dead_cipher_blocks(cipher_blocks: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """With those in which a dead stretch begins or ends."""
    dead = np.zeros(len(cipher_blocks), np.bool_)
    if len(cipher_blocks) >= COPY_ALIGNMENT.dead_cipher_blocks:
        for first, stop in _stretches(
            (cipher_blocks == 0).all(axis=1) | (cipher_blocks == 255).all(axis=1)
        ):
            if stop - first >= COPY_ALIGNMENT.dead_cipher_blocks:
                dead[max(first - 1, 0) : stop + 1] = True
    return dead


def _stretches(marks: NDArray[np.bool_]) -> list[Span]:
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
