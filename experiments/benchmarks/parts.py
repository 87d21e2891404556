"""The command line of a benchmark that has several parts, and works on a folder of data."""

import argparse
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from rich.console import Console

from jpegmend.experiments.benchmarks.figures import Figure, tabulate

_Data = TypeVar("_Data")


def parser_for(
    description: str, parts: Mapping[str, object], holds: str
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help=f"holds {holds}")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    return parser


def run_parts(
    parser: argparse.ArgumentParser,
    parts: Mapping[str, Callable[[_Data, int], Iterator[Figure]]],
    chosen: list[str],
    data: _Data,
    count: int,
) -> None:
    """Each part takes the `data`, and a `count` of files or seeds."""
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {min(unknown)}: choose from {', '.join(parts)}")
    if count < 1:
        parser.error("a count must be at least 1")
    for name in chosen or parts:
        Console(width=170).print(name, tabulate(parts[name](data, count)))
