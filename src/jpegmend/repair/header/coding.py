"""Finding the Huffman tables, sampling factors and restart interval that read a scan."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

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
from jpegmend.repair.thresholds.header import CODING

_MOST_NOMINATED = 24


_MOST_GARBLED = 18  # bytes of a table: a cipher block, and a little more
_MAX_FLIP_TRIALS = 1500
_DC_SYMBOLS = frozenset(range(MAX_DC_SIZE + 1))
_AC_SYMBOLS = frozenset(
    {0, SIXTEEN_ZEROS} | {run << 4 | size + 1 for run in range(16) for size in range(MAX_AC_SIZE)}
)
_SAMPLINGS = (
    *(usual_components(*factors) for factors in ((2, 2), (2, 1), (1, 2), (1, 1))),
    (Component(1, 1, 1, 0),),
)


def choose_plan(
    probe: Probe, stated: Header | None, remains: Remains, donors: Sequence[Header]
) -> Plan | None:
    """The `stated` header's plan unless another is clearly better; None if none reads the scan."""
    if stated is None or (own := Plan.of_readable(stated)) is None:
        return _best_plan(probe, remains, donors, is_broken=True)
    own = _without_garbled_defaults(probe, own)
    survey = probe.survey(own)
    if survey.fills(stated.frame):
        return own
    is_broken = not is_well_formed(own)

    def count_misfit(plan: Plan) -> float:
        wanted = plan.frame(stated.frame.width, stated.frame.height).mcu_count
        return abs(probe.survey(plan).mcu_count / wanted - 1)

    # A cut or a hole explains why the MCUs don't add up.
    is_explained = not probe.whole or count_misfit(own) < 0.02
    if not is_broken and is_explained and _fails_seldom(probe, probe.sample(own).failures):
        return own
    best = _best_plan(probe, remains, donors, is_broken)
    if best is None or best == own or probe.sample(best).failures > probe.sample(own).failures:
        return own
    is_better = llr_of(probe, best) > llr_of(probe, own) + (
        0 if is_broken else CODING.clearly_better
    )
    return best if is_better and count_misfit(best) <= count_misfit(own) + 0.01 else own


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


def llr_of(probe: Probe, plan: Plan) -> float:
    return probe.sample(plan).llr_per_bit(plan)


def _fails_seldom(probe: Probe, failures: int) -> bool:
    return failures <= CODING.suspect * probe.sample_kilobytes + CODING.chance_failures


def _best_plan(
    probe: Probe, remains: Remains, donors: Sequence[Header], is_broken: bool
) -> Plan | None:
    """Few failures nominate a plan, and the picture model decides."""
    candidates = dict.fromkeys(_candidates(remains, donors))
    failures = {plan: probe.sample(plan).failures for plan in candidates}
    if is_broken or not _fails_seldom(probe, min(failures.values())):
        for plan in islice(_with_one_flip(remains), _MAX_FLIP_TRIALS):
            failures[plan] = probe.sample(plan).failures
    ranked = sorted(failures, key=failures.__getitem__)[:_MOST_NOMINATED]
    most = 1.5 * failures[ranked[0]] + CODING.chance_failures
    llrs = {plan: llr_of(probe, plan) for plan in ranked if failures[plan] <= most}
    bound = max(llrs.values()) - (CODING.by_chance if remains.frame else 0)
    # Of those that are as good within chance, the first has most of the file's own header.
    best = next(plan for plan, llr in llrs.items() if llr >= bound)
    is_readable = (
        failures[best] <= CODING.readable * probe.sample_kilobytes + 1 and bound > CODING.no_picture
    )
    return best if is_readable or llrs[best] > CODING.clear_llr else None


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
    for components in samplings:
        for tables in ({**defaults, **own}, defaults, *(donor.huffman for donor in donors)):
            yield from _plans(components, tables, remains.scan)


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
