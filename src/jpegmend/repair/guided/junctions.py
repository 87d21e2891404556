"""The places at which a stream is or may be damaged, and the odds that the bytes give each.

Garbage shows as a dip in the model's gain. So does some sound data, which is why a dip only counts
as far as the file has shown flips, and against the number of dips as deep that it has.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel, record_type
from jpegmend.repair.guided.reading import garbled_start
from jpegmend.repair.guided.stream import CLEAR, Stream
from jpegmend.repair.model.dc_steps import leaning, step_strengths
from jpegmend.repair.model.edges import TOP, step_across
from jpegmend.repair.model.grid import Grid
from jpegmend.repair.model.samples import are_impossible
from jpegmend.repair.model.walk import CELL_BITS, UNKNOWN
from jpegmend.storage.damage import Span

JUNCTION = record_type(
    ("first", np.int64),  # the blocks that are garbage, if it is damage
    ("end", np.int64),
    ("depth", np.float64),  # in bits; infinite where a rule is broken
)

BEYOND_DOUBT = 4.5  # odds from the bytes that the picture need not confirm

_STEADY_SHARE, _MOST_STEADY = 0.25, 0.05  # of the usual gain a bit: less counts as a loss
_SHALLOWEST = 7.0
_RECOVERY = 18.0  # the gain that ends a dip
_FIRST_SURPRISE = 20.0
_LUCKY_BLOCKS = 3
_FAULT_REACH = 12 * CELL_BITS  # garbage seldom keeps the syntax for longer
_SHORT_GAP = 64 * CELL_BITS  # a longer one is no flip
_FLIPS_PER_FAULT = 2.5  # most garbled cells break no rule on the spot
_MOST_FLIPS_PER_FAULT = 12.0

_TELLING_STAIR = 0.85  # nearly every garbled cell leaves a stronger one, as does one photo in three
_STAIRS = 6  # the most that are nominated
_STAIR_DEPTH = 1.0
_BLANK_DEPTH, _BLANK_ODDS = -1.0, 0.0  # marks a run of zeros that reads as flat blocks

# The odds of a dip, in bits: a logistic fit of garbled cells against the dips of intact files.
_UNSEEN_FLIPS = 2.0**-10.3  # what a file that keeps every rule is taken to hold
_BASE_ODDS, _LEAST_ODDS = -7.5, -11.0
_DEPTH_WORTH, _DEPTH_SCALE, _DEEPEST = 4.2, 12.0, 110.0
# Garbage seldom leaves a middling dip, so those tell how many deep ones are the picture's own.
_MIDDLING, DEEP = 20.0, 45.0
_SHIFTING = 100.0  # garbage that gains or loses an MCU is seldom shallower
_MIDDLING_PER_FLIP, _MOST_DEEP_PER_MIDDLING = 0.08, 0.6
_RIFE, _LENIENCY = 10.0, 5.0  # flips, and bits
_MANY_FLIPS = 2.0  # shallow dips grow in number with the file, as its flips do
_GARBLED_CELLS, _LOSS_PER_CELL = 2, 40.0  # a longer dip must be as steep as garbage makes it
_CELL_COST, _MOST_CELLS = 0.4, 12
_WITNESSED = 14.0  # what it counts that a search with the key found a garbled cell there
_BORDER_COST = 2.0  # bars and frames begin at the picture's left border

# In bits, for a garbled cell and against a plain flip: by the dip's depth, and by where it begins.
_GARBLING_DEPTHS, _GARBLING_BY_DEPTH = (30, 45, 70), np.array([-2.6, -1.8, -0.7, 0.5])
_GARBLING_BY_PLACE = np.array([0.1, -0.5, -0.6, -0.8, -0.6, -0.1, 0.4, 1.2])  # eighths of a cell
_CLEARLY_GARBLED = 4.0


class Junctions(NamedTuple):
    """In the stream's order. The first lies at its start and the last at its end."""

    places: NDArray[np.void]
    flips: float  # the garbled cells that broken rules point to
    most_flips: float  # that could have broken no more rules
    oddities: NDArray[np.float64]  # in bits, what speaks against each being a garbled cell
    at_stairs: NDArray[np.bool_]

    def odds(self, flips: float) -> NDArray[np.float64]:
        """In bits, for damage, by the bytes alone, in a file that has so many `flips`."""
        depths = self.places["depth"]
        middling, deep = _count_dips(depths)
        own = max(middling - _MIDDLING_PER_FLIP * flips, 0) + 2 * max(deep - 1 - 1.3 * flips, 0)
        odds = _DEPTH_WORTH * np.log2(0.25 + depths.clip(0, _DEEPEST) / _DEPTH_SCALE) + _BASE_ODDS
        odds = np.maximum(odds - np.log2(1 + 2 * own), _LEAST_ODDS) - self.oddities / (
            1 + flips / _RIFE
        )
        odds += np.log2(flips + _UNSEEN_FLIPS) - np.log2(1 + flips / _MANY_FLIPS) * (
            depths < _MIDDLING
        )
        # Once damage is rife, a needless cut costs far less than one that is missed.
        is_below = np.maximum.accumulate((odds > BEYOND_DOUBT) | (depths == np.inf))
        odds += _LENIENCY * flips / (flips + _RIFE / 2) * is_below * (depths > _MIDDLING)
        special = depths == np.inf, depths == _BLANK_DEPTH, depths == 0
        return np.select(special, [np.inf, _BLANK_ODDS, -np.inf], odds)


def find_junctions(stream: Stream, foreign: list[Span], unsolved: Sequence[int]) -> Junctions:
    """`foreign` holds spans of blocks that are another photo's, each to within a row."""
    notes = stream.notes
    bits = np.where(notes["end"] > 0, notes["end"] - notes["start"], 0)
    usual = max(float(notes["gain"].sum()) / max(int(bits.sum()), 1), 0)
    gains = notes["gain"] - min(_STEADY_SHARE * usual, _MOST_STEADY) * bits
    opening = gains[: stream.header.frame.blocks_per_mcu]  # nothing foretells the first levels
    np.maximum(opening, np.minimum(opening + _FIRST_SURPRISE, 0), out=opening)
    places: list[tuple[int, int, float]] = []
    end, faults = 0, 0.0
    dips = np.empty(len(notes) // 2 + 1, JUNCTION)
    for stretch in stream.stretches:
        first, last = _trimmed(notes, gains, *stretch[:4])
        if first >= last:
            continue
        gap = notes["start"][first] - (notes["end"][end - 1] if end else 8 * stream.scan.start)
        is_short = end and gap < _SHORT_GAP
        faults += bool(is_short and not _follows_dead_run(stream, notes["start"][first], gap))
        places.append((end, first, np.inf if first else 0.0))
        if stretch.verdict != CLEAR:
            # A clean end is no part of a dip that happens to lie before it.
            count = _find_dips(notes, gains, first, last - (stretch.cut is not None), dips)
            places += dips[:count].tolist()
        misses = _markers_out_of_step(stream, first, last)
        places += [(marker, marker, np.inf) for marker in misses]
        end, faults = last, faults + len(misses) / _FLIPS_PER_FAULT
    places.append((end, len(notes), 0.0 if stream.finished and end == len(notes) else np.inf))
    for start, stop in stream.blanks:
        inside = np.flatnonzero((notes["end"] > 8 * start) & (notes["start"] < 8 * stop))
        places += [(int(inside[0]), int(inside[-1]) + 1, _BLANK_DEPTH)] if len(inside) else []
    places += list(_holes(stream, sorted(places), foreign))
    strengths = _stair_strengths(stream)
    junctions = _merged(notes, places + _stairs(stream, strengths.copy(), places))
    at_stairs = (
        np.append(strengths, 0)[junctions["first"] // stream.header.frame.blocks_per_mcu]
        > _TELLING_STAIR
    )
    is_proven = _is_miscounted(stream) or _has_impossible_levels(stream)
    flips = max(_FLIPS_PER_FAULT * faults, float(is_proven))
    middling, deep = _count_dips(junctions["depth"])
    flips = flips and max(flips, faults + deep - _MOST_DEEP_PER_MIDDLING * middling)
    most = _MOST_FLIPS_PER_FAULT * (faults + 0.4) + len(unsolved)
    oddities = _oddities(stream, junctions)
    oddities[_are_near(notes, junctions, unsolved)] = -_WITNESSED
    return Junctions(junctions, min(max(flips, len(unsolved)), most), most, oddities, at_stairs)


def are_garbled(stream: Stream, damage: NDArray[np.void]) -> bool:
    """A cipher's garbage is deep and begins with a cell. A plain flip falls anywhere."""
    inner = damage[(damage["first"] > 0) & (damage["end"] < len(stream.notes))]
    eighths = stream.notes["end"][inner["first"] - 1] % CELL_BITS * 8 // CELL_BITS
    by_depth = _GARBLING_BY_DEPTH[np.digitize(inner["depth"], _GARBLING_DEPTHS)]
    return bool((by_depth + _GARBLING_BY_PLACE[eighths]).sum() > _CLEARLY_GARBLED)


def _are_near(
    notes: NDArray[np.void], junctions: NDArray[np.void], offsets: Sequence[int]
) -> NDArray[np.bool_]:
    if len(offsets) == 0 or len(notes) == 0:
        return np.zeros(len(junctions), np.bool_)
    bits, last = 8 * np.array(offsets), len(notes) - 1
    starts = notes["start"][junctions["first"].clip(max=last)] - 2 * CELL_BITS
    ends = notes["end"][(junctions["end"] - 1).clip(0, last)] + CELL_BITS
    return bits.searchsorted(starts) < bits.searchsorted(ends)


def _holes(
    stream: Stream, known: list[tuple[int, int, float]], foreign: list[Span]
) -> Iterator[tuple[int, int, float]]:
    """Where data changes hands there is garbage, so a foreign span mostly lies between two dips."""
    per_row = stream.header.frame.mcu_columns * stream.header.frame.blocks_per_mcu
    lengths = (stream.notes["end"] - stream.notes["start"]).clip(0) if foreign else np.empty(0)
    deep = [place for place in known if place[2] > _MIDDLING]
    for first, end in foreign:
        starts = [p for p in deep if first - per_row <= p[1] and p[0] <= first + per_row]
        ends = [p for p in deep if end - 3 * per_row <= p[1] and p[0] <= end]
        ends += known[-1:] if end + 2 * per_row > len(stream.notes) else []
        # Flips in every row leave rows out of line as well, but they fall all over the file.
        elsewhere = sum(not first - per_row <= p[0] < end and p[2] > _SHIFTING for p in deep)
        inside = float(lengths[first:end].sum()) / max(float(lengths.sum()), 1)
        is_unexplained = 4 * (elsewhere + 1) * inside < (1 - inside) * (end - first) / per_row
        # Without garbage at both ends, only blocks to spare show that some are not the picture's.
        is_marked = ends and any(place[2] > DEEP for place in starts)
        is_spare = len(stream.notes) - stream.reader.grid.block_count > per_row
        if (is_marked or is_spare) and is_unexplained:
            early, late = max(first - per_row, 1), min(end, len(stream.notes))
            start = min(
                starts or [(early, early, DEEP)], key=lambda place: (place[2] < DEEP, place[0])
            )
            stop = max(ends or [(late, late, DEEP)], key=lambda place: (place[2] > DEEP, place[1]))
            yield start[0], max(stop[1], start[1]), np.inf


def _count_dips(depths: NDArray[np.float64]) -> tuple[int, int]:
    middling, deep = np.histogram(depths[np.isfinite(depths)], [_MIDDLING, DEEP, np.inf])[0]
    return int(middling), int(deep)


def _oddities(stream: Stream, junctions: NDArray[np.void]) -> NDArray[np.float64]:
    if len(notes := stream.notes) == 0:
        return np.zeros(len(junctions))
    frame, firsts = stream.header.frame, junctions["first"].clip(max=len(notes) - 1)
    cells = (notes["end"][junctions["end"] - 1] - notes["start"][firsts]) / CELL_BITS
    at_border = firsts // frame.blocks_per_mcu % frame.mcu_columns == 0
    cells -= junctions["depth"].clip(0, 1e4) / _LOSS_PER_CELL
    return _CELL_COST * (cells - _GARBLED_CELLS).clip(0, _MOST_CELLS) + _BORDER_COST * at_border


def _stair_strengths(stream: Stream) -> NDArray[np.float32]:
    frame = stream.header.frame
    count = len(stream.notes) // frame.blocks_per_mcu
    if all(stretch.verdict == CLEAR for stretch in stream.stretches):
        return np.zeros(count, np.float32)
    leanings = np.zeros((len(frame.components), count), "f")
    _measure_leanings(stream.reader.grid, stream.edges, leanings)
    interval = stream.header.restart_interval * (len(stream.stretches) == 1)
    strengths = step_strengths(leanings, frame.mcu_columns, interval)
    last_blocks = (np.arange(count) + 1) * frame.blocks_per_mcu - 1
    return strengths * (stream.verdicts(last_blocks) != CLEAR)


def _stairs(
    stream: Stream, strengths: NDArray[np.float32], known: list[tuple[int, int, float]]
) -> list[tuple[int, int, float]]:
    """A plain flip can leave a step in level, and next to no dip. Uses up `strengths`."""
    frame, count = stream.header.frame, len(strengths)
    per_mcu, columns = frame.blocks_per_mcu, frame.mcu_columns
    for first, end, depth in known:
        if depth >= DEEP and end < len(stream.notes):
            strengths[max(first // per_mcu - columns, 0) : end // per_mcu + columns] = 0
    stairs: list[tuple[int, int, float]] = []
    while len(stairs) < _STAIRS and strengths.max(initial=0) > _TELLING_STAIR:
        mcu = int(strengths.argmax())
        strengths[max(mcu - columns, 0) : mcu + columns] = 0
        stairs.append((mcu * per_mcu, (mcu + 1) * per_mcu - (mcu + 1 == count), _STAIR_DEPTH))
    return stairs


def _has_impossible_levels(stream: Stream) -> bool:
    """Before any broken rule."""
    if not stream.stretches or stream.stretches[0].first:
        return False
    frame = stream.header.frame
    count = stream.stretches[0].end // frame.blocks_per_mcu * frame.blocks_per_mcu
    levels = stream.notes["dc"][:count].reshape(-1, frame.blocks_per_mcu)
    own = (levels[:, frame.slots(c)] for c in range(len(frame.components)))
    extremes = np.array([(part.min(initial=0), part.max(initial=0)) for part in own])
    is_pure = (
        len(stream.stretches) == 1 and stream.stretches[0].cut is not None and not stream.blanks
    )
    return is_pure and are_impossible(extremes, stream.header)


@kernel
def _measure_leanings(grid: Grid, edges: NDArray[np.void], leanings: NDArray[np.float32]) -> None:
    for mcu in range(grid.columns, leanings.shape[1]):
        for slot in range(grid.per_mcu):
            block = mcu * grid.per_mcu + slot
            if grid.topmost[slot]:
                step, spread, _ = step_across(edges[block], edges[block - grid.above[slot]], TOP)
                share = 1 if grid.left[slot] == grid.per_mcu else 0.6
                leanings[grid.component[slot], mcu] += share * leaning(step, spread + 0.3)


def _is_miscounted(stream: Stream) -> bool:
    frame = stream.header.frame
    surplus = len(stream.notes) - frame.mcu_count * frame.blocks_per_mcu
    is_whole = len(stream.stretches) == 1 and not stream.dead and not stream.stretches[0].first
    return is_whole and (surplus > 0 or (stream.finished and surplus < 0))


def _follows_dead_run(stream: Stream, end: int, bits: int) -> bool:
    return any(8 * a <= end and end - bits <= 8 * b for a, b in [*stream.dead, *stream.blanks])


def _trimmed(
    notes: NDArray[np.void],
    gains: NDArray[np.floating],
    first: int,
    end: int,
    starts_cleanly: bool,
    cut: int | None,
) -> tuple[int, int]:
    """Without the garbage that leads up to a fault, or that a guessed start reads at first."""
    starts = notes["start"][first:end][-_FAULT_REACH:]
    if cut is None:
        near = end - len(starts) + int(np.searchsorted(starts, starts[-1] - _FAULT_REACH))
        end = near + int(np.append(0, gains[near:end].cumsum()).argmax())
    if not starts_cleanly and first < end:
        first += garbled_start(notes["start"][first:end], gains[first:end])
    return first, end


def _markers_out_of_step(stream: Stream, first: int, end: int) -> list[int]:
    interval = stream.header.restart_interval * stream.header.frame.blocks_per_mcu
    if not interval:
        return []
    numbers = stream.notes["interval"][first:end].astype(np.int64)
    marked = np.flatnonzero(numbers != UNKNOWN)
    phases = (marked - interval * numbers[marked]) % (8 * interval)
    return list((first + marked[1:][np.diff(phases) != 0]).tolist())


def _merged(notes: NDArray[np.void], places: list[tuple[int, int, float]]) -> NDArray[np.void]:
    """A dip beside a broken rule or a blank is part of that."""
    merged: list[tuple[int, int, float]] = []
    for first, end, depth in sorted(places):
        if merged and _are_one(notes, merged[-1], (first, end, depth)):
            first, other_end, other = merged.pop()
            is_blank = _BLANK_DEPTH in (depth, other) and np.inf not in (depth, other)
            end, depth = max(end, other_end), _BLANK_DEPTH if is_blank else max(depth, other)
        merged.append((first, end, depth))
    return np.array(merged, JUNCTION)


def _are_one(
    notes: NDArray[np.void], before: tuple[int, int, float], after: tuple[int, int, float]
) -> bool:
    """A block or two of garbage can look well by chance."""
    if after[0] <= before[1]:
        return True
    if (
        min(before[2], after[2]) < _MIDDLING
        or after[0] - before[1] > _LUCKY_BLOCKS
        or after[0] == after[1]
    ):
        return False
    return bool((notes["interval"][before[1] : after[0] + 1] == UNKNOWN).all())


@kernel
def _find_dips(
    notes: NDArray[np.void],
    gains: NDArray[np.float64],
    first: int,
    end: int,
    dips: NDArray[np.void],
) -> int:
    """From each peak of the summed `gains` to the trough after it. Returns their number."""
    count, peak_at, trough_at = 0, first, first
    score = trough = 0.0  # against the peak
    for block in range(first, end + 1):
        is_over = block == end or notes[block].interval != UNKNOWN
        if is_over or score >= 0 or score - trough >= _RECOVERY:
            if trough <= -_SHALLOWEST:
                dips[count].first, dips[count].end, dips[count].depth = peak_at, trough_at, -trough
                count += 1
            peak_at, trough_at, score, trough = block, block, 0.0, 0.0
        score += gains[min(block, end - 1)]
        if score < trough:
            trough, trough_at = score, block + 1
    return count
