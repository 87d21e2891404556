"""Whether a scan that breaks no rule is damaged all the same.

Garbage that happens to decode to the right number of MCUs still leaves signs: unlikely symbols,
samples that no encoder was given, and levels that are off from there to the next restart marker.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.repair.guided.layout import Seams, lay_out
from jpegmend.repair.guided.review import find_stairs
from jpegmend.repair.guided.runs import Runs
from jpegmend.repair.guided.seams import log_densities
from jpegmend.repair.guided.stream import Stream
from jpegmend.repair.guided.symbols import previous_last, symbol_score

_SUSPECTS = 16  # by each of three hints
_FEWEST_MCUS = 64  # a smaller picture has too little to learn from
_SEAM_SAMPLES = 40


class _Signs(NamedTuple):
    """At each suspect MCU, compressed by log(1 + x)."""

    level: NDArray[np.floating]  # seams that show one wrong level from there on
    dissent: NDArray[np.floating]  # seams that should show it and don't
    stair: NDArray[np.floating]  # it shows in two rows, and begins with unlikely AC symbols
    oddity: NDArray[np.floating]  # of its blocks
    oddity_around: NDArray[np.floating]  # of those above and below, which garbage doesn't touch
    overshoot: NDArray[np.floating]  # of its samples, in units of quantisation noise


class _LevelSigns(NamedTuple):
    """In nats."""

    total: NDArray[np.floating]
    second_row: NDArray[np.floating]  # an edge in the scene shows in one row of seams only
    dissent: NDArray[np.floating]


# A logistic fit: one garbled cipher block in the training photographs, against intact
# photographs, framed, tilted and lettered ones, and drawings. Those score up to 7.5.
# Changing an intact file is the worse mistake, so the threshold keeps a wide margin.
_WEIGHTS = np.array([2.3, -2.7, 3.3, 2.3, -1.7, 4.5])
_THRESHOLD = 8.8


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
    mcus = np.clip(suspects[:, None] + near, 0, total - 1)
    level, odd_ac = _level_signs(stream, layout.seams, suspects, interval), _odd_ac(stream, mcus)
    raw = (
        # A stripe across a drawing looks the same, but for the second row and the symbols.
        np.minimum(level.total / 10, 3 + np.maximum(level.second_row, 0) + odd_ac),
        level.dissent / 5,
        np.minimum(level.second_row, odd_ac) / 5,
        at(oddities, near).sum(axis=1) / 10,
        at(oddities, np.add.outer((-columns, columns), np.arange(-2, 3))).sum(axis=1) / 10,
        _overshoot(stream, mcus).max(axis=1) - 2,
    )
    return _Signs(*np.log1p(np.maximum(raw, 0)))


def _level_signs(
    stream: Stream, seams: Seams, suspects: NDArray[np.int64], interval: int
) -> _LevelSigns:
    total, columns = len(stream), stream.geometry.mcu_columns
    first = suspects[:, None]
    end = np.minimum((first // interval + 1) * interval, total)
    # A wrong level from `first` to `end` raises the seams along its top, and lowers those below.
    length = np.minimum(end - first, columns)
    along = np.arange(_SEAM_SAMPLES) * np.maximum(length, _SEAM_SAMPLES) // _SEAM_SAMPLES
    places = np.stack([first + along, np.maximum(end, first + columns) + along])
    used, inside = (places < total) & (along < length), np.minimum(places, total - 1)
    steps = seams.steps[inside]  # [top or bottom, suspect, sample, component]
    steps[1] *= -1
    floors = (stream.geometry.steps[:, 0] / 2) ** 2 + 0.1
    variances = 1 / np.maximum(seams.weights[inside] * used[..., None], 1e-9) + floors
    weights = 1 / variances
    for _ in range(3):
        offsets = np.average(steps, (0, 2), weights, keepdims=True)
        weights = 1 / (variances + (steps - offsets) ** 2 / 3)
    gains = (log_densities(steps - offsets, variances) - log_densities(steps, variances)).sum(-1)
    top, bottom = gains = np.clip(gains, -8, 8)
    wrapped = places[0] // columns > first // columns
    rows = np.sort(np.sum([top * ~wrapped, top * wrapped, bottom], axis=2), axis=0)
    return _LevelSigns(rows.sum(axis=0), rows[1], -np.minimum(gains, 0).sum(axis=(0, 2)))


def _odd_ac(stream: Stream, mcus: NDArray[np.int64]) -> NDArray[np.floating]:
    """For each row of `mcus`, the nats by which its blocks' AC symbols look like random bits."""
    coefficients, components = stream.blocks.coefficients, stream.geometry.slot_components
    odd = np.zeros(len(mcus))
    for row, own in enumerate(mcus.tolist()):
        for mcu, (slot, component) in product(own, enumerate(components.tolist())):
            before = previous_last(coefficients, mcu, slot, components)
            table = stream.scores.symbols[component]
            odd[row] -= min(symbol_score(coefficients[mcu, slot], before, table, 0.0), 0)
    return odd


def _overshoot(stream: Stream, mcus: NDArray[np.int64]) -> NDArray[np.floating]:
    steps = stream.header.quantisation[stream.geometry.slot_components].astype(np.float32)
    blocks = stream.blocks.coefficients[mcus] * steps
    blocks[..., 0] = 8 * stream.blocks.levels[mcus]
    noise = np.sqrt((steps**2).mean(axis=1) / 12) + 1
    return ((np.abs(blocks @ BASIS).max(axis=-1) - 128) / noise).max(axis=-1)
