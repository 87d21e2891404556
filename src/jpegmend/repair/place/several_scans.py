"""What the front ends for pictures in several scans have in common."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dead_runs import dead_runs
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.scans import UNCODED, Scans
from jpegmend.repair.faults import Fault
from jpegmend.repair.header.overwritten_steps import mend_overwritten
from jpegmend.repair.header.quantisation import has_wrong_steps, mend_steps
from jpegmend.repair.model.llrs import score_mcus
from jpegmend.repair.solution import Canvas, Damage
from jpegmend.report import merge_spans
from jpegmend.storage.damage import Span

_SAMPLED_MCUS = 4096


def damage_of(data: bytes, scans: Scans, spans: list[Span], faults: list[Fault]) -> Damage:
    """`spans` are the damaged bytes inside the usable scans."""
    spans, closed = merge_spans([*spans, *scans.unreadable]), scans.end is not None
    if not spans and lacks_scans(scans, False):
        spans = [(scans.end or len(data),) * 2]
    inner = spans if closed else spans[:-1]
    explained = bool(spans) and all(dead_runs(data, *span) for span in inner)
    return Damage(spans, closed, faults, explained=explained)


def lacks_scans(scans: Scans, is_damaged: bool) -> bool:
    """An encoder is free to leave bits or whole bands out, but not to leave the levels out."""
    lacks_levels = (scans.lowest_bits[:, 0] == UNCODED).any()
    is_damaged = is_damaged or bool(scans.unreadable) or scans.end is None
    return bool((is_damaged or lacks_levels) and scans.lowest_bits.any())


def with_lost_scans(canvas: Canvas, header: Header, scans: Scans, is_damaged: bool) -> Canvas:
    if not lacks_scans(scans, is_damaged):
        return canvas
    is_coarse = scans.lowest_bits[header.frame.slot_components].any(axis=1)
    return canvas._replace(estimated=canvas.estimated | is_coarse, lowest_bits=scans.lowest_bits)


def mend_quantisation(
    header: Header, coefficients: NDArray[np.int16]
) -> tuple[Header, list[Fault]]:
    """Wrong steps show only in the coefficients [MCU, slot], which takes all scans."""
    frame = header.frame
    middle = max(frame.mcu_count - _SAMPLED_MCUS, 0) // 2
    mcus = coefficients[middle : middle + _SAMPLED_MCUS].copy()
    for slots in map(frame.slots, range(len(frame.components))):
        levels = mcus[:, slots, 0]
        mcus[:, slots, 0] = np.diff(levels.ravel(), prepend=0).reshape(levels.shape)

    def llr(steps: NDArray[np.int32]) -> float:
        return float(score_mcus(replace(header, quantisation=steps), mcus).sum())

    own, faults = mend_overwritten(header.quantisation, [], llr, mcus[..., 0].size)
    steps = own.copy()
    for c, row in enumerate(own):
        if has_wrong_steps(row, mcus[:, frame.slots(c)]):
            steps[c], fault = mend_steps(row, [])
            faults.append(fault)
    return replace(header, quantisation=steps), list(dict.fromkeys(faults))
