"""How far a result is expected to lie from the original, and whether that may show, and where.

Each source of error gives a mean squared error over the picture in RGB. Their weighted sum gives
the expected PSNR, and the part of it that lies in kept blocks gives the confidence.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.jpeg.scans import UNCODED
from jpegmend.repair.conceal.guide import Guide
from jpegmend.repair.faults import Code, Fault
from jpegmend.repair.solution import (
    Canvas,
    PlacedScan,
    Solution,
    chance_of_wrong_place,
    positions_in,
)
from jpegmend.repair.thresholds.judging import CAUTION, ERROR_WEIGHTS

_Value = TypeVar("_Value", bound=np.generic)

HIGHEST_PSNR = 60.0

_VISIBLE = 255**2 / 10**3.5  # the mean squared error of 35 dB
_IN_RGB = {"ycbcr": (1, 1.08, 0.82), "rgb": (1 / 3,) * 3}  # each component's share in the error
_SAMPLES = 2000  # blocks
_FAR = 64  # blocks: a level this far away says nothing any more


class Errors(NamedTuple):
    levels: float = 0.0  # by the variance of those that are inferred
    places: float = 0.0  # by the margins of runs
    steps: float = 0.0  # DC steps that may or may not be damage
    lost_detail: float = 0.0  # the AC coefficients of lost blocks, by those of kept ones nearby
    lost_levels: float = 0.0  # by how levels vary over such distances, or from the preview's
    lost_bits: float = 0.0  # what a progressive picture's lost scans, or parts of them, held
    beside_gaps: float = 0.0  # blocks that are kept, but may be garbage
    guesses: float = 0.0  # the picture's variance, if its tables or bytes are guessed


_Parts = tuple[NDArray[np.int64], NDArray[np.floating]]  # first places, and summed squared errors
_Measure = Callable[[PlacedScan, Header], _Parts]


def expected_psnr(errors: Errors) -> float:
    squared = max(float(np.dot(errors, ERROR_WEIGHTS)), 1e-9)
    return round(min(10 * float(np.log10(255**2 / squared)), HIGHEST_PSNR), 1)


def find_doubts(solution: Solution) -> list[Fault]:
    """A fault if the blocks that a repair keeps may be visibly wrong."""
    kinds: list[tuple[Code, str, _Measure]] = [
        ("level-doubt", "its brightness and tint are inferred, and may be off", _of_levels),
        ("place-doubt", "it may be misplaced", _of_places),
        ("step-doubt", "a step in level may be damage", _of_steps),
    ]
    kept, found = max(1 - solution.lost_share, 1e-3), []
    cautions = CAUTION.level_caution, CAUTION.place_caution, CAUTION.risk_caution
    for (code, why, measure), caution in zip(kinds, cautions, strict=True):
        for scan in solution.scans:
            places, errors = measure(scan, solution.header)
            if (total := caution * float(errors.sum()) / _block_count(solution) / kept) > 0:
                frame, first = scan.header.frame, int(places[errors >= errors.max() / 8].min())
                share = first // frame.blocks_per_mcu // frame.mcu_columns / frame.mcu_rows
                found.append((total, share, code, why))
    if sum(total for total, *_ in found) < _VISIBLE:
        return []
    (_, share, code, why), frame = max(found), solution.header.frame
    line = round(share * frame.mcu_rows) * frame.mcu_height
    return [Fault(code, f"look at the picture from line {line:,} on: {why}", doubtful=True)]


def weigh_errors(solution: Solution, canvas: Canvas, guide: Guide | None) -> Errors:
    """Of a canvas whose holes have been filled."""
    header = solution.header
    of_kept = (
        sum(float(measure(scan, header)[1].sum()) for scan in solution.scans)
        for measure in (_of_levels, _of_places, _of_steps)
    )
    of_lost = _shares(header) @ [
        _of_component(header, canvas, guide, c) for c in range(len(header.quantisation))
    ]
    return Errors._make([*(total / _block_count(solution) for total in of_kept), *of_lost, 0.0])


def picture_variance(header: Header, coefficients: NDArray[np.int16]) -> float:
    """Of its first component's samples."""
    blocks = coefficients[:: 1 + len(coefficients) // _SAMPLES, 0] * header.quantisation[0] / 8
    return float(blocks[:, 0].var() + np.square(blocks[:, 1:]).sum(axis=1).mean())


def _block_count(solution: Solution) -> int:
    return solution.header.frame.mcu_count * solution.header.frame.blocks_per_mcu


def _shares(header: Header) -> NDArray[np.float64]:
    return np.resize(_IN_RGB.get(header.colour_space, 1.0), len(header.frame.components))


def _squared(
    scan: PlacedScan, header: Header, levels: NDArray[np.floating]
) -> NDArray[np.floating]:
    """What a block adds in RGB if the squares of its levels' errors are these [any, component]."""
    own = list(scan.components)
    coverage = header.frame.mcu_count * header.frame.blocks_per_mcu / len(scan.sources)
    weights = coverage * (_shares(header) * (header.quantisation[:, 0] / 8) ** 2)[own]
    return levels[:, : len(own)] @ weights


def _of_levels(scan: PlacedScan, header: Header) -> _Parts:
    runs = [run for run in scan.runs if run.floats and run.variances]
    firsts, ends = np.array([run[:2] for run in runs], np.int64).reshape(-1, 2).T
    variances = np.array([run.variances for run in runs]).reshape(len(runs), len(scan.components))
    return firsts, (ends - firsts) * _squared(scan, header, variances)


def _of_places(scan: PlacedScan, header: Header) -> _Parts:
    """A misplaced block is off by its detail, and by how its level differs from its neighbour's."""
    chances = chance_of_wrong_place(np.array([run.margin for run in scan.runs]))
    if chances.max(initial=0) < 1e-3:
        return np.zeros(0, np.int64), np.zeros(0)
    firsts, ends = np.array([run[:2] for run in scan.runs]).T
    frame, stride = scan.header.frame, 1 + len(scan.sources) // (16 * _SAMPLES) * 12
    places = np.arange(frame.blocks_per_mcu, len(scan.sources), stride)
    holders = firsts.searchsorted(places - frame.blocks_per_mcu, "right") - 1
    is_held = (holders >= 0) & (places < ends[holders]) & (chances[holders] >= 1e-3)
    places, holders = places[is_held], holders[is_held]
    blocks = scan.coefficients[scan.sources[places]].astype(np.float32)
    blocks[:, 0] -= scan.coefficients[scan.sources[places - frame.blocks_per_mcu], 0]
    steps = scan.header.quantisation[frame.slot_components[places % frame.blocks_per_mcu]]
    sizes = np.abs(blocks) * steps / 8 * _band_of(scan, header)
    errors = sizes[:, 1:].sum(axis=1) ** 2 + sizes[:, 0].clip(max=255) ** 2
    return firsts, stride * chances * np.bincount(holders, errors, len(firsts))


def _band_of(scan: PlacedScan, header: Header) -> NDArray[np.bool_]:
    """The zigzag positions to which the scan gives more than a last bit."""
    coded, positions = scan.header.scan, np.arange(64)
    if not header.frame.progressive:
        return positions >= 0
    is_inside = (coded.first_coefficient <= positions) & (positions <= coded.last_coefficient)
    return is_inside & (coded.previous_bit == 0)


def _of_steps(scan: PlacedScan, header: Header) -> _Parts:
    if scan.plane is None:
        return np.zeros(0, np.int64), np.zeros(0)
    suspects, resets = scan.plane.suspects, np.append(scan.plane.resets[:, 0], len(scan.sources))
    ends = resets[resets.searchsorted(suspects["end"]).clip(max=len(resets) - 1)]
    errors = (ends - suspects["first"]) * _squared(scan, header, suspects["risks"] ** 2)
    return suspects["first"], errors


def _of_component(
    header: Header, canvas: Canvas, guide: Guide | None, component: int
) -> NDArray[np.float64]:
    """The errors from `lost_detail` to `beside_gaps`, by one block of each of some MCUs."""
    frame, steps = header.frame, header.quantisation[component] / 8
    slots, shape = frame.slots(component), (frame.mcu_rows, frame.mcu_columns)
    blocks, absent = canvas.coefficients[:, slots.start], canvas.absent[:, slots]
    is_estimated, is_lost = canvas.estimated[:, slots], absent & np.uint64(1) != 0
    lacks_detail = (absent >> np.uint64(1) != 0) & is_estimated
    if not is_estimated.any():
        return np.zeros(4)
    kept = np.flatnonzero(~is_lost[:, 0])
    if len(kept) == 0:
        return np.array([0, 64.0**2 * (component == 0), 0, 0])
    # What was lost is like what lies beside it, and like the whole picture.
    gaps = np.flatnonzero(is_estimated.any(axis=1))
    whole = np.flatnonzero(absent[:, 0] == 0) if (absent[:, 0] == 0).any() else kept
    near = whole[whole.searchsorted(_some(gaps) - frame.mcu_columns).clip(max=len(whole) - 1)]
    energies = np.square(blocks[np.append(near, _some(whole, len(near)))] * steps).mean(axis=0)
    masks = _some(absent[lacks_detail])
    shares = positions_in(masks)[:, 1:].sum(axis=0)
    detail = lacks_detail.mean() * (shares @ energies[1:]) / max(len(masks), 1)
    levels = (blocks[:, 0] * steps[0]).reshape(shape)
    cover = guide.cover if guide else None
    level = _of_lost_levels(levels, is_lost, cover.rest if cover else guide, component)
    if guide and cover:
        shown = cover.shown[:, component]
        covered, sample = shown[gaps].mean(), _some(kept[shown[kept]])
        misfits = blocks[sample, 0] * steps[0] - guide.levels[sample, slots.start] * steps[0]
        by_companion = misfits.var() if len(sample) else level
        level += covered * (is_lost.mean() * by_companion - level)
        # A small preview leaves about the share of the detail that its weight stands for.
        detail *= 1 + covered * (
            min(cover.unexplained[component] / ERROR_WEIGHTS.lost_detail, 1) - 1
        )
    beside = (is_estimated & (absent == 0)).mean() * (canvas.lowest_bits is None)
    bits = _of_lost_bits(blocks[_some(kept)], steps, canvas.lowest_bits, component)
    return np.array([detail, level, bits, beside * energies[1:].sum()])


def _of_lost_levels(
    levels: NDArray[np.floating], is_lost: NDArray[np.bool_], preview: Guide | None, component: int
) -> float:
    """`levels` are [row, column] of MCUs, and `is_lost` is [MCU, slot]."""
    if preview is None:
        is_gone = np.asarray(is_lost.all(axis=1)).reshape(levels.shape)
        return _level_error(levels, is_gone, is_lost.mean())
    kept = _some(np.flatnonzero(~is_lost[:, 0]))
    misfits = levels.ravel()[kept] - preview.means[kept, component]
    return float(is_lost.mean() * np.square(misfits).mean())


def _level_error(levels: NDArray[np.floating], is_lost: NDArray[np.bool_], share: float) -> float:
    """By the variogram of the known levels, at each lost MCU's distance from one in its column."""
    rows = np.arange(len(levels))[:, None]
    above = rows - np.maximum.accumulate(np.where(is_lost, -_FAR, rows))
    below = np.minimum.accumulate(np.where(is_lost, len(rows) + _FAR, rows)[::-1])[::-1] - rows
    distances = _some(np.minimum(above, below)[is_lost])
    known = np.where(is_lost, np.nan, levels)[:: 1 + len(levels) // 32]
    lags = 2 ** np.arange(7)
    squares = (np.square(known[:, lag:] - known[:, :-lag]) for lag in lags)
    means = [np.nansum(square) / max(np.isfinite(square).sum(), 1) for square in squares]
    variogram = np.maximum.accumulate(means)
    errors = np.interp(np.append(distances, 0.5), [0, *lags], [0, *variogram])
    return share * float(errors.mean())


def _of_lost_bits(
    blocks: NDArray[np.int16],
    steps: NDArray[np.floating],
    lowest_bits: NDArray[np.int64] | None,
    component: int,
) -> float:
    """Last bits are evenly spread where coefficients are large. Lost bands fall off as 1 / k."""
    if lowest_bits is None:
        return 0.0
    bits, positions = lowest_bits[component], np.arange(64)
    busy = np.minimum(3 * (blocks != 0).mean(axis=0) + 0.02, 1)
    coarse = (bits > 0) * busy * (4.0**bits - 1) / 3 * steps**2
    slopes = np.square(np.diff(blocks[:, 0] * steps[0])).mean() if len(blocks) > 1 else 0
    uncoded = (bits == UNCODED) * slopes / 20 / (1 + positions) ** 2
    return float((coarse + uncoded).sum())


def _some(values: NDArray[_Value], count: int = _SAMPLES) -> NDArray[_Value]:
    return values[:: 1 + len(values) // max(count, 1)]
