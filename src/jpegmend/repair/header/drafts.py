"""What is left of Huffman tables fitted to the picture, once a cipher block of them is garbled.

Encoders fill the code space but for one code, and libjpeg lists the symbols of one length in
ascending order (T.81 K.2). That leaves few ways to complete the counts.
"""

import heapq
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from jpegmend.jpeg import markers
from jpegmend.jpeg.huffman import AC_CLASS, HuffmanTable, default_huffman_tables
from jpegmend.jpeg.layout import CodedImage, stated_end
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.thresholds.header import DRAFTS
from jpegmend.storage.damage import Span

_MARKER = bytes([0xFF, markers.DHT])
_HEAD = 17  # bytes of a table before its symbols
_LONGEST_REGION = 1200
_CODE_SPACE = 1 << 16
_MOST_DISORDER = 2  # descents among the symbols of one length
_MOST_COUNTS = 100
_MOST_WINDOWS = 3


class Draft(NamedTuple):
    """A table with its counts settled. Slots are indices into its symbols."""

    table: HuffmanTable
    unknown: frozenset[int]  # slots that are garbled
    unsure: frozenset[int]  # slots of which one may have a flipped bit
    cost: float  # of these counts, in bits


Drafts = dict[int, Draft]  # by class and number


def find_drafts(data: bytes, main: CodedImage, keys: Sequence[int]) -> Iterator[list[Drafts]]:
    """For each likely place of the garbled cipher block, the ways to complete the tables `keys`."""
    tables = _locate(data, main, keys)
    suspects = [at for key, span in tables.items() for at in _suspect_bytes(data, key, span)]
    for window in _windows(suspects):
        options = [_drafts(data, key, span, window) for key, span in tables.items()]
        ways = [dict(zip(tables, drafts, strict=True)) for drafts in product(*options)]
        if ways:
            yield sorted(ways, key=cost_of)[:_MOST_COUNTS]


def cost_of(drafts: Drafts) -> float:
    return sum(draft.cost for draft in drafts.values())


@cache
def usual_lengths(key: int) -> dict[int, int]:
    """Each symbol's length in the default table."""
    table = default_huffman_tables()[key & AC_CLASS | min(key & 3, 1)]
    return dict(zip(table.symbols, table.code_lengths().tolist(), strict=True))


def _locate(data: bytes, main: CodedImage, keys: Sequence[int]) -> dict[int, Span]:
    """Each table from its class and number to its last symbol; empty if they cannot be told."""
    others = [(s.start, s.end) for s in main.tables if s.marker != markers.DHT]
    if not main.find(markers.SOS):
        others.append((main.data_start, main.data_start))
    gaps = [(one[1], other[0]) for one, other in pairwise(others)]
    first, last = max(gaps, key=lambda gap: gap[1] - gap[0], default=(0, 0))
    if not 0 < last - first <= _LONGEST_REGION:
        return {}
    is_shared = stated_end(data, first) == last or _MARKER not in data[first:last]
    spacing = 0 if is_shared else 4
    spans, at = [], first + 4
    while at + _HEAD < last:
        end = _end_of_table(data, at, spacing, last)
        spans.append((at, end))
        at = end + spacing
    stored = [data[start] for start, _ in spans]
    orders = (sorted(keys, key=lambda key: (key & 3, key)), sorted(keys))
    order = max(orders, key=lambda order: sum(map(int.__eq__, order, stored)))
    return dict(zip(order, spans, strict=True)) if len(spans) == len(keys) else {}


def _end_of_table(data: bytes, at: int, spacing: int, last: int) -> int:
    """By its counts, by its segment's length, or by where the next one begins."""
    if _has_sound_counts(data, at, last):
        return _counted_end(data, at)
    ends = (end for end in range(at + _HEAD + 1, last) if _begins_table(data, end, spacing, last))
    end, stated = next(ends, last), stated_end(data, at - 4)
    is_marked = spacing > 0 and data.startswith(_MARKER, at - 4)
    return stated if is_marked and at + _HEAD < stated < end - _HEAD else end


def _begins_table(data: bytes, at: int, spacing: int, last: int) -> bool:
    def leads_on(end: int) -> bool:
        return end == last or (data.startswith(_MARKER, end) if spacing else not data[end] & 0xEC)

    if spacing and (
        data.startswith(_MARKER, at)
        or (at + _HEAD < stated_end(data, at) <= last and leads_on(stated_end(data, at)))
    ):
        return True
    at += spacing
    return (
        _has_sound_counts(data, at, last)
        and not data[at] & 0xEC
        and leads_on(_counted_end(data, at))
    )


def _counted_end(data: bytes, at: int) -> int:
    return at + _HEAD + sum(data[at + 1 : at + _HEAD])


def _has_sound_counts(data: bytes, at: int, last: int) -> bool:
    counts = data[at + 1 : at + _HEAD].rstrip(b"\0")
    used = sum(count << (15 - index) for index, count in enumerate(counts))
    is_full = any(counts) and used + (_CODE_SPACE >> len(counts)) == _CODE_SPACE
    return is_full and _counted_end(data, at) <= last


def _suspect_bytes(data: bytes, key: int, span: Span) -> Iterator[int]:
    start, end = span
    if data[start] != key:
        yield start
    if not _has_sound_counts(data, start, end):
        for length, count in enumerate(data[start + 1 : start + _HEAD], 1):
            if count >= min(1 << length, end - start - _HEAD + 1):
                yield start + length
    usual, symbols = usual_lengths(key), data[start + _HEAD : end]
    for slot, (symbol, length) in enumerate(zip(symbols, usual.values(), strict=False)):
        if usual.get(symbol, 99) > length + 7 or symbols.count(symbol) > 1:
            yield start + _HEAD + slot


def _windows(suspects: list[int]) -> list[Span]:
    """Cipher blocks of the cipher's grid first, then the stretch that has most suspects."""
    if not suspects:
        return []
    starts = np.arange(min(suspects) - CIPHER_BLOCK + 1, max(suspects) + 1)
    places = np.array(suspects)[:, None]
    counts = ((places >= starts) & (places < starts + CIPHER_BLOCK)).sum(axis=0)
    likely = (starts % CIPHER_BLOCK == 0) & (counts >= max(0.6 * counts.max(), 1))
    windows = [
        (at, at + CIPHER_BLOCK) for at in starts[likely][np.argsort(-counts[likely])].tolist()
    ]
    best = starts[counts == counts.max()]
    hull = int(best[0]), int(best[best < best[0] + CIPHER_BLOCK][-1]) + CIPHER_BLOCK
    return list(dict.fromkeys([*windows[: _MOST_WINDOWS - 1], hull]))


def _drafts(data: bytes, key: int, span: Span, window: Span) -> list[Draft]:
    start, end = span
    symbols = data[start + _HEAD : end]
    garbled, after = range(*window), range(window[1], window[1] + CIPHER_BLOCK)
    unknown, unsure = (
        frozenset(slot for slot in range(len(symbols)) if start + _HEAD + slot in part)
        for part in (garbled, after)
    )
    kept = [symbol for slot, symbol in enumerate(symbols) if slot not in unknown | unsure]
    if len(usual_lengths(key).keys() & kept) < len(kept) or len(symbols) > len(usual_lengths(key)):
        return []
    if _has_sound_counts(data, start, end):
        return [Draft(HuffmanTable(data[start + 1 : start + _HEAD], symbols), unknown, unsure, 0)]
    choices = []
    for at in range(start + 1, start + _HEAD):
        flips = {data[at] ^ 1 << bit: DRAFTS.flip_cost for bit in range(8)} if at in after else {}
        any_count = dict.fromkeys(range(len(symbols) + 1), 0.0)
        choices.append(any_count if at in garbled else {data[at]: 0.0} | flips)
    descents = [
        slot not in unknown and slot - 1 not in unknown and symbols[slot] < symbols[slot - 1]
        for slot in range(len(symbols))
    ]
    completed = _complete_counts(choices, descents, list(usual_lengths(key).values()))
    return [
        Draft(HuffmanTable(counts, symbols), unknown, unsure, cost) for cost, counts in completed
    ]


def _complete_counts(
    choices: list[dict[int, float]], descents: list[bool], usual: list[int]
) -> list[tuple[float, bytes]]:
    """The cheapest counts that give each symbol a code. `usual` are the slots' usual lengths."""
    total, disorder = len(descents), np.cumsum([0, *descents, 0]).tolist()
    distances = np.minimum(np.abs(np.arange(1, 17)[:, None] - np.array([0, *usual])), 3)
    oddity = (0.4 * np.cumsum(distances, axis=1)).tolist()

    def steps(index: int, done: int, free: int) -> Iterator[tuple[float, int, int]]:
        """The cost of each count for one length, and how many codes it leaves to the next."""
        for count, cost in choices[index].items():
            left = total - done - count
            descended = disorder[done + count] - disorder[done + 1] if count and left >= 0 else 0
            # Each free code must still lead to a symbol, but for the one that is reserved.
            if left < 0 or not 0 < free - count <= left + 1:
                continue
            if index < 14 and descended > _MOST_DISORDER:
                continue
            cost += oddity[index][done + count] - oddity[index][done]
            cost += DRAFTS.disorder_cost * descended * (index < 14)
            yield cost, count, 2 * (free - count) if left else 1

    @cache
    def least(index: int, done: int, free: int) -> float:
        if index == len(choices):
            return 0.0 if done == total else np.inf
        costs = (
            cost + least(index + 1, done + n, left) for cost, n, left in steps(index, done, free)
        )
        return min(costs, default=np.inf)

    found: list[tuple[float, bytes]] = []
    queue = [(least(0, 0, 2), 0.0, b"", 2)]
    while queue and len(found) < _MOST_COUNTS:
        _, spent, counts, free = heapq.heappop(queue)
        if len(counts) == len(choices):
            found.append((spent, counts))
            continue
        for cost, count, left in steps(len(counts), sum(counts), free):
            if (bound := spent + cost + least(len(counts) + 1, sum(counts) + count, left)) < np.inf:
                heapq.heappush(queue, (bound, spent + cost, counts + bytes([count]), left))
    return found
