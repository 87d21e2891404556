"""Where each run belongs: a Viterbi search down the picture, one run at a time.

A hypothesis is a chain of runs and their shifts. Those that end in the same shift merge, and the
loser's deficit says how sure the winner's runs are of their places (Hagenauer's soft output).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import borrowed, inline_kernel, inner_kernel, kernel, record_type
from jpegmend.repair.place.sequential.cues import (
    NO_PHASE,
    UNPINNED,
    Cues,
    gap_score,
    gap_spread,
    own_score,
    seam_score,
    with_scene_edges,
)
from jpegmend.repair.solution import SURE
from jpegmend.repair.thresholds.sequential import VITERBI

DROPPED = -(1 << 40)  # as a shift

_WIDTH = 48
_MOST_STRAYS = 4  # hypotheses that leave the latest runs out
_FAR_EFFORT = 24  # places, for each MCU of the picture
_MEMO = 1 << 12
_RIVALS = 3
_NONE = -1

NODE = record_type(
    ("run", np.int64),
    ("shift", np.int64),
    ("parent", np.int64),
    ("rival", np.int64),  # the second-best parent
    ("deficit", np.float64),  # of that one
    ("score", np.float64),
    ("own", np.float64),  # see `own_score`
    ("rank", np.float64),  # the score, with an eye on the end of the picture
    ("merit", np.float64),  # the rank, before any later run was left out
)
_SEAM = record_type(("upper", np.int64), ("lower", np.int64), ("apart", np.int64), ("score", float))


class _Search(NamedTuple):
    """The first run stands for the picture's top, and the last for its end. Both are empty."""

    runs: NDArray[np.void]
    nodes: NDArray[np.void]
    places: NDArray[np.void]  # for the run in hand, the best node at each shift
    tried: NDArray[np.int64]  # the places that have one; the last entry is their number
    memo: NDArray[np.void]
    lowest_shift: int


class Shifts(NamedTuple):
    """For each run."""

    shifts: NDArray[np.int64]  # or DROPPED
    margins: NDArray[np.float64]  # the bits by which that beats any other
    rivals: NDArray[np.int64]  # [run, rank]: the next best shifts
    deficits: NDArray[np.float64]  # of those, as far as the search had come; infinite for none


def find_shifts(cues: Cues, runs: NDArray[np.void]) -> Shifts:
    grid = cues.grid
    lowest = -(int(runs["end"][-1]) // grid.per_mcu) - 1
    places = np.zeros(grid.block_count // grid.per_mcu - lowest + 2, NODE)
    nodes = np.zeros(_WIDTH * len(runs), NODE)
    tried = np.zeros(len(places) + 1, np.int64)
    search = _Search(runs, nodes, places, tried, np.zeros(_MEMO, _SEAM), lowest)
    shifts, margins = np.full(len(runs), DROPPED), np.full(len(runs), SURE)
    beams = np.zeros((2, _WIDTH + _MOST_STRAYS), np.int64)
    _trace(nodes, _search(cues, search, beams), shifts, margins)
    return Shifts(shifts, margins, *_rivals(nodes[nodes["run"] > 0], shifts, margins))


def _rivals(
    nodes: NDArray[np.void], shifts: NDArray[np.int64], margins: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    is_chosen, own = nodes["shift"] == shifts[nodes["run"]], np.zeros(len(shifts))
    own[nodes["run"][is_chosen]] = nodes["merit"][is_chosen]
    others = nodes[~is_chosen & np.isfinite(nodes["merit"])]
    others = others[np.lexsort((-others["merit"], others["run"]))]
    ranks = np.arange(len(others)) - others["run"].searchsorted(others["run"])
    others, ranks = others[ranks < _RIVALS], ranks[ranks < _RIVALS]
    rivals = np.zeros((len(shifts), _RIVALS), np.int64)
    deficits, runs = np.full(rivals.shape, np.inf), others["run"]
    rivals[runs, ranks] = others["shift"]
    deficits[runs, ranks] = np.maximum(own[runs] - others["merit"], margins[runs])
    return rivals, deficits


@kernel
def _search(cues: Cues, search: _Search, beams: NDArray[np.int64]) -> int:
    """Returns the last node of the best hypothesis."""
    cues = Cues(
        cues.grid,
        borrowed(cues.edges),
        borrowed(cues.seam_odds),
        borrowed(cues.borders),
        borrowed(cues.idle_odds),
        borrowed(cues.guide),
        borrowed(cues.guide_noise),
        borrowed(cues.guide_lags),
    )
    search = _Search(
        borrowed(search.runs),
        borrowed(search.nodes),
        borrowed(search.places),
        borrowed(search.tried),
        borrowed(search.memo),
        search.lowest_shift,
    )
    nodes, used, width = search.nodes, 1, 1
    nodes[0].parent = nodes[0].rival = _NONE
    effort = _FAR_EFFORT * len(search.places)
    for index in range(1, len(search.runs)):
        beam, run = beams[index & 1 ^ 1][:width], search.runs[index]
        search.tried[-1] = 0
        best = beam[0]
        for parent in beam:
            best = parent if nodes[parent].rank > nodes[best].rank else best
        evidence = -np.inf
        for parent in beam:
            evidence = max(evidence, _try_near(cues, search, index, parent))
        if (
            evidence < VITERBI.convincing
            and effort > 0
            and run.end > run.first
            and run.pinned == UNPINNED
        ):
            effort -= _try_far(cues, search, index, best)
        used, width = _select(search, index, beam, beams[index & 1], used)
    return beams[len(search.runs) - 1 & 1, 0]


@inline_kernel
def _reach(cues: Cues, search: _Search, index: int, parent: int) -> tuple[int, float]:
    """The least shift that leaves no overlap, and the MCUs that the bits between would hold."""
    run, node = search.runs[index], search.nodes[parent]
    before, per_mcu = search.runs[node.run], cues.grid.per_mcu
    closest = node.shift - (run.first - before.end) // per_mcu
    return closest, (run.start_bit - before.end_bit) / run.block_bits / per_mcu


@inner_kernel
def _try_near(cues: Cues, search: _Search, index: int, parent: int) -> float:
    """Returns the most evidence that any of the places had."""
    grid, run = cues.grid, search.runs[index]
    closest, expected = _reach(cues, search, index, parent)
    if index == len(search.runs) - 1:
        return _try(cues, search, index, parent, (grid.block_count - run.first) // grid.per_mcu)
    if run.pinned != UNPINNED:
        return _try(cues, search, index, parent, run.pinned)
    evidence = -np.inf
    near = int(min(2.5 * expected + 3, run.near))
    period = 8 * grid.restart_blocks // grid.per_mcu
    likely = closest + int(expected)
    # After those near the last run come the shift that it has, and those that fit the end.
    for option in range(-VITERBI.most_overlap, near + 8):
        shift = closest + option
        if option == near:
            shift = search.nodes[parent].shift
        elif near < option < near + 4:
            shift = int(np.rint(run.closing_shift)) + option - near - 2
        elif option >= near + 4 and run.phase != NO_PHASE:
            shift = likely + (run.phase - likely) % period + period * (option - near - 6)
        if option < near or shift >= closest + near:
            evidence = max(evidence, _try(cues, search, index, parent, shift))
    return evidence


@inner_kernel
def _try_far(cues: Cues, search: _Search, index: int, parent: int) -> int:
    """After a hole or dropped bytes. Returns the number of places."""
    grid, run = cues.grid, search.runs[index]
    closest, expected = _reach(cues, search, index, parent)
    is_short = (run.end - run.first) // grid.per_mcu < min(grid.columns // 2, 12)
    if run.broken < -VITERBI.depth or (is_short and expected < VITERBI.near / 2):
        return 0
    first = closest + int(min(2.5 * expected + 3, run.near))
    last = max(
        run.closing_shift + 3 * min(run.closing_spread, grid.columns), closest + 3 * expected
    )
    end = min(int(last), (grid.block_count - run.end) // grid.per_mcu + VITERBI.most_overlap)
    for shift in range(first, end + 1):
        _try(cues, search, index, parent, shift)
    return max(end + 1 - first, 0)


@inner_kernel
def _try(cues: Cues, search: _Search, index: int, parent: int, shift: int) -> float:
    """Returns what the picture says for this place."""
    grid, run, node = cues.grid, search.runs[index], search.nodes[parent]
    if not 0 <= shift - search.lowest_shift < len(search.places):
        return -np.inf
    place = search.places[shift - search.lowest_shift]
    if place.run != index:
        place.run, place.shift, place.parent, place.score = index, shift, _NONE, -np.inf
        place.rival, place.deficit = _NONE, np.inf
        place.own = own_score(cues, run, shift)
        search.tried[search.tried[-1]] = shift - search.lowest_shift
        search.tried[-1] += 1
    before = search.runs[node.run]
    lost = run.first - before.end + (shift - node.shift) * grid.per_mcu
    if run.closing_spread == np.inf and index == len(search.runs) - 1:
        prior = 0.0 if lost >= 0 else gap_score(grid, lost, 0.0, 1.0)
    else:
        prior = run.broken + gap_score(
            grid, lost, (run.start_bit - before.end_bit) / run.block_bits, run.rarity
        )
    if shift == node.shift and node.run == index - 1:
        prior = max(prior, run.unbroken)
    evidence = place.own + with_scene_edges(_seams(cues, search, index, parent, shift))
    score = node.score + prior + evidence
    if score > place.score and parent != place.parent:
        place.rival, place.deficit = place.parent, score - place.score
        place.parent, place.score = parent, score
    elif place.score - score < place.deficit and parent != place.parent:
        place.rival, place.deficit = parent, place.score - score
    return evidence


@inline_kernel
def _seams(cues: Cues, search: _Search, index: int, parent: int, shift: int) -> float:
    """With all the runs of a hypothesis that lie above this one."""
    grid, lower, total = cues.grid, search.runs[index], 0.0
    top = lower.first + (shift - grid.columns - 1) * grid.per_mcu
    while parent > 0:
        node = search.nodes[parent]
        upper, apart = search.runs[node.run], shift - node.shift
        if upper.end + node.shift * grid.per_mcu <= top:
            break
        known = search.memo[(node.run * 67 + apart) & (_MEMO - 1)]
        if known.lower != index or known.upper != node.run or known.apart != apart:
            known.upper, known.lower, known.apart = node.run, index, apart
            known.score = seam_score(cues, upper, lower, apart)
        total += known.score
        parent = node.parent
    return total


@inner_kernel
def _select(
    search: _Search, index: int, old: NDArray[np.int64], new: NDArray[np.int64], used: int
) -> tuple[int, int]:
    """Make the next beam. Returns the number of nodes in use, and the beam's width."""
    run, nodes, tried = search.runs[index], search.nodes, search.tried[: search.tried[-1]]
    is_last = index == len(search.runs) - 1
    best = -np.inf
    for parent in old:
        if run.stray == -np.inf:
            cost = -np.inf
        elif nodes[parent].run < index - 1:
            cost = VITERBI.strays_on * run.stray
        else:
            cost = run.stray + run.broken if run.may_stray else -np.inf
        nodes[parent].score += cost
        nodes[parent].rank += cost
        best = max(best, -np.inf if is_last else nodes[parent].rank)
    for at in tried:
        place = search.places[at]
        misfit = (place.shift - run.closing_shift) / gap_spread(run.closing_spread)
        place.rank = place.score - min(2 * np.log2(1 + misfit**2 / 3), VITERBI.hole_ahead)
        best, place.merit = max(best, place.rank), place.rank
    floor, step = best - VITERBI.depth, VITERBI.depth / 2
    for _ in range(12):
        count = 0
        for at in tried:
            count += search.places[at].rank > floor
        if count <= _WIDTH and floor == best - VITERBI.depth:
            break
        floor, step = floor + (step if count > _WIDTH else -step), step / 2
    width = 0
    for at in tried:
        if search.places[at].rank >= min(floor, best) and width < _WIDTH:
            nodes[used] = search.places[at]
            new[width] = used
            used, width = used + 1, width + 1
    for _ in range(0 if is_last else min(_MOST_STRAYS, len(old))):
        top = 0
        for other in range(len(old)):
            if old[top] == _NONE or (
                old[other] != _NONE and nodes[old[other]].rank > nodes[old[top]].rank
            ):
                top = other
        if nodes[old[top]].rank >= best - VITERBI.depth:
            new[width] = old[top]
            width += 1
        old[top] = _NONE
    return used, width


def _trace(
    nodes: NDArray[np.void], last: int, shifts: NDArray[np.int64], margins: NDArray[np.float64]
) -> None:
    runs, own, parents = (nodes[name].tolist() for name in ("run", "shift", "parent"))
    path = [last]
    while parents[path[-1]] != _NONE:
        path.append(parents[path[-1]])
    shifts[nodes["run"][path]] = nodes["shift"][path]
    on_path = set(path)
    for node, rival, deficit in zip(
        path, *(nodes[name][path].tolist() for name in ("rival", "deficit")), strict=True
    ):
        end = runs[node]
        while rival != _NONE and deficit < SURE:
            first = runs[rival] + (own[rival] == shifts[runs[rival]])
            margins[first:end] = np.minimum(margins[first:end], deficit)
            end, rival = runs[rival], _NONE if rival in on_path else parents[rival]
