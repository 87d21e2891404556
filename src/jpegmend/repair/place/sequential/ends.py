"""Where each piece really begins and ends, now that its neighbours are known.

An end is read on from a little way inside the piece. A beginning is read backwards: many bit
positions give a block that ends where the piece starts, and the model picks among them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inner_kernel, kernel, new_record, record_type
from jpegmend.jpeg.entropy import INVALID, read_block, skip_block
from jpegmend.repair.model.coefficients import new_blocks
from jpegmend.repair.model.samples import sample_limits
from jpegmend.repair.model.walk import UNKNOWN
from jpegmend.repair.place.sequential.sheet import WHOLE, Judge, Sheet, score_at
from jpegmend.repair.place.sequential.stream import Stream
from jpegmend.repair.place.sequential.window import (
    WINDOW,
    WINDOW_BITS,
    Window,
    fill_window,
    in_file,
    next_cipher_block,
    read_beginning,
)
from jpegmend.repair.thresholds.sequential import ENDS
from jpegmend.storage.damage import Span

UNCLEAR = -1
# A piece's places in the picture, and its bits in the file.
EXTENT = record_type(*((name, np.int64) for name in ("first", "end", "start_bit", "end_bit")))

_MOST_BLOCKS = 96
_WIDTH = 16


_NO_LEVEL, _UNREAD = 1 << 20, -2
_STEP = record_type(
    ("position", np.int64),
    ("score", np.float64),
    ("rank", np.float64),  # the score, or infinite for the stream's own reading, which always stays
    ("parent", np.int64),  # in the beam before
    ("levels", np.int64, (4,)),  # of each component's block before this one
    ("coefficients", np.int16, (64,)),
)


class _Work(NamedTuple):
    judge: Judge
    sheet: Sheet
    window: Window
    lookup: NDArray[np.uint16]
    block: NDArray[np.int16]
    steps: NDArray[np.void]  # [blocks from the anchor, place in the beam]
    block_ends: NDArray[np.int32]  # [component, position in the window]


def settle_ends(
    stream: Stream,
    pieces: NDArray[np.void],
    sheet: Sheet,
    limits: NDArray[np.int64],
    dropped: Sequence[Span],
    stops: Sequence[int] = (),
) -> NDArray[np.void]:
    """Changes the `sheet`, and returns each piece's extent. None reaches into `dropped` bytes.

    `limits` holds each piece's first and last bit where they are known, and UNCLEAR elsewhere.
    No piece is read on beyond a bit in `stops`.
    """
    reader, notes = stream.reader, stream.notes
    work = _Work(
        Judge(
            reader.grid,
            reader.model,
            sample_limits(stream.header),
            new_blocks(4),
            np.zeros(64, np.int16),
        ),
        sheet,
        new_record(WINDOW),
        stream.scan.coding.lookup,
        np.zeros(64, np.int16),
        np.zeros((_MOST_BLOCKS + 1, _WIDTH), _STEP),
        np.empty((4, WINDOW_BITS + 16), np.int32),
    )
    floors = 8 * np.sort([stream.scan.start, *(end for _, end in [*stream.dead, *dropped])])
    ceilings = np.sort([8 * reader.grid.end, *(8 * start for start, _ in dropped), *stops])
    starts, ends = notes["start"][pieces["first"]], notes["end"][pieces["end"] - 1]
    floors = floors[np.maximum(floors.searchsorted(starts, "right") - 1, 0)]
    ceilings = ceilings[np.minimum(ceilings.searchsorted(ends), len(ceilings) - 1)]
    extents = np.zeros(len(pieces), EXTENT)
    extents["first"], (extents["start_bit"], extents["end_bit"]) = pieces["place"], limits.T
    _settle(work, stream.data, notes, pieces, extents, np.stack([floors, ceilings], axis=1))
    return extents


@kernel
def _settle(
    work: _Work,
    data: NDArray[np.uint8],
    notes: NDArray[np.void],
    pieces: NDArray[np.void],
    extents: NDArray[np.void],
    bounds: NDArray[np.int64],
) -> None:
    judge, sheet, window = work.judge, work.sheet, work.window
    work = _Work(
        Judge(
            judge.grid, judge.model, judge.limits, borrowed(judge.blocks), borrowed(judge.turned)
        ),
        Sheet(borrowed(sheet.coefficients), borrowed(sheet.known), borrowed(sheet.vouched)),
        window,
        borrowed(work.lookup),
        borrowed(work.block),
        borrowed(work.steps),
        borrowed(work.block_ends),
    )
    floor = floor_bit = 0
    for index in range(len(pieces)):
        piece, extent = pieces[index], extents[index]
        moved, most = piece.place - piece.first, (piece.end - piece.first) // 2
        if extent.start_bit == UNCLEAR:
            anchor = piece.first + _doubted(notes, piece.first, 1, most)
            end = notes[anchor].start
            lowest = max(floor_bit if floor_bit <= end else 0, bounds[index, 0], end - WINDOW_BITS)
            fill_window(window, data, min(lowest, end), end, True)
            _find_levels(work, notes, anchor, moved)
            depth, entry = _read_backwards(work, notes[:anchor], anchor + moved, floor)
            beginning = _take_beginning(work, depth, entry, piece.place, anchor + moved)
            extent.first, extent.start_bit = beginning
        is_clear, old_end = extent.end_bit != UNCLEAR, piece.end + moved
        anchor = piece.end - 1 - (0 if is_clear else _doubted(notes, piece.end - 1, -1, most))
        start, last_bit = notes[anchor].end, extent.end_bit if is_clear else bounds[index, 1]
        fill_window(window, data, start, max(min(start + WINDOW_BITS, last_bit), start), False)
        limit = pieces[index + 1].place if index + 1 < len(pieces) else len(sheet.known)
        floor, position = anchor + 1 + moved, start & 7
        if not is_clear:
            floor, position = _read_on(work, floor, old_end, limit, position)
        extent.end = floor
        if floor < limit:
            cut = window.end if is_clear else next_cipher_block(window, position)
            position = _keep_beginning(work, floor, position, cut)
            floor += sheet.known[floor] > 0
        floor_bit = extent.end_bit = in_file(window, position)


@inner_kernel
def _doubted(notes: NDArray[np.void], block: int, direction: int, most: int) -> int:
    """How many blocks from a piece's end inwards are judged again. A restart marker ends that."""
    count = length = 0
    while count < min(most, ENDS.most_doubted) and length < ENDS.doubted_bits:
        note = notes[block + direction * count]
        length += note.end - note.start
        is_marked = notes[block + direction * count + (direction > 0)].interval != UNKNOWN
        if is_marked or length > WINDOW_BITS // 2:
            break
        count += 1
    return count


@inner_kernel
def _level_after(work: _Work, place: int) -> int:
    """The level that the block at `place` is coded against, or _NO_LEVEL."""
    grid = work.judge.grid
    previous = place - grid.previous[place % grid.per_mcu]
    if previous < 0 or work.sheet.known[previous] != WHOLE:
        return _NO_LEVEL
    return work.sheet.coefficients[previous, 0]


@inner_kernel
def _read_on(work: _Work, first: int, old_end: int, limit: int, position: int) -> tuple[int, int]:
    """Returns the place and the bit position at which the piece ends."""
    grid, sheet, block, steps = work.judge.grid, work.sheet, work.block, work.steps
    steps[0, 0].position, steps[0, 0].score = position, 0.0
    best, top, count = 0, -np.inf, 0
    while True:
        place, before = first + count, steps[count, 0]
        component = grid.component[place % grid.per_mcu]
        after = read_block(work.window.bytes, before.position, work.lookup, component, block)
        is_read = after != INVALID and after <= work.window.end
        in_cipher_block = is_read and after <= next_cipher_block(work.window, before.position)
        if before.score - ENDS.off_the_grid * in_cipher_block > top:
            best, top = count, before.score - ENDS.off_the_grid * in_cipher_block
        level = _level_after(work, place) if place >= old_end else 0
        is_over = count == min(_MOST_BLOCKS, limit - first) or before.score < top - ENDS.fall
        if is_over or not is_read or level == _NO_LEVEL:
            break
        block[0] = sheet.coefficients[place, 0] if place < old_end else level + block[0]
        llr = after - before.position + score_at(work.judge, sheet, place, block, False, False)
        count += 1
        steps[count, 0].position, steps[count, 0].score = after, before.score + llr - ENDS.worth
        _put(sheet, place, block, WHOLE)
    for index in range(max(count, old_end - first)):
        sheet.known[first + index] = WHOLE * (index < best)
        is_far = index < best and steps[index + 1, 0].score < steps[best, 0].score - ENDS.sure_llr
        sheet.vouched[first + index] = is_far
    return first + best, steps[best, 0].position


@inner_kernel
def _keep_beginning(work: _Work, place: int, position: int, cut: int) -> int:
    """The block in which the damage begins keeps its first coefficients. Returns their end."""
    block, level = work.block, _level_after(work, place)
    component = work.judge.grid.component[place % work.judge.grid.per_mcu]
    count, end = read_beginning(work.window, position, cut, work.lookup, component, block)
    if count == 0 or level == _NO_LEVEL:
        return position
    block[0] += level
    if (
        end - position + score_at(work.judge, work.sheet, place, block, False, False)
        < ENDS.worst_beginning
    ):
        return position
    _put(work.sheet, place, block, count)
    return end


@inner_kernel
def _put(sheet: Sheet, place: int, block: NDArray[np.int16], count: int) -> None:
    for k in range(64):
        sheet.coefficients[place, k] = block[k]
    sheet.known[place] = count


@inner_kernel
def _find_levels(work: _Work, notes: NDArray[np.void], anchor: int, moved: int) -> None:
    """The levels that the stream's blocks from `anchor` on are coded against."""
    grid, sheet, root = work.judge.grid, work.sheet, work.steps[0, 0]
    root.position, root.score = work.window.end, 0.0
    for component in range(4):
        root.levels[component], work.block_ends[component, 0] = _NO_LEVEL, _UNREAD
    for block in range(anchor, min(anchor + grid.per_mcu, len(notes), len(sheet.known) - moved)):
        note, slot = notes[block], block % grid.per_mcu
        if sheet.known[block + moved] != WHOLE or note.end == 0 or note.interval != UNKNOWN:
            break
        previous = block - grid.previous[slot]
        if previous < anchor:
            difference = note.dc - (notes[previous].dc if previous >= 0 else 0)
            root.levels[grid.component[slot]] = sheet.coefficients[block + moved, 0] - difference


@inner_kernel
def _read_backwards(
    work: _Work, notes: NDArray[np.void], place: int, floor: int
) -> tuple[int, int]:
    """A beam search for the blocks before `place`. Returns the best depth, and its entry."""
    grid, steps = work.judge.grid, work.steps
    best, width, top = (0, 0), 1, 0.0
    for depth in range(1, min(_MOST_BLOCKS, place - floor) + 1):
        component, found = grid.component[(place - depth) % grid.per_mcu], 0
        if work.block_ends[component, 0] == _UNREAD:
            for start in range(work.window.end):
                end = skip_block(work.window.bytes, start, work.lookup, component)
                work.block_ends[component, start] = end
        known = notes[-depth].start if depth <= len(notes) else UNCLEAR
        for parent in range(width):
            after = steps[depth - 1, parent]
            if after.score >= top - ENDS.fall and after.levels[component] != _NO_LEVEL:
                found = _extend(work, place, depth, parent, found, known)
        for entry in range(found):
            if steps[depth, entry].score > top:
                best, top = (depth, entry), steps[depth, entry].score
        width = found
        if found == 0:
            break
    return best


@inner_kernel
def _extend(work: _Work, place: int, depth: int, parent: int, found: int, known: int) -> int:
    """Offer the beam each block that ends where the `parent` starts. Returns the beam's width.

    `known` is the bit of the file at which the stream's own block starts.
    """
    grid, steps, block = work.judge.grid, work.steps, work.block
    component, after = grid.component[(place - depth) % grid.per_mcu], steps[depth - 1, parent]
    is_laid = False
    for start in range(after.position):
        if work.block_ends[component, start] != after.position:
            continue
        if not is_laid:
            _lay_path(work, depth - 1, parent, place)
        read_block(work.window.bytes, start, work.lookup, component, block)
        level, block[0] = after.levels[component] - block[0], after.levels[component]
        score = after.score + after.position - start - ENDS.worth
        score += score_at(work.judge, work.sheet, place - depth, block, True, is_laid)
        is_laid = True
        entry, rank = found % _WIDTH, np.inf if in_file(work.window, start) == known else score
        for other in range(found if found == _WIDTH else 0):
            entry = other if steps[depth, other].rank < steps[depth, entry].rank else entry
        if entry == found or rank > steps[depth, entry].rank:
            steps[depth, entry] = after
            step, found = steps[depth, entry], max(found, entry + 1)
            step.position, step.score, step.rank, step.parent = start, score, rank, parent
            step.levels[component] = level
            for k in range(64):
                step.coefficients[k] = block[k]
    for back in range(1, depth if is_laid else 0):
        work.sheet.known[place - back] = 0
    return found


@inner_kernel
def _lay_path(work: _Work, depth: int, entry: int, place: int) -> None:
    for back in range(depth, 0, -1):
        _put(work.sheet, place - back, work.steps[back, entry].coefficients, WHOLE)
        entry = work.steps[back, entry].parent


@inner_kernel
def _take_beginning(
    work: _Work, depth: int, entry: int, old_first: int, place: int
) -> tuple[int, int]:
    """Returns the place and the file's bit at which the piece begins."""
    sheet, steps = work.sheet, work.steps
    top = steps[depth, entry].score
    if depth:  # the best reading nearly always begins with a block's tail, which passes for one
        depth, entry = depth - 1, steps[depth, entry].parent
    for other in range(old_first, place):
        sheet.known[other], sheet.vouched[other] = 0, False
    _lay_path(work, depth, entry, place)
    start = in_file(work.window, steps[depth, entry].position)
    for back in range(depth, 0, -1):
        sheet.vouched[place - back] = steps[back, entry].score < top - ENDS.sure_llr
        entry = steps[back, entry].parent
    return place - depth, start
