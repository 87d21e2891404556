"""The places at which a stream is or may be damaged, and the odds that the bytes give each.

Garbage shows as a dip in the model's LLR. So does some sound data, which is why a dip only counts
as far as the file has shown flips, and against the number of dips as deep that it has.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel, record_type
from jpegmend.repair.model.dc_steps import measure_leanings, step_strengths, strongest_steps
from jpegmend.repair.model.samples import are_impossible
from jpegmend.repair.model.walk import CIPHER_BLOCK_BITS, UNKNOWN
from jpegmend.repair.place.sequential.constraints import Constraints
from jpegmend.repair.place.sequential.stream import (
    CLEAR,
    DAMAGED,
    FAULT_REACH,
    Stream,
    Stretch,
    garbled_start,
)
from jpegmend.repair.thresholds.model import NOMINATION
from jpegmend.repair.thresholds.sequential import JUNCTIONS
from jpegmend.storage.damage import Span

JUNCTION = record_type(
    ("first", np.int64),  # the blocks that are garbage, if it is damage
    ("end", np.int64),
    ("depth", np.float64),  # in bits; infinite where a rule is broken
)

_Place = tuple[int, int, float]  # the fields of a JUNCTION


_SHORT_GAP = 64 * CIPHER_BLOCK_BITS  # a longer one is no flip

_MOST_STEPS = 6  # that are nominated
_STEP_DEPTH = 1.0
_BLANK_DEPTH = -1.0


# In bits, for a garbled cipher block and against a plain flip: by the dip's depth, and by where it
# begins.
_GARBLING_DEPTHS, _GARBLING_BY_DEPTH = (30, 45, 70), np.array([-2.6, -1.8, -0.7, 0.5])
# eighths of a cipher block
_GARBLING_BY_PLACE = np.array([0.1, -0.5, -0.6, -0.8, -0.6, -0.1, 0.4, 1.2])


class Junctions(NamedTuple):
    """In the stream's order. The first lies at its start and the last at its end."""

    places: NDArray[np.void]
    flips: float  # the garbled cipher blocks that broken rules point to
    most_flips: float  # that could have broken no more rules
    oddities: NDArray[np.float64]  # in bits, what speaks against each being a garbled cipher block
    at_steps: NDArray[np.bool_]

    def odds(self, flips: float) -> NDArray[np.float64]:
        """In bits, for damage, by the bytes alone, in a file that has so many `flips`."""
        depths = self.places["depth"]
        middling, deep = _count_dips(depths)
        own = max(middling - JUNCTIONS.middling_per_flip * flips, 0) + 2 * max(
            deep - 1 - 1.3 * flips, 0
        )
        odds = (
            JUNCTIONS.depth_worth
            * np.log2(0.25 + depths.clip(0, JUNCTIONS.deepest) / JUNCTIONS.depth_scale)
            + JUNCTIONS.base_odds
        )
        odds = np.maximum(odds - np.log2(1 + 2 * own), JUNCTIONS.least_odds) - self.oddities / (
            1 + flips / JUNCTIONS.rife
        )
        odds += np.log2(flips + JUNCTIONS.unseen_flips) - np.log2(
            1 + flips / JUNCTIONS.many_flips
        ) * (depths < JUNCTIONS.middling)
        # Once damage is rife, a needless cut costs far less than one that is missed.
        is_below = np.maximum.accumulate((odds > JUNCTIONS.beyond_doubt) | (depths == np.inf))
        odds += (
            JUNCTIONS.leniency
            * flips
            / (flips + JUNCTIONS.rife / 2)
            * is_below
            * (depths > JUNCTIONS.middling)
        )
        special = depths == np.inf, depths == _BLANK_DEPTH, depths == 0
        return np.select(special, [np.inf, JUNCTIONS.blank_odds, -np.inf], odds)


def find_junctions(
    stream: Stream, foreign: list[Span], unsolved: Sequence[int], constraints: Constraints
) -> Junctions:
    """`foreign` holds spans of blocks that are another photo's, each to within a row."""
    notes = stream.notes
    bits = np.where(notes["end"] > 0, notes["end"] - notes["start"], 0)
    usual = max(float(notes["llr"].sum()) / max(int(bits.sum()), 1), 0)
    llrs = notes["llr"] - min(JUNCTIONS.steady_share * usual, JUNCTIONS.most_steady) * bits
    opening = llrs[: stream.header.frame.blocks_per_mcu]  # nothing foretells the first levels
    np.maximum(opening, np.minimum(opening + JUNCTIONS.first_surprise, 0), out=opening)
    places: list[_Place] = []
    end, faults = 0, 0.0
    dips = np.empty(len(notes) // 2 + 1, JUNCTION)
    for stretch in stream.stretches:
        first, last = _trimmed(notes, llrs, stretch)
        if first >= last:
            continue
        gap = notes["start"][first] - (notes["end"][end - 1] if end else 8 * stream.scan.start)
        is_short = end and gap < _SHORT_GAP
        faults += bool(is_short and not _follows_dead_run(stream, notes["start"][first], gap))
        places.append((end, first, np.inf if first else 0.0))
        if stretch.verdict != CLEAR:
            # A clean end is no part of a dip that happens to lie before it.
            count = _find_dips(notes, llrs, first, last - (stretch.cut is not None), dips)
            places += dips[:count].tolist()
        misses = _markers_out_of_step(stream, first, last)
        places += [(marker, marker, np.inf) for marker in misses]
        end, faults = last, faults + len(misses) / JUNCTIONS.flips_per_fault
    places.append((end, len(notes), 0.0 if stream.finished and end == len(notes) else np.inf))
    for start, stop in stream.blanks:
        inside = np.flatnonzero((notes["end"] > 8 * start) & (notes["start"] < 8 * stop))
        places += [(int(inside[0]), int(inside[-1]) + 1, _BLANK_DEPTH)] if len(inside) else []
    places += list(_holes(stream, sorted(places), foreign))
    strengths = steps_as_read(stream)
    places += _dc_steps(stream, strengths, places)
    junctions = _merged(notes, _edited(stream, places, constraints))
    at_steps = (
        np.append(strengths, 0)[junctions["first"] // stream.header.frame.blocks_per_mcu]
        > NOMINATION.telling_step
    )
    is_proven = _is_miscounted(stream) or _has_impossible_levels(stream)
    flips = max(JUNCTIONS.flips_per_fault * faults, float(is_proven))
    middling, deep = _count_dips(junctions["depth"])
    flips = flips and max(flips, faults + deep - JUNCTIONS.most_deep_per_middling * middling)
    most = JUNCTIONS.most_flips_per_fault * (faults + 0.4) + len(unsolved)
    oddities = _oddities(stream, junctions)
    oddities[_are_near(notes, junctions, unsolved)] = -JUNCTIONS.witnessed
    return Junctions(junctions, min(max(flips, len(unsolved)), most), most, oddities, at_steps)


def are_garbled(stream: Stream, junctions: NDArray[np.void], damage: list[Span]) -> bool:
    """A cipher's garbage is deep and begins with a cipher block. A plain flip falls anywhere."""
    inner = junctions[(junctions["first"] > 0) & (junctions["end"] < len(stream.notes))]
    edges = np.array([(start, end + 1) for start, end in damage], np.int64).ravel()
    inner = inner[edges.searchsorted(stream.notes["end"][inner["first"] - 1] // 8, "right") % 2 > 0]
    eighths = stream.notes["end"][inner["first"] - 1] % CIPHER_BLOCK_BITS * 8 // CIPHER_BLOCK_BITS
    by_depth = _GARBLING_BY_DEPTH[np.digitize(inner["depth"], _GARBLING_DEPTHS)]
    return bool((by_depth + _GARBLING_BY_PLACE[eighths]).sum() > JUNCTIONS.clearly_garbled)


def _are_near(
    notes: NDArray[np.void], junctions: NDArray[np.void], offsets: Sequence[int]
) -> NDArray[np.bool_]:
    if len(offsets) == 0 or len(notes) == 0:
        return np.zeros(len(junctions), np.bool_)
    bits, last = 8 * np.array(offsets), len(notes) - 1
    starts = notes["start"][junctions["first"].clip(max=last)] - 2 * CIPHER_BLOCK_BITS
    ends = notes["end"][(junctions["end"] - 1).clip(0, last)] + CIPHER_BLOCK_BITS
    return bits.searchsorted(starts) < bits.searchsorted(ends)


def _holes(stream: Stream, known: list[_Place], foreign: list[Span]) -> Iterator[_Place]:
    """Where data changes hands there is garbage, so a foreign span mostly lies between two dips."""
    per_row = stream.header.frame.mcu_columns * stream.header.frame.blocks_per_mcu
    lengths = (stream.notes["end"] - stream.notes["start"]).clip(0) if foreign else np.empty(0)
    deep = [place for place in known if place[2] > JUNCTIONS.middling]
    for first, end in foreign:
        starts = [p for p in deep if first - per_row <= p[1] and p[0] <= first + per_row]
        ends = [p for p in deep if end - 3 * per_row <= p[1] and p[0] <= end]
        ends += known[-1:] if end + 2 * per_row > len(stream.notes) else []
        # Flips in every row leave rows out of line as well, but they fall all over the file.
        elsewhere = sum(
            not first - per_row <= p[0] < end and p[2] > JUNCTIONS.shifting for p in deep
        )
        inside = float(lengths[first:end].sum()) / max(float(lengths.sum()), 1)
        is_unexplained = 4 * (elsewhere + 1) * inside < (1 - inside) * (end - first) / per_row
        # Without garbage at both ends, only blocks to spare show that some are not the picture's.
        is_marked = ends and any(place[2] > JUNCTIONS.deep for place in starts)
        is_spare = len(stream.notes) - stream.reader.grid.block_count > per_row
        if (is_marked or is_spare) and is_unexplained:
            early, late = max(first - per_row, 1), min(end, len(stream.notes))
            start = min(
                starts or [(early, early, JUNCTIONS.deep)],
                key=lambda place: (place[2] < JUNCTIONS.deep, place[0]),
            )
            stop = max(
                ends or [(late, late, JUNCTIONS.deep)],
                key=lambda place: (place[2] > JUNCTIONS.deep, place[1]),
            )
            yield start[0], max(stop[1], start[1]), np.inf


def _count_dips(depths: NDArray[np.float64]) -> tuple[int, int]:
    middling, deep = np.histogram(
        depths[np.isfinite(depths)], [JUNCTIONS.middling, JUNCTIONS.deep, np.inf]
    )[0]
    return int(middling), int(deep)


def _oddities(stream: Stream, junctions: NDArray[np.void]) -> NDArray[np.float64]:
    if len(notes := stream.notes) == 0:
        return np.zeros(len(junctions))
    frame, firsts = stream.header.frame, junctions["first"].clip(max=len(notes) - 1)
    cipher_blocks = (
        notes["end"][junctions["end"] - 1] - notes["start"][firsts]
    ) / CIPHER_BLOCK_BITS
    at_border = firsts // frame.blocks_per_mcu % frame.mcu_columns == 0
    cipher_blocks -= junctions["depth"].clip(0, 1e4) / JUNCTIONS.loss_per_cipher_block
    return (
        JUNCTIONS.cipher_block_cost
        * (cipher_blocks - JUNCTIONS.garbled_cipher_blocks).clip(0, JUNCTIONS.most_cipher_blocks)
        + JUNCTIONS.border_cost * at_border
    )


def steps_as_read(stream: Stream) -> NDArray[np.float32]:
    frame = stream.header.frame
    count = len(stream.notes) // frame.blocks_per_mcu
    if all(stretch.verdict == CLEAR for stretch in stream.stretches):
        return np.zeros(count, np.float32)
    leanings = np.zeros((len(frame.components), count), "f")
    measure_leanings(stream.reader.grid, stream.edges, np.arange(len(stream.edges)), leanings)
    interval = stream.header.restart_interval * (len(stream.stretches) == 1)
    strengths = step_strengths(leanings, frame.mcu_columns, interval)
    last_blocks = (np.arange(count) + 1) * frame.blocks_per_mcu - 1
    return strengths * (stream.verdicts(last_blocks) != CLEAR)


def _dc_steps(stream: Stream, strengths: NDArray[np.float32], known: list[_Place]) -> list[_Place]:
    """A plain flip can leave a DC step, and next to no dip."""
    frame, strengths = stream.header.frame, strengths.copy()
    per_mcu, columns = frame.blocks_per_mcu, frame.mcu_columns
    for first, end, depth in known:
        if depth >= JUNCTIONS.deep and end < len(stream.notes):
            strengths[max(first // per_mcu - columns, 0) : end // per_mcu + columns] = 0
    return [
        (mcu * per_mcu, (mcu + 1) * per_mcu - (mcu + 1 == len(strengths)), _STEP_DEPTH)
        for mcu in strongest_steps(strengths, columns, _MOST_STEPS)
    ]


def _edited(stream: Stream, places: list[_Place], constraints: Constraints) -> list[_Place]:
    """A split takes in a clear dip beside it, and a trusted range holds no junction."""
    for first, end in constraints.trusted:
        places = [part for place in places for part in _outside(stream, place, first, end)]
    forced = [(pin.first, pin.first) for pin in constraints.pins if pin.first]
    forced = [span for span in forced if not any(a <= span[0] <= b for a, b, _ in places)]
    reach = JUNCTIONS.split_reach * stream.header.frame.blocks_per_mcu
    for first, end in [*constraints.broken, *forced]:
        near = [p for p in places if first - reach <= p[1] and p[0] <= end + reach and p[2] != 0]
        clear = [p for p in near if p[2] > JUNCTIONS.middling and first == end] or [
            (first, end, 0.0)
        ]
        places = [p for p in places if p not in near or p[2] > JUNCTIONS.middling]
        places.append(
            (min(first, *(p[0] for p in clear)), max(end, *(p[1] for p in clear)), np.inf)
        )
    return places


def _outside(stream: Stream, place: _Place, first: int, end: int) -> list[_Place]:
    """What is left of a junction outside some trusted blocks."""
    start, stop, depth = place
    if stop <= first or end <= start or depth == 0:
        return [place]
    parts = [(start, first, depth)] * (start < first) + [(end, stop, depth)] * (end < stop)
    # Those that stand for the stream's start and end stay, and so does a break in the reading.
    edges = {0, len(stream.notes), *(edge for one in stream.stretches for edge in one[:2])}
    inner = sorted(edge for edge in edges if start <= edge <= stop)
    return parts + ([(inner[0], inner[-1], depth if depth == np.inf else 0.0)] if inner else [])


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


def _is_miscounted(stream: Stream) -> bool:
    frame = stream.header.frame
    surplus = len(stream.notes) - frame.mcu_count * frame.blocks_per_mcu
    is_whole = len(stream.stretches) == 1 and not stream.dead and not stream.stretches[0].first
    return is_whole and (surplus > 0 or (stream.finished and surplus < 0))


def _follows_dead_run(stream: Stream, end: int, bits: int) -> bool:
    return any(8 * a <= end and end - bits <= 8 * b for a, b in [*stream.dead, *stream.blanks])


def _trimmed(
    notes: NDArray[np.void],
    llrs: NDArray[np.floating],
    stretch: Stretch,
) -> tuple[int, int]:
    """Without the garbage that leads up to a fault, or that a guessed start reads at first."""
    first, end, starts_cleanly, cut, verdict = stretch
    starts = notes["start"][first:end][-FAULT_REACH:]
    if cut is None:
        near = end - len(starts) + int(np.searchsorted(starts, starts[-1] - FAULT_REACH))
        end = near + int(np.append(0, llrs[near:end].cumsum()).argmax())
    if not starts_cleanly and first < end:
        first += garbled_start(notes["start"][first:end], llrs[first:end], verdict != DAMAGED)
    return first, end


def _markers_out_of_step(stream: Stream, first: int, end: int) -> list[int]:
    interval = stream.header.restart_interval * stream.header.frame.blocks_per_mcu
    if not interval:
        return []
    numbers = stream.notes["interval"][first:end].astype(np.int64)
    marked = np.flatnonzero(numbers != UNKNOWN)
    phases = (marked - interval * numbers[marked]) % (8 * interval)
    return list((first + marked[1:][np.diff(phases) != 0]).tolist())


def _merged(notes: NDArray[np.void], places: list[_Place]) -> NDArray[np.void]:
    """A dip beside a broken rule or a blank is part of that."""
    merged: list[_Place] = []
    for first, end, depth in sorted(places):
        if merged and _are_one(notes, merged[-1], (first, end, depth)):
            first, other_end, other = merged.pop()
            is_blank = _BLANK_DEPTH in (depth, other) and np.inf not in (depth, other)
            end, depth = max(end, other_end), _BLANK_DEPTH if is_blank else max(depth, other)
        merged.append((first, end, depth))
    return np.array(merged, JUNCTION)


def _are_one(notes: NDArray[np.void], before: _Place, after: _Place) -> bool:
    """A block or two of garbage can look well by chance."""
    if after[0] <= before[1]:
        return True
    if (
        min(before[2], after[2]) < JUNCTIONS.middling
        or after[0] - before[1] > JUNCTIONS.lucky_blocks
        or after[0] == after[1]
    ):
        return False
    return bool((notes["interval"][before[1] : after[0] + 1] == UNKNOWN).all())


@kernel
def _find_dips(
    notes: NDArray[np.void],
    llrs: NDArray[np.float64],
    first: int,
    end: int,
    dips: NDArray[np.void],
) -> int:
    """From each peak of the summed `llrs` to the trough after it. Returns their number."""
    count, peak_at, trough_at = 0, first, first
    score = trough = 0.0  # against the peak
    for block in range(first, end + 1):
        is_over = block == end or notes[block].interval != UNKNOWN
        if is_over or score >= 0 or score - trough >= JUNCTIONS.recovery:
            if trough <= -JUNCTIONS.shallowest:
                dips[count].first, dips[count].end, dips[count].depth = peak_at, trough_at, -trough
                count += 1
            peak_at, trough_at, score, trough = block, block, 0.0, 0.0
        score += llrs[min(block, end - 1)]
        if score < trough:
            trough, trough_at = score, block + 1
    return count
