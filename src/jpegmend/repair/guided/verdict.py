"""Whether a scan that breaks no rule is damaged all the same.

Garbage that happens to decode to the right number of MCUs still leaves signs: unlikely symbols,
samples that no encoder was given, and levels that are off from there to the next restart marker.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.repair.guided.layout import Seams, lay_out
from jpegmend.repair.guided.review import find_stairs
from jpegmend.repair.guided.runs import Runs
from jpegmend.repair.guided.seams import log_densities
from jpegmend.repair.guided.stream import Stream

_SUSPECTS = 16  # by each of three hints
_FEWEST_MCUS = 64  # a smaller picture has too little to learn from
_SEAM_LENGTH = 40


class _Signs(NamedTuple):
    """At each suspect MCU, compressed by log(1 + x)."""

    stair: NDArray[np.floating]  # both seams of a level that is off, in nats
    offset: NDArray[np.floating]  # by how many quantiser steps
    oddity: NDArray[np.floating]  # of its symbols
    oddity_around: NDArray[np.floating]  # of those above and below, which garbage doesn't touch
    overshoot: NDArray[np.floating]  # of its samples, in units of quantisation noise


# A logistic fit: one garbled cipher block in the training photographs, against intact
# photographs, framed and lettered ones, and drawings. None of those reaches the threshold.
_WEIGHTS = np.array([3.0, 0.9, 2.6, -1.1, 4.5])
_THRESHOLD = 10.2


def silent_damage(stream: Stream) -> bool:
    steps = stream.geometry.steps[stream.geometry.slot_components, 0]
    if (np.abs(stream.blocks.levels) > 132 + 2 * steps).any():
        return True
    return len(stream) >= _FEWEST_MCUS and bool((_WEIGHTS @ _signs(stream)).max() > _THRESHOLD)


def _signs(stream: Stream) -> _Signs:
    total, columns = len(stream), stream.geometry.mcu_columns
    interval = stream.header.restart_interval or total
    layout = lay_out(stream, Runs(np.array([0]), np.array([total])), np.array([0]), pinned=True)
    stairs = find_stairs(stream, layout, layout.seams, window=min(max(interval // 2, 2), 20))
    joins = np.where(np.arange(total) % columns > 0, stream.joins, 0)
    misfits = -layout.seams.fits - np.minimum(joins + np.append(joins[1:], 0), 0)
    misfits[:-columns] -= layout.seams.fits[columns:]
    oddities = -np.minimum(stream.evidence, 0).sum(axis=1)
    hints = (stairs.level, oddities, misfits)
    suspects = np.unique([np.argpartition(-hint, _SUSPECTS)[:_SUSPECTS] for hint in hints])

    def at(values: NDArray[np.floating], steps: NDArray[np.int64]) -> NDArray[np.floating]:
        return np.pad(values, columns + 2)[columns + 2 + suspects[:, None] + steps.ravel()]

    near = np.arange(-2, 2)
    stair, offset = _level_signs(stream, layout.seams, suspects, interval)
    raw = (
        stair / 5,
        offset,
        at(oddities, near).sum(axis=1) / 10,
        at(oddities, np.add.outer((-columns, columns), np.arange(-2, 3))).sum(axis=1) / 10,
        _overshoot(stream, np.clip(suspects[:, None] + near, 0, total - 1)).max(axis=1) - 2,
    )
    return _Signs(*np.log1p(np.maximum(raw, 0)))


def _level_signs(
    stream: Stream, seams: Seams, suspects: NDArray[np.int64], interval: int
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """An edge in the scene shows in one seam. A wrong level shows in two, a row apart."""
    total, columns = len(stream), stream.geometry.mcu_columns
    first, along = suspects[:, None], np.arange(_SEAM_LENGTH)
    end = np.minimum((first // interval + 1) * interval, total)
    turn = (first // columns + 1) * columns
    # A restart marker within a row closes a strip; otherwise the step wraps around the picture.
    strip = (end - first < columns) & (end < total)
    upper = first + along
    lower = np.where(strip, upper + columns, first + columns - 1 - along)
    used = np.stack(
        [upper < np.where(strip, end, turn), np.where(strip, upper < end, lower >= turn)]
    )
    places = np.stack([upper, lower])
    used &= places < total
    places = np.clip(places, 0, total - 1)
    steps = seams.steps[places]  # [seam, suspect, position, component]
    steps[1] *= np.where(strip, -1, 1)[..., None]
    floors = (stream.geometry.steps[:, 0] / 2) ** 2 + 0.1
    variances = 1 / np.maximum(seams.weights[places] * used[..., None], 1e-9) + floors
    weights = 1 / variances
    for _ in range(3):
        offsets = np.average(steps, (0, 2), weights, keepdims=True)
        weights = 1 / (variances + (steps - offsets) ** 2 / 3)
    gains = (log_densities(steps - offsets, variances) - log_densities(steps, variances)).sum(-1)
    stairs = np.clip(gains, -8, 8).sum(axis=2).min(axis=0)
    return stairs, np.abs(offsets[0, :, 0, 0]) / np.sqrt(floors[0] + 1)


def _overshoot(stream: Stream, mcus: NDArray[np.int64]) -> NDArray[np.floating]:
    steps = stream.header.quantisation[stream.geometry.slot_components].astype(np.float32)
    blocks = stream.blocks.coefficients[mcus] * steps
    blocks[..., 0] = 8 * stream.blocks.levels[mcus]
    noise = np.sqrt((steps**2).mean(axis=1) / 12) + 1
    return ((np.abs(blocks @ BASIS).max(axis=-1) - 128) / noise).max(axis=-1)
