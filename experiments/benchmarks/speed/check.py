"""How fast `check` is, and how many single flips it finds, beside Pillow and `jpeginfo -c`."""

import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure, percentage
from jpegmend.experiments.benchmarks.parts import parser_for, run_parts
from jpegmend.experiments.benchmarks.speed.command import JPEGMEND, meter
from jpegmend.experiments.benchmarks.speed.methods import pillow_seconds, timed
from jpegmend.experiments.benchmarks.speed.subjects import CBC, pictures_in, with_one_flip
from jpegmend.jpeg.corrupt import scan_span

_SIZES = {"0.5 to 3 MB": (500_000, 3_000_000), "under 100 KB": (0, 100_000)}
_CARD_FILES = 147


def _camera_files(data: Path) -> list[Path]:
    library = [
        path for path in pictures_in(data / "library/test") if path.name.startswith("camera")
    ]
    return pictures_in(data / "camera") + library


def pillow(data: Path, repeats: int) -> Iterator[Figure]:
    """Warm processor time on intact files. The small ones are of every kind."""
    for name, (least, most) in _SIZES.items():
        paths = _camera_files(data) if least else pictures_in(data / "library/test")
        files = [path.read_bytes() for path in paths if least <= path.stat().st_size < most]
        for function in (jpegmend.check, jpegmend.restore):
            times = [
                (min(timed(function, file)[0] for _ in range(repeats + 1)), pillow_seconds(file))
                for file in files
            ]
            ours, peer = np.sum(times, axis=0)
            median = statistics.median(own / other for own, other in times)
            note = f"the median of {len(files)} files; {ours / peer:.1f} by their summed times"
            yield Figure(f"{function.__name__}, {name}", median, "× Pillow", note)


def jpeginfo(data: Path, repeats: int) -> Iterator[Figure]:
    """Wall time of the two commands on a folder, for which the camera files are used in turn."""
    if (peer := shutil.which("jpeginfo")) is None:
        raise SystemExit("this part needs the program jpeginfo")
    paths, rng = _camera_files(data), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as card:
        files = [Path(card, f"{number}.jpg") for number in range(_CARD_FILES)]
        for number, file in enumerate(files):
            shutil.copyfile(paths[number % len(paths)], file)
        commands: list[list[str | Path]] = [[*JPEGMEND, "check", card], [peer, "-c", *files]]
        runs = [[meter(command).seconds for command in commands] for _ in range(repeats + 1)]
        ours, theirs = np.median(runs[1:], axis=0)
        megabytes = sum(file.stat().st_size for file in files) / 1e6
        note = f"{ours:.1f} s against {theirs:.1f} s; {len(files)} files, {megabytes:.0f} MB"
        yield Figure("jpegmend check", ours / theirs, "× jpeginfo -c", note)
        found = np.zeros(2, np.int64)
        for file in files:
            start, end = scan_span(intact := file.read_bytes())
            file.write_bytes(damaged := with_one_flip(intact, (start + 16, end - 16), CBC, rng))
            verdict = subprocess.run([peer, "-c", file], capture_output=True).stdout.split()[-1:]
            found += jpegmend.check(damaged)["status"] == "damaged", verdict != [b"OK"]
    for name, count in zip(("jpegmend check", "jpeginfo -c"), found.tolist(), strict=True):
        yield percentage(f"one CBC flip found by {name}", count, len(files))


PARTS = {"pillow": pillow, "jpeginfo": jpeginfo}


def main() -> None:
    parser = parser_for(__doc__, PARTS, "camera and library/test")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each")
    arguments = parser.parse_args()
    if not _camera_files(arguments.data):
        parser.error(f"{arguments.data} has no camera files")
    run_parts(parser, PARTS, arguments.parts, arguments.data, arguments.repeats)


if __name__ == "__main__":
    main()
