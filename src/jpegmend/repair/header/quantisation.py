"""Finding and estimating damaged quantisation steps. Tables are in zigzag order."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.assemble import standard_steps
from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.pixels import to_components
from jpegmend.repair.faults import Fault
from jpegmend.repair.miniature import Miniature
from jpegmend.repair.model.probe import Survey
from jpegmend.repair.model.steps import DISTANCES, MIRRORED, UNKNOWN, Steps
from jpegmend.repair.thresholds.header import QUANTISATION

# What each step is held against: its mirror image, or on the diagonal its neighbours.
_PEERS = np.where(
    (np.arange(64) == MIRRORED)[:, None], DISTANCES == 1, np.eye(64, dtype=bool)[MIRRORED]
)
_DAMAGED = "a quantisation table is damaged"
_ESTIMATED = "some steps are estimated, so sharpness or contrast may be off all over the picture"
_CIPHER_BLOCK = 16

RESTORED = Fault("steps-restored", _DAMAGED, "restored")
ESTIMATED = Fault("steps-estimated", _DAMAGED, _ESTIMATED, "repaired", doubtful=True)


def towering_steps(steps: Steps) -> NDArray[np.bool_]:
    spikes = steps > QUANTISATION.spike * (_PEERS * steps).max(axis=1) + 3
    # A garbled cipher block can hold a step's peers too, but not the highest frequencies as well.
    spikes[: QUANTISATION.high] |= (
        steps[: QUANTISATION.high] > QUANTISATION.spike * steps[QUANTISATION.high :].max() + 3
    )
    spikes[0] &= steps[0] != QUANTISATION.fixed_dc_step
    return spikes


def has_wrong_steps(steps: Steps, blocks: NDArray[np.int16]) -> bool:
    """Whether a step towers over its peers although its coefficients are hardly any smaller.

    `blocks` is [MCU, slot, zigzag position]. Either sign alone also occurs in intact files, and
    both together in a pattern: see `bears_marks_of_damage`.
    """
    if len(blocks) < QUANTISATION.fewest_mcus:
        return False
    counts = np.abs(blocks).sum(axis=(0, 1), dtype=np.float64)
    counts[0] /= QUANTISATION.dc_excess
    amplitudes, ceilings = counts * steps, (counts + 4) * steps
    usual = (_PEERS * ceilings).max(axis=1)
    usual[3:] = np.minimum(usual[3:], ceilings[:3].max())
    return bool((amplitudes > QUANTISATION.spike * usual)[towering_steps(steps)].any())


def bears_marks_of_damage(steps: Steps, mended: Steps, is_known: bool) -> bool:
    """Whether the bytes themselves differ as by one flipped bit, or by a garbled cipher block.

    Encoders write lone odd steps, so one bit only counts against a table that `is_known`.
    """
    changed = np.flatnonzero(steps != mended)
    if len(changed) == 1:
        return is_known and int(steps[changed[0]] ^ mended[changed[0]]).bit_count() == 1
    stretches = (
        changed[(changed >= first) & (changed < first + _CIPHER_BLOCK)] for first in changed
    )
    garbled = max(stretches, key=len, default=changed)
    values = steps[garbled]
    is_varied = len(set(values.tolist())) > 0.7 * len(values)
    return is_varied and len(values) >= max(4 if is_known else 8, len(changed) - 4)


def mend_steps(steps: Steps, donors: Iterable[Steps]) -> tuple[Steps, Fault]:
    """Replace unknown and outlying steps. A known table that has all the others gives them."""
    known = steps != UNKNOWN
    tables = np.concatenate([[*donors] or np.empty((0, 64), np.int32), *standard_steps()])
    agreeing = (tables == steps).sum(axis=1)
    # A flip under a block cipher garbles one block and changes one more byte.
    if agreeing.max() >= max(known.sum() - _CIPHER_BLOCK - 1, 0.7 * known.sum()):
        best = tables[agreeing.argmax()]
        differing = np.flatnonzero(known & (best != steps))
        if len(differing) < 2 or np.ptp(differing) < 2 * _CIPHER_BLOCK:
            return best, RESTORED
    return estimate_steps(steps)


def estimate_steps(steps: Steps) -> tuple[Steps, Fault]:
    """Replace unknown and outlying steps by their mirror images, or by a smooth fit."""
    known = steps != UNKNOWN
    smooth = _smooth_fit(steps, known)
    ratios = (steps + 2) / (smooth + 2)
    trusted = known & (ratios < QUANTISATION.spike) & (ratios > 1 / QUANTISATION.spike)
    outliers = np.flatnonzero(known & ~trusted)
    while len(outliers):  # the bytes between garbled ones are garbled too
        counts = outliers.searchsorted(outliers + _CIPHER_BLOCK) - np.arange(len(outliers))
        cipher_block = outliers[counts.argmax() :][: counts.max()]
        trusted[cipher_block[0] : cipher_block[-1]] &= len(cipher_block) < 4
        outliers = np.setdiff1d(outliers, cipher_block)
    weights = trusted / (DISTANCES + 0.5) ** 4
    local = smooth * np.exp(weights @ np.log(ratios) / (weights.sum(axis=1) + 1e-9))
    estimate = np.where(trusted[MIRRORED], steps[MIRRORED], np.maximum(np.rint(local), 1))
    return np.where(trusted, steps, estimate).astype(np.int32), ESTIMATED


def guess_steps(dc_step: float, chroma: bool, donors: Iterable[NDArray[np.int32]]) -> Steps:
    """A whole table for a DC step. `donors` are [component, step]; one that fits is taken."""
    wanted = max(round(dc_step), 1)
    for donor in donors:
        steps = donor[min(int(chroma), len(donor) - 1)]
        if abs(steps[0] - wanted) <= wanted // 8:
            return steps
    tables = standard_steps()[:, int(chroma)]
    misfits = np.abs(tables[:, 0] - min(wanted, QUANTISATION.largest_guess))
    fitting = np.flatnonzero(misfits == misfits.min())
    return tables[fitting[(len(fitting) - 1) // 2]]


def guess_dc_steps(
    survey: Survey, frame: Frame, preview: Miniature | None, known: int
) -> tuple[float, float]:
    """The luma and chroma step that give rows of MCUs the preview's contrast.

    Without a preview both are the step of a table that is `known`, or give a typical range.
    """
    levels, columns = survey.levels, frame.mcu_columns
    rows = levels[: len(levels) // columns * columns].reshape(-1, columns, levels.shape[1])
    if len(rows) == 0:
        return (known or QUANTISATION.likely_dc_step,) * 2
    own = np.maximum(_row_spreads(rows.transpose(2, 0, 1)), 1) / 8
    wanted = (
        np.zeros(3) if preview is None else _row_spreads(to_components(preview.pixels, "ycbcr"))
    )
    if wanted[0] < QUANTISATION.typical_row_spread / 8:  # also a preview that is mostly lost itself
        by_range = 8 * QUANTISATION.typical_range / _range_of(rows[..., 0])
        return (known or max(min(by_range, _largest_step(survey, frame)), by_range / 2),) * 2
    luma = wanted[0] / own[0]
    has_colour = len(own) == 3 and wanted[1:].sum() > QUANTISATION.typical_row_spread / 12
    return luma, wanted[1:].sum() / own[1:].sum() if has_colour else luma


def _largest_step(survey: Survey, frame: Frame) -> float:
    """Under a larger one, glints and specks of shadow would lie far beyond white and black."""
    rows = len(survey.mcus) // frame.mcu_columns
    blocks = survey.mcus[: rows * frame.mcu_columns, frame.slots(0)].astype(np.float32)
    blocks[..., 0] = survey.levels[: len(blocks), :1]
    shape = standard_steps()[49, 0] / standard_steps()[49, 0, 0]
    samples = (blocks * shape) @ BASIS
    if rows == 0:
        return np.inf
    lows, highs = samples.min(axis=2).reshape(rows, -1), samples.max(axis=2).reshape(rows, -1)
    whole = np.percentile(highs, 99.7) - np.percentile(lows, 0.3)
    in_rows = np.percentile(highs.max(axis=1) - lows.min(axis=1), 75)  # levels may jump
    return QUANTISATION.widest_samples / max(float(min(whole, 1.2 * in_rows)), 1)


def _range_of(levels: NDArray[np.int64]) -> float:
    """From the darkest to the brightest, unless jumps in level make that far more than a row's."""
    whole = np.ptp(np.percentile(levels, [0.1, 99.9]))
    return max(float(min(whole, 1.5 * np.percentile(np.ptp(levels, axis=1), 90))), 4)


def _row_spreads(planes: NDArray[np.number]) -> NDArray[np.float64]:
    """Unlike the spread of a whole picture, this is untouched by a few jumps in level."""
    return np.percentile(planes.std(axis=2), 70, axis=1)


def _smooth_fit(steps: Steps, known: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The scaled power of a standard table that comes nearest to most steps."""
    logs = np.log(standard_steps()[49].astype(np.float64))
    shapes = np.concatenate([power * logs for power in (0, 0.33, 0.67, 1, 1.33)])
    residuals = np.log(steps[known]) - shapes[:, known]
    scales = np.median(residuals, axis=1, keepdims=True)
    misfits = np.minimum(np.abs(residuals - scales), 0.7).sum(axis=1)
    return np.exp((shapes + scales)[misfits.argmin()])
