"""Learn the picture model's prior from folders of pictures.

python -m jpegmend.experiments.fit.prior FOLDER... src/jpegmend/repair/model/prior.npz
"""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import convolve1d

from jpegmend.experiments.fit.drawn_pictures import DECORATIONS, cropped, saved
from jpegmend.experiments.fit.seams import fit_seam_odds
from jpegmend.files import write_atomically
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.model import contexts
from jpegmend.repair.model.prior import WEIGHTS_SHAPE, Prior, pack
from jpegmend.repair.model.reader import Reader, working_copy

_SIDE = 448
_DRAWN_SHARE = 0.3
_BLOCKS_PER_FILE = 70  # of each component, for the weights
_CIPHER_BLOCKS_PER_FILE = 3000  # a longer file counts no more than one of this length
_FITTING_ROUNDS = 80
_LEAST_WEIGHT = 0.002
_LEAST_PROBABILITY = 2.0**-16

Floats = NDArray[np.float32]


def _neighbourhoods(data: bytes, rng: np.random.Generator) -> Iterator[tuple[int, Floats, Floats]]:
    """For each component: its kind, dequantised [block, source, zigzag position], and steps."""
    decoded = decode_robust(data)
    frame, steps = decoded.header.frame, decoded.header.quantisation.astype(np.float32)
    blocks = decoded.coefficients.reshape(-1, 64)
    for component, kind in enumerate(contexts.component_kinds(decoded.header)):
        if min((grid := frame.block_grid(component)).shape) < 3:
            continue
        y, x = (rng.integers(1, count - 1, _BLOCKS_PER_FILE) for count in grid.shape)
        related = grid[y - 1, x - 1] if kind == contexts.LUMA else grid[y, x] - 1
        sources = np.stack([grid[y - 1, x], grid[y, x - 1], related, grid[y, x]], axis=1)
        values = blocks[sources] * steps[frame.slot_components[sources % frame.blocks_per_mcu]]
        yield kind, values, np.tile(steps[component], (len(values), 1))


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


def _count_outcomes(data: bytes, prior: Prior, lenient: bool) -> Floats:
    header = parse_header(data)
    span = header.scan_start, len(data)
    reader = Reader(header, working_copy(data), *span, lenient=lenient, prior=prior)
    _, reached = reader.walk(reader.first_cipher_block, reader.last_cipher_block, learn=1)
    return reader.model["counts"] * min(
        _CIPHER_BLOCKS_PER_FILE / (reached - reader.first_cipher_block + 1), 1
    )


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
    samples = [sample for data in files for sample in _neighbourhoods(data, rng)]
    weights = []
    for kind in range(contexts.PICTURE_KINDS):
        own = [sample for sample in samples if sample[0] == kind] or samples
        blocks, steps = (np.concatenate([sample[part] for sample in own]) for part in (1, 2))
        weights.append(_fit_magnitudes(blocks, steps))
        if kind == contexts.LUMA:
            edge_weights = _fit_edge_weights(blocks)
    counts = np.zeros((contexts.ROWS, contexts.OUTCOMES))
    seam_odds = fit_seam_odds(files, edge_weights, rng)
    untrained = Prior(np.stack(weights), edge_weights, _smooth(counts), seam_odds)
    for index, data in enumerate(files):
        counts += _count_outcomes(data, untrained, lenient=index % 3 == 0)
    return untrained._replace(probabilities=_smooth(counts))


def _encodings(path: Path, copies: int, rng: np.random.Generator) -> Iterator[bytes]:
    """The file as its encoder wrote it, and parts of it, some drawn on, as others would."""
    with suppress(JpegError):
        if decode_robust(data := path.read_bytes()).sound:
            yield data
    with Image.open(path) as source:
        photo = source.convert("RGB")
    for _ in range(copies if min(photo.size) >= _SIDE // 2 else 0):
        picture = cropped(photo, rng, _SIDE)
        if rng.random() < _DRAWN_SHARE:
            picture = DECORATIONS[rng.integers(len(DECORATIONS))](picture, rng)
        yield saved(picture, rng)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Learn the picture model's prior.")
    parser.add_argument("photos", type=Path, nargs="+", help="folders of JPEG or PNG pictures")
    parser.add_argument("output", type=Path, help="the file to write")
    parser.add_argument("--copies", type=int, default=3, help="encodings of each picture")
    options = parser.parse_args(arguments)
    found = (path for folder in options.photos for path in sorted(folder.glob("*")))
    paths = [path for path in found if path.suffix.lower() in (".jpg", ".jpeg", ".png")]
    rng = np.random.default_rng(0)
    files = [data for path in paths for data in _encodings(path, options.copies, rng)]
    if not files or options.copies < 1:
        parser.error(f"no pictures to learn from in {options.photos[0]}")
    origin = f"Learnt from {len(files)} encodings of {len(paths)} pictures."
    write_atomically(options.output, pack(train_prior(files, rng), origin))


if __name__ == "__main__":
    main()
