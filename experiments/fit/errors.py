"""Fit the weights of the sources of error, from which `expected_psnr` follows.

python -m jpegmend.experiments.fit.errors DATA
"""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.stats import spearmanr

from jpegmend.experiments.benchmarks.quality.cases import ON_CARDS, Case, Trial
from jpegmend.experiments.benchmarks.quality.psnr import rgb_psnr
from jpegmend.experiments.benchmarks.speed.subjects import pictures_in
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.pictures import decode_intact
from jpegmend.pipeline import MAX_PIXELS
from jpegmend.repair.confidence import HIGHEST_PSNR, Errors
from jpegmend.repair.examination import Options, examine, reference_header
from jpegmend.repair.judgement import all_errors
from jpegmend.repair.output import write_image

_KINDS = (*ON_CARDS, "random runs", "cut")
_SCATTER = 3.0  # dB; results that miss by more count less and less
_PULL = 1.0  # dB that a weight e times off 1 costs, for sources that few files show


def observed(trial: Trial) -> tuple[Errors, float] | None:
    """The errors that a repair expects, and its PSNR. None unless it rebuilds the whole picture."""
    with suppress(JpegError, ValueError):
        reference = trial.options.get("reference")
        options = Options(MAX_PIXELS, reference=reference and reference_header(reference))
        photo = examine(trial.damaged.data, options)
        if not isinstance(photo.main, JpegError) and not photo.needs_no_rebuilding:
            rebuilt = photo.main.data.rebuild(photo.guides)
            psnr = rgb_psnr(decode_intact(write_image(rebuilt)), decode_intact(trial.intact))
            return (all_errors(rebuilt, photo.main.faults), psnr) if psnr else None
    return None


def observations(data: Path, every: int) -> Iterator[tuple[Errors, float]]:
    """Each file gets two kinds of damage, and every other lost beginning has no reference."""
    for number, path in enumerate(pictures_in(data / "library/tune")[::every]):
        for kind in (_KINDS[number % len(_KINDS)], _KINDS[(number + 3) % len(_KINDS)]):
            trial = Case(path.relative_to(data).as_posix(), kind).trial(data, seed=1)
            if found := observed(trial._replace(options={}) if number % 4 == 0 else trial):
                yield found


def predicted(errors: NDArray[np.float64], weights: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.minimum(10 * np.log10(255**2 / (errors @ weights + 1e-9)), HIGHEST_PSNR)


def fit_weights(errors: NDArray[np.float64], psnrs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Robust least squares in dB. `errors` is [result, source]."""

    def misses(logs: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.append(predicted(errors, np.exp(logs)) - psnrs, _PULL * logs)

    start = np.zeros(errors.shape[1])
    return np.exp(least_squares(misses, start, loss="soft_l1", f_scale=_SCATTER).x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds library/tune")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every N-th file")
    arguments = parser.parse_args()
    if not (found := list(observations(arguments.data, max(arguments.every, 1)))):
        parser.error(f"{arguments.data} has no pictures in library/tune")
    errors, psnrs = (np.array(column) for column in zip(*found, strict=True))
    weights = fit_weights(errors, psnrs)
    for name, weight in zip(Errors._fields, weights, strict=True):
        print(f"{name}: float = {weight:.2g}")
    ours = predicted(errors, weights)
    print(
        f"{len(psnrs)} results: rank correlation {spearmanr(ours, psnrs).statistic:.3f},", end=" "
    )
    print(f"median miss {np.median(np.abs(ours - psnrs)):.1f} dB")


if __name__ == "__main__":
    main()
