"""Finding where a scan has lost one byte value throughout: a beam search, block by block.

A hypothesis reads the next block as it stands, or with the byte put back at any place in it. Its
score is the information in the stored bits that it has used, less the surprise of its blocks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.jpeg.bitstream import Bits, Scan
from jpegmend.jpeg.entropy import INVALID, READ_AHEAD_BYTES, Coding, read_block
from jpegmend.jpeg.header import Header
from jpegmend.repair.container.block_model import (
    Surroundings,
    empty_surroundings,
    look_around,
    surprise,
)

_LAG = 64  # blocks, after which the best hypothesis becomes final
_NARROWEST, _WIDEST = 5, 32
_BEAM_BYTES = 3_000_000  # the beam's width times the scan's size, between those bounds
_BEAM_DEPTH = 24.0  # nats below the best
_WINDOW = 128  # bytes of a block in which an insertion is tried
_INSERTION_COST = 4.0  # beyond its eight bits, since a wrong one can flatter any model
_PLAIN_LOSS, _FURTHER_LOSS_SHARE = 4.0, 0.35  # a true block may surprise the model too
_UNREADABLE_COST = 60.0
_NONE = -1
_NATS_PER_BIT = np.log(2)

_STATE = np.dtype(
    [
        ("score", np.float64),
        ("next_byte", np.int64),  # the first stored byte that is not yet begun
        ("held", np.int64),  # the byte that is begun, which may be an inserted one
        ("used", np.int64),  # how many of its bits are used; 8 for all
        ("parent", np.int64),
        ("unreadable", np.int64),  # blocks so far
        ("inserted", np.int64, 2),  # in this block, before these stored bytes; or _NONE
        ("levels", np.int64, 4),
    ],
    align=True,
)


class _Picture(NamedTuple):
    bits: Bits
    coding: Coding
    neighbours: NDArray[np.int32]  # [block, side]: the block above and to the left, or _NONE
    steps: NDArray[np.float32]  # [component, zigzag position]
    typical: NDArray[np.float32]  # mean magnitudes, likewise
    lost_byte: int


class _Search(NamedTuple):
    """Generation g, the hypotheses after g blocks, lies in row g % _LAG."""

    states: NDArray[np.void]  # [row, place in the beam]
    blocks: NDArray[np.int16]  # the newest block of each
    counts: NDArray[np.int64]  # per row
    final_blocks: NDArray[np.int16]  # the latest ones, as a ring
    final_insertions: NDArray[np.int32]  # per block
    window: NDArray[np.uint8]
    block: NDArray[np.int16]
    neighbours: NDArray[np.int16]
    around: Surroundings


def find_insertions(
    header: Header, scan: Scan, typical: NDArray[np.float32], lost_byte: int
) -> NDArray[np.int64]:
    """The file offsets before which `lost_byte` belongs, ascending.

    `typical` is the mean magnitude of each coefficient, [component, zigzag position].
    """
    frame = header.frame
    neighbours = np.full((frame.mcu_count * frame.blocks_per_mcu, 2), _NONE, np.int32)
    for grid in map(frame.block_grid, range(len(frame.components))):
        neighbours[grid[1:], 0], neighbours[grid[:, 1:], 1] = grid[:-1], grid[:, :-1]
    steps = header.quantisation.astype(np.float32)
    picture = _Picture(scan.bits, scan.coding, neighbours, steps, typical, lost_byte)
    width = int(np.clip(8 * _BEAM_BYTES // (scan.bit_count + 1), _NARROWEST, _WIDEST))
    search = _Search(
        np.zeros((_LAG, width), _STATE),
        np.zeros((_LAG, width, 64), np.int16),
        np.zeros(_LAG, np.int64),
        np.zeros(((frame.mcu_columns + 1) * frame.blocks_per_mcu + _LAG, 64), np.int16),
        np.full((len(neighbours), 2), _NONE, np.int32),
        np.zeros(_WINDOW + READ_AHEAD_BYTES, np.uint8),
        np.zeros(64, np.int16),
        np.zeros((2, 64), np.int16),
        empty_surroundings(),
    )
    search.counts[0], search.states[0, 0]["used"] = 1, 8
    _search(picture, search)
    blocks, columns = np.nonzero(search.final_insertions != _NONE)
    positions = 8 * search.final_insertions[blocks, columns].astype(np.int64)
    stops = blocks // (frame.blocks_per_mcu * (header.restart_interval or frame.mcu_count))
    before_marker = (stops < len(scan.bits.stops) - 1) & (positions == scan.bits.stops[stops])
    return scan.file_offsets(positions) - 2 * before_marker


@kernel
def _search(picture: _Picture, search: _Search) -> None:
    slots, total = len(picture.coding.slot_components), len(picture.neighbours)
    interval = picture.coding.restart_interval * slots or total
    done = 0
    while done < total and done // interval < len(picture.bits.stops):
        limit = picture.bits.stops[done // interval] >> 3
        row = done % _LAG
        best = search.states[row, _best(search, row)]
        if best.unreadable > 24 + done // 16 or best.next_byte > picture.bits.stops[-1] >> 3:
            break
        if done >= _LAG - 2:
            _make_final(search, done, done - _LAG + 2)
        search.counts[(done + 1) % _LAG] = 0
        for place in range(search.counts[row]):
            score = search.states[row, place].score
            if score > best.score - _BEAM_DEPTH:
                _extend(picture, search, done, place, limit, score == best.score)
        done += 1
        if done % interval == 0 or done == total:
            _restart(search, done % _LAG, limit)
    for generation in range(max(done - _LAG + 2, 1), done + 1):
        _make_final(search, done, generation)


@kernel
def _best(search: _Search, row: int) -> int:
    best = 0
    for place in range(search.counts[row]):
        if search.states[row, place].score > search.states[row, best].score:
            best = place
    return best


@inline_kernel
def _ancestor(search: _Search, generation: int, place: int, wanted: int) -> int:
    for later in range(generation, wanted, -1):
        place = search.states[later % _LAG, place].parent
    return place


@kernel
def _make_final(search: _Search, newest: int, generation: int) -> None:
    """Keep the best hypothesis's block, and give up the hypotheses that differ there."""
    row = newest % _LAG
    kept = _ancestor(search, newest, _best(search, row), generation)
    for place in range(search.counts[row]):
        if _ancestor(search, newest, place, generation) != kept:
            search.states[row, place].score = -np.inf
    if generation > 0:
        final = search.final_blocks[(generation - 1) % len(search.final_blocks)]
        for k in range(64):
            final[k] = search.blocks[generation % _LAG, kept, k]
        inserted = search.states[generation % _LAG, kept].inserted
        for index in range(2):
            search.final_insertions[generation - 1, index] = inserted[index]


@kernel
def _restart(search: _Search, row: int, limit: int) -> None:
    """Only padding may be left before a marker."""
    for place in range(search.counts[row]):
        state = search.states[row, place]
        padding = (1 << 8 - state.used) - 1
        if state.next_byte != limit or state.held & padding != padding:
            state.score -= _BEAM_DEPTH / 2
        state.next_byte, state.used = limit, 8
        for component in range(4):
            state.levels[component] = 0


@kernel
def _look_at_neighbours(picture: _Picture, search: _Search, block: int, place: int) -> None:
    for side in range(2):
        other = picture.neighbours[block, side]
        if other != _NONE and other + 1 > block - _LAG + 2:
            found = search.blocks[(other + 1) % _LAG, _ancestor(search, block, place, other + 1)]
        else:
            found = search.final_blocks[other % len(search.final_blocks)]
        for k in range(64):
            search.neighbours[side, k] = found[k]
    c = picture.coding.slot_components[block % len(picture.coding.slot_components)]
    present = (picture.neighbours[block, 0] != _NONE, picture.neighbours[block, 1] != _NONE)
    look_around(search.neighbours, present, picture.steps[c], picture.typical[c], search.around)


@kernel
def _extend(
    picture: _Picture, search: _Search, block: int, place: int, limit: int, paired: bool
) -> None:
    """Only a `paired` hypothesis tries two insertions in one block, which is rare and dear."""
    _look_at_neighbours(picture, search, block, place)
    reach = _try(picture, search, block, place, limit, _NONE, _NONE)
    for first in range(min(reach, _WINDOW - 2)):
        longer = _try(picture, search, block, place, limit, first, _NONE)
        for second in range(first, min(longer, _WINDOW - 2) if paired else 0):
            _try(picture, search, block, place, limit, first, second)


@kernel
def _try(
    picture: _Picture, search: _Search, block: int, place: int, limit: int, first: int, second: int
) -> int:
    """Read a block with the lost byte before the `first` and `second` stored byte from here.

    Returns before how many stored bytes another insertion would change the block.
    """
    state, window = search.states[block % _LAG, place], search.window
    stored = picture.bits.data[state.next_byte :]
    count = int(first != _NONE) + int(second != _NONE)
    window[0] = state.held
    _copy(stored, window[1 + count :], READ_AHEAD_BYTES)
    if count == 2:
        _copy(stored, window[2:], second)
        window[2 + second] = picture.lost_byte
    if count:
        _copy(stored, window[1:], first)
        window[1 + first] = picture.lost_byte
    c = picture.coding.slot_components[block % len(picture.coding.slot_components)]
    end = read_block(window, state.used, picture.coding.lookup, c, search.block)
    begun = (end - 1) >> 3  # the window's last byte of the block
    taken = begun - count
    if end == INVALID or taken > limit - state.next_byte or taken < max(first, second):
        if count == 0:  # so that the beam never dies out
            _offer_unreadable(search, block, place, limit, c)
        return min(limit - state.next_byte + 1, _WINDOW) if end == INVALID or count == 0 else 0
    search.block[0] += state.levels[c]
    gain = _NATS_PER_BIT * (end - state.used) - surprise(
        search.block, picture.steps[c], search.around
    )
    gain -= (1 - _FURTHER_LOSS_SHARE) * min(gain + _PLAIN_LOSS, 0)
    score = state.score + gain - count * (8 * _NATS_PER_BIT + _INSERTION_COST)
    slot = _room(search, block, place, c, score, state.next_byte + taken, end - 8 * begun)
    if slot != _NONE:
        child = search.states[(block + 1) % _LAG, slot]
        child.held = window[begun]
        child.inserted[0] = state.next_byte + first if count else _NONE
        child.inserted[1] = state.next_byte + second if count == 2 else _NONE
    return taken


@kernel
def _copy(source: NDArray[np.uint8], target: NDArray[np.uint8], count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel
def _offer_unreadable(search: _Search, block: int, place: int, limit: int, c: int) -> None:
    state = search.states[block % _LAG, place]
    for k in range(64):
        search.block[k] = 0
    search.block[0] = state.levels[c]
    following = min(state.next_byte + 2, limit)
    slot = _room(search, block, place, c, state.score - _UNREADABLE_COST, following, 8)
    if slot != _NONE:
        child = search.states[(block + 1) % _LAG, slot]
        child.unreadable += 1
        child.inserted[0] = child.inserted[1] = _NONE


@kernel
def _room(
    search: _Search, block: int, place: int, c: int, score: float, next_byte: int, used: int
) -> int:
    """Enter a child into the next generation, in place of the worst or of its own double."""
    parent, row = search.states[block % _LAG, place], (block + 1) % _LAG
    slot = search.counts[row]
    worst = np.inf
    for other in range(search.counts[row]):
        rival = search.states[row, other]
        same = rival.next_byte == next_byte and rival.used == used
        for k in range(4):
            same = same and rival.levels[k] == (search.block[0] if k == c else parent.levels[k])
        for k in range(64 if same else 0):
            same = same and search.blocks[row, other, k] == search.block[k]
        if same or (search.counts[row] == search.states.shape[1] and rival.score < worst):
            slot, worst = other, rival.score
        if same:
            break
    if slot < search.counts[row] and score <= worst:
        return _NONE
    search.counts[row] = max(search.counts[row], slot + 1)
    child = search.states[row, slot]
    child.score, child.next_byte, child.used = score, next_byte, used
    child.parent, child.unreadable = place, parent.unreadable
    for k in range(4):
        child.levels[k] = search.block[0] if k == c else parent.levels[k]
    for k in range(64):
        search.blocks[row, slot, k] = search.block[k]
    return slot
