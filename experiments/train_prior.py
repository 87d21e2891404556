"""Learn exact recovery's prior from a folder of photographs.

python -m jpegmend.experiments.train_prior PHOTOS src/jpegmend/repair/exact/prior_data.py
"""

import argparse
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import convolve1d, gaussian_filter

from jpegmend.files import write_atomically
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.exact import contexts
from jpegmend.repair.exact.channel import Channel
from jpegmend.repair.exact.cursor import Cursor
from jpegmend.repair.exact.prior import WEIGHTS_SHAPE, Prior, as_module
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher

_QUALITIES = (40, 60, 75, 75, 80, 85, 90, 92, 95, 97, 99)
_BLOCKS_PER_FILE = 150
_FITTING_ROUNDS = 80
_LEAST_WEIGHT = 0.002
_LEAST_PROBABILITY = 2.0**-16

Floats = NDArray[np.float32]


def reencode(photo: Image.Image, rng: np.random.Generator, size: int, **options: object) -> bytes:
    """A part of the photo as some camera or program might have saved it."""
    zoom = max(np.exp(rng.uniform(np.log(0.35), np.log(2))), size / min(photo.size))
    span = min(size / zoom, *photo.size)
    left, top = rng.random(2) * (np.array(photo.size) - span)
    width, height = size - rng.integers(0, 16, 2)
    part = photo.resize(
        (int(width), int(height)), Image.Resampling.LANCZOS, (left, top, left + span, top + span)
    )
    pixels = np.asarray(part, np.float32)
    if zoom > 1 or rng.random() < 0.3:  # sensor noise, which the sources have mostly lost
        noise = rng.standard_normal(pixels.shape, np.float32) * 0.5
        noise += rng.standard_normal((*pixels.shape[:2], 1), np.float32)
        blur = rng.uniform(0, 0.7)
        pixels = pixels + rng.uniform(0.5, 4) * gaussian_filter(noise, (blur, blur, 0))
    settings: dict[str, object] = {"subsampling": int(rng.choice([0, 1, 1, 2, 2, 2]))}
    if "quality" in options or rng.random() < 0.75:
        settings["quality"] = int(rng.choice(_QUALITIES))
    else:  # cameras often use flatter tables than the standard's
        ramp = 1 + rng.uniform(0, 0.4) * np.add.outer(np.arange(8), np.arange(8)).ravel()
        steps = np.rint(ramp * rng.uniform(1, 5)).astype(int)
        settings["qtables"] = [steps.tolist(), (steps * 3 // 2).tolist()]
    file = io.BytesIO()
    image = Image.fromarray(np.clip(np.rint(pixels), 0, 255).astype(np.uint8))
    image.save(file, "JPEG", **settings | options)
    return file.getvalue()


def _neighbourhoods(data: bytes, rng: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
    """For each component: dequantised [block, source, zigzag position], and its steps."""
    decoded = decode_robust(data)
    frame, steps = decoded.header.frame, decoded.header.quantisation.astype(np.float32)
    values = (decoded.coefficients * steps[frame.slot_components]).reshape(-1, 64)
    for component in range(contexts.PICTURE_KINDS):
        grid = frame.block_grid(component)
        y, x = (rng.integers(1, count - 1, _BLOCKS_PER_FILE) for count in grid.shape)
        related = grid[y, x] - 1 if component else grid[y - 1, x - 1]
        sources = np.stack([grid[y - 1, x], grid[y, x - 1], related, grid[y, x]], axis=1)
        yield values[sources], steps[component]


def _fit_magnitudes(blocks: Floats, steps: Floats) -> Floats:
    """Non-negative weights by multiplicative updates, for magnitudes of geometric distribution."""
    sources = np.abs(blocks)
    sources[:, :, 0] = 0
    targets, sources = sources[:, contexts.OWN], sources.reshape(len(blocks), -1)
    distance = np.hypot(
        *(np.subtract.outer(axis, axis) for axis in (contexts.VERTICAL, contexts.HORIZONTAL))
    )
    start = np.stack([0.05 / (1 + distance) ** 2] * 4).astype(np.float32)
    start[contexts.OWN] = np.triu(4 * start[contexts.OWN], 1)
    start[:, 0] = start[:, :, 0] = 0
    weights = start.reshape(-1, 64)
    for _ in range(_FITTING_ROUNDS):
        expected = sources @ weights + 0.003 * steps
        precision = 1 / (expected + steps)
        weights *= sources.T @ (targets / expected * precision) / (sources.T @ precision + 1e-9)
        weights[weights < 1e-6] = 0
    weights[weights < _LEAST_WEIGHT * weights.sum(axis=0)] = 0
    return weights.reshape(WEIGHTS_SHAPE[1:])


def _fit_edge_weights(blocks: Floats) -> Floats:
    """The weights that best predict DC from the block above, by least absolute deviations."""
    first_column = np.flatnonzero(contexts.HORIZONTAL == 0)
    above, own = blocks[:, contexts.ABOVE, first_column], blocks[:, contexts.OWN, first_column]
    gaps = above * (-1) ** np.arange(8) - own
    slopes, step = gaps[:, 1:], -gaps[:, 0]
    scale = 10 + np.abs(slopes).sum(axis=1)
    trust = 1 / scale
    for _ in range(15):
        weights = np.linalg.lstsq(slopes * trust[:, None], step * trust)[0]
        trust = 1 / np.sqrt(scale * (1 + np.abs(step - slopes @ weights)))
    return np.append(1, weights).astype(np.float32)


def _count_outcomes(data: bytes, prior: Prior) -> Floats:
    header = parse_header(data)
    channel = Channel(data, SectorCipher(NO_CIPHER))
    cursor = Cursor(channel, header, header.scan_start, len(data), prior)
    cursor.walk(cursor.first_cell, cursor.last_cell, learn=True)
    return cursor.scan.model.counts


def _smooth(counts: NDArray[np.float64]) -> Floats:
    """Rare rows borrow from nearby levels, and those from a broad guess."""
    guess = np.tile(2.0 ** (-0.5 * np.arange(contexts.OUTCOMES)), (contexts.ROWS, 1))
    guess[contexts.YES_OR_NO_ROWS] = np.arange(contexts.OUTCOMES) < 2
    probabilities = guess / guess.sum(axis=1, keepdims=True)
    runs = counts.reshape(-1, contexts.LEVELS, contexts.OUTCOMES)
    for reach in (6, 2, 0):
        pooled = convolve1d(runs, np.ones(2 * reach + 1), axis=1, mode="constant")
        pooled = pooled.reshape(counts.shape) + 10 * probabilities
        probabilities = pooled / pooled.sum(axis=1, keepdims=True)
    return np.where(probabilities < _LEAST_PROBABILITY, 0, probabilities).astype(np.float32)


def train_prior(files: list[bytes], rng: np.random.Generator) -> Prior:
    weights = []
    for kind, samples in enumerate(zip(*(_neighbourhoods(d, rng) for d in files), strict=True)):
        blocks = np.concatenate([values for values, _ in samples])
        steps = np.repeat([own for _, own in samples], _BLOCKS_PER_FILE, axis=0)
        weights.append(_fit_magnitudes(blocks, steps))
        if kind == 0:
            edge_weights = _fit_edge_weights(blocks)
    counts = np.zeros((contexts.ROWS, contexts.OUTCOMES))
    untrained = Prior(np.stack(weights), edge_weights, _smooth(counts))
    for data in files:
        counts += _count_outcomes(data, untrained)
    return untrained._replace(probabilities=_smooth(counts))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Learn exact recovery's prior from photographs.")
    parser.add_argument("photos", type=Path, help="a folder of JPEG or PNG photographs")
    parser.add_argument("output", type=Path, help="the Python module to write")
    parser.add_argument("--copies", type=int, default=6, help="encodings of each photograph")
    options = parser.parse_args(arguments)
    suffixes = (".jpg", ".jpeg", ".png")
    paths = sorted(path for path in options.photos.glob("*") if path.suffix.lower() in suffixes)
    if not paths or options.copies < 1:
        parser.error(f"no photographs to learn from in {options.photos}")
    rng = np.random.default_rng(0)
    files = []
    for path in paths:
        with Image.open(path) as photo:
            colour = photo.convert("RGB")
        files += [reencode(colour, rng, 448) for _ in range(options.copies)]
    origin = f"Learnt from {len(files)} encodings of {len(paths)} photographs."
    write_atomically(options.output, as_module(train_prior(files, rng), origin).encode())


if __name__ == "__main__":
    main()
