"""Whether the blocks that a repair keeps may be visibly wrong, and where."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.repair.faults import Fault
from jpegmend.repair.guided.arrangement import EMPTY
from jpegmend.repair.guided.search import DROPPED
from jpegmend.repair.guided.solution import Solution
from jpegmend.repair.guided.stream import Stream
from jpegmend.repair.model.walk import UNKNOWN

_VISIBLE = 255**2 / 10**3.5  # the mean squared error of 35 dB
# Fitted so that few results below the limit are wrong: levels and places err with long tails.
_LEVEL_CAUTION, _PLACE_CAUTION, _RISK_CAUTION = 2.5, 2.0, 0.6
_MARGIN_SCALE = 3.0  # bits of a margin that halve the odds of a wrong place
_IN_RGB = {"ycbcr": (1, 1.08, 0.82), "rgb": (1 / 3,) * 3}  # each component's share in the error


def find_doubts(stream: Stream, solution: Solution) -> list[Fault]:
    header, kept = stream.header, np.count_nonzero(solution.arrangement.sources != EMPTY)
    junctions = solution.junctions
    if kept == 0:
        return []
    errors = {
        "its brightness and tint are inferred, and may be off": _of_levels(header, solution),
        "it may be misplaced": _of_places(stream, junctions, solution),
        "a step in level may be damage": _of_risks(stream, junctions, solution),
    }
    totals = {why: float(error.sum()) / kept for why, (_, error) in errors.items()}
    if sum(totals.values()) < _VISIBLE:
        return []
    why = max(totals, key=totals.__getitem__)
    places, error = errors[why]
    first = int(places[error >= error.max() / 8].min()) // header.frame.blocks_per_mcu
    line = max(first, 0) // header.frame.mcu_columns * header.frame.mcu_height
    return [Fault(f"look at the picture from line {line:,} on: {why}", doubtful=True)]


def _squared(header: Header, levels: NDArray[np.floating]) -> NDArray[np.floating]:
    """What the errors whose squares are `levels` [any, component] add up to in RGB."""
    steps = header.quantisation[:, 0] / 8  # a scan may hold only some of the components
    return levels @ (np.resize(_IN_RGB.get(header.colour_space, 1), len(steps)) * steps**2)


def _of_levels(
    header: Header, solution: Solution
) -> tuple[NDArray[np.int64], NDArray[np.floating]]:
    """The first block of each of some parts of the picture, and its summed squared error."""
    arrangement, variances = solution.arrangement, solution.levels.variances
    sizes = np.bincount(arrangement.groups, minlength=len(variances))[1:]
    return arrangement.pieces["place"], _LEVEL_CAUTION * sizes * _squared(header, variances[1:])


def _of_places(
    stream: Stream, junctions: NDArray[np.void], solution: Solution
) -> tuple[NDArray[np.int64], NDArray[np.floating]]:
    header, (shifts, margins, _) = stream.header, solution.placement
    firsts, ends = junctions["end"][:-1], junctions["first"][1:]
    chances = (shifts[:-1] != DROPPED) / (1 + np.exp2(margins[:-1] / _MARGIN_SCALE))
    if solution.is_miscounted:  # some damage that moved blocks has not been found
        chances = np.maximum(chances, 0.5)
    if chances.max(initial=0) < 1e-3:
        return firsts, chances * 0
    per_mcu, edges = header.frame.blocks_per_mcu, stream.edges
    changes = np.abs(edges["dc"] - np.roll(edges["dc"], per_mcu)).clip(max=400)
    grey = np.resize(header.quantisation[header.frame.slot_components, 0] / 8, len(edges))
    errors = np.append(0, ((edges["activity"] ** 2 + changes**2) * grey**2).cumsum())
    return firsts + shifts[:-1] * per_mcu, _PLACE_CAUTION * chances * (
        errors[ends] - errors[firsts]
    )


def _of_risks(
    stream: Stream, junctions: NDArray[np.void], solution: Solution
) -> tuple[NDArray[np.int64], NDArray[np.floating]]:
    firsts = junctions["first"]
    resets = np.append(np.flatnonzero(stream.notes["interval"] != UNKNOWN), len(stream.notes))
    reach = resets[resets.searchsorted(junctions["end"])] - firsts
    places = firsts + solution.placement.shifts * stream.header.frame.blocks_per_mcu
    return places, _RISK_CAUTION * reach * _squared(stream.header, solution.risks**2)
