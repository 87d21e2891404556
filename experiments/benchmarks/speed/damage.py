"""The time that the commonest damage takes, and how that of progressive files grows."""

import multiprocessing
import resource
import statistics
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure
from jpegmend.experiments.benchmarks.parts import parser_for, run_parts
from jpegmend.experiments.benchmarks.speed.methods import timed
from jpegmend.experiments.benchmarks.speed.subjects import Subject, of_megapixels, pictures_in
from jpegmend.jpeg.corrupt import scan_span
from jpegmend.jpeg.pictures import decode_intact
from jpegmend.pipeline import MAX_PIXELS
from jpegmend.repair.edits import Edits, Level, Place, Range
from jpegmend.repair.examination import Options
from jpegmend.repair.photo import PhotoReading
from jpegmend.storage.damage import overwrite

_SMALL_COPIES = 5


def _holed(data: bytes) -> bytes:
    return overwrite(data, sum(scan_span(data)) // 2 // 512 * 512, bytes(16_384)).data


def _camera_files(data: Path) -> list[bytes]:
    files = (path.read_bytes() for path in pictures_in(data / "camera"))
    return [file for file in files if 1_500_000 <= len(file) <= 4_100_000]


def _in_decodes(work: Callable[[], object], intact: bytes, repeats: int) -> float:
    work()
    times = [(timed(work)[0], timed(decode_intact, intact)[0]) for _ in range(repeats)]
    return min(ours for ours, _ in times) / min(pillows for _, pillows in times)


def _figure(name: str, ratios: list[float]) -> Figure:
    note = f"median of {len(ratios)} files, from {min(ratios):.1f} to {max(ratios):.1f}"
    return Figure(name, statistics.median(ratios), "× Pillow's decode", note)


def camera(data: Path, repeats: int) -> Iterator[Figure]:
    """Camera files of 1.5 to 4 MB, from the damaged bytes to the JPEG's."""
    kinds = {"a 16 KiB hole": _holed, "half cut off": lambda file: file[: len(file) // 2]}
    for name, spoil in kinds.items():
        works = ((partial(jpegmend.restore, spoil(file)), file) for file in _camera_files(data))
        yield _figure(name, [_in_decodes(work, file, repeats) for work, file in works])


def edits(data: Path, repeats: int) -> Iterator[Figure]:
    """The same files with their hole, solved again after an edit that was not seen before."""
    ratios: dict[str, list[float]] = {"level": [], "place": [], "split": []}
    for file in _camera_files(data):
        reading = PhotoReading(_holed(file), Options(MAX_PIXELS))
        run = reading.repair().report["runs"][-1]
        byte, mcu = run["bytes"][0], run["mcu"]
        numbers = range(1, repeats + 2)
        series = {
            "level": (Edits(levels=(Level(1, byte, (n, 0, 0)),)) for n in numbers),
            "place": (Edits(places=(Place(1, byte, mcu - n),)) for n in numbers),
            "split": (Edits(splits=(Range(1, byte + 999 * n, byte + 999 * n),)) for n in numbers),
        }
        for name, own in series.items():
            work = partial(_repair_under_next, reading, own)
            ratios[name].append(_in_decodes(work, file, repeats))
    yield from (_figure(f"after a {name} edit", own) for name, own in ratios.items())


def _repair_under_next(reading: PhotoReading, series: Iterator[Edits]) -> None:
    reading.repair(next(series))


def _progressive_with_flips(megapixels: float, seed: int = 0) -> bytes:
    command, intact = ["jpegtran", "-progressive"], of_megapixels(megapixels).intact
    done = subprocess.run(command, input=intact, capture_output=True, check=True)
    return Subject("", done.stdout).damaged(seed)


def _cost(warm_up: bytes, damaged: bytes) -> tuple[float, float]:
    jpegmend.restore(warm_up)
    seconds = timed(jpegmend.restore, damaged)[0]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def progressive(_: Path, __: int) -> Iterator[Figure]:
    """At 1e-5. Each file has a process of its own, for its peak memory.

    In a small file some scans escape all flips, so its time is the mean over several seeds.
    """
    sizes = [(1, 0), (100, 0), *((10, seed) for seed in range(_SMALL_COPIES))]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        warm_up, *files = pool.starmap(_progressive_with_flips, sizes, 1)
        (large, gigabytes), *costs = pool.map(partial(_cost, warm_up), files, 1)
    small = statistics.mean(seconds for seconds, _ in costs)
    yield Figure("100 megapixels: time", large / small, "× 10 MP", f"{small:.0f} and {large:.0f} s")
    yield Figure("100 megapixels: peak memory", gigabytes, "GB")


PARTS = {part.__name__: part for part in (camera, edits, progressive)}


def main() -> None:
    parser = parser_for(__doc__, PARTS, "camera")
    parser.add_argument("--repeats", type=int, default=3, help="runs of which the fastest counts")
    arguments = parser.parse_args()
    run_parts(parser, PARTS, arguments.parts, arguments.data, arguments.repeats)


if __name__ == "__main__":
    main()
