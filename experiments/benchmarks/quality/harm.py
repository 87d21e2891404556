"""Whether jpegmend spoils sound data, and whether it is as sure as it says."""

import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageFile

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure, share
from jpegmend.experiments.benchmarks.parts import parser_for, run_parts
from jpegmend.experiments.benchmarks.quality.psnr import rgb_psnr
from jpegmend.experiments.benchmarks.speed.subjects import (
    CBC,
    at_quality_75,
    pictures_in,
    with_one_flip,
)
from jpegmend.experiments.fit.drawn_pictures import DECORATIONS, cropped, saved
from jpegmend.jpeg.corrupt import scan_span
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.jpeg.robust import decode_robust
from jpegmend.report import decode_block_map
from jpegmend.storage.damage import Damaged, Span, overwrite, remove

_SAFE_DISTANCE = 48  # rows above the first damage


class Corpus(NamedTuple):
    library: list[Path]  # files as real encoders wrote them
    photographs: list[Path]
    drawn: list[Path]  # screenshots, comics and captioned pictures; thresholds were tuned on them
    seed: int

    @classmethod
    def of(cls, data: Path, tuning: bool, seed: int) -> "Corpus":
        library = pictures_in(data / ("library/tune" if tuning else "library/test"))
        photographs = pictures_in(data / "photos")[::7] if tuning else pictures_in(data / "kodak")
        return cls(library, photographs, pictures_in(data / "drawn"), seed)

    def random(self, *names: object) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(repr(names).encode())])


class Outcome(NamedTuple):
    name: str
    ours: float  # all in dB
    pillows: float
    outside_estimates: float
    sure: bool
    changed_above: bool | None  # None for a file with several scans


def made_files(corpus: Corpus, count: int) -> Iterator[tuple[str, bytes]]:
    """Crops of the pictures, most with bars, frames or captions, under many encoder settings."""
    paths = [p for p in corpus.library + corpus.photographs if min(Image.open(p).size) >= 200]
    for first, path in enumerate(paths):
        photo = Image.open(path).convert("RGB")
        photo.thumbnail((1600, 1600))
        for number in range(first, count, len(paths)):
            rng = corpus.random("made", number)
            picture = cropped(photo, rng, int(rng.integers(240, 800)))
            decoration = (None, *DECORATIONS[:3] * 2, *DECORATIONS[3:])[rng.integers(9)]
            picture = decoration(picture, rng) if decoration else picture
            name = f"{decoration.__name__ if decoration else 'cropped'} {number}"
            yield name, saved(picture, rng, progressive=bool(rng.random() < 0.1))


def intact(corpus: Corpus, count: int) -> Iterator[Figure]:
    flagged, spoilt, decorated = [], [], []
    real = ((path.name, path.read_bytes()) for path in corpus.library + corpus.drawn)
    for files in (real, made_files(corpus, count)):
        for name, data in files:
            is_flagged = jpegmend.check(data)["status"] != "intact"
            flagged.append((name, is_flagged))
            spoilt.append(
                (name, is_flagged and rgb_psnr(_restored(data), decode_intact(data)) < 45)
            )
            if name.startswith(("letterboxed ", "framed ", "captioned ")):
                decorated.append((name, is_flagged))
    yield share("intact files flagged", flagged, named=True)
    yield share("letterboxed, framed or captioned files flagged", decorated, named=True)
    yield share("intact files that come out under 45 dB", spoilt, named=True)


def one_flip(corpus: Corpus, _: int) -> Iterator[Figure]:
    found = []
    for path in corpus.photographs:
        data, rng = at_quality_75(path), corpus.random("flip", path.name)
        start, end = scan_span(data)
        for _ in range(50):
            damaged = with_one_flip(data, (start + 16, end - 16), CBC, rng)
            found.append((path.name, jpegmend.check(damaged)["status"] == "damaged"))
    yield share("photographs at quality 75 with one CBC flip that check finds", found)


def _cut(data: bytes, scan: Span, _: np.random.Generator) -> Damaged:
    return remove(data, (max(scan[1] - 100, scan[0]), len(data)))


def _random_runs(data: bytes, scan: Span, rng: np.random.Generator) -> Damaged:
    starts = np.sort(rng.integers(scan[0], max(scan[1] - 16, scan[0] + 1), 3)).tolist()
    for start in starts:
        data = overwrite(data, start, rng.bytes(16)).data
    return Damaged(data, spans=tuple((start, start + 16) for start in starts))


def _zeros(data: bytes, scan: Span, rng: np.random.Generator) -> Damaged:
    start = int(rng.integers(scan[0], max(scan[1] - 4096, (scan[0] + scan[1]) // 2)))
    return overwrite(data, start, bytes(min(4096, scan[1] - start)))


def _plain_flip(data: bytes, scan: Span, rng: np.random.Generator) -> Damaged:
    at = int(rng.integers(*scan))
    return overwrite(data, at, bytes([data[at] ^ 1 << int(rng.integers(8))]))


DAMAGE = {"cut": _cut, "random runs": _random_runs, "zeros": _zeros, "flip": _plain_flip}


def damaged_files(corpus: Corpus, paths: list[Path]) -> Iterator[tuple[str, bytes, Damaged]]:
    for path in paths:
        data = path.read_bytes()
        for kind, spoil in DAMAGE.items():
            rng = corpus.random(kind, path.name)
            yield f"{path.stem} ({kind})", data, spoil(data, scan_span(data), rng)


def psnr_outside_estimates(restored: jpegmend.Restoration, truth: Picture) -> float:
    if restored.pixels.shape != truth.shape:
        return 0.0
    kept = np.ones(truth.shape[:2], np.bool_)
    if "estimated_blocks" in restored.report:
        cells = decode_block_map(restored.report["estimated_blocks"])
        kept = ~cells.repeat(8, 0).repeat(8, 1)[: len(truth), : truth.shape[1]]
    return rgb_psnr(restored.pixels[kept], truth[kept])


def outcome_of(name: str, data: bytes, damaged: Damaged, **options: Any) -> Outcome:
    truth = decode_intact(data)
    pillows = rgb_psnr(by_pillow(damaged.data), truth)
    try:
        restored = jpegmend.restore(damaged.data, **options)
    except JpegError:
        return Outcome(name, 0, pillows, 0, False, None)
    pixels, report = restored.pixels, restored.report
    if pixels.shape != truth.shape:
        return Outcome(name, 0, pillows, 0, report["confidence"] == "sure", True)
    changed = None
    if parse_header(data).single_scan and damaged.spans:
        safe = max(_row_of(data, damaged.spans[0][0]) - _SAFE_DISTANCE + 1, 0)
        changed = not np.array_equal(pixels[:safe], truth[:safe])
    outside = psnr_outside_estimates(restored, truth)
    return Outcome(
        name, rgb_psnr(pixels, truth), pillows, outside, report["confidence"] == "sure", changed
    )


def damaged(corpus: Corpus, _: int) -> Iterator[Figure]:
    for folder, paths in (("library", corpus.library), ("drawn", corpus.drawn)):
        results = [outcome_of(*case) for case in damaged_files(corpus, paths)]
        for figure in _harm_in(results) if results else ():
            yield figure._replace(name=f"{folder}: {figure.name}")


def _harm_in(results: list[Outcome]) -> Iterator[Figure]:
    worse = [(one.name, one.ours < min(one.pillows - 1, 45)) for one in results]
    yield share("results over 1 dB worse than Pillow's, and under 45 dB", worse, named=True)
    above = [(one.name, one.changed_above) for one in results if one.changed_above is not None]
    yield share("sequential files changed above the first damage", above, named=True)
    explained = [case for case in above if case[0].endswith(("(cut)", "(zeros)"))]
    yield share("of those with a cut or a run of zeros", explained, named=True)
    yield share("results that are sure", [(one.name, one.sure) for one in results])
    wrong = [(one.name, one.outside_estimates < 35) for one in results if one.sure]
    yield share("sure results under 35 dB outside the estimated blocks", wrong, named=True)


def _row_of(data: bytes, offset: int) -> int:
    decoded = decode_robust(data)
    starts, frame = decoded.scan.file_offsets(decoded.mcu_bit_positions), decoded.header.frame
    return max(int(np.searchsorted(starts, offset)) - 1, 0) // frame.mcu_columns * frame.mcu_height


def _restored(data: bytes) -> Picture | None:
    with suppress(JpegError):
        return jpegmend.restore(data).pixels
    return None


def by_pillow(data: bytes) -> Picture | None:
    ImageFile.LOAD_TRUNCATED_IMAGES = True
    try:
        return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))
    except OSError:
        return None
    finally:
        ImageFile.LOAD_TRUNCATED_IMAGES = False


PARTS: dict[str, Callable[[Corpus, int], Iterator[Figure]]] = {
    "intact": intact,
    "one-flip": one_flip,
    "damaged": damaged,
}


def run_on_corpus(
    description: str,
    parts: dict[str, Callable[[Corpus, int], Iterator[Figure]]],
    count: str,
    **kind: Any,
) -> None:
    """`count` is the option that says how many files the parts make, and `kind` describes it."""
    parser = parser_for(description, parts, "library/test, kodak and perhaps drawn")
    parser.add_argument(f"--{count}", type=int, **kind)
    parser.add_argument("--tuning", action="store_true", help="take library/tune and photos")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    corpus = Corpus.of(arguments.data, arguments.tuning, arguments.seed)
    if not corpus.library or not corpus.photographs:
        parser.error(f"{arguments.data} lacks a folder of pictures")
    run_parts(parser, parts, arguments.parts, corpus, getattr(arguments, count))


if __name__ == "__main__":
    run_on_corpus(__doc__, PARTS, "made", default=4000, help="intact files to make")
