"""Where copies differ, which version to take. Votes are the prior, and the model has the say."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from jpegmend.jpeg.assemble import Plan
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.markers import START_OF_IMAGE
from jpegmend.repair.container.alignment import Difference
from jpegmend.repair.model.following import Follower
from jpegmend.repair.model.header_bytes import whole_llr
from jpegmend.repair.model.reader import CIPHER_BLOCK, Reader, working_copy
from jpegmend.repair.model.walk import FINISHED
from jpegmend.repair.thresholds.container import CHOICE

_SCAN_HEADER = re.compile(rb"\xff\xda\x00(?:\x08\x01|\x0a\x02|\x0c\x03|\x0e\x04)")
_STRAY_MARKER = re.compile(rb"\xff[^\x00\xc4\xd0-\xdb\xdd\xff]")
_LOOK_AHEAD = 24 * CIPHER_BLOCK
_LOOK_AHEAD_IF_UNEVEN = 128 * CIPHER_BLOCK
_LONGEST_JUDGED = 64 * CIPHER_BLOCK
_MOST_NESTED = 4  # images that may lie between one's start and its scan


class Choice(NamedTuple):
    content: bytes
    copy: int  # which has it, or all of it but one bit
    margin: float  # in bits, over the next best
    is_blind: bool  # whether the picture model had no say


def choose_versions(
    base: bytes, differences: Sequence[Difference], fixed: Mapping[int, Choice]
) -> list[Choice]:
    """One for each difference, of which some may be `fixed` by their index."""
    chooser = _Chooser(base, differences)
    return [chooser.take(index, fixed.get(index)) for index in range(len(differences))]


class _Chooser:
    """Builds the merged file from its start, so that the model reads each version in context."""

    def __init__(self, base: bytes, differences: Sequence[Difference]) -> None:
        self._base, self._differences = base, differences
        growth = (max(map(len, one.versions.values())) for one in differences if one.versions)
        self._room = (
            len(base) + sum(growth) + _LOOK_AHEAD_IF_UNEVEN + _LONGEST_JUDGED + 4 * CIPHER_BLOCK
        )
        self._merged = working_copy(bytes(self._room))
        self._length = self._searched = 0  # of the merged file; the latter for scan headers
        self._taken = 0  # of the base
        self._losers: set[int] = set()
        self._follower: Follower | None = None
        self._in_scan = False

    def take(self, index: int, choice: Choice | None) -> Choice:
        start, end, versions = self._differences[index]
        if start - self._taken > CIPHER_BLOCK:
            self._losers = set()
        self._length = self._put(self._base[self._taken : start])
        choice = choice or self._choose(index)
        self._length, self._taken = self._put(choice.content), end
        self._losers = {
            copy for copy, version in versions.items() if _is_garbled(version, choice.content)
        }
        return choice

    def _put(self, content: bytes) -> int:
        end = self._length + len(content)
        self._merged[self._length : end] = np.frombuffer(content, np.uint8)
        return end

    def _choose(self, index: int) -> Choice:
        start, end, versions = self._differences[index]
        holders: dict[bytes, list[int]] = {}
        for copy, version in versions.items():
            holders.setdefault(version, []).append(copy)
        if len(holders) < 2:
            content, copies = next(iter(holders.items()), (self._base[start:end], [0]))
            return Choice(content, copies[0], np.inf, False)
        odds = {
            version: CHOICE.vote * len(copies)
            - CHOICE.after_losing * self._losers.issuperset(copies)
            for version, copies in holders.items()
        }
        for one, other in combinations(sorted(self._losers & versions.keys()), 2):
            for between in _one_bit_from_both(versions[one], versions[other]):
                holders.setdefault(between, [one])
                odds.setdefault(between, CHOICE.vote - CHOICE.after_losing / 2)
        llrs = self._by_picture(index, holders)
        scores = llrs or {version: self._by_bytes(version) for version in holders}
        best, second, *_ = sorted(holders, key=lambda one: -odds[one] - scores[one])
        margin = odds[best] + scores[best] - odds[second] - scores[second]
        if self._losers.issuperset(holders[best]) and len(holders[best]) == 1:
            margin = 0.0  # it may hold the flip that follows a garbled cipher block
        return Choice(best, holders[best][0], margin, not llrs)

    def _by_picture(self, index: int, holders: dict[bytes, list[int]]) -> dict[bytes, float]:
        """Empty outside a sequential scan."""
        lengths = {len(version) for version in holders}
        judged = min(max(lengths), _LONGEST_JUDGED)
        length = judged + (_LOOK_AHEAD if len(lengths) == 1 else _LOOK_AHEAD_IF_UNEVEN)
        followed = product(self._differences[index].versions, (False, True))
        sequels = {self._sequel(index, copy, length, yields) for copy, yields in followed}
        self._put((next(iter(holders)) + min(sequels))[:length])
        cipher_block = self._length // CIPHER_BLOCK
        if (follower := self._follower_at(cipher_block)) is None:
            return {}
        own_cipher_blocks, last = (
            (self._length + judged) // CIPHER_BLOCK + 1 - cipher_block,
            (self._length + length) // CIPHER_BLOCK,
        )
        reader, llrs = follower.reader, dict.fromkeys(holders, -np.inf)
        for version in holders:
            for sequel in sequels:
                self._put((version + sequel)[:length])
                llr = -CHOICE.fault * 2
                if follower.in_step or reader.resynchronise(cipher_block, 0):
                    reason, reached = reader.walk(cipher_block, last)
                    scores = reader.scores[cipher_block : reached + 1] - reader.scores[cipher_block]
                    # What follows may be damaged too, so only the way up counts.
                    llr = max(scores[own_cipher_blocks:], default=scores[-1] - CHOICE.fault)
                    llr = (
                        scores[-1] + CHOICE.fault
                        if reason == FINISHED and follower.in_step
                        else llr
                    )
                llrs[version] = max(llrs[version], float(llr))
        return llrs if follower.in_step or max(llrs.values()) > 0 else {}

    def _sequel(self, index: int, copy: int, length: int, yields: bool) -> bytes:
        """What follows a difference in one copy or, if it `yields`, in any majority."""
        sequel, at = b"", self._differences[index].end
        for later in range(index + 1, len(self._differences)):
            start, end, versions = self._differences[later]
            if len(sequel) + start - at >= length:
                break
            held = list(versions.values())
            version = max(held, key=held.count, default=b"")
            version = version if yields and held.count(version) > 1 else versions.get(copy, version)
            sequel, at = sequel + self._base[at:start] + version[:length], end
        return (sequel + self._base[at : at + length])[:length].ljust(length, b"\xff")

    def _follower_at(self, cipher_block: int) -> Follower | None:
        """That of the image whose scan began last, unless it has ended."""
        merged = self._merged.data
        for found in _SCAN_HEADER.finditer(merged, self._searched, self._length):
            if (scan_start := found.start() + 2 + found.group()[3]) <= self._length:
                self._searched, self._in_scan = scan_start, True
                self._follower = self._open_scan(scan_start)
        self._searched = max(self._searched, self._length - 2 * CIPHER_BLOCK)
        if (follower := self._follower) is None:
            return None
        while follower.cipher_block < cipher_block:
            follower.advance(cipher_block)
            if follower.losses and follower.losses[-1][1] == FINISHED:
                self._follower, self._in_scan = None, False
                return None
        follower.cipher_block = cipher_block
        return follower

    def _open_scan(self, scan_start: int) -> Follower | None:
        first = max(scan_start - (1 << 22), 0)
        head = self._merged[first:scan_start].tobytes()
        start = len(head)
        for _ in range(_MOST_NESTED):
            if (start := head.rfind(START_OF_IMAGE + b"\xff", 0, start)) < 0:
                break
            with suppress(JpegError):
                header = parse_header(head[start:])
                if start + header.scan_start == len(head) and Plan.of_readable(header):
                    return Follower(Reader(header, self._merged, scan_start, self._room))
        return None

    def _by_bytes(self, version: bytes) -> float:
        """Headers are far from random, and coded data has no markers."""
        cipher_blocks = np.frombuffer(version[:_LONGEST_JUDGED], np.uint8)
        cipher_blocks = (
            cipher_blocks[: len(cipher_blocks) // CIPHER_BLOCK * CIPHER_BLOCK].reshape(
                -1, CIPHER_BLOCK
            )
            if len(cipher_blocks) > CIPHER_BLOCK
            else cipher_blocks[None]
        )
        llrs = (
            whole_llr(self._merged[self._length - 1], cipher_blocks)
            if cipher_blocks.size
            else np.zeros(1)
        )
        strays = len(_STRAY_MARKER.findall(version)) * self._in_scan
        return float(np.maximum(llrs, 0).sum()) - CHOICE.fault * strays


def _is_garbled(version: bytes, chosen: bytes) -> bool:
    return (int.from_bytes(version) ^ int.from_bytes(chosen)).bit_count() > 2


def _one_bit_from_both(one: bytes, other: bytes) -> list[bytes]:
    number, flipped = int.from_bytes(one), int.from_bytes(one) ^ int.from_bytes(other)
    if len(one) != len(other) or flipped.bit_count() != 2:
        return []
    lowest = flipped & -flipped
    return [(number ^ bit).to_bytes(len(one)) for bit in (lowest, flipped ^ lowest)]
