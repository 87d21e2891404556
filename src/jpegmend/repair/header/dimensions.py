"""The picture's width and height, held against the number of MCUs and the period of its rows."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.assemble import Plan
from jpegmend.repair.model.probe import Survey
from jpegmend.repair.thresholds.header import DIMENSIONS

Size = tuple[int, int]  # width and height

_MAX_SIDE = 65535
_MOST_GROWTH = 8
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")


def choose_size(
    plan: Plan,
    survey: Survey,
    stated: Size | None,
    hints: Sequence[Size],
    whole: bool,
    kept: float = 1.0,
) -> Size | None:
    """The `stated` size unless the data speaks against it; None if nothing tells the size.

    `hints` come from Exif or a reference photo, best first. A scan is `whole` if it has its first
    byte, its end marker and no dead stretch. The survey covers the share `kept` of its bytes.
    """
    if stated and (stated in hints[:1] or plan.frame(*stated).mcu_count == survey.mcu_count):
        return stated
    sizes = [stated, *hints] if stated else list(hints)
    width = _choose_width(plan, survey, stated, sizes)
    if stated and width and width != stated[0] and not _gains_by(plan, survey, stated[0], width):
        width = stated[0]
    if width is None:
        exact = (size for size in sizes if plan.frame(*size).mcu_count == survey.mcu_count)
        return next(exact, sizes[0] if sizes else None)
    heights = [height for hinted, height in hints if hinted == width]
    if stated:
        return width, _choose_height(plan, survey, (width, stated[1]), heights, whole)
    frame = plan.frame(width, 1)
    rows = survey.mcu_count / frame.mcu_columns / max(kept, 0.25)
    filled = min(max(round(rows) if whole else math.ceil(rows), 1) * frame.mcu_height, _MAX_SIDE)
    return width, heights[0] if heights else filled


def in_step_with_markers(
    plan: Plan, survey: Survey, size: Size, interval: int, coded: bytes
) -> Size:
    """A guessed `size`, with the fewest further rows that the last restart marker's number allows.

    `coded` is what is left of a scan, up to its end marker. Under any other height, the markers
    would move it sideways.
    """
    if not (found := _RESTART.findall(coded)):
        return size
    frame, after = plan.frame(*size), survey.mcu_count - int(survey.interval_lengths.sum())
    total = (found[-1][1] % 8 + 1) * interval + after
    most = min(_MOST_GROWTH * frame.mcu_rows, _MAX_SIDE // frame.mcu_height)
    rows = np.arange(frame.mcu_rows, most + 1)
    fitting = rows[(rows * frame.mcu_columns - total) % (8 * interval) == 0]
    return (size[0], int(fitting[0]) * frame.mcu_height) if len(fitting) else size


def _gains_by(plan: Plan, survey: Survey, stated: int, width: int) -> bool:
    """A pattern has a period too, but only the true width puts each block under its neighbour."""
    llr = survey.llr(plan, width=width) - survey.llr(plan, width=stated)
    return (
        llr > DIMENSIONS.change_cost + DIMENSIONS.change_cost_per_block * survey.mcus[..., 0].size
    )


def _choose_width(
    plan: Plan, survey: Survey, stated: Size | None, sizes: Sequence[Size]
) -> int | None:
    """None if the rows show no period."""
    strengths = _row_correlation(survey)
    fewest = max(int(np.sqrt(survey.mcu_count) / 5), 3)
    most = min(len(strengths), _MAX_SIDE // plan.frame().mcu_width)
    if fewest >= most:
        return None
    best = fewest + int(strengths[fewest:most].argmax())
    # With damage in most rows, the period is blurred and no longer the true one.
    beside = np.delete(strengths[best - 3 : best + 4], 3).max()
    is_blurred = beside > 0.5 * strengths[best] or survey.failures > survey.mcu_count / best / 4 + 2
    if strengths[best] < DIMENSIONS.significant or (is_blurred and sizes):
        return None
    if stated and _is_shifted_by_damage(plan, survey, stated, best):
        return stated[0]
    # Twice or thrice the true width shows a period too, so one that fits outright goes first.
    flipped = [(width, stated[1]) for width in _one_flip_from(stated[0])] if stated else []
    for size in (*sizes, *flipped):
        frame = plan.frame(*size)
        misfit = abs(frame.mcu_count - survey.mcu_count)
        if frame.mcu_columns == best and misfit <= DIMENSIONS.mcus_per_failure * survey.failures:
            return size[0]
    for width, _ in sizes:
        columns = plan.frame(width, 1).mcu_columns
        if columns < len(strengths) and strengths[columns] > 0.3 * strengths[best]:
            return width
    # Less than three rows cannot show their period; what shows then is the scene's.
    if sizes and all(plan.frame(*size).mcu_columns >= len(strengths) for size in sizes):
        rows = plan.frame(*sizes[0]).mcu_rows
        if not stated or abs(survey.mcu_count / best - rows) > 1 + rows / 20:
            return None
    for width, _ in flipped:
        if plan.frame(width, 1).mcu_columns == best:
            return width
    if stated and abs(survey.mcu_count / best - plan.frame(*stated).mcu_rows) > 2:
        return None
    # In a smooth picture, slanting shapes can move the peak. Its seams know better.
    near = range(max(best - 3, 1), min(best + 4, most))
    widths = [n * plan.frame().mcu_width for n in near if strengths[n] > 0.3 * strengths[best]]
    return max(widths, key=lambda width: survey.llr(plan, width=width)) if widths[1:] else widths[0]


def _is_shifted_by_damage(plan: Plan, survey: Survey, stated: Size, period: int) -> bool:
    """Flips in the scan, silent ones too, add or take a few MCUs in a row.

    So a width close to the stated one only counts in a scan that has next to no other fault.
    """
    frame = plan.frame(*stated)
    misfit = abs(period * frame.mcu_rows - survey.mcu_count)
    is_clean = survey.failures <= 1 and misfit <= 3 * survey.failures
    return abs(period - frame.mcu_columns) <= DIMENSIONS.near_columns and not is_clean


def _choose_height(
    plan: Plan, survey: Survey, stated: Size, hinted: Sequence[int], whole: bool
) -> int:
    """Dropped bytes shorten a scan too, so another height needs a close fit."""
    width, own = stated

    def misfit(height: int) -> int:
        return abs(plan.frame(width, height).mcu_count - survey.mcu_count)

    slack = DIMENSIONS.mcus_per_failure * survey.failures
    for height in hinted if whole else ():
        if misfit(height) <= slack + survey.mcu_count // 100 and 2 * misfit(height) < misfit(own):
            return height
    best = min(_one_flip_from(own), key=misfit)
    is_gross = misfit(own) > survey.mcu_count // 2 + slack
    if whole and misfit(best) < misfit(own) and misfit(best) <= (slack if is_gross else 0):
        return best if is_gross or survey.failures == 0 else own
    return own


def _one_flip_from(value: int) -> list[int]:
    return [value ^ 1 << bit for bit in range(16) if value != 1 << bit]


def _row_correlation(survey: Survey) -> NDArray[np.float64]:
    """By lag in MCUs: how alike the changes in level and detail are, in standard deviations."""
    count = len(survey.levels) - 1
    total = np.zeros(max(count // 3, 0))
    lengths, firsts = survey.bit_lengths.copy(), np.cumsum(survey.interval_lengths)
    firsts = firsts[(firsts > 0) & (firsts <= count)]
    # After a restart marker, the absolute levels would make the MCU look busy.
    lengths[firsts] = lengths[firsts - 1]
    for values in (survey.levels[:, 0], 8 * np.log(lengths)) if len(total) else ():
        changes = np.arcsinh(np.diff(values))
        power = np.abs(np.fft.rfft(changes, 1 << (2 * count).bit_length())) ** 2
        products = np.fft.irfft(power)[: len(total)]
        total += products / (products[0] + 1e-9)
    return total * np.sqrt(max(count, 0) / 3)
