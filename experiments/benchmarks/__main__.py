"""Measure each speed and memory target, as a ratio to a peer in the same run."""

import argparse
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

from rich.console import Console

from jpegmend.cli.terminal import printable
from jpegmend.cli.workers import available_cores
from jpegmend.experiments.benchmarks import command, speed
from jpegmend.experiments.benchmarks.figures import Figure, tabulate
from jpegmend.experiments.benchmarks.subjects import Subject, of_megapixels, two_k

TITLES = {
    "robust": "Robust decoding to RGB",
    "sca": "Robust decoding and SCA",
    "guided": "Guided repair",
    "exact": "Exact recovery",
    "memory": "Peak memory of the command (gca needs --checkpoint)",
    "growth": "From 5 to 50 megapixels (linear is 10)",
    "start-up": "A warm `jpegmend restore` of one file",
    "jobs": "Throughput of two jobs",
    "training": "The training step",
}


def main() -> None:
    arguments = _parse_arguments()
    console = Console(width=None if sys.stdout.isatty() else 140)
    console.print(f"{platform.machine()}, {available_cores()} cores, {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        parts = _parts(arguments, Path(scratch))
        for name in dict.fromkeys(arguments.parts or TITLES):
            if name == "training":  # apart, so that torch's threads disturb no other part
                console.print(TITLES[name])
                subprocess.run([sys.executable, "-m", f"{__package__}.training"], check=True)
            else:
                console.print(tabulate(TITLES[name], list(parts[name]())))


def _parts(
    arguments: argparse.Namespace, scratch: Path
) -> dict[str, Callable[[], Iterator[Figure]]]:
    @cache
    def subjects() -> list[Subject]:
        own = [Subject(printable(path.name), path.read_bytes()) for path in arguments.file]
        return own or [two_k(), of_megapixels(16)]

    def measure_speed(method: str) -> Iterator[Figure]:
        return speed.measure(method, subjects(), arguments.repeats)

    return {
        **{method: partial(measure_speed, method) for method in speed.TARGETS_AND_GOALS},
        "memory": lambda: command.peak_memory(subjects()[-1], scratch, arguments.checkpoint),
        "growth": lambda: command.growth(scratch),
        "start-up": lambda: command.start_up(subjects()[0], scratch, arguments.repeats),
        "jobs": lambda: command.two_jobs(subjects()[0], scratch),
    }


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(TITLES)}; by default all")
    parser.add_argument(
        "--file",
        type=Path,
        action="append",
        default=[],
        help="an intact JPEG in place of the built-in pictures; repeatable. "
        "start-up and jobs take the first, memory the last",
    )
    parser.add_argument("--checkpoint", type=Path, help="a GCA checkpoint, for its peak memory")
    parser.add_argument("--repeats", type=int, default=5, help="runs of which the median counts")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(TITLES):
        parser.error(f"unknown part {min(unknown)}: choose from {', '.join(TITLES)}")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    for path in filter(None, [*arguments.file, arguments.checkpoint]):
        if not path.is_file():
            parser.error(f"{printable(path)}: no such file")
    return arguments


if __name__ == "__main__":
    main()
