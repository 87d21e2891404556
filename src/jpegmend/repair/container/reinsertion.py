"""Finding where a scan has lost one byte value throughout: a beam search, block by block.

A hypothesis reads the next block as it stands, or with the byte put back at some places in it.
Its score is the picture model's LLR on the stored bits that it has used.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, inner_kernel, kernel, record_type, signed
from jpegmend.jpeg.bitstream import read_scan
from jpegmend.jpeg.entropy import INVALID, READ_AHEAD_BYTES, read_block
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.coefficients import (
    ABSENT,
    Blocks,
    Model,
    Site,
    adapt,
    hold_block,
    new_blocks,
    new_model,
    score_block,
)
from jpegmend.repair.model.grid import Grid, neighbours_of, scan_grid
from jpegmend.repair.model.prior import trained_prior
from jpegmend.repair.thresholds.container import REINSERTION

_LAG = 64  # blocks, after which the best hypothesis becomes final
_NARROWEST, _WIDEST = 4, 24
_BEAM_BYTES = 2_000_000  # the beam's width times the scan's size, between those bounds
_WINDOW = 128  # bytes of a block in which the byte is tried
_MOST_PLACES = 4  # in one block
_ADAPTING_BLOCKS = 256
_MOST_SUBSTITUTIONS = 64  # choices of places, for one hypothesis and block
_NONE = -1
_TRIED = ABSENT - 1  # the entry of the block that is being tried


_STATE = record_type(
    ("score", np.float64),
    ("next_byte", np.int64),  # the first stored byte that is not yet begun
    ("held", np.int64),  # the byte that is begun, which may be one that was put back
    ("used", np.int64),  # how many of its bits are used; 8 for all
    ("parent", np.int64),
    ("unreadable", np.int64),  # blocks so far
    ("places", np.int32, (_MOST_PLACES,)),  # in this block, as stored bytes; or _NONE
    ("levels", np.int32, (4,)),
)


class Reinserted(NamedTuple):
    data: bytes  # from the scan's first byte to the file's end
    put_back: int  # bytes
    llr: float  # in bits
    blocks: int  # as many as the data held, up to the frame's


class _Search(NamedTuple):
    """Generation g, the hypotheses after g blocks, lies in row g % _LAG."""

    stored: NDArray[np.uint8]  # without stuffing
    stops: NDArray[np.int64]  # in bytes
    lookup: NDArray[np.uint16]
    lost_byte: int
    stand_in: int  # the byte that took its place, or _NONE
    grid: Grid
    model: Model
    states: NDArray[np.void]  # [row, place in the beam]
    counts: NDArray[np.int64]  # per row
    blocks: Blocks  # the newest of each hypothesis, then a ring of the final ones
    final_places: NDArray[np.int32]  # per block
    places: NDArray[np.int64]  # those being tried, counted from a hypothesis's next byte
    reaches: NDArray[np.int64]  # per number of those: below what another would change the block
    window: NDArray[np.uint8]
    coefficients: NDArray[np.int16]


def reinsert(data: bytes, header: Header, lost_byte: int, stand_in: int = _NONE) -> Reinserted:
    """Each `lost_byte` of the scan was dropped, or else turned into the `stand_in`."""
    scan, grid = read_scan(data, header), scan_grid(header)
    width = int(np.clip(8 * _BEAM_BYTES // (scan.bit_count + 1), _NARROWEST, _WIDEST))
    search = _Search(
        scan.bits.data,
        scan.bits.stops >> 3,
        scan.coding.lookup,
        lost_byte,
        stand_in,
        grid,
        new_model(header),
        np.zeros((_LAG, width), _STATE),
        np.zeros(_LAG, np.int64),
        new_blocks(_LAG * width + grid.ring + 1),
        np.full((grid.block_count, _MOST_PLACES), _NONE, np.int32),
        np.zeros(_MOST_PLACES + 1, np.int64),
        np.zeros(_MOST_PLACES + 1, np.int64),
        np.zeros(READ_AHEAD_BYTES + 2 * _MOST_PLACES, np.uint8),
        np.zeros(64, np.int16),
    )
    search.counts[0], search.states[0, 0]["used"] = 1, 8
    llr, done = _search(search, trained_prior().probabilities)
    blocks, columns = np.nonzero(search.final_places != _NONE)
    positions = 8 * search.final_places[blocks, columns].astype(np.int64)
    stops = blocks // (grid.restart_blocks or grid.block_count)
    before_marker = (stops < len(scan.bits.stops) - 1) & (positions == scan.bits.stops[stops])
    offsets = scan.file_offsets(positions) - 2 * before_marker - scan.start
    mended = np.frombuffer(data, np.uint8)[scan.start :].copy()
    if stand_in == _NONE:
        mended = np.insert(mended, offsets, lost_byte)
    else:
        mended[offsets] = lost_byte
    return Reinserted(mended.tobytes(), len(offsets), llr, done)


@kernel
def _search(owned: _Search, prior: NDArray[np.float32]) -> tuple[float, int]:
    search = _Search(
        borrowed(owned.stored),
        borrowed(owned.stops),
        borrowed(owned.lookup),
        owned.lost_byte,
        owned.stand_in,
        owned.grid,
        owned.model,
        borrowed(owned.states),
        borrowed(owned.counts),
        borrowed(owned.blocks),
        borrowed(owned.final_places),
        borrowed(owned.places),
        borrowed(owned.reaches),
        borrowed(owned.window),
        borrowed(owned.coefficients),
    )
    total = search.grid.block_count
    interval = search.grid.restart_blocks or total
    done = 0
    while done < total and done // interval < len(search.stops):
        limit, row = search.stops[done // interval], done % _LAG
        best = search.states[row, _best(search, row)]
        if best.unreadable > 24 + done // 16 or best.next_byte >= search.stops[-1]:
            break
        if done >= _LAG - 2:
            _make_final(search, done, done - _LAG + 2)
        if done % _ADAPTING_BLOCKS == 0:
            adapt(search.model, prior)
        search.counts[(done + 1) % _LAG] = 0
        for place in range(search.counts[row]):
            score = search.states[row, place].score
            if score > best.score - REINSERTION.beam_depth:
                _extend(search, done, place, limit, best.score - score)
        done += 1
        if done % interval == 0 or done == total:
            _restart(search, done % _LAG, limit)
    for generation in range(max(done - _LAG + 2, 1), done + 1):
        _make_final(search, done, generation)
    return search.states[done % _LAG, _best(search, done % _LAG)].score, done


@inner_kernel
def _best(search: _Search, row: int) -> int:
    best = 0
    for place in range(search.counts[row]):
        if search.states[row, place].score > search.states[row, best].score:
            best = place
    return best


@inline_kernel
def _ancestor(states: NDArray[np.void], generation: int, place: int, wanted: int) -> int:
    for later in range(generation, wanted, -1):
        place = states[later & (_LAG - 1), place].parent
    return place


@inline_kernel
def _entry(states: NDArray[np.void], ring: int, generation: int, place: int, block: int) -> int:
    """Where a hypothesis has an earlier block. Without a `place`, that block is final."""
    if block < 0:
        return ABSENT
    if place == _NONE or block + 1 <= generation - _LAG + 2:
        return states.size + (block & (ring - 1))
    return (block + 1) % _LAG * states.shape[1] + _ancestor(states, generation, place, block + 1)


@inner_kernel
def _neighbours(search: _Search, block: int, place: int) -> tuple[int, int, int, int, int]:
    """The block's component and kind, and the entries of those above, left and related."""
    slot, kind, above, left, related = neighbours_of(search.grid, block, 0, True)
    states, ring = search.states, search.grid.ring
    return (
        search.grid.component[slot],
        kind,
        _entry(states, ring, block, place, above),
        _entry(states, ring, block, place, left),
        _entry(states, ring, block, place, related),
    )


@inline_kernel
def _score(
    search: _Search, own: int, around: tuple[int, int, int, int, int], level: int, learn: float
) -> float:
    blocks, (component, kind, above, left, related) = search.blocks, around
    site = Site(
        blocks[own], blocks[above], blocks[left], blocks[related], level, component, kind, True
    )
    return score_block(search.model, site, learn)


@inner_kernel
def _make_final(search: _Search, newest: int, generation: int) -> None:
    """Keep and learn the best hypothesis's block, and give up those that differ there."""
    states, row, block = search.states, newest % _LAG, generation - 1
    kept = _ancestor(states, newest, _best(search, row), generation)
    for place in range(search.counts[row]):
        if _ancestor(states, newest, place, generation) != kept:
            states[row, place].score = -np.inf
    if block >= 0:
        state = states[generation % _LAG, kept]
        final = _entry(states, search.grid.ring, block, _NONE, block)
        search.blocks[final] = search.blocks[generation % _LAG * states.shape[1] + kept]
        around = _neighbours(search, block, _NONE)
        before = states[block % _LAG, state.parent].levels[around[0]]
        _score(search, final, around, signed(before), 1.0)
        for index in range(_MOST_PLACES):
            search.final_places[block, index] = state.places[index]


@inner_kernel
def _restart(search: _Search, row: int, limit: int) -> None:
    """Only padding may be left before a marker."""
    for place in range(search.counts[row]):
        state = search.states[row, place]
        padding = (1 << 8 - state.used) - 1
        if state.next_byte != limit or state.held & padding != padding:
            state.score -= REINSERTION.beam_depth / 2
        state.next_byte, state.used = limit, 8
        for component in range(4):
            state.levels[component] = 0


@inner_kernel
def _extend(search: _Search, block: int, place: int, limit: int, behind: float) -> None:
    """Try each ascending choice of places. Two insertions in one block are rare and dear."""
    around, inserts = _neighbours(search, block, place), search.stand_in == _NONE
    most = int(behind < REINSERTION.inserting_depth) + int(behind == 0) if inserts else _MOST_PLACES
    places, first = search.places, search.states[block % _LAG, place].next_byte
    count, following = 0, 0
    for _ in range(_WINDOW**2 if inserts else _MOST_SUBSTITUTIONS):
        search.reaches[count] = _try(search, block, place, limit, around, count)
        while count >= 0:
            reach = search.reaches[count] if count < most else 0
            while not inserts and following < reach:
                if search.stored[first + following] == search.stand_in:
                    break
                following += 1
            if following < reach:
                break
            count -= 1
            following = places[count] + 1
        if count < 0:
            return
        places[count] = following
        count, following = count + 1, following + int(not inserts)


@inline_kernel
def _fill_window(search: _Search, state: np.record, count: int, inserted: int) -> None:
    window, stored = search.window, search.stored
    window[0] = state.held
    for at in range(READ_AHEAD_BYTES):
        window[np.uint64(1 + inserted + at)] = stored[np.uint64(state.next_byte + at)]
    for index in range(count - 1, -1, -1):
        for at in range(search.places[index] if inserted else 0):
            window[np.uint64(1 + index + at)] = stored[np.uint64(state.next_byte + at)]
        window[1 + search.places[index] + (index if inserted else 0)] = search.lost_byte


@inline_kernel
def _try(
    search: _Search,
    block: int,
    place: int,
    limit: int,
    around: tuple[int, int, int, int, int],
    count: int,
) -> int:
    """Read a block with the lost byte at the first `count` places. Returns its reach."""
    state, component = search.states[block % _LAG, place], around[0]
    inserted = count if search.stand_in == _NONE else 0
    _fill_window(search, state, count, inserted)
    end = read_block(search.window, state.used, search.lookup, component, search.coefficients)
    begun = (end - 1) >> 3  # the window's last byte of the block
    taken, left = begun - inserted, limit - state.next_byte
    if end == INVALID or taken > left or (count > 0 and taken < search.places[count - 1]):
        if count > 0:
            return min(left + 1, _WINDOW) if end == INVALID else 0
        # So that the beam never dies out.
        for k in range(64):
            search.coefficients[k] = 0
        begun, taken, end = 0, min(2, left), INVALID
    search.coefficients[0] += state.levels[component]
    hold_block(search.model, search.blocks[_TRIED], search.coefficients, component)
    llr = -REINSERTION.unreadable_cost
    if end != INVALID:
        llr = _score(search, _TRIED, around, signed(state.levels[component]), 0.0)
        llr += end - state.used - inserted * REINSERTION.insertion_cost
    held, used = signed(search.window[begun]), 8 if end == INVALID else end - 8 * begun
    slot = _admit(search, block, place, component, state.score + llr, (taken, held, used))
    if slot != _NONE:
        child = search.states[(block + 1) % _LAG, slot]
        child.unreadable = state.unreadable + (end == INVALID)
        for index in range(_MOST_PLACES):
            child.places[index] = state.next_byte + search.places[index] if index < count else _NONE
    return min(left + 1 if end == INVALID else taken, _WINDOW)


@inline_kernel
def _are_equal(one: np.record, other: np.record) -> bool:
    for index in range(one.count):
        if one.places[index] != other.places[index] or one.values[index] != other.values[index]:
            return False
    return one.count == other.count and one.dc == other.dc


@inline_kernel
def _admit(
    search: _Search, block: int, place: int, component: int, score: float, end: tuple[int, int, int]
) -> int:
    """Enter the tried block into the next generation, in place of the worst or of its double."""
    taken, held, used = end
    parent, row = search.states[block % _LAG, place], (block + 1) % _LAG
    tried, width, count = search.blocks[_TRIED], search.states.shape[1], search.counts[row]
    slot, worst = count, np.inf
    for other in range(count):
        rival = search.states[row, other]
        same = rival.next_byte == parent.next_byte + taken and rival.used == used
        same = same and (used == 8 or rival.held == held)
        for k in range(4 if same else 0):
            same = same and (k == component or rival.levels[k] == parent.levels[k])
        same = same and _are_equal(tried, search.blocks[row * width + other])
        if same or (count == width and rival.score < worst):
            slot, worst = other, rival.score
        if same:
            break
    if slot < count and score <= worst:
        return _NONE
    search.counts[row] = max(count, slot + 1)
    child = search.states[row, slot]
    child.score, child.parent = score, place
    child.next_byte, child.held, child.used = parent.next_byte + taken, held, used
    for k in range(4):
        child.levels[k] = tried.dc if k == component else parent.levels[k]
    search.blocks[row * width + slot] = tried
    return slot
