"""The time from an edit in the review page to the solved picture, at 12 megapixels."""

import argparse
import io
import json
import statistics
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

from PIL import Image
from rich.console import Console

from jpegmend.cli.commands import app
from jpegmend.experiments.benchmarks.figures import Figure, tabulate
from jpegmend.experiments.benchmarks.speed.methods import timed
from jpegmend.experiments.benchmarks.speed.subjects import of_megapixels
from jpegmend.review.inputs import Keyring
from jpegmend.review.server import in_background

_Ask = Callable[..., bytes]
_HOLE = 16_384


@contextmanager
def _reviewing(damaged: bytes) -> Iterator[_Ask]:
    """Gives what sends a request about the one result, as the page does."""
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "photo.jpg")).write_bytes(damaged)
        with redirect_stdout(io.StringIO()):
            app(["restore", str(file), "-o", f"{folder}/out"], standalone_mode=False)
        fetch = build_opener(ProxyHandler({})).open
        with in_background(Path(folder, "out"), Keyring()) as address:
            [row] = json.load(fetch(f"{address}api/results"))["results"]

            def ask(part: str, edits: list[Any]) -> bytes:
                body = json.dumps({"draft": {"edits": edits, "companion": None}}).encode()
                return bytes(fetch(f"{address}api/results/{row['id']}/{part}", body).read())

            yield ask


def _decode(jpeg: bytes) -> None:
    Image.open(io.BytesIO(jpeg)).load()


def _solved_picture(ask: _Ask, edit: Any) -> None:
    ask("solve", [edit])
    ask("picture", [edit])


def measure(name: str, intact: bytes, damaged: bytes, repeats: int) -> Iterator[Figure]:
    """Each edit is one that the server has not seen."""
    with _reviewing(damaged) as ask:
        runs = json.loads(ask("solve", []))["scans"][0]["runs"]
        byte, mcu = max(runs[1:] or runs, key=lambda run: run["mcus"])["anchor"]
        series = {
            "a drag": lambda n: {"op": "place", "byte": byte, "mcu": mcu - n},
            "a slider": lambda n: {"op": "level", "byte": byte, "levels": [4 * n, 0, 0]},
            "marked damage": lambda n: {"op": "split", "byte": byte + 40 * n},
        }
        for gesture, edit in series.items():
            ratios = [
                timed(partial(_solved_picture, ask, edit(n)))[0] / timed(_decode, intact)[0]
                for n in range(1, repeats + 2)
            ][1:]
            note = f"from {min(ratios):.1f} to {max(ratios):.1f}"
            yield Figure(f"{name}: {gesture}", statistics.median(ratios), "× Pillow's decode", note)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help="an intact JPEG in place of the built-in one")
    parser.add_argument("--repeats", type=int, default=5, help="edits of which the median counts")
    arguments = parser.parse_args()
    subject = of_megapixels(12)
    if arguments.file:
        subject = subject._replace(intact=arguments.file.read_bytes())
    intact, middle = subject.intact, len(subject.intact) // 2
    Image.open(io.BytesIO(intact)).save(stream := io.BytesIO(), "JPEG", progressive=True)
    progressive = subject._replace(intact=stream.getvalue())
    kinds = {
        "16 KiB gone": (intact, intact[:middle] + intact[middle + _HOLE :]),
        "flips at 1e-6": (intact, subject.damaged(ber=1e-6)),
        "flips at 1e-5": (intact, subject.damaged(ber=1e-5)),
        "progressive, 1e-6": (progressive.intact, progressive.damaged(ber=1e-6)),
    }
    figures = [f for kind in kinds for f in measure(kind, *kinds[kind], arguments.repeats)]
    Console(width=140).print(tabulate(iter(figures)))


if __name__ == "__main__":
    main()
