"""Fit the odds that a dip in the LLR is a garbled cipher block, by logistic regression.

python -m jpegmend.experiments.fit.dip_odds DATA

The values of `JUNCTIONS` in `repair/thresholds` start from such a fit, and are set by trial.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from jpegmend.experiments.benchmarks.speed.subjects import CBC, pictures_in, with_one_flip
from jpegmend.jpeg.corrupt import scan_span
from jpegmend.jpeg.header import parse_header
from jpegmend.repair.model.screening import screen
from jpegmend.repair.place.sequential.constraints import Constraints
from jpegmend.repair.place.sequential.junctions import find_junctions
from jpegmend.repair.place.sequential.reading import read_stream
from jpegmend.repair.thresholds.sequential import JUNCTIONS

_LARGEST_FILE = 300_000


def labelled_dips(data: bytes, rng: np.random.Generator) -> Iterator[tuple[float, bool]]:
    """Of the file with one flip: each dip's depth, and whether it lies at the garbled bytes."""
    start, end = scan_span(data)
    byte = int(rng.integers(start + 16, end - 32))
    damaged = with_one_flip(data, (byte, byte + 1), CBC, rng)
    header = parse_header(data)
    stream = read_stream(damaged, header, screen(damaged, header), doubted=True)
    first, last = (stream.block_at(byte // 16 * 16 + offset) for offset in (0, 16))
    for dip in find_junctions(stream, [], (), Constraints()).places:
        if JUNCTIONS.shallowest <= dip.depth < np.inf:
            yield float(dip.depth), bool(dip.first <= last and first < dip.end)


def fit_odds(depths: NDArray[np.float64], are_garbled: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The base odds and the worth of depth, in bits, for a file with one flip."""
    sizes = np.log2(0.25 + depths.clip(max=JUNCTIONS.deepest) / JUNCTIONS.depth_scale)
    signs = np.where(are_garbled, -1, 1)
    return minimize(lambda w: np.logaddexp2(0, signs * (w[0] + w[1] * sizes)).sum(), np.zeros(2)).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds library/tune")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every N-th file")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    paths = pictures_in(arguments.data / "library/tune")[:: max(arguments.every, 1)]
    files = [path.read_bytes() for path in paths if path.stat().st_size < _LARGEST_FILE]
    sequential = [data for data in files if parse_header(data).single_scan]
    if not (dips := [dip for data in sequential for dip in labelled_dips(data, rng)]):
        parser.error(f"{arguments.data} has no pictures in library/tune")
    base, worth = fit_odds(*map(np.array, zip(*dips, strict=True)))
    print(f"base_odds: float = {base:.1f}\ndepth_worth: float = {worth:.1f}\nfrom {len(dips)} dips")


if __name__ == "__main__":
    main()
