"""Files back from used cards, by `jpegmend recover` and by PhotoRec; time and memory."""

import argparse
import hashlib
import io
import json
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from jpegmend.experiments.benchmarks import used_cards
from jpegmend.experiments.benchmarks.disk_images import Files
from jpegmend.experiments.benchmarks.quality.recover import run_photorec
from jpegmend.experiments.benchmarks.speed.command import JPEGMEND, Cost, meter
from jpegmend.experiments.benchmarks.used_cards import UsedCard
from jpegmend.report import estimated_share

_CAMERA_SIZE = 2048, 1536
_MARGIN = 256  # in pixels
_REPEATS = 3
_LARGE = (10**9, 60), (10**10, 600)  # bytes and photos

CARDS: dict[str, tuple[int, Callable[[Path, Files, np.random.Generator], UsedCard]]] = {
    "reused": (24, used_cards.reused),
    "noise": (20, used_cards.used),
    "erased": (20, partial(used_cards.used, erased=True)),
    "mixed": (4, used_cards.mixed),
    "dead-pages": (12, used_cards.with_dead_pages),
}


def shots(pictures: list[Path], count: int, seed: int) -> Files:
    """With one size and one set of tables. Where pictures run out, other crops of them follow."""
    rng, (width, height), files = np.random.default_rng(seed), _CAMERA_SIZE, {}
    for first, index in enumerate(rng.permutation(len(pictures))[:count]):
        source = Image.open(pictures[index]).convert("RGB")
        scene = source.resize((width + _MARGIN, height + _MARGIN), Image.Resampling.BILINEAR)
        for number in range(first, count, len(pictures)):
            left, top = rng.integers(_MARGIN, size=2).tolist()
            shot = scene.crop((left, top, left + width, top + height))
            shot.save(stream := io.BytesIO(), "JPEG", quality=92, subsampling="4:2:2")
            files[f"IMG_{number:04}.JPG"] = stream.getvalue()
    return dict(sorted(files.items()))


def _digests(folder: Path) -> set[bytes]:
    paths = filter(Path.is_file, folder.rglob("*"))
    return {hashlib.sha256(path.read_bytes()).digest() for path in paths}


def _returned(files: Files, folder: Path) -> set[str]:
    digests = _digests(folder)
    return {name for name, data in files.items() if hashlib.sha256(data).digest() in digests}


def _run(command: str, source: Path, *options: str | Path) -> Cost:
    """The results go into a new folder beside `source`, named as the command."""
    out = source.with_name(command)
    return meter([*JPEGMEND, command, source, "-o", out, "--force", *options])


def _as_folder(files: Files, folder: Path) -> Path:
    folder.mkdir()
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return folder


def _misleading(files: Files, image: Path, entries: list[dict]) -> int:
    """Results that are not `doubtful`, yet are no bytes of one file, or bear another's name."""
    card, count = np.memmap(image, mode="r"), 0
    for entry in (each for each in entries if each.get("confidence") != "doubtful"):
        data = b"".join(card[start:end].tobytes() for start, end in entry["extents"])
        names = {name[1:] for name, own in files.items() if data in own}
        is_named = entry["source"] != "carved"
        count += not names or (is_named and Path(entry["input"]).name[1:] not in names)
    return count


def compare(name: str, pictures: list[Path], others: list[Path], seed: int) -> None:
    count, build = CARDS[name]
    files = dict(shots(pictures, count, seed))
    if name == "mixed":
        files |= used_cards.in_other_formats(next(iter(files.values())))
        files |= {path.name: path.read_bytes() for path in others}
    with tempfile.TemporaryDirectory() as scratch:
        image, report = Path(scratch, "card.img"), Path(scratch, "report.json")
        card = build(image, files, np.random.default_rng(seed))
        _run("recover", image, "--report", report)
        run_photorec(image, Path(scratch, "peer"), formats="everything,enable")
        ours, theirs = (_returned(card.whole, Path(scratch, each)) for each in ("recover", "peer"))
        found = json.loads(report.read_bytes())
        misleading = _misleading(files, image, found["files"] + found["other_files"])
        line = (
            f"{name}, seed {seed}: of {len(card.whole)} whole files, jpegmend {len(ours)}, "
            f"PhotoRec {len(theirs)}, PhotoRec alone {len(theirs - ours)}; {misleading} wrong "
            f"and not doubtful; {len(found['files'])} photos written"
        )
        if name == "dead-pages":
            _run("restore", _as_folder(card.as_files, Path(scratch, "files")), "--report", report)
            shares = (
                statistics.mean(map(estimated_share, each["files"]))
                for each in (found, json.loads(report.read_bytes()))
            )
            line += "; estimated {:.1%}, and by restore on the same sectors {:.1%}".format(*shares)
        print(line, flush=True)


def finding(pictures: list[Path], seed: int) -> None:
    """The time beyond that of restoring the same photos as files, against PhotoRec's."""
    with tempfile.TemporaryDirectory() as scratch:
        image, rng = Path(scratch, "card.img"), np.random.default_rng(seed)
        card = used_cards.used(image, shots(pictures, 20, seed), rng, 2**30)
        folder = _as_folder(card.as_files, Path(scratch, "files"))
        costs = [
            (
                _run("recover", image, "--jobs=1"),
                _run("restore", folder, "--jobs=1"),
                run_photorec(image, Path(scratch, f"peer{repeat}")),
            )
            for repeat in range(_REPEATS)
        ]
    seconds = [[cost.processor_seconds for cost in row] for row in costs]
    whole, restoring, peer = np.median(seconds, axis=0)
    print(
        f"finding, seed {seed}: recover {whole:.1f} s, restore {restoring:.1f} s, PhotoRec "
        f"{peer:.2f} s: {(whole - restoring) / peer:.1f} times PhotoRec's",
        flush=True,
    )


def large(pictures: list[Path], seed: int) -> None:
    """Neither card is sparse. Only the larger holds copies of its photos, so none are sought."""
    for size, count in _LARGE:
        with tempfile.TemporaryDirectory() as scratch:
            image, rng = Path(scratch, "card.img"), np.random.default_rng(seed)
            card = used_cards.used(image, shots(pictures, count, seed), rng, size)
            costs = {"recover": _run("recover", image, "--jobs=1", "--no-thumbnail")}
            costs["peer"] = run_photorec(image, Path(scratch, "peer"))
            for tool, (folder, cost) in zip(("jpegmend", "PhotoRec"), costs.items(), strict=True):
                print(
                    f"{size / 1e9:.0f} GB, {count} photos, {tool}: "
                    f"{cost.processor_seconds:.1f} s, {cost.gigabytes:.2f} GB, "
                    f"{len(_returned(card.whole, Path(scratch, folder)))} of {len(card.whole)}",
                    flush=True,
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    cases = [*CARDS, "finding", "large"]
    parser.add_argument("pictures", type=Path, help="a folder of .jpg files, best 24 or more")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; by default all")
    parser.add_argument("--others", type=Path, nargs="*", default=[], help="RAW files and videos")
    parser.add_argument("--seeds", type=int, default=3, help="images of each case")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    pictures = sorted(
        path for path in arguments.pictures.glob("*") if path.suffix.lower() == ".jpg"
    )
    if not pictures:
        parser.error(f"{arguments.pictures} holds no .jpg file")
    if unknown := set(arguments.cases) - {*cases}:
        parser.error(f"unknown case {min(unknown)}")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for name in arguments.cases or cases:
        for seed in seeds[:1] if name == "large" else seeds:
            if name in CARDS:
                compare(name, pictures, arguments.others, seed)
            else:
                (finding if name == "finding" else large)(pictures, seed)


if __name__ == "__main__":
    main()
