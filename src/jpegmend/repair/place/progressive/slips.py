"""What a strand by itself says about a slip: damage after which it has some MCUs more or fewer."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.place.progressive.signatures import Track
from jpegmend.repair.place.progressive.strands import (
    DETAIL_ACROSS,
    DETAIL_DOWN,
    LEVEL,
    SLOPE_ACROSS,
    Strand,
)
from jpegmend.repair.place.progressive.stretches import CIPHER_BLOCK_BITS
from jpegmend.repair.thresholds.progressive import SLIPS

Floats = NDArray[np.floating]


_USUAL_LENGTHS = [n for n in range(-12, 13) if n]


class Slips:
    def __init__(self, bits: ScanBits, strand: Strand, track: Track, is_sound: bool) -> None:
        self._cost = SLIPS.slip_cost + SLIPS.sound_cost * is_sound
        self._width, self._stride = bits.columns, track.stride
        # `take` copies all of an array that is not contiguous.
        self._starts = strand.starts[:: bits.unit].copy()
        self.count = len(self._starts) - 1  # of MCUs
        self.at_end = 0 if is_sound else strand.shift_at_end(bits)
        self._faults = strand.starts[strand.is_fault]
        # What levels say about the vertical is spoilt by the very slip in question.
        rows = track.measures[[SLOPE_ACROSS, DETAIL_ACROSS, DETAIL_DOWN][: 3 - bits.codes_levels]]
        line = self.count * track.stride
        parts = rows[:, :line], rows[:, rows.shape[1] - line :]
        self._tops, self._bottoms = map(np.ascontiguousarray, parts)
        self._steps = np.zeros(self.count)
        if bits.codes_levels and self.count > 4 * self._width:
            levels = strand.measures[LEVEL].reshape(-1, bits.unit)
            self._steps = SLIPS.step_llr * (
                _level_steps(levels, self._width) - SLIPS.ambiguous_step
            )
        self._evident = list(self._evident_slips())

    def evident_lengths(self, first: int, end: int) -> list[int]:
        """Of the slips that show in this strand alone, and begin among these MCUs."""
        return [length for at, length in self._evident if first <= at < end]

    def _evident_slips(self) -> Iterator[tuple[int, int]]:
        """Where a step in level begins, the lengths that fit the row above best."""
        steps, reach = self._steps.copy(), SLIPS.usual_span // 4 // self._stride
        for _ in range(self.count // self._width if steps.any() else 0):
            if steps[at := int(steps.argmax())] < SLIPS.step_llr * (
                SLIPS.plain_step - SLIPS.ambiguous_step
            ):
                return
            steps[max(at - self._width // 2, 0) : at + self._width // 2 + 1] = 0
            ranked = sorted((self.cost(at - reach, at + reach, n), n) for n in _USUAL_LENGTHS)
            yield from ((at, length) for cost, length in ranked[:3] if cost < SLIPS.slip_cost / 2)

    def cost(self, first: int, end: int, length: int) -> float:
        """Of a slip that begins somewhere among these MCUs, as they were read."""
        first, end = max(first, 0), min(end, self.count)
        if first >= end:
            return SLIPS.slip_cost + SLIPS.highest_toll
        starts = self._starts[first:end]
        taken = self._starts.take(np.arange(first, end) + abs(length), mode="clip") - starts
        llrs = self._fit_below(first, end, length) + self._steps[first:end]
        faults = self._faults.searchsorted(
            [starts - CIPHER_BLOCK_BITS, starts + 2 * CIPHER_BLOCK_BITS]
        )
        llrs += SLIPS.fault_llr * (faults[1] > faults[0])
        llrs = np.clip(llrs, -SLIPS.most_llr, SLIPS.most_llr)
        llrs -= np.clip(SLIPS.toll * (taken - CIPHER_BLOCK_BITS), 0, SLIPS.highest_toll)
        choice = np.log2(max((end - first) * self._stride / SLIPS.usual_span, 1))
        return float(self._prior_cost(length) + choice - llrs.max())

    def _prior_cost(self, length: int) -> float:
        rows = round(length / self._width)
        is_by_rows = rows != 0 and abs(length - rows * self._width) * self._stride <= SLIPS.near_row
        return (
            self._cost
            + SLIPS.cost_per_doubling * math.log2(abs(length))
            + SLIPS.row_cost * is_by_rows
        )

    def _fit_below(self, first: int, end: int, length: int) -> Floats:
        """For each beginning, how much better the next row fits what would then lie above it."""
        if self._width + length < 4:  # that row is the same one
            return np.zeros(end - first)
        ups = self._width * self._stride, (self._width + length) * self._stride
        sums = np.zeros(((end - first) * self._stride + ups[0] + 1, 2))
        _sum_leads(self._tops, self._bottoms, first * self._stride, *ups, sums)
        leads, squares = (sums[ups[0] : -1 : self._stride] - sums[: -1 - ups[0] : self._stride]).T
        return SLIPS.llr_per_deviation * leads / np.sqrt(squares + 1)


@kernel
def _sum_leads(
    tops: NDArray[np.float32],
    bottoms: NDArray[np.float32],
    first: int,
    unmoved: int,
    moved: int,
    sums: NDArray[np.float64],
) -> None:
    """Running sums of how much better blocks fit those `moved` places back, and of its square."""
    for step in range(len(sums) - 1):
        at, ratio = first + step, 1.0
        if max(unmoved, moved) <= at < tops.shape[1]:
            for measure in range(len(tops)):
                ratio *= 1 + abs(tops[measure, at] - bottoms[measure, at - unmoved])
                ratio /= 1 + abs(tops[measure, at] - bottoms[measure, at - moved])
        lead = math.log(ratio)
        sums[step + 1, 0], sums[step + 1, 1] = sums[step, 0] + lead, sums[step, 1] + lead**2


def _level_steps(levels: Floats, width: int) -> Floats:
    """From 0 to about 1: how plainly the row that begins at each MCU is offset, and no other."""
    rises = levels[width:] - levels[:-width]
    means = window_sums(rises / (np.abs(rises) + 1), width)[: len(rises) - width + 1] / width
    steps = np.abs(means[width:-width] - (means[: -2 * width] + means[2 * width :]) / 2)
    steps = np.minimum((steps.max(axis=1) + steps.mean(axis=1)) / 2, 1)
    margins = 2 * width, len(levels) - len(steps) - 2 * width
    return np.pad(steps, margins, constant_values=SLIPS.ambiguous_step)


def window_sums(values: Floats, width: int) -> Floats:
    """Of the `width` values from each one on, or of all that are left."""
    sums = np.insert(np.cumsum(values, axis=0, dtype=np.float64), 0, 0, axis=0)
    return sums[np.minimum(np.arange(len(values)) + width, len(values))] - sums[:-1]
