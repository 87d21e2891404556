"""Every benchmark, one after the other, each into a file. A second run does what is missing."""

import argparse
import subprocess
import sys
from pathlib import Path

from jpegmend.experiments.benchmarks.speed.subjects import pictures_in
from jpegmend.files import write_atomically

_BUILT_IN = "speed"  # the parts of `make bench`


def benchmarks(data: Path) -> dict[str, list[object]]:
    """Each one's arguments. Its name is its module's, up to any hyphen."""
    others = sorted(path for path in data.glob("others/*") if path.suffix != ".tsv")
    takes_data = "headline guided exact salvage harm expected refine"
    return {
        **{f"quality.{name}": [data] for name in takes_data.split()},
        "quality.progressive": [data, "without-key", "with-key", "harm"],
        "quality.progressive-large": [data, "large-without-key", "--copies", 3],
        "quality.progressive-large-key": [data, "large-with-key", "--copies", 1],
        "quality.companions": [data, "plain", "growth"],
        "quality.companions-beginnings": [data, "beginnings", "--count", 5],
        "quality.gca": [*pictures_in(data / "camera")],
        "quality.recover": [data / "camera"],
        "quality.used": [data / "photos", "--others", *others],
        _BUILT_IN: [],
        "speed-many-flips": ["auto", "auto-key", "--ber", 1e-3, "--repeats", 3],
        "speed.damage": [data],
        "speed.check": [data],
        "speed.review": [],
        "speed.training_memory": [],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the corpus, as its command fetches it")
    parser.add_argument("names", nargs="*", help="such as quality.harm; by default all")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    arguments = parser.parse_args()
    known = benchmarks(arguments.data)
    if not (arguments.data / "kodak").is_dir():
        parser.error(f"{arguments.data} has no folder kodak: see Data in docs/benchmarks.md")
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown benchmark {min(unknown)}: choose from {', '.join(known)}")
    failed = []
    for name in arguments.names or known:
        print(f"{name}: {(result := arguments.out / f'{name}.txt')}", flush=True)
        if not result.exists():
            own = name.partition("-")[0]
            module = __package__ if own == _BUILT_IN else f"{__package__}.{own}"
            command = [sys.executable, "-m", module, *map(str, known[name])]
            if (done := subprocess.run(command, stdout=subprocess.PIPE, check=False)).returncode:
                failed.append(name)
            else:
                write_atomically(result, done.stdout)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
