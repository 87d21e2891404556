"""Reading garbled Huffman symbols off the scan.

The scan is decoded up to the first code whose symbol is unknown. Each symbol that the code may
stand for is tried up to the next such code, and the picture model ranks the readings.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jpegmend.jpeg.assemble import Plan, header_at, standard_steps, table_segments, usual_keys
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.huffman import LONG_CODES_AT, SHORT_CODE_BITS, HuffmanTable, decoding_lookup
from jpegmend.repair.header.drafts import Drafts, cost_of, usual_lengths
from jpegmend.repair.model.reader import Reader, working_copy
from jpegmend.repair.model.walk import ARRIVED, CIPHER_BLOCK_BITS, FAULT, FINISHED
from jpegmend.repair.thresholds.header import DRAFTS, SYMBOLS

_WINDOW_CIPHER_BLOCKS, _CIPHER_BLOCKS_BEFORE = 100, 24  # of a round; and how early it begins
_BEAMS = ((12, 20.0), (60, 28.0), (300, 36.0))  # how many readings, and how far below the best
_MOST_EFFORT, _EFFORT_PER_WALK = 1_200_000, 20  # in cipher blocks walked
_MOST_WAYS_IN_TURN = 5
_LIKELIEST = 24  # symbols that are tried for a short code
_LONGEST_SHORT = 8


Slot = tuple[int, int]  # a table's key, and an index into its symbols


class _Reading(NamedTuple):
    way: int  # which of the drafts
    symbols: dict[Slot, int]
    cost: float
    score: float = 0.0  # its LLR in this round, less its cost
    wanted: Slot | None = None  # the unknown code at which it stopped
    cipher_block: int = 0
    position: int = 0  # in bits
    reason: int = ARRIVED


def read_symbols(
    data: bytes, frame: Frame, interval: int, start: int, ways: Sequence[Drafts]
) -> Plan | None:
    """The tables under which the scan from `start` on reads best, if it gains anything.

    A wider beam is only tried while the scan does not read to its end.
    """
    keys = usual_keys(len(frame.components))
    tables = [ways[0][key].table for key in keys]
    steps = standard_steps()[74, np.minimum(np.arange(len(frame.components)), 1)]
    header = header_at(table_segments(frame, tables, steps, interval), start)
    reader = _TableReader(header, data, ways)
    results: list[tuple[float, _Reading]] = []
    for limits in _BEAMS:
        beam = [_Reading(index, {}, cost_of(way)) for index, way in enumerate(ways)]
        # Counts that differ only in rare codes read alike for a long while.
        for _ in range(min(len(beam), _MOST_WAYS_IN_TURN)):
            is_done = any(best.reason == FINISHED for _, best in results)
            if not is_done and reader.effort < _MOST_EFFORT:
                results.append(_read_scan(reader, beam, limits))
                beam = [reading for reading in beam if reading.way != results[-1][1].way]
                if results[-1][0] < SYMBOLS.least_llr:
                    break
    llr, best = max(results, key=lambda result: (result[1].reason == FINISHED, result[0]))
    if llr < SYMBOLS.least_llr and best.reason != FINISHED:
        return None
    return Plan(frame.components, tuple(reader.completed(best, key) for key in keys))


def _read_scan(
    reader: "_TableReader", beam: list[_Reading], limits: tuple[int, float]
) -> tuple[float, _Reading]:
    """In rounds, since the reader cannot go far back. Returns the LLR and the last reading."""
    first, reader.earlier = reader.first_cipher_block, {}
    while True:
        best = reader.best_reading(beam, first, *limits)
        if best.reason not in (ARRIVED, FINISHED) and beam[0].symbols:
            retried = reader.best_reading([reader.reopened(beam[0])], first, *limits)
            best = max(best, retried, key=_merit)
        met = best.symbols.items()
        taken = {(key, symbol) for (key, _), symbol in met}
        kept = {s: one for s, one in reader.earlier.items() if (s[0], one) not in taken}
        reader.earlier = kept | best.symbols
        whole = best._replace(symbols=reader.earlier)
        llr = float(reader.scores[first]) + best.score
        if best.reason != ARRIVED or best.cipher_block >= reader.last_cipher_block:
            return llr, whole
        first, has_stumbled = reader.walk_on(whole, first)
        settled = _Reading(best.way, whole.symbols, 0.0)
        beam = [reader.reopened(settled) if has_stumbled else settled]


class _TableReader(Reader):
    """Decodes under the tables of one reading at a time."""

    def __init__(self, header: Header, data: bytes, ways: Sequence[Drafts]) -> None:
        super().__init__(header, working_copy(data), header.scan_start, len(data))
        self.effort, self._data, self._ways = 0, data, ways
        self._keys = usual_keys(len(header.frame.components))
        self._lengths = [{k: d.table.code_lengths() for k, d in way.items()} for way in ways]
        self._ends = [  # of each code's share of the 16-bit values
            {key: np.cumsum(1 << (16 - lengths)) for key, lengths in way.items()}
            for way in self._lengths
        ]
        self.earlier: dict[Slot, int] = {}  # the choices of earlier rounds
        self._loaded, self._best = -1, np.empty(0)

    def best_reading(self, beam: list[_Reading], first: int, width: int, depth: float) -> _Reading:
        """Readings stop at different places, so each is held against the best at its own."""
        last = min(first + _WINDOW_CIPHER_BLOCKS, self.last_cipher_block)
        # the score of any reading, per cipher block
        self._best = np.full(last + 1 - first, -np.inf)
        readings = []
        for reading in beam:
            self._load(reading)
            readings.append(self._read(reading, first, last, depth))

        def standing(reading: _Reading) -> float:
            expected = SYMBOLS.llr_per_bit * max(
                reading.position - CIPHER_BLOCK_BITS * reading.cipher_block, 0
            )
            return reading.score - expected - self._best[reading.cipher_block - first]

        best, width = max(readings, key=_merit), width + len(beam)
        while self.effort < _MOST_EFFORT:
            readings = sorted((one for one in readings if one.wanted), key=standing, reverse=True)
            readings = [one for one in readings[:width] if standing(one) > -2 * depth]
            if not readings:
                break
            earliest = readings.pop(min(range(len(readings)), key=lambda i: readings[i].position))
            self._load(earliest)
            lowest = np.inf
            for child, slot in self._extensions(earliest):
                if child.cost > lowest + depth:
                    continue
                lowest = min(lowest, child.cost)
                self._enter(child.way, slot, child.symbols[slot])
                readings.append(self._read(child, first, last, depth))
                best = max(best, readings[-1], key=_merit)
        return best

    def walk_on(self, reading: _Reading, first: int) -> tuple[int, bool]:
        """A cipher block shortly before the reading stops, and whether that is at no new code."""
        self._load(reading)
        last = min(first + _WINDOW_CIPHER_BLOCKS - _CIPHER_BLOCKS_BEFORE, self.last_cipher_block)
        reason, cipher_block = self.walk(first, last)
        if reason == ARRIVED:
            last = self.last_cipher_block
            reason, cipher_block = self.walk(cipher_block, last, fall=SYMBOLS.stumble)
        self.effort += cipher_block - first
        is_new = reason == FAULT and self._slot_at(reading, self.trail[last + 1]) is not None
        return max(cipher_block - _CIPHER_BLOCKS_BEFORE, first + 1), not is_new

    def reopened(self, reading: _Reading) -> _Reading:
        """One meeting with a rare code may mislead, so it is chosen anew where reading stumbles."""
        lengths, chosen = self._lengths[reading.way], reading.symbols.items()
        common = {(k, i): symbol for (k, i), symbol in chosen if lengths[k][i] < _LONGEST_SHORT}
        return reading._replace(symbols=common)

    def completed(self, reading: _Reading, key: int) -> HuffmanTable:
        """Codes that were never met get symbols that are left over."""
        table, unknown, *_ = self._ways[reading.way][key]
        taken = {slot: symbol for (k, slot), symbol in reading.symbols.items() if k == key}
        symbols = [
            taken.get(slot, None if slot in unknown else symbol)
            for slot, symbol in enumerate(table.symbols)
        ]
        spare = (symbol for symbol in usual_lengths(key) if symbol not in symbols)
        return table._replace(
            symbols=bytes(next(spare, 0) if one is None else one for one in symbols)
        )

    def _read(self, reading: _Reading, first: int, last: int, depth: float) -> _Reading:
        origin = self.scores[first] + reading.cost
        reason, cipher_block = self.walk(
            first, last, self._best + (origin - depth), fall=SYMBOLS.fall
        )
        passed = self._best[: cipher_block + 1 - first]
        np.maximum(passed, self.scores[first : cipher_block + 1] - origin, out=passed)
        self.effort += cipher_block - first + _EFFORT_PER_WALK
        state = self.trail[last + 1]  # where the walk stopped
        wanted = self._slot_at(reading, state) if reason == FAULT else None
        score, position = float(state["score"] - origin), int(state["position"])
        return _Reading(*reading[:3], score, wanted, cipher_block, position, reason)

    def _slot_at(self, reading: _Reading, state: np.void) -> Slot | None:
        """Of the code at which a walk stopped, if its symbol is yet to be chosen."""
        component = self.grid["component"][state["block"] % self.grid["per_mcu"]]
        key, (at, bit) = (
            self._keys[2 * component + int(state["k"] > 0)],
            divmod(int(state["position"]), 8),
        )
        window = int.from_bytes(self._data[at : at + 6].replace(b"\xff\0", b"\xff")[:3].ljust(3))
        slot = int(self._ends[reading.way][key].searchsorted(window >> (8 - bit) & 0xFFFF, "right"))
        draft = self._ways[reading.way][key]
        is_open = slot in draft.unknown or slot in draft.unsure
        return (key, slot) if is_open and (key, slot) not in reading.symbols else None

    def _extensions(self, reading: _Reading) -> Iterator[tuple[_Reading, Slot]]:
        assert reading.wanted is not None
        key, slot = reading.wanted
        table, unknown, unsure, _ = self._ways[reading.way][key]
        known = {i: symbol for i, symbol in enumerate(table.symbols) if i not in unknown | unsure}
        lengths, usual = self._lengths[reading.way][key], usual_lengths(key)
        pairs = [(a, b) for a, b in pairwise(known) if lengths[a] == lengths[b] < 15]
        is_ordered = all(known[a] < known[b] for a, b in pairs)
        known |= {i: symbol for (k, i), symbol in reading.symbols.items() if k == key}
        peers = [(i, symbol) for i, symbol in known.items() if lengths[i] == lengths[slot] < 15]
        if slot in unsure:
            stored = table.symbols[slot]
            costs = {stored: 0.0} | {stored ^ 1 << bit: DRAFTS.flip_cost for bit in range(8)}
        else:
            later, own = {table.symbols[i] for i in unsure}, int(lengths[slot])
            weight = 1.0 if own <= _LONGEST_SHORT else 0.3
            costs = {
                s: weight * abs(n - own) + DRAFTS.flip_cost * (s in later) for s, n in usual.items()
            }
        free = usual.keys() - known.values()
        for symbol in costs if is_ordered else ():
            costs[symbol] += SYMBOLS.disorder_cost * any(
                (i < slot) != (s < symbol) for i, s in peers
            )
        if (earlier := self.earlier.get(reading.wanted)) in costs:
            costs[earlier] = -SYMBOLS.change_cost
        ranked = sorted(costs.keys() & free, key=lambda one: costs[one] + _rarity(one))
        for symbol in ranked[: _LIKELIEST if lengths[slot] <= _LONGEST_SHORT else 3 * _LIKELIEST]:
            symbols = reading.symbols | {reading.wanted: symbol}
            yield _Reading(reading.way, symbols, reading.cost + costs[symbol]), reading.wanted

    def _load(self, reading: _Reading) -> None:
        drafts = self._ways[reading.way]
        if self._loaded != reading.way:
            self._walker.lookup[:] = decoding_lookup([drafts[key].table for key in self._keys])
            self._loaded = reading.way
        for key, draft in drafts.items():
            for slot in draft.unknown | draft.unsure:
                self._enter(reading.way, (key, slot), reading.symbols.get((key, slot)))

    def _enter(self, way: int, slot: Slot, symbol: int | None) -> None:
        """Without a symbol, decoding stops at the code."""
        key, index = slot
        length, end = int(self._lengths[way][key][index]), int(self._ends[way][key][index])
        start, entry = end - (1 << 16 - length), 0 if symbol is None else length << 8 | symbol
        shift = 16 - SHORT_CODE_BITS
        for row, own in zip(self._walker.lookup, self._keys, strict=True):
            if own == key:
                row[LONG_CODES_AT + start : LONG_CODES_AT + end] = entry
                if length <= SHORT_CODE_BITS:
                    row[start >> shift : end >> shift] = entry


def _rarity(symbol: int) -> float:
    """Long runs before large values are rare."""
    return (symbol >> 4) * (symbol & 15) / 2


def _merit(reading: _Reading) -> tuple[bool, float]:
    return reading.reason in (ARRIVED, FINISHED), reading.score
