"""Measure speed and memory, as a ratio to a peer in the same run."""

import argparse
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

from rich.console import Console

from jpegmend.batch.terminal import printable, warn
from jpegmend.batch.workers import available_cores
from jpegmend.experiments.benchmarks.figures import Figure, tabulate
from jpegmend.experiments.benchmarks.speed import command, methods
from jpegmend.experiments.benchmarks.speed.subjects import BER, Subject, of_megapixels, two_k

TITLES = {
    "robust": "Robust decoding to RGB",
    "sca": "Robust decoding and SCA",
    "guided": "Guided repair",
    "exact": "Exact recovery",
    "auto": "The default method, without a key",
    "auto-key": "The default method, with the key",
    "memory": "Peak memory of the command",
    "gca-memory": "Peak memory of --method gca",
    "growth": "From 5 to 50 megapixels (linear is 10)",
    "start-up": "A warm `jpegmend restore` of one file",
    "jobs": "Throughput of two jobs",
    "training": "The training step",
}


def main() -> None:
    arguments = _parse_arguments()
    console = Console(width=None if sys.stdout.isatty() else 140)
    console.print(_describe_machine(), markup=False, highlight=False)
    start, broken = time.perf_counter(), []
    with tempfile.TemporaryDirectory() as scratch:
        parts = _parts(arguments, Path(scratch))
        for name in dict.fromkeys(arguments.parts or TITLES):
            console.print(f"\n{TITLES[name]}", highlight=False)
            try:
                if name == "training":  # apart, so that torch's threads disturb no other part
                    module = f"{__package__}.speed.training"
                    subprocess.run([sys.executable, "-m", module], check=True)
                else:
                    console.print(tabulate(parts[name]()))
            except (command.CommandError, subprocess.CalledProcessError, ValueError) as error:
                warn(f"{name} could not be measured: {error}")
                broken.append(name)
    console.print(f"Measured in {time.perf_counter() - start:.0f} s", highlight=False)
    sys.exit(1 if broken else 0)


def _describe_machine() -> str:
    processor = platform.processor() or platform.machine()
    if (cpu_info := Path("/proc/cpuinfo")).is_file():
        named = re.search(r"model name\s*: (.*)", cpu_info.read_text())
        processor = named[1] if named else processor
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "Pillow", "torch"))
    return (
        f"{processor}, {available_cores()} cores; Python {platform.python_version()}, {libraries}"
    )


def _parts(
    arguments: argparse.Namespace, scratch: Path
) -> dict[str, Callable[[], Iterator[Figure]]]:
    @cache
    def subjects() -> list[Subject]:
        own = [Subject(printable(path.name), path.read_bytes()) for path in arguments.file]
        return own or [two_k(), of_megapixels(16)]

    def measure_speed(method: str) -> Iterator[Figure]:
        return methods.measure(method, subjects(), arguments.repeats, arguments.ber)

    return {
        **{method: partial(measure_speed, method) for method in methods.METHODS},
        "memory": lambda: command.peak_memory(subjects()[-1], scratch),
        "gca-memory": lambda: command.gca_memory(
            subjects()[-1], scratch, arguments.checkpoint or arguments.gca_size
        ),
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
        "start-up and jobs take the first, the memory parts the last",
    )
    parser.add_argument(
        "--gca-size",
        choices=["narrow", "paper"],
        default="narrow",
        help="of the untrained network in gca-memory; the paper's takes minutes on a CPU",
    )
    parser.add_argument("--checkpoint", type=Path, help="a trained network for gca-memory")
    parser.add_argument("--repeats", type=int, default=5, help="runs of which the median counts")
    parser.add_argument("--ber", type=float, default=BER, help="for the parts that time a method")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(TITLES):
        parser.error(f"unknown part {min(unknown)}: choose from {', '.join(TITLES)}")
    if not 0 <= arguments.ber <= 1:
        parser.error("--ber must lie between 0 and 1")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    for path in filter(None, [*arguments.file, arguments.checkpoint]):
        if not path.is_file():
            parser.error(f"{printable(path)}: no such file")
    return arguments


if __name__ == "__main__":
    main()
