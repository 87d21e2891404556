"""Finding and estimating damaged quantisation steps. Tables are in zigzag order."""

import io
from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.jpeg.frame import ZIGZAG
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.pixels import to_components
from jpegmend.repair.salvage.faults import Fault

Steps = NDArray[np.int32]

UNKNOWN = 0
LIKELY_DC_STEP = 4

_MAX_ROUGHNESS = 0.42  # real tables stay below 0.3, and random bytes lie near 0.65

_ROWS, _COLUMNS = np.divmod(ZIGZAG, 8)
_MIRRORED = np.argsort(ZIGZAG)[8 * _COLUMNS + _ROWS]
_DISTANCES = np.hypot(_ROWS[:, None] - _ROWS, _COLUMNS[:, None] - _COLUMNS)
_NEIGHBOURS = np.nonzero(_DISTANCES == 1)
# What each step is held against: its mirror image, or on the diagonal its neighbours.
_PEERS = np.where((_ROWS == _COLUMNS)[:, None], _DISTANCES == 1, np.eye(64, dtype=bool)[_MIRRORED])
_DAMAGED = "a quantisation table is damaged"
_SPIKE = 2.2
_FEWEST_MCUS = 64
_FEWEST_KNOWN = 10
_CIPHER_BLOCK = 16
_FIXED_DC_STEP = 8  # of encoders that come from video, whatever their other steps
_DC_EXCESS = 4.0  # of DC differences over the lowest AC coefficients
_TYPICAL_ROW_SPREAD = 48.0  # see `_row_spreads`
_LARGEST_GUESS = 64


@cache
def standard_steps() -> Steps:
    """[quality - 1, luma or chroma, step]: the tables of T.81 K.1 as libjpeg scales them."""
    sample = io.BytesIO()
    Image.new("RGB", (1, 1)).save(sample, "JPEG", quality=50)
    quality = np.arange(1, 101)
    percent = np.where(quality < 50, 5000 // quality, 200 - 2 * quality)[:, None, None]
    scaled = (parse_header(sample.getvalue()).quantisation[:2] * percent + 50) // 100
    return np.clip(scaled, 1, 255).astype(np.int32)


def roughness(steps: Steps) -> float:
    """The typical log ratio between neighbouring steps; infinite if too few are known."""
    known = steps != UNKNOWN
    pairs = (_DISTANCES == 1) & known & known[:, None]
    if known.sum() < _FEWEST_KNOWN or not pairs.any():
        return np.inf
    logs = np.log(steps + 1.0)
    return float(np.median(np.abs(logs - logs[:, None])[pairs]))


def is_plausible(steps: Steps) -> bool:
    """Smooth, at least in part; but not rising throughout, as the symbols of a Huffman table do."""
    changes = np.diff(steps[steps != UNKNOWN])
    return roughness(steps) < _MAX_ROUGHNESS and bool(np.mean(changes > 0) < 0.7)


def raggedness(steps: Steps) -> float:
    """The sum of log ratios between neighbouring and between mirrored steps."""
    logs = np.log(steps + 1.0)
    between_neighbours = np.abs(logs[_NEIGHBOURS[0]] - logs[_NEIGHBOURS[1]]).sum() / 2
    return float(between_neighbours + np.abs(logs - logs[_MIRRORED]).sum())


def has_wrong_steps(steps: Steps, blocks: NDArray[np.int16]) -> bool:
    """Whether a step towers over its peers although its coefficients are hardly any smaller.

    `blocks` is [MCU, slot, zigzag position]. Either sign alone also occurs in intact files.
    """
    spikes = steps > _SPIKE * (_PEERS * steps).max(axis=1) + 3
    spikes[0] &= steps[0] != _FIXED_DC_STEP
    if not spikes.any() or len(blocks) < _FEWEST_MCUS:
        return False
    counts = np.abs(blocks).sum(axis=(0, 1), dtype=np.float64)
    counts[0] /= _DC_EXCESS
    amplitudes, ceilings = counts * steps, (counts + 4) * steps
    return bool((spikes & (amplitudes > _SPIKE * (_PEERS * ceilings).max(axis=1))).any())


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
            return best, Fault(_DAMAGED, "restored")
    smooth = _smooth_fit(steps, known)
    ratios = (steps + 2) / (smooth + 2)
    trusted = known & (ratios < _SPIKE) & (ratios > 1 / _SPIKE)
    outliers = np.flatnonzero(known & ~trusted)
    for first in outliers:  # the bytes between garbled ones are garbled too
        near = outliers[(outliers >= first) & (outliers < first + _CIPHER_BLOCK)]
        trusted[first : near[-1]] &= len(near) < 4
    weights = trusted / (_DISTANCES + 0.5) ** 4
    local = smooth * np.exp(weights @ np.log(ratios) / (weights.sum(axis=1) + 1e-9))
    estimate = np.where(trusted[_MIRRORED], steps[_MIRRORED], np.maximum(np.rint(local), 1))
    return np.where(trusted, steps, estimate).astype(np.int32), Fault(
        _DAMAGED, "estimated", "repaired"
    )


def guess_steps(dc_step: float, chroma: bool, donors: Iterable[NDArray[np.int32]]) -> Steps:
    """A whole table for a DC step. `donors` are [component, step]; one that fits is taken."""
    wanted = max(round(dc_step), 1)
    for donor in donors:
        steps = donor[min(int(chroma), len(donor) - 1)]
        if abs(steps[0] - wanted) <= wanted // 8:
            return steps
    tables = standard_steps()[:, int(chroma)]
    misfits = np.abs(tables[:, 0] - min(wanted, _LARGEST_GUESS))
    fitting = np.flatnonzero(misfits == misfits.min())
    return tables[fitting[(len(fitting) - 1) // 2]]


def guess_dc_steps(
    levels: NDArray[np.int64], columns: int, preview: NDArray[np.uint8] | None, known: int
) -> tuple[float, float]:
    """The luma and chroma step that give rows of MCUs the preview's contrast.

    Without a preview both are the step of a table that is `known`, or give a typical contrast.
    """
    rows = levels[: len(levels) // columns * columns].reshape(-1, columns, levels.shape[1])
    if len(rows) == 0:
        return (known or LIKELY_DC_STEP,) * 2
    own = np.maximum(_row_spreads(rows.transpose(2, 0, 1)), 1) / 8
    wanted = np.zeros(3) if preview is None else _row_spreads(to_components(preview, "ycbcr"))
    if wanted[0] < _TYPICAL_ROW_SPREAD / 8:  # also a preview that is mostly lost itself
        return (known or _TYPICAL_ROW_SPREAD / own[0],) * 2
    luma = wanted[0] / own[0]
    has_colour = len(own) == 3 and wanted[1:].sum() > _TYPICAL_ROW_SPREAD / 12
    return luma, wanted[1:].sum() / own[1:].sum() if has_colour else luma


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
