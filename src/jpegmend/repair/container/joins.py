"""Sectors that stand in the wrong order, or between which others came in.

A boundary is nominated where the picture model stumbles. Each nominated boundary is then tried
with what follows every other, and a join counts by how much better that data reads there.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.repair.model.following import Follower
from jpegmend.repair.model.reader import CELL, TRIAL_CELLS, Reader, working_copy
from jpegmend.repair.model.walk import FAULT, Limits
from jpegmend.repair.thresholds.container import JOINS
from jpegmend.storage.damage import Span

SECTOR = 512

_SECTOR_CELLS = SECTOR // CELL
_CLUSTERS = (1, 8, 64)  # in sectors; larger ones have few boundaries, and each is likelier
_MOST_NOMINATED = 6  # by each sign, for each size of cluster
_MOST_LOSSES = 8
_FINALISTS = 4
_MOST_JOINS = 10
_MOST_ORDERS = 6


class _Join(NamedTuple):
    llr: float  # in bits, over the file as it stands
    before: int  # the bytes before this offset are followed by
    after: int  # those from this one on


def other_orders(data: bytes, header: Header, end: int) -> Iterator[list[Span]]:
    """The likeliest ways to read the file otherwise, if its scan ends by `end`."""
    follower = Follower(Reader(header, working_copy(data), header.scan_start, end))
    cells = _nominate(follower, end // CELL, header.restart_interval > 0)
    joins = sorted(_try_joins(data, header, end, cells, follower.llrs), reverse=True)[:_MOST_JOINS]
    choices = (c for count in range(1, len(joins) + 1) for c in combinations(joins, count))
    orders = [(sum(j.llr for j in c), order) for c in choices if (order := _order(c, len(data)))]
    return (order for _, order in sorted(orders, reverse=True)[:_MOST_ORDERS])


def _nominate(follower: Follower, last: int, has_restarts: bool) -> NDArray[np.int64]:
    """Cells that begin a sector; none if the first damage lies elsewhere."""
    first = follower.cell
    while follower.cell < last and not follower.losses:
        follower.advance(last)
    for cell, reason in follower.losses:
        # With restart markers, or at the end, a wrong count shows long after its cause.
        is_late = has_restarts or cell > last - _SECTOR_CELLS * 8
        if reason == FAULT and not is_late and (cell + 2) % _SECTOR_CELLS > JOINS.stumble_cells + 2:
            return np.empty(0, np.int64)
    follower.go_to(last)
    cells = np.arange(first // _SECTOR_CELLS + 1, -(-last // _SECTOR_CELLS)) * _SECTOR_CELLS
    totals = np.append(0, np.cumsum(follower.llrs))

    def llr(start: NDArray[np.int64], count: int) -> NDArray[np.float64]:
        return totals[np.clip(start + count, 0, last)] - totals[np.clip(start, 0, last)]

    usual = np.maximum(llr(cells - 16, 16), llr(cells + 4, 16)) / 16
    dips = np.min([llr(cells, n) - 0.7 * n * usual for n in range(1, JOINS.stumble_cells)], axis=0)
    slumps = llr(cells, JOINS.judged_cells) - llr(cells - JOINS.judged_cells, JOINS.judged_cells)
    chosen = [np.empty(0, np.int64)]
    for sectors in _CLUSTERS:
        begins = cells % (sectors * _SECTOR_CELLS) == 0
        chosen += [
            cells[begins][sign[begins].argsort()[:_MOST_NOMINATED]] for sign in (dips, slumps)
        ]
    for marked in ([cell + 2 for cell, _ in follower.losses], follower.footings):
        outermost = np.array(marked[:_MOST_LOSSES] + marked[-_MOST_LOSSES:], np.int64)
        chosen.append(outermost // _SECTOR_CELLS * _SECTOR_CELLS)
    return np.intersect1d(np.concatenate(chosen), cells)


def _try_joins(
    data: bytes, header: Header, end: int, cells: NDArray[np.int64], llrs: NDArray[np.float64]
) -> list[_Join]:
    """`llrs` are each cell's in the file as it stands."""
    if len(cells) < 2:
        return []
    judged = CELL * (JOINS.judged_cells + 2)
    working = working_copy(data + b"\xff" * judged)
    openings = working[CELL * cells[:, None] + np.arange(judged)]
    in_place = np.pad(llrs, (0, JOINS.judged_cells))[cells[:, None] + np.arange(JOINS.judged_cells)]
    reader = Reader(header, working, header.scan_start, end + judged)
    follower, joins = Follower(reader), []
    limits = Limits(np.full(TRIAL_CELLS + 2, -np.inf), JOINS.fall)
    for own, cell in enumerate(cells.tolist()):
        if not follower.go_to(cell):
            continue
        here, start = slice(CELL * cell, CELL * cell + judged), reader.scores[cell]
        changes = np.ascontiguousarray((openings ^ openings[own])[:, : CELL * (TRIAL_CELLS + 2)])
        early = reader.try_changes(cell, changes, limits)[:, -1] - start
        early -= in_place[:, :TRIAL_CELLS].sum(axis=1)
        for other in np.argsort(-early)[:_FINALISTS].tolist():
            if other != own and early[other] > JOINS.hopeless:
                working[here] = openings[other]
                _, reached = reader.walk(cell, cell + JOINS.judged_cells, fall=JOINS.fall)
                if (llr := reader.scores[reached] - start - in_place[other].sum()) > 0:
                    joins.append(_Join(llr, CELL * cell, CELL * int(cells[other])))
        working[here] = openings[own]
    return joins


def _order(joins: tuple[_Join, ...], size: int) -> list[Span] | None:
    """The pieces that `joins` string together, if they use each join once and no byte twice."""
    following = {join.before: join.after for join in joins}
    order: list[Span] = []
    start = 0
    while len(order) <= len(joins):
        stop = min((at for at in following if at > start), default=size)
        order.append((start, stop))
        if stop == size:
            break
        start = following[stop]
    stops = {stop for _, stop in order}
    return order if len(stops) == len(order) == len(joins) + 1 and size in stops else None
