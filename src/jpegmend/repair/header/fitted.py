"""Huffman tables that were fitted to the picture and are garbled: no other photo can lend them."""

from dataclasses import replace

from jpegmend.jpeg.assemble import Plan, default_plan, usual_keys
from jpegmend.jpeg.frame import MAX_BLOCKS_PER_MCU
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.layout import CodedImage
from jpegmend.repair.faults import Fault
from jpegmend.repair.header.coding import is_well_formed, llr_of
from jpegmend.repair.header.drafts import find_drafts
from jpegmend.repair.header.remains import Remains
from jpegmend.repair.header.symbols import read_symbols
from jpegmend.repair.model.probe import Probe
from jpegmend.repair.thresholds.header import CODING

_GARBLED = "a Huffman table is garbled"


def has_sound_codes(stated: Header | None) -> bool:
    plan = Plan.of_readable(stated) if stated and not stated.lacks_huffman_tables else None
    return plan is not None and is_well_formed(plan)


def refit_codes(
    data: bytes,
    main: CodedImage,
    remains: Remains,
    probe: Probe,
    plan: Plan | None,
    start: int,
    interval: int,
) -> tuple[Plan | None, list[Fault]]:
    """`plan`, unless rebuilt tables read the scan from `start` on better."""
    if remains.frame is None or min(remains.size) == 0:
        return plan, []
    frame = replace(remains.frame, width=remains.size[0], height=remains.size[1])
    if frame.blocks_per_mcu > MAX_BLOCKS_PER_MCU or (plan and probe.survey(plan).fills(frame)):
        return plan, []
    if plan and plan == default_plan(plan.components) and llr_of(probe, plan) > CODING.clear_llr:
        return plan, []
    best = plan
    for ways in find_drafts(data, main, sorted(set(usual_keys(len(frame.components))))):
        if found := read_symbols(data[: main.limit], frame, interval, start, ways):
            if probe.survey(found).fills(frame):
                return found, [
                    Fault("huffman-garbled", _GARBLED, "read off the picture data", "repaired")
                ]
            if not best or llr_of(probe, found) > llr_of(probe, best):
                best = found
    if best is plan:
        return plan, []
    remedy = "read off the picture data in part, so blocks anywhere may be wrong"
    return best, [Fault("huffman-garbled", _GARBLED, remedy, "repaired", doubtful=True)]
