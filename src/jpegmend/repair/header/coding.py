"""Finding the Huffman tables, sampling factors and restart interval that read a scan."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from jpegmend.jpeg.assemble import Plan, usual_components, usual_keys
from jpegmend.jpeg.entropy import MAX_AC_SIZE, MAX_DC_SIZE, SIXTEEN_ZEROS
from jpegmend.jpeg.frame import MAX_BLOCKS_PER_MCU, Component
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.huffman import (
    AC_CLASS,
    HuffmanTable,
    default_huffman_tables,
    leading_huffman_tables,
)
from jpegmend.repair.header.remains import Remains
from jpegmend.repair.model.probe import Probe, Survey

# In failures per kilobyte. Random data gives about ten.
_READABLE = 2.0
_SUSPECT = 0.5

_CHANCE_FAILURES = 4  # where the sample's windows meet, or a flip fell
_CLEARLY = 2.5  # how many times better another plan must be than a stated one
_MOST_GARBLED = 18  # bytes of a table: a cipher block, and a little more
_MAX_FLIP_TRIALS = 1500
_DC_SYMBOLS = frozenset(range(MAX_DC_SIZE + 1))
_AC_SYMBOLS = frozenset(
    {0, SIXTEEN_ZEROS} | {run << 4 | size + 1 for run in range(16) for size in range(MAX_AC_SIZE)}
)
_SAMPLINGS = (
    *(usual_components(*factors) for factors in ((2, 2), (2, 1), (1, 1))),
    (Component(1, 1, 1, 0),),
)


class _Trial(NamedTuple):
    misfit: float
    failures: int


def choose_plan(
    probe: Probe, stated: Header | None, remains: Remains, donors: Sequence[Header]
) -> Plan | None:
    """The `stated` header's plan unless another is clearly better; None if none reads the scan."""
    if stated is None or (own := Plan.of_readable(stated)) is None:
        return _best_plan(probe, remains, donors, is_broken=True)
    own = _without_garbled_defaults(probe, own)
    if probe.survey(own).fills(stated.frame):
        return own
    is_broken = not is_well_formed(own)
    best = _best_plan(probe, remains, donors, is_broken)
    if best is None or best == own:
        return own
    theirs, ours = _trial(probe, best), _trial(probe, own)
    if (
        theirs.failures > ours.failures
        or theirs.misfit * (1 if is_broken else _CLEARLY) > ours.misfit
    ):
        return own

    def count_misfit(plan: Plan) -> float:
        wanted = plan.frame(stated.frame.width, stated.frame.height).mcu_count
        return abs(probe.survey(plan).mcu_count / wanted - 1)

    return best if count_misfit(best) <= count_misfit(own) + 0.01 else own


def choose_interval(probe: Probe, survey: Survey, stated: int) -> int:
    """The usual number of MCUs between restart markers, if they agree on one."""
    lengths, counts = np.unique(survey.interval_lengths, return_counts=True)
    if not probe.has_restarts or len(lengths) == 0:
        return stated
    usual = int(lengths[counts.argmax()])
    support = counts[lengths == stated].sum()
    enough = counts.max() >= 3 or (survey.failures == 0 and len(lengths) == 1 and not stated)
    return usual if enough and counts.max() > 3 * support and 0 < usual < 1 << 16 else stated


def is_well_formed(plan: Plan) -> bool:
    """Whether its tables hold only symbols that exist, and each only once."""
    return all(map(_is_well_formed, usual_keys(len(plan.components)), plan.tables))


def _is_well_formed(key: int, table: HuffmanTable) -> bool:
    allowed = _AC_SYMBOLS if key & AC_CLASS else _DC_SYMBOLS
    return len(allowed.intersection(table.symbols)) == len(table.symbols)


def _trial(probe: Probe, plan: Plan) -> _Trial:
    """At low bit rates a wrong plan seldom fails, but it reads large steps in level."""
    sample = probe.sample(plan)
    steps = np.abs(sample.mcus[:, :, 0]).mean() if len(sample.mcus) else np.inf
    handicap = 2 if len(plan.components) == 1 else 1  # grey also reads flat colour pictures
    return _Trial((sample.failures + 2) * (float(steps) + 0.1) * handicap, sample.failures)


def _best_plan(
    probe: Probe, remains: Remains, donors: Sequence[Header], is_broken: bool
) -> Plan | None:
    trials = {plan: _trial(probe, plan) for plan in _candidates(remains, donors)}
    fewest = min(trial.failures for trial in trials.values())
    if is_broken or fewest > _SUSPECT * probe.sample_kilobytes + _CHANCE_FAILURES:
        for plan in islice(_with_one_flip(remains), _MAX_FLIP_TRIALS):
            trials[plan] = trials.get(plan) or _trial(probe, plan)
    least = min(trial.misfit for trial in trials.values())
    # Of those that are as good within chance, the first has most of the file's own header.
    bound = least * (1.3 if remains.frame else 1)
    best = next(plan for plan, trial in trials.items() if trial.misfit <= bound)
    if trials[best].failures > _READABLE * probe.sample_kilobytes + 1 or least == np.inf:
        return None
    is_own = remains.frame is not None and best.components == remains.frame.components
    return best if is_own else _oriented(best, probe.sample(best))


def _without_garbled_defaults(probe: Probe, plan: Plan) -> Plan:
    """A default table holds each symbol once, so any change shows, also in one seldom used."""
    tables = list(plan.tables)
    for index, (key, table) in enumerate(zip(usual_keys(len(tables) // 2), tables, strict=True)):
        for default in default_huffman_tables().values():
            if default.counts == table.counts and not _is_well_formed(key, table):
                changed = sum(a != b for a, b in zip(default.symbols, table.symbols, strict=True))
                tables[index] = default if changed <= _MOST_GARBLED else table
    mended = plan._replace(tables=tuple(tables))
    is_better = mended != plan and probe.sample(mended).failures <= probe.sample(plan).failures
    return mended if is_better else plan


def _candidates(remains: Remains, donors: Sequence[Header]) -> Iterator[Plan]:
    defaults = default_huffman_tables()
    own = {
        key: table for key, table in _read(remains.huffman).items() if _is_well_formed(key, table)
    }
    samplings = [remains.frame.components] if remains.frame else []
    samplings += [*(donor.frame.components for donor in donors), *_SAMPLINGS]
    seen = set()
    for components in samplings:
        for tables in ({**defaults, **own}, defaults, *(donor.huffman for donor in donors)):
            for plan in _plans(components, tables, remains.scan):
                # Plans that differ only in the arrangement of their blocks read alike.
                reading = (plan.frame().slot_components.tobytes(), plan.tables)
                if reading not in seen:
                    seen.add(reading)
                    yield plan


def _plans(
    components: tuple[Component, ...], tables: Mapping[int, HuffmanTable], scan: bytes
) -> Iterator[Plan]:
    """With the tables that the scan header selects, then with the usual selection."""
    if sum(c.horizontal * c.vertical for c in components) > MAX_BLOCKS_PER_MCU:
        return
    selected = [key for byte in scan[2:-3:2] for key in (byte >> 4, AC_CLASS | byte & 15)]
    for keys in (selected, usual_keys(len(components))):
        if len(keys) == 2 * len(components) and tables.keys() >= set(keys):
            yield Plan(components, tuple(tables[key] for key in keys))


def _read(payloads: Sequence[bytes]) -> dict[int, HuffmanTable]:
    return {k: t for payload in payloads for k, t in leading_huffman_tables(payload).items()}


def _with_one_flip(remains: Remains) -> Iterator[Plan]:
    """For tables that were fitted to the picture, which nothing else can replace."""
    own, defaults = _read(remains.huffman), default_huffman_tables().values()
    if remains.frame is None or not own or any(table in defaults for table in own.values()):
        return
    payloads = remains.huffman[:8]
    for index, payload in enumerate(payloads):
        others = _read([*payloads[:index], *payloads[index + 1 :]])
        for bit in range(8 * min(len(payload), 420)):
            flipped = bytearray(payload)
            flipped[bit >> 3] ^= 1 << (bit & 7)
            tables = others | leading_huffman_tables(bytes(flipped))
            if tables != own and all(_is_well_formed(*entry) for entry in tables.items()):
                yield from list(_plans(remains.frame.components, tables, remains.scan))[:1]


def _oriented(plan: Plan, sample: Survey) -> Plan:
    """Two luma blocks lie side by side if their slopes across explain their step in level."""
    luma, *chroma = plan.components
    if luma.horizontal * luma.vertical != 2:
        return plan
    steps = np.sign(sample.mcus[:, 1, 0])
    across, down = (-(steps * np.sign(sample.mcus[:, :2, k].sum(axis=1))).sum() for k in (1, 2))
    factors = (2, 1) if across >= down else (1, 2)
    return plan._replace(components=(Component(luma[0], *factors, luma[3]), *chroma))
