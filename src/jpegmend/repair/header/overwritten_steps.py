"""A run of quantisation steps that other bytes have overwritten. Tables are in zigzag order.

Encoders write odd tables too. So the bytes only nominate a run, and the picture model decides.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.assemble import standard_steps
from jpegmend.repair.faults import Fault
from jpegmend.repair.header.quantisation import ESTIMATED, RESTORED, estimate_steps, towering_steps
from jpegmend.repair.model.steps import MIRRORED, UNKNOWN, Steps
from jpegmend.repair.thresholds.header import MENDING, OVERWRITTEN

Tables = NDArray[np.int32]  # [component, zigzag position]

_POSITIONS = np.arange(64)
_SLACK = 4.0  # added to steps before they are compared, since small ones are rounded coarsely
_CBC_REACH = 32  # a flip garbles one cipher block, and changes a byte of the next
_OVERWRITTEN = "a run of quantisation steps is overwritten"


def is_overwritten(fault: Fault) -> bool:
    """Unlike other damage to a header, that makes no flip likelier."""
    return fault.cause == _OVERWRITTEN


def may_be_overwritten(tables: Tables) -> bool:
    return any(next(_candidates(row, tables, []), None) for row in np.unique(tables, axis=0))


def mend_overwritten(
    tables: Tables, donors: Sequence[Steps], llr: Callable[[Tables], float], blocks: int
) -> tuple[Tables, list[Fault]]:
    """`llr` gives the picture model's LLR of so many `blocks` under some tables, in bits."""
    faults = []
    for row in np.unique(tables, axis=0):
        for mended, fault in _candidates(row, tables, donors):
            trial = np.where((tables == row).all(axis=1)[:, None], mended, tables)
            needed = OVERWRITTEN.estimate_cost if fault.doubtful else OVERWRITTEN.known_cost
            if llr(trial) > llr(tables) + needed * blocks + MENDING.steps_cost:
                tables = trial
                faults.append(fault._replace(cause=_OVERWRITTEN))
                break
    return tables, list(dict.fromkeys(faults))


def _candidates(
    row: Steps, tables: Tables, donors: Sequence[Steps]
) -> Iterator[tuple[Steps, Fault]]:
    standard = standard_steps()
    if (standard == row).all(axis=2).any():
        return
    # libjpeg scales both of its tables by one quality, which a sound one gives away.
    is_sibling = (standard[:, :, None] == tables).all(axis=3).any(axis=2)[:, ::-1].ravel()
    known = np.concatenate([standard.reshape(-1, 64), np.reshape(donors, (-1, 64))])
    is_sibling = np.append(is_sibling, np.zeros(len(donors), np.bool_))
    differs = known != row
    firsts, ends = differs.argmax(axis=1), 64 - differs[:, ::-1].argmax(axis=1)
    proof = (64 - ends + firsts + OVERWRITTEN.fewest_matching * is_sibling) * differs.any(axis=1)
    best = int(proof.argmax())
    is_foreign = _is_foreign(row, firsts[best], ends[best])
    is_adapted = _is_adapted(row, known[best])
    if is_adapted and is_foreign and towering_steps(row).any():
        yield estimate_steps(row)
    elif proof[best] >= OVERWRITTEN.fewest_matching and is_foreign and not is_adapted:
        distinct = len(np.unique(row[~differs[best]]))
        is_sure = is_sibling[best] or distinct >= OVERWRITTEN.fewest_distinct
        yield known[best].astype(np.int32), RESTORED if is_sure else ESTIMATED
    elif (is_lost := _odd_run(row)).any() and (~is_lost).sum() >= OVERWRITTEN.fewest_left:
        yield estimate_steps(np.where(is_lost, UNKNOWN, row))


def _is_foreign(row: Steps, first: int, end: int) -> bool:
    """One byte over and over that breaks with a step beside it, or large bytes without order."""
    if len(run := row[first:end]) < OVERWRITTEN.shortest_run:
        return False
    if np.ptp(run) == 0:
        beside = np.append(row[:first][-1:], row[end:][:1])
        jumps = np.abs(np.log((beside + _SLACK) / (run[0] + _SLACK)))
        return bool(len(beside) == 0 or jumps.max() > OVERWRITTEN.jump)
    disorder = np.abs(np.diff(np.log(run))).mean()
    return bool(disorder > OVERWRITTEN.disorder and run.max() >= OVERWRITTEN.large_byte)


def _is_adapted(row: Steps, known: Steps) -> bool:
    """Some phones change many steps of a standard table. Noise matches hardly any between them."""
    changed = np.flatnonzero(row != known)
    if len(changed) == 0 or np.ptp(changed) < _CBC_REACH:
        return False
    run = row[changed[0] : changed[-1] + 1]
    return bool(np.ptp(run) > 0 and len(run) - len(changed) > 2 + len(run) // 16)


def _odd_run(row: Steps) -> NDArray[np.bool_]:
    """Steps grow along the zigzag, and are like their mirror images. Where do they not?"""
    logs = np.log(row + _SLACK)
    edges = [0, *(np.flatnonzero(np.diff(row)) + 1).tolist(), 64]
    for first, end in sorted(pairwise(edges), key=lambda run: run[0] - run[1]):
        if end - first < OVERWRITTEN.shortest_constant:
            break
        before, after = logs[max(first - 4, 0) : first], logs[end : end + 4]
        is_high = len(after) and logs[first] > after.max() + OVERWRITTEN.jump
        is_low = len(before) and logs[first] < before.min() - OVERWRITTEN.jump
        leaps = len(before) and logs[first] > before.max() + OVERWRITTEN.leap
        is_left = len(after) and logs[first] < after.min() - OVERWRITTEN.leap
        if is_high or is_low or leaps or is_left:
            return (first <= _POSITIONS) & (end > _POSITIONS)
    is_rough = np.abs(logs - logs[MIRRORED]) > OVERWRITTEN.leap
    if is_rough.sum() >= OVERWRITTEN.shortest_constant:
        rough = np.flatnonzero(is_rough & (row > row[MIRRORED]))
        if _is_foreign(row, rough[0], rough[-1] + 1):
            return (rough[0] - 1 <= _POSITIONS) & (rough[-1] + 1 >= _POSITIONS)
    return np.zeros(64, np.bool_)
