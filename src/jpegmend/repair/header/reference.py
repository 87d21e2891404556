"""Among a headerless photo's neighbours, the one whose tables suit its scan best."""

from typing import NamedTuple

import numpy as np

from jpegmend.jpeg.assemble import Plan
from jpegmend.jpeg.header import Header
from jpegmend.repair.header.coding import choose_interval, choose_plan
from jpegmend.repair.header.dimensions import choose_size
from jpegmend.repair.header.neighbours import Neighbourhood
from jpegmend.repair.header.quantisation import guess_dc_steps
from jpegmend.repair.header.remains import Remains
from jpegmend.repair.model.probe import Probe
from jpegmend.repair.thresholds.header import REFERENCE


class Reference(NamedTuple):
    name: str
    header: Header


def find_reference(probe: Probe, remains: Remains, neighbours: Neighbourhood) -> Reference | None:
    """Its tables must read the scan, and its size must agree with the rows that the scan shows."""
    others = list(map(Reference._make, neighbours.with_distinct_settings()))
    plan = choose_plan(probe, None, remains, [one.header for one in others]) if others else None
    if plan is None:
        return None
    survey, sample = probe.survey(plan), probe.sample(plan)
    own_size = choose_size(plan, survey, None, [], False)
    interval, fitting = choose_interval(probe, survey, 0), []
    for other in others:
        header, frame = other.header, other.header.frame
        if not _reads_alike(Plan.of(header), plan) or bool(header.restart_interval) != bool(
            interval
        ):
            continue
        columns = [plan.frame(side, 1).mcu_columns for side in (frame.width, frame.height)]
        if own_size and plan.frame(*own_size).mcu_columns not in columns:
            continue
        # The model sees only ratios of steps, so their scale is held against the contrast.
        likely = guess_dc_steps(survey, plan.frame(frame.width, frame.height), None, 0)[0]
        is_off = abs(np.log(header.quantisation[0, 0] / likely)) > np.log(REFERENCE.contrast_spread)
        if survey.mcu_count < 1.1 * frame.mcu_count + 64:
            fitting.append((sample.llr_per_bit(plan, header.quantisation) - is_off, other))
    bound = max((llr for llr, _ in fitting), default=0) - REFERENCE.by_chance
    return next((other for llr, other in fitting if llr >= bound), None)


def _reads_alike(one: Plan, other: Plan) -> bool:
    sampling = [[component[1:3] for component in plan.components] for plan in (one, other)]
    return one.tables == other.tables and sampling[0] == sampling[1]
