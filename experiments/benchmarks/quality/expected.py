"""How well `expected_psnr` sorts results by their true PSNR."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.stats import spearmanr

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure
from jpegmend.experiments.benchmarks.quality.cases import ON_CARDS, Case
from jpegmend.experiments.benchmarks.quality.harm import Corpus, run_on_corpus
from jpegmend.experiments.benchmarks.quality.psnr import rgb_psnr
from jpegmend.jpeg.pictures import decode_intact


def ranks(corpus: Corpus, every: int) -> Iterator[Figure]:
    """Flips at 1e-5, holes, cuts and lost beginnings. A result of another size counts as 0 dB."""
    pairs: dict[str, list[tuple[float, float]]] = {kind: [] for kind in ON_CARDS}
    for path in corpus.library[::every]:
        for kind, found in pairs.items():
            intact, damaged, options = Case(path.name, kind).trial(path.parent, corpus.seed)
            with suppress(ValueError):  # nothing is left, or the reference has several scans
                restored = jpegmend.restore(damaged.data, **options)
                if damaged.data != intact:
                    psnr = rgb_psnr(restored.pixels, decode_intact(intact))
                    found.append((restored.report["expected_psnr"], psnr))
    for name, found in {"all": [pair for own in pairs.values() for pair in own], **pairs}.items():
        expected, true = np.array(found).T
        note = f"{len(found)} results; median miss {np.median(np.abs(expected - true)):.1f} dB"
        yield Figure(f"{name}: rank correlation", spearmanr(expected, true).statistic, "", note)


if __name__ == "__main__":
    run_on_corpus(__doc__, {"ranks": ranks}, "every", default=1, help="take every N-th file")
