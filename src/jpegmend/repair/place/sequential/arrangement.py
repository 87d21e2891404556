"""From a placement to runs, and from runs back to the stream's blocks."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import record_type
from jpegmend.repair.edits import contradiction
from jpegmend.repair.model.walk import UNKNOWN
from jpegmend.repair.place.sequential.constraints import Pin
from jpegmend.repair.place.sequential.junctions import Junctions
from jpegmend.repair.place.sequential.placement import Placement
from jpegmend.repair.place.sequential.search import DROPPED
from jpegmend.repair.place.sequential.stream import Stream
from jpegmend.repair.solution import (
    EMPTY,
    SUSPECT,
    PlacedScan,
    Plane,
    Rival,
    Run,
    chance_of_wrong_place,
    margin_for,
)
from jpegmend.repair.thresholds.sequential import JUNCTIONS

# What lies between two junctions that are damage.
PIECE = record_type(
    ("first", np.int64),  # in the stream
    ("end", np.int64),
    ("place", np.int64),  # of its first block in the picture
    ("junction", np.int64),  # the one before it
)


def arrange(
    stream: Stream,
    junctions: Junctions,
    placement: Placement,
    broken: NDArray[np.bool_],
    pins: tuple[Pin, ...],
) -> tuple[NDArray[np.int64], list[Run], Plane]:
    """Each place's block of the stream, the runs, and what levelling needs."""
    notes, grid = stream.notes, stream.reader.grid
    pieces = _pieces(junctions.places, placement.shifts, broken, grid.per_mcu)
    pieces = _without_overlap(pieces, pins, grid.block_count, grid.per_mcu)
    sources = np.full(grid.block_count, EMPTY)
    for first, end, place, _ in pieces.tolist():
        sources[place : place + end - first] = np.arange(first, end)
    marked = 1 + np.flatnonzero(notes["interval"][1:] != UNKNOWN)
    resets = np.stack([_places_of(marked, pieces), notes["start"][marked] // 8], axis=1)
    resets = resets[resets[:, 0] != EMPTY]
    suspects = _suspects(stream, junctions, placement.odds, broken, pieces)
    plane = Plane(stream.edges, suspects, resets[resets[:, 0].argsort()])
    runs = []
    for piece in pieces:
        run = _run_of(stream, piece, junctions.places, placement)
        # A pin says where the scan's beginning lies, and not that its levels are in doubt.
        is_pinned_top = piece.first == 0 and any(pin.first == 0 for pin in pins)
        runs += plane.floating(run) if broken[piece.junction] and not is_pinned_top else [run]
    return sources, runs, plane


def pieces_of(scan: PlacedScan) -> NDArray[np.void]:
    """The scan's runs, but not parted at restart markers. They name no junction."""
    pieces: list[tuple[int, int, int, int]] = []
    for run in scan.runs:
        first, length = int(scan.sources[run.first]), run.end - run.first
        last = pieces[-1] if pieces and not run.floats else None
        if last and last[1] == first and last[2] - last[0] == run.first - first:
            pieces[-1] = (last[0], first + length, last[2], EMPTY)
        else:
            pieces.append((first, first + length, run.first, EMPTY))
    return np.array(pieces, PIECE)


def _pieces(
    junctions: NDArray[np.void], shifts: NDArray[np.int64], broken: NDArray[np.bool_], per_mcu: int
) -> NDArray[np.void]:
    borders = np.flatnonzero(broken | (np.arange(len(broken)) % max(len(broken) - 1, 1) == 0))
    pieces = np.zeros(len(borders) - 1, PIECE)
    pieces["junction"] = borders[:-1]
    pieces["first"] = np.where(broken, junctions["end"], junctions["first"])[borders[:-1]]
    pieces["end"] = np.where(broken, junctions["first"], junctions["end"])[borders[1:]]
    pieces["place"] = pieces["first"] + shifts[borders[:-1]] * per_mcu
    return pieces[shifts[borders[:-1]] != DROPPED]


def _without_overlap(
    pieces: NDArray[np.void], pins: tuple[Pin, ...], block_count: int, per_mcu: int
) -> NDArray[np.void]:
    """By place. Where pieces overlap, the earlier one yields, and any yields to a pinned one."""
    _clip(pieces, 0, block_count)
    holders = [int(pieces["end"].searchsorted(pin.first, "right")) for pin in pins]
    pinned = {at: pin for at, pin in zip(holders, pins, strict=True) if at < len(pieces)}
    is_free = ~np.isin(np.arange(len(pieces)), list(pinned))
    free = pieces[is_free]
    _clip(free, 0, np.minimum.accumulate(np.append(free["place"], block_count)[::-1])[::-1][1:])
    named = sorted((pin.block + pin.shift * per_mcu, at) for at, pin in pinned.items())
    for (place, at), (later_place, later) in pairwise(named):
        if place == later_place:
            raise contradiction(pinned[at].number, pinned[later].number, "both name the same MCU")
        border = min(max(pieces["place"][later], place + per_mcu), later_place)
        _clip(pieces[at : at + 1], 0, border)
        _clip(pieces[later : later + 1], border, block_count)
    for first, end, place, _ in pieces[~is_free].tolist():
        before = place - free["place"]
        after = free["place"] + free["end"] - free["first"] - (place + end - first)
        is_later = after > before
        _clip(free, (place + end - first) * is_later, np.where(is_later, block_count, place))
    pieces = np.concatenate([free, pieces[~is_free]])
    pieces = pieces[pieces["end"] > pieces["first"]]
    return pieces[pieces["place"].argsort()]


def _clip(
    pieces: NDArray[np.void], first: NDArray[np.int64] | int, end: NDArray[np.int64] | int
) -> None:
    """To these places."""
    early = np.maximum(first - pieces["place"], 0)
    pieces["first"] += early
    pieces["place"] += early
    pieces["end"] = np.minimum(pieces["end"], pieces["first"] + end - pieces["place"])


def _places_of(blocks: NDArray[np.int64], pieces: NDArray[np.void]) -> NDArray[np.int64]:
    """EMPTY for those of the stream's blocks that lie in no piece."""
    if len(pieces) == 0:
        return np.full(len(blocks), EMPTY)
    pieces = pieces[pieces["first"].argsort()]
    own = pieces[np.maximum(pieces["first"].searchsorted(blocks, "right") - 1, 0)]
    is_inside = (own["first"] <= blocks) & (blocks < own["end"])
    return np.where(is_inside, blocks - own["first"] + own["place"], EMPTY)


def _suspects(
    stream: Stream,
    junctions: Junctions,
    odds: NDArray[np.float64],
    broken: NDArray[np.bool_],
    pieces: NDArray[np.void],
) -> NDArray[np.void]:
    places = _places_of(junctions.places["first"], pieces)
    is_open = ~broken & (places != EMPTY) & (odds > -np.inf)
    own, suspects = junctions.places[is_open], np.zeros(np.count_nonzero(is_open), SUSPECT)
    suspects["first"] = places[is_open]
    suspects["end"] = places[is_open] + own["end"] - own["first"]
    suspects["start_byte"] = stream.notes["start"][own["first"]] // 8
    suspects["end_byte"] = stream.ends[own["end"] - 1] // 8
    suspects["odds"], suspects["is_deep"] = odds[is_open], own["depth"] > JUNCTIONS.deep
    suspects["leans"] = junctions.at_steps[is_open]
    return suspects


def _run_of(
    stream: Stream, piece: np.record, junctions: NDArray[np.void], placement: Placement
) -> Run:
    """Its margin is that of all its parts between junctions, each by its length."""
    first, end, place, junction = piece.tolist()
    last = max(int(junctions["first"].searchsorted(end)), junction + 1)
    lengths = np.diff(junctions["first"][junction : last + 1]).clip(1)
    chances = chance_of_wrong_place(placement.margins[junction : junction + len(lengths)])
    longest, per_mcu = junction + int(lengths.argmax()), stream.reader.grid.per_mcu
    others = zip(
        placement.rivals[longest].tolist(), placement.deficits[longest].tolist(), strict=True
    )
    rivals = tuple(
        Rival(first + shift * int(per_mcu), bits) for shift, bits in others if bits < np.inf
    )
    span = int(stream.notes["start"][first]) // 8, int(stream.notes["end"][end - 1]) // 8
    margin = margin_for(float(chances @ lengths / lengths.sum()))
    return Run(place, place + end - first, span, False, margin, rivals)
