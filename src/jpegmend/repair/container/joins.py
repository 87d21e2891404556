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
from jpegmend.repair.model.reader import CIPHER_BLOCK, TRIAL_CIPHER_BLOCKS, Reader, working_copy
from jpegmend.repair.model.walk import FAULT, Limits
from jpegmend.repair.thresholds.container import JOINS
from jpegmend.storage.damage import Span

SECTOR = 512

_SECTOR_CIPHER_BLOCKS = SECTOR // CIPHER_BLOCK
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
    cipher_blocks = _nominate(follower, end // CIPHER_BLOCK, header.restart_interval > 0)
    joins = sorted(_try_joins(data, header, end, cipher_blocks, follower.llrs), reverse=True)[
        :_MOST_JOINS
    ]
    choices = (c for count in range(1, len(joins) + 1) for c in combinations(joins, count))
    orders = [(sum(j.llr for j in c), order) for c in choices if (order := _order(c, len(data)))]
    return (order for _, order in sorted(orders, reverse=True)[:_MOST_ORDERS])


def _nominate(follower: Follower, last: int, has_restarts: bool) -> NDArray[np.int64]:
    """Cipher blocks that begin a sector; none if the first damage lies elsewhere."""
    first = follower.cipher_block
    while follower.cipher_block < last and not follower.losses:
        follower.advance(last)
    for cipher_block, reason in follower.losses:
        # With restart markers, or at the end, a wrong count shows long after its cause.
        is_late = has_restarts or cipher_block > last - _SECTOR_CIPHER_BLOCKS * 8
        if (
            reason == FAULT
            and not is_late
            and (cipher_block + 2) % _SECTOR_CIPHER_BLOCKS > JOINS.stumble_cipher_blocks + 2
        ):
            return np.empty(0, np.int64)
    follower.go_to(last)
    cipher_blocks = (
        np.arange(first // _SECTOR_CIPHER_BLOCKS + 1, -(-last // _SECTOR_CIPHER_BLOCKS))
        * _SECTOR_CIPHER_BLOCKS
    )
    totals = np.append(0, np.cumsum(follower.llrs))

    def llr(start: NDArray[np.int64], count: int) -> NDArray[np.float64]:
        return totals[np.clip(start + count, 0, last)] - totals[np.clip(start, 0, last)]

    usual = np.maximum(llr(cipher_blocks - 16, 16), llr(cipher_blocks + 4, 16)) / 16
    dips = np.min(
        [llr(cipher_blocks, n) - 0.7 * n * usual for n in range(1, JOINS.stumble_cipher_blocks)],
        axis=0,
    )
    slumps = llr(cipher_blocks, JOINS.judged_cipher_blocks) - llr(
        cipher_blocks - JOINS.judged_cipher_blocks, JOINS.judged_cipher_blocks
    )
    chosen = [np.empty(0, np.int64)]
    for sectors in _CLUSTERS:
        begins = cipher_blocks % (sectors * _SECTOR_CIPHER_BLOCKS) == 0
        chosen += [
            cipher_blocks[begins][sign[begins].argsort()[:_MOST_NOMINATED]]
            for sign in (dips, slumps)
        ]
    for marked in ([cipher_block + 2 for cipher_block, _ in follower.losses], follower.footings):
        outermost = np.array(marked[:_MOST_LOSSES] + marked[-_MOST_LOSSES:], np.int64)
        chosen.append(outermost // _SECTOR_CIPHER_BLOCKS * _SECTOR_CIPHER_BLOCKS)
    return np.intersect1d(np.concatenate(chosen), cipher_blocks)


def _try_joins(
    data: bytes,
    header: Header,
    end: int,
    cipher_blocks: NDArray[np.int64],
    llrs: NDArray[np.float64],
) -> list[_Join]:
    """`llrs` are each cipher block's in the file as it stands."""
    if len(cipher_blocks) < 2:
        return []
    judged = CIPHER_BLOCK * (JOINS.judged_cipher_blocks + 2)
    working = working_copy(data + b"\xff" * judged)
    openings = working[CIPHER_BLOCK * cipher_blocks[:, None] + np.arange(judged)]
    in_place = np.pad(llrs, (0, JOINS.judged_cipher_blocks))[
        cipher_blocks[:, None] + np.arange(JOINS.judged_cipher_blocks)
    ]
    reader = Reader(header, working, header.scan_start, end + judged)
    follower, joins = Follower(reader), []
    limits = Limits(np.full(TRIAL_CIPHER_BLOCKS + 2, -np.inf), JOINS.fall)
    for own, cipher_block in enumerate(cipher_blocks.tolist()):
        if not follower.go_to(cipher_block):
            continue
        here, start = (
            slice(CIPHER_BLOCK * cipher_block, CIPHER_BLOCK * cipher_block + judged),
            reader.scores[cipher_block],
        )
        changes = np.ascontiguousarray(
            (openings ^ openings[own])[:, : CIPHER_BLOCK * (TRIAL_CIPHER_BLOCKS + 2)]
        )
        early = reader.try_changes(cipher_block, changes, limits)[:, -1] - start
        early -= in_place[:, :TRIAL_CIPHER_BLOCKS].sum(axis=1)
        for other in np.argsort(-early)[:_FINALISTS].tolist():
            if other != own and early[other] > JOINS.hopeless:
                working[here] = openings[other]
                _, reached = reader.walk(
                    cipher_block, cipher_block + JOINS.judged_cipher_blocks, fall=JOINS.fall
                )
                if (llr := reader.scores[reached] - start - in_place[other].sum()) > 0:
                    joins.append(
                        _Join(
                            llr,
                            CIPHER_BLOCK * cipher_block,
                            CIPHER_BLOCK * int(cipher_blocks[other]),
                        )
                    )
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
