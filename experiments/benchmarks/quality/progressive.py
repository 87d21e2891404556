"""How well progressive files come back, with the key and without, and whether they come to harm."""

import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress

import numpy as np

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure, share
from jpegmend.experiments.benchmarks.quality.harm import (
    DAMAGE,
    Corpus,
    outcome_of,
    psnr_outside_estimates,
    run_on_corpus,
)
from jpegmend.experiments.benchmarks.quality.psnr import capped_psnr
from jpegmend.experiments.benchmarks.speed.subjects import KEY, Subject, at_quality_75
from jpegmend.experiments.fit.bands import progressive_encoding
from jpegmend.jpeg.corrupt import scan_span
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.pictures import decode_intact

_SIDE = 640
_LARGE = 1_500_000  # pixels

Subjects = Callable[[Corpus], Iterator[Subject]]


def _small(corpus: Corpus) -> Iterator[Subject]:
    for path in corpus.photographs:
        yield Subject(path.stem, at_quality_75(path, quality=80, progressive=True))


def _large(corpus: Corpus) -> Iterator[Subject]:
    """The library's large files, with the same coefficients in libjpeg's scans."""
    for path in corpus.library:
        frame = parse_header(data := path.read_bytes()).frame
        if frame.width * frame.height >= _LARGE:
            command = ["jpegtran", "-progressive", "-copy", "none"]
            done = subprocess.run(command, input=data, capture_output=True, check=True)
            yield Subject(path.stem, done.stdout)


def _flipped(subjects: Iterator[Subject], seeds: range) -> Iterator[tuple[str, bytes, bytes]]:
    """Name, intact and damaged file. A draw without any flip is left out."""
    for number, subject in enumerate(subjects):
        for seed in seeds:
            if (damaged := subject.damaged(1000 * seed + number)) != subject.intact:
                yield f"{subject.name} ({seed})", subject.intact, damaged


def _times_pillow(seconds: float, files: list[bytes]) -> Figure:
    start = time.process_time()
    for data in files:
        decode_intact(data)
    return Figure("processor time", seconds / (time.process_time() - start), "× Pillow's decode")


def _restored(
    subjects: Iterator[Subject], seeds: range, key: bytes | None
) -> tuple[list[tuple[str, bytes, jpegmend.Restoration]], Figure]:
    cases = list(_flipped(subjects, seeds))
    for _, _, damaged in cases[:4]:  # loads the kernels
        jpegmend.restore(damaged, key=key)
    start = time.process_time()
    results = [(name, data, jpegmend.restore(damaged, key=key)) for name, data, damaged in cases]
    return results, _times_pillow(time.process_time() - start, [data for _, data, _ in cases])


def _quality(results: list[tuple[str, bytes, jpegmend.Restoration]]) -> Figure:
    psnrs = [capped_psnr(restored.pixels, decode_intact(data)) for _, data, restored in results]
    note = f"{len(psnrs)} files, median {np.median(psnrs):.1f}, worst {min(psnrs):.1f}"
    return Figure("mean PSNR", float(np.mean(psnrs)), "dB", note=note)


def without_key(subjects: Subjects, corpus: Corpus, seeds: int) -> Iterator[Figure]:
    results, speed = _restored(subjects(corpus), range(corpus.seed, corpus.seed + seeds), None)
    yield _quality(results)
    is_sure = [one.report["confidence"] == "sure" for _, _, one in results]
    yield share(
        "results that are sure",
        [(name, sure) for (name, _, _), sure in zip(results, is_sure, strict=True)],
    )
    wrong = [
        (name, psnr_outside_estimates(one, decode_intact(data)) < 35)
        for name, data, one in compress(results, is_sure)
    ]
    yield share("sure results under 35 dB outside the estimated blocks", wrong, named=True)
    checks = [(name, jpegmend.check(one.jpeg)["status"] != "intact") for name, _, one in results]
    yield share("results that check flags", checks, named=True)
    yield speed


def with_key(subjects: Subjects, corpus: Corpus, seeds: int) -> Iterator[Figure]:
    results, speed = _restored(subjects(corpus), range(corpus.seed, corpus.seed + seeds), KEY)
    yield share("byte for byte", [(name, one.jpeg == data) for name, data, one in results])
    corrected = [case for case in results if case[2].report["status"] == "corrected"]
    wrong = [(name, one.jpeg != data) for name, data, one in corrected]
    yield share("called corrected, but not the original", wrong, named=True)
    yield _quality(results)
    yield speed


def _files(corpus: Corpus, copies: int) -> Iterator[tuple[str, bytes]]:
    """The library's progressive files, and the photographs under several encoders' scans."""
    for path in corpus.library:
        if parse_header(data := path.read_bytes()).frame.progressive:
            yield path.stem, data
    for path in corpus.photographs:
        for copy in range(copies):
            rng = corpus.random(path.name, copy)
            yield f"{path.stem} {copy}", progressive_encoding(path, rng, _SIDE)


def harm(corpus: Corpus, seeds: int) -> Iterator[Figure]:
    files = list(_files(corpus, seeds))
    flagged = [(name, jpegmend.check(data)["status"] != "intact") for name, data in files]
    yield share("intact files flagged", flagged, named=True)
    results = [
        outcome_of(
            f"{name} ({kind})", data, spoil(data, scan_span(data), corpus.random(kind, name))
        )
        for name, data in files
        for kind, spoil in DAMAGE.items()
    ]
    worse = [(one.name, one.ours < one.pillows - 1) for one in results]
    yield share("results over 1 dB worse than Pillow's", worse, named=True)
    yield share("results that are sure", [(one.name, one.sure) for one in results])
    wrong = [(one.name, one.outside_estimates < 35) for one in results if one.sure]
    yield share("sure results under 35 dB outside the estimated blocks", wrong, named=True)


PARTS: dict[str, Callable[[Corpus, int], Iterator[Figure]]] = {
    "without-key": partial(without_key, _small),
    "with-key": partial(with_key, _small),
    "large-without-key": partial(without_key, _large),
    "large-with-key": partial(with_key, _large),
    "harm": harm,
}


if __name__ == "__main__":
    run_on_corpus(__doc__, PARTS, "copies", default=5, help="damaged copies of each photograph")
