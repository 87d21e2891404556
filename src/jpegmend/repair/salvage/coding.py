"""Finding the Huffman tables, sampling factors and restart interval that read a scan."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from jpegmend.jpeg.entropy import MAX_AC_SIZE, MAX_DC_SIZE, SIXTEEN_ZEROS
from jpegmend.jpeg.frame import MAX_BLOCKS_PER_MCU, Component
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.huffman import AC_CLASS, HuffmanTable, default_huffman_tables
from jpegmend.repair.salvage.assemble import Plan, usual_components, usual_keys
from jpegmend.repair.salvage.probe import Probe, Survey
from jpegmend.repair.salvage.remains import Remains, leading_huffman_tables

# In failures per kilobyte. Wrong tables and random data give about ten.
_READABLE = 2.0
_SUSPECT = 0.5

_CHANCE_FAILURES = 4  # where the sample's windows meet, or a flip fell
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


def choose_plan(
    probe: Probe, stated: Plan | None, remains: Remains, donors: Sequence[Header]
) -> Plan | None:
    """The `stated` plan unless another is clearly better; None if nothing reads the scan."""
    if stated is not None:
        stated = _without_garbled_defaults(probe, stated)
        failures = probe.sample(stated).failures
        if failures == 0:
            return stated
    trials = {plan: probe.sample(plan).failures for plan in _candidates(remains, donors)}
    if stated is not None:
        trials = {stated: failures} | trials
    suspect = min(trials.values()) > _SUSPECT * probe.sample_kilobytes + _CHANCE_FAILURES
    is_broken = stated is None or not is_well_formed(stated)
    for plan in islice(_with_one_flip(remains) if suspect or is_broken else (), _MAX_FLIP_TRIALS):
        if plan not in trials:
            trials[plan] = probe.sample(plan).failures
    best = min(trials, key=trials.__getitem__)
    if stated is not None:
        if trials[best] >= failures or (
            3 * trials[best] + _CHANCE_FAILURES >= failures and not is_broken
        ):
            return stated
        del trials[stated]
    # Of those that are as good within chance, the first has most of the file's own header.
    best = next(plan for plan in trials if trials[plan] <= 1.2 * trials[best] + 2)
    if trials[best] > _READABLE * probe.sample_kilobytes + 1:
        return stated
    own = [remains.frame.components] if remains.frame else []
    return best if best.components in own else _oriented(best, probe.sample(best))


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
