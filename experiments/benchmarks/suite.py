"""Every benchmark, one after the other, each into a file. A second run does what is missing."""

import argparse
import subprocess
import sys
from pathlib import Path

from jpegmend.experiments.benchmarks.speed.subjects import pictures_in
from jpegmend.files import write_atomically

_BUILT_IN = "speed"  # the parts of `make bench`


def benchmarks(data: Path) -> dict[str, list[object]]:
    """Each module's arguments."""
    others = sorted(path for path in data.glob("others/*") if path.suffix != ".tsv")
    takes_data = "headline guided exact progressive salvage harm expected companions refine"
    return {
        **{f"quality.{name}": [data] for name in takes_data.split()},
        "quality.gca": [*pictures_in(data / "camera")],
        "quality.recover": [data / "camera"],
        "quality.used": [data / "photos", "--others", *others],
        _BUILT_IN: [],
        "speed.damage": [data],
        "speed.check": [data],
        "speed.review": [],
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
            module = __package__ if name == _BUILT_IN else f"{__package__}.{name}"
            command = [sys.executable, "-m", module, *map(str, known[name])]
            if (done := subprocess.run(command, stdout=subprocess.PIPE, check=False)).returncode:
                failed.append(name)
            else:
                write_atomically(result, done.stdout)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
