"""The best way through a damaged scan, over all pairs of bit position and block number.

Readers advance block by block, and two that meet become one. When the best of them falls below its
peak, the search returns to that peak and lets new readers start after it, each at a cost.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, inner_kernel, kernel
from jpegmend.repair.model.bands import (
    NO_RUN,
    STATE,
    BandReader,
    State,
    foresee,
    keep_block,
    new_trail,
    read_next,
)
from jpegmend.repair.place.progressive.stretches import (
    CIPHER_BLOCK_BITS,
    Stretch,
    Terrain,
    is_at_end,
)
from jpegmend.repair.thresholds.progressive import GAPS, LATTICE

_STARTS = 384  # positions tried for each block, while the gap is short
_FEWEST_STARTS = 16
_GOLDEN = 0.618034
_MOST_READERS = 1536
_FEWEST_READERS = 48  # once the effort is spent
_SLOTS = 1 << 12


class _Room(NamedTuple):
    readers: NDArray[np.void]
    at_peak: NDArray[np.void]
    slots: NDArray[np.int32]  # by the low bits of a position, the last reader that got there
    peaks: NDArray[np.void]  # a reader's `previous` is the index of the one before its gap
    spare: NDArray[np.void]  # the best reader before its last block, and the one in hand
    unbroken: NDArray[np.void]  # the one that reads on from the last peak, whatever it scores


def best_runs(reader: BandReader, terrain: Terrain, stretch: Stretch) -> list[State]:
    """In order. The first begins with the stretch, and may be empty."""
    readers, at_peak = np.zeros((2, _MOST_READERS), STATE)
    peaks = new_trail(stretch.first, stretch.end + 1, stretch.start)
    readers[0] = at_peak[0] = peaks[0]
    spare, unbroken = np.zeros(2, STATE), np.zeros(1, STATE)
    room = _Room(readers, at_peak, np.zeros(_SLOTS, np.int32), peaks, spare, unbroken)
    runs = [peaks[_search(reader, terrain, stretch, room)]]
    while runs[-1].previous >= 0:
        runs.append(peaks[runs[-1].previous])
    return runs[::-1]


@kernel
def _search(reader: BandReader, terrain: Terrain, stretch: Stretch, room: _Room) -> int:
    """Returns the index of the last peak."""
    readers, peaks = room.readers, room.peaks
    density = (stretch.stop - stretch.start + 1) / (stretch.end - stretch.first)
    patience = min(max(3 * CIPHER_BLOCK_BITS / density, 40), LATTICE.short_gap * 2)
    at, learnt, top, count, count_at_peak = stretch.first, stretch.first, 0, 1, 1
    searching, lead, tried = False, 0.0, 0
    while True:
        if not searching and lead < peaks[top].score - LATTICE.alarm:
            searching, tried, top = True, 0, top + 1
            peaks[top] = peaks[top - 1]
            at, count = peaks[top].end, _copy(room.at_peak, readers, count_at_peak)
            for index in range(count):
                readers[index].floor = peaks[top].score - LATTICE.staying_power
            room.unbroken[0] = peaks[top]
        source = peaks[max(top - 1, 0)]
        if at == stretch.end or (count == 0 and top > 0 and source.position >= stretch.stop):
            return top
        if searching and terrain.readable[at]:
            tried += 1
            window = _window(terrain, stretch, source, at, tried)
            most = _MOST_READERS if terrain.effort[0] > 0 else _FEWEST_READERS
            count = _add_readers(room, terrain, count, most, top - 1, at, window, tried)
        foresee(reader, at)
        if searching and room.unbroken[0].end == at:
            count = _read_unbroken(reader, terrain, stretch, room, count, top - 1)
        terrain.effort[0] -= count
        count, leader = _advance(reader, terrain, stretch, room, count, top, searching)
        lead = readers[leader].score if count else -np.inf
        reader.around.known[at] = False
        if count and (not searching or lead > source.score - GAPS.gap_cost / 2):
            learn = 1.0 if at >= learnt and lead > peaks[top].score - LATTICE.slack else 0.0
            scan, model, forecast = reader.scan, reader.model, reader.forecast
            read_next(scan, model, forecast, borrowed(terrain.data), room.spare[0], learn)
            keep_block(reader, at, learn)
        at += 1
        learnt = max(learnt, at)
        if lead > peaks[top].score:
            peaks[top], count_at_peak = readers[leader], _copy(readers, room.at_peak, count)
        if searching and peaks[top].score > source.score + LATTICE.convincing:
            searching = tried < patience or peaks[top].end == source.end


@inner_kernel
def _read_unbroken(
    reader: BandReader, terrain: Terrain, stretch: Stretch, room: _Room, count: int, source: int
) -> int:
    """What fell may be an odd part of the picture, so new readers start where this one gets."""
    one = room.unbroken[0]
    if one.eob_run <= 0 and count < len(room.readers) and one.end > room.peaks[source].end:
        count = _add_reader(room, count, source, one.end, one.position, 0.0)
    if one.position < stretch.stop:
        read_next(reader.scan, reader.model, reader.forecast, borrowed(terrain.data), one, 0.0)
    return count


@inner_kernel
def _window(
    terrain: Terrain, stretch: Stretch, source: State, at: int, tried: int
) -> tuple[int, int, int]:
    """Where new readers start: around which position, up to which without toll, and at the most."""
    before, lowest = terrain.lengths_before, source.position
    scale = (stretch.stop - lowest) / (before[stretch.end] - before[source.end])
    if not stretch.closed:  # the rest is shorter than it was
        so_far = before[source.end] - before[stretch.first] + 1
        scale = max(scale, (lowest - stretch.start) / so_far)
    expected = scale * (before[at] - before[source.end])
    unread = expected * (1 - (tried - 1) / max(at - source.end, 1))
    # It roams over Cauchy's distribution of the ratio to what is expected.
    spread = LATTICE.spread * np.tan(np.pi * (tried * _GOLDEN % 1 - 0.5))
    ratio = np.exp(spread) if abs(spread) < 1.5 else tried * _GOLDEN**2 % 1 * 3
    highest = min(lowest + 3 * CIPHER_BLOCK_BITS + int(4.5 * expected), stretch.stop)
    return lowest + int(ratio * expected), lowest + 2 * CIPHER_BLOCK_BITS + int(3 * unread), highest


@inner_kernel
def _copy(source: NDArray[np.void], target: NDArray[np.void], count: int) -> int:
    for index in range(count):
        target[index] = source[index]
    return count


@inner_kernel
def _add_readers(
    room: _Room,
    terrain: Terrain,
    count: int,
    most: int,
    source: int,
    at: int,
    window: tuple[int, int, int],
    tried: int,
) -> int:
    """Half start at the lowest positions, and half in a window that roams over the others."""
    lowest, (middle, likely, highest) = room.peaks[source].position, window
    half = (
        min(
            max(_STARTS * LATTICE.short_gap // max(tried, LATTICE.short_gap), _FEWEST_STARTS),
            most - count,
        )
        // 2
    )
    roaming = max(min(middle - half // 2 - half, highest - 2 * half) - lowest, 0)
    for index in range(min(2 * half, highest - lowest)):
        start = lowest + index + (roaming if index >= half else 0)
        if terrain.one_bit_blocks and (start - at % terrain.one_bit_blocks) % 8:
            continue
        toll = min(LATTICE.toll * max(start - likely, 0), LATTICE.highest_toll)
        count = _add_reader(room, count, source, at, start, toll)
    return count


@inline_kernel
def _add_reader(room: _Room, count: int, source: int, at: int, start: int, toll: float) -> int:
    new = room.readers[count]
    new.start = new.position = start
    new.first = new.end = at
    new.eob_run, new.previous = NO_RUN, source
    new.quiet = new.seen = new.due = 0
    new.score = room.peaks[source].score - GAPS.gap_cost - toll
    new.floor = new.score - LATTICE.slack
    return count + 1


@inner_kernel
def _advance(
    reader: BandReader,
    terrain: Terrain,
    stretch: Stretch,
    room: _Room,
    count: int,
    top: int,
    searching: bool,
) -> tuple[int, int]:
    """All read one block. Returns how many are left, and the best of them."""
    scan, model, forecast, data = reader.scan, reader.model, reader.forecast, borrowed(terrain.data)
    readers, slots, spare = borrowed(room.readers), borrowed(room.slots), borrowed(room.spare)
    kept, best, leader = 0, -np.inf, 0
    for index in range(count):
        spare[1] = readers[index]
        one = readers[index]
        is_legal = read_next(scan, model, forecast, data, one, 0.0)
        position, run = one.position, one.eob_run
        if position > stretch.stop and not stretch.closed:  # the cut explains why it ends
            spare[1].score += GAPS.gap_cost - LATTICE.slack
            if spare[1].score > room.peaks[top].score:
                room.peaks[top] = spare[1]
        if not is_legal or position > stretch.stop:
            continue
        if one.end == stretch.end and stretch.closed:
            is_anchored = run <= 0 and is_at_end(data, position, stretch)
            one.score += GAPS.gap_cost if is_anchored else -GAPS.gap_cost
        if one.score < (one.floor if searching else room.peaks[top].score - LATTICE.beam):
            continue
        slot = (position + 61 * run) & (_SLOTS - 1)
        place = slots[slot]
        if place < kept and readers[place].position == position and readers[place].eob_run == run:
            one.floor = readers[place].floor = min(one.floor, readers[place].floor)
            if one.score <= readers[place].score:
                continue
        else:
            place = slots[slot] = kept
            kept += 1
        if one.score > best:
            best, leader, spare[0] = one.score, place, spare[1]
        readers[place] = one
    if kept > _FEWEST_READERS and terrain.effort[0] <= 0:
        readers[0], kept, leader = readers[leader], _FEWEST_READERS // 2, 0
    return kept, leader
