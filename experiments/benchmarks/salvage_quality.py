"""Measure what `restore` and `check` make of damaged files: docs/damaged-files.md."""

import argparse
import io
import multiprocessing
import resource
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from rich.console import Console

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure, tabulate
from jpegmend.experiments.benchmarks.subjects import KEY, of_megapixels
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.errors import JpegError, UnsupportedError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.storage.ciphers import DEFAULT_CIPHER, SectorCipher
from jpegmend.storage.damage import Damaged, overwrite, remove

_CIPHER = SectorCipher(DEFAULT_CIPHER, KEY)
_LARGE_FILE = 1_000_000
_LOST_HEAD = 150_000
_at_least = partial(Figure, higher_is_better=True)


def damage(data: Path, seeds: int) -> Iterator[Figure]:
    kinds: dict[str, tuple[Callable[..., Damaged], float | None]] = {
        "4 KiB hole": (partial(corrupt, kind="zero-run", length=4096), 98),
        "1,000 dropped bytes": (partial(corrupt, kind="drop", length=1000), 98),
        "flips at 1e-5": (partial(corrupt, ber=1e-5, cipher=_CIPHER), None),
    }
    for name, (spoil, target) in kinds.items():
        pictures, shares = [], {}
        for path in _camera(data):
            intact = path.read_bytes()
            truth = decode_intact(intact)
            for seed in _seeds(path, seeds):
                pixels = _restored(spoil(intact, seed=seed, region="file").data)
                pictures.append(pixels is not None and pixels.shape == truth.shape)
                if len(intact) > _LARGE_FILE:
                    shares[f"{path.stem}, seed {seed}"] = _share_within_2(pixels, truth)
        yield _rate(f"{name}: full-size pictures", pictures, 100)
        worst = min(shares, key=shares.__getitem__)
        note = f"{worst}; mean {np.mean(list(shares.values())):.2f}"
        yield _at_least(f"{name}: within 2 levels, worst", shares[worst], "%", target, note=note)


def header(data: Path, seeds: int) -> Iterator[Figure]:
    """The intact file stands in for a second photo from its camera, of which there is none."""
    scores: dict[str, list[float]] = {}
    for path in _camera(data):
        intact = path.read_bytes()
        truth, start = decode_intact(intact), parse_header(intact).scan_start
        if truth.size > 3 * 5_100_000:
            continue
        rng = np.random.default_rng(_seeds(path, 1)[0])
        cases: list[tuple[str, bytes, bytes | None]] = [
            (
                "a 4 KiB hole over all tables",
                intact[: start - 2048] + bytes(4096) + intact[start + 2048 :],
                None,
            ),
            *(
                ("a CBC flip in the tables", _flipped(intact, start - 580, start, rng), None)
                for _ in range(seeds)
            ),
        ]
        if len(intact) > 3 * _LOST_HEAD:
            cases.append(("first 150 KB gone, with a reference", intact[_LOST_HEAD:], intact))
        for name, damaged, reference in cases:
            scores.setdefault(name, []).append(
                _psnr(_restored(damaged, reference), truth, lower_half=bool(reference))
            )
    for name, values in scores.items():
        note = f"{len(values)} cases, {values.count(0)} without a full-size picture"
        note += f"; worst of the others {min(filter(None, values)):.1f}"
        yield Figure(f"{name}: median PSNR", float(np.median(values)), "dB", note=note)


def check(data: Path, seeds: int) -> Iterator[Figure]:
    intact = [p for p in _jpegs(data) if "damaged" not in p.relative_to(data).parts]
    flagged = [p.name for p in intact if jpegmend.check(p.read_bytes())["status"] == "damaged"]
    note = f"of {len(intact)} {' '.join(flagged)}"
    yield Figure("intact files flagged", len(flagged), "files", 0, note=note)
    groups = {
        "camera": [path.read_bytes() for path in _camera(data)],
        "cityscapes": [path.read_bytes() for path in _jpegs(data / "cityscapes" / "intact")] * 8,
        "kodak at quality 75": _kodak(data) * 8,
    }
    for name, files in groups.items():
        rng, found = np.random.default_rng(zlib.crc32(name.encode())), []
        for file in files * seeds:
            start = parse_header(file).scan_start
            damaged = _flipped(file, start + 16, file.index(END_OF_IMAGE, start) - 16, rng)
            found.append(jpegmend.check(damaged)["status"] == "damaged")
        yield _rate(f"one CBC flip in the scan, {name}: flagged", found, 98)
        copies = (
            corrupt(file, seed=int(rng.integers(2**31)), cipher=_CIPHER) for file in files * seeds
        )
        found = [jpegmend.check(c.data)["status"] == "damaged" for c in copies if len(c.flips)]
        yield _rate(f"any CBC flips at 1e-5, {name}: flagged", found, 98)


def formats(data: Path, _: int) -> Iterator[Figure]:
    outcomes: Counter[str] = Counter()
    for path in _jpegs(data / "format"):
        try:
            restored = jpegmend.restore(path.read_bytes(), method="guided")
            is_kept = restored.jpeg == path.read_bytes()
            outcomes["intact, byte for byte" if is_kept else "wrong"] += 1
        except UnsupportedError as error:
            outcomes[str(error)] += 1
        except JpegError:
            outcomes["wrong"] += 1
    yield Figure("handled wrongly", outcomes.pop("wrong", 0), "files", 0)
    yield from (Figure(name, count, "files") for name, count in outcomes.most_common())


def kodak(data: Path, seeds: int) -> Iterator[Figure]:
    progressive, plain = _kodak(data, progressive=True), _kodak(data)
    for name, files, options in (
        ("progressive, cut off", progressive, {"kind": "cut"}),
        ("progressive, 512 foreign bytes", progressive, {"kind": "foreign-run", "length": 512}),
        ("progressive, flips at 1e-5", progressive, {"cipher": _CIPHER}),
        ("every 0x0D dropped", plain, {"kind": "text-mode"}),
    ):
        ours, theirs = [], []
        for seed, file in enumerate(files * (1 if files is plain else seeds)):
            damaged, truth = corrupt(file, seed=seed, **options).data, decode_intact(file)
            ours.append(_psnr(_restored(damaged), truth))
            theirs.append(_psnr(_by_pillow(damaged), truth))
        note = f"{len(ours)} cases; Pillow {np.median(theirs):.1f}, refusing {theirs.count(0)}"
        yield Figure(f"{name}: median PSNR", float(np.median(ours)), "dB", note=note)


def merging(data: Path, seeds: int) -> Iterator[Figure]:
    def flipped(count: int, ber: float, file: bytes, rng: np.random.Generator) -> list[bytes]:
        drawn = rng.integers(2**31, size=count).tolist()
        return [corrupt(file, seed=seed, ber=ber, cipher=_CIPHER).data for seed in drawn]

    def cut_and_holed(file: bytes, rng: np.random.Generator) -> list[bytes]:
        """No byte is lost in both."""
        cut = int(rng.uniform(0.5, 0.95) * len(file))
        hole, drop = rng.integers(1024, cut - 4096, 2).tolist()
        holed = overwrite(file, hole // 512 * 512, bytes(4096)).data
        return [file[:cut], remove(holed, (drop, drop + 100)).data]

    cases: dict[str, Callable[[bytes, np.random.Generator], list[bytes]]] = {
        "two copies at 1e-5": partial(flipped, 2, 1e-5),
        "three copies at 1e-4": partial(flipped, 3, 1e-4),
        "one cut off, one with a hole and dropped bytes": cut_and_holed,
    }
    for name, copies_of in cases.items():
        rng, files = np.random.default_rng(zlib.crc32(name.encode())), _kodak(data) * seeds
        exact = [jpegmend.merge(copies_of(file, rng)).jpeg == file for file in files]
        yield _rate(f"{name}: byte for byte", exact, 90)


def chunks(data: Path, seeds: int) -> Iterator[Figure]:
    for kind in ("chunk-twice", "chunks-swapped", "file-inside"):
        exact = [
            jpegmend.restore(corrupt(file, kind, seed=seed).data).jpeg == file
            for seed, file in enumerate(_kodak(data) * seeds)
        ]
        yield _rate(f"{kind}: byte for byte", exact, None)


def mangled(data: Path, _: int) -> Iterator[Figure]:
    for kind, files in (
        ("zeros-to-spaces", _kodak(data)),
        ("garbled-huffman-table", _kodak(data, optimize=True)),
    ):
        scores = [
            _psnr(_restored(corrupt(file, kind, seed=seed).data), decode_intact(file))
            for seed, file in enumerate(files)
        ]
        note = f"{sum(score > 35 for score in scores)} of {len(scores)} over 35 dB"
        yield Figure(f"{kind}: median PSNR", float(np.median(scores)), "dB", note=note)


def garbage(_: Path, __: int) -> Iterator[Figure]:
    """At 0.1, 5 and 50 megapixels. Each run has a process of its own, for its peak memory."""
    subjects = [of_megapixels(megapixels).intact for megapixels in (0.1, 5, 50)]
    for kind in _GARBAGE:
        _cost(kind, subjects[0])  # loads the kernels
        with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
            base, small, large = np.array(pool.map(partial(_cost, kind), subjects, 1))
        ratio = (large - base) / np.maximum(small - base, 1e-3)
        note = "; ".join(f"{seconds:.2f} s, {gb:.2f} GB" for seconds, gb in (base, small, large))
        yield Figure(f"{kind}: time", ratio[0], "× 5 MP", note=note)


def _scan_of(filler: Callable[[int], bytes], intact: bytes) -> bytes:
    start = parse_header(intact).scan_start
    return intact[:start] + filler(len(intact))[: len(intact) - start] + END_OF_IMAGE


def _noise(length: int) -> bytes:
    return np.random.default_rng(0).bytes(length)


def _random_progressive_scan(intact: bytes) -> bytes:
    frame = parse_header(intact).frame
    size = frame.height.to_bytes(2) + frame.width.to_bytes(2)
    tiny = _saved(Image.new("RGB", (8, 8)), progressive=True)
    return _scan_of(_noise, tiny.replace(b"\0\x08\0\x08", size, 1).ljust(len(intact)))


_GARBAGE: dict[str, Callable[[bytes], bytes]] = {
    "random file": lambda intact: START_OF_IMAGE + _noise(len(intact)),
    "random scan": partial(_scan_of, _noise),
    "scan of zeros": partial(_scan_of, bytes),
    "scan of end markers": partial(_scan_of, lambda length: END_OF_IMAGE * length),
    "scan of headers": lambda intact: intact[:700] * (len(intact) // 700),
    "random progressive scan": _random_progressive_scan,
}


def _cost(kind: str, intact: bytes) -> tuple[float, float]:
    spoilt, started = _GARBAGE[kind](intact), time.process_time()
    with suppress(JpegError):
        jpegmend.restore(spoilt, method="guided")
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _jpegs(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.suffix.lower() in (".jpg", ".jpeg"))


def _camera(data: Path) -> list[Path]:
    return _jpegs(data / "camera")


def _kodak(data: Path, **options: bool) -> list[bytes]:
    paths = sorted(path for path in (data / "kodak").iterdir() if path.suffix != ".tsv")
    return [_saved(Image.open(path).convert("RGB"), **options) for path in paths]


def _saved(picture: Image.Image, **options: bool) -> bytes:
    stream = io.BytesIO()
    picture.save(stream, "JPEG", quality=75, **options)
    return stream.getvalue()


def _seeds(path: Path, count: int) -> range:
    first = zlib.crc32(path.name.encode()) % 100_000
    return range(first, first + count)


def _flipped(intact: bytes, start: int, end: int, rng: np.random.Generator) -> bytes:
    stored = bytearray(_CIPHER.encrypt(intact))
    stored[rng.integers(start, end)] ^= 1 << int(rng.integers(8))
    return _CIPHER.decrypt(bytes(stored))


def _restored(damaged: bytes, reference: bytes | None = None) -> Picture | None:
    with suppress(JpegError):
        return jpegmend.restore(damaged, method="guided", reference=reference).pixels
    return None


def _by_pillow(damaged: bytes) -> Picture | None:
    with suppress(OSError):  # an end marker makes it show what it has of a cut file
        return np.asarray(Image.open(io.BytesIO(damaged + END_OF_IMAGE)).convert("RGB"))
    return None


def _share_within_2(pixels: Picture | None, truth: Picture) -> float:
    if pixels is None or pixels.shape != truth.shape:
        return 0
    near = np.maximum(pixels, truth) - np.minimum(pixels, truth) <= 2
    return 100 * float((near[..., 0] & near[..., 1] & near[..., 2]).mean())


def _psnr(pixels: Picture | None, truth: Picture, lower_half: bool = False) -> float:
    """Over RGB, capped at 60 dB; 0 without a picture of the right size."""
    if pixels is None or pixels.shape != truth.shape:
        return 0
    top = lower_half * len(truth) // 2
    error = np.square(pixels[top:].astype(np.int16) - truth[top:], dtype=np.int32).mean()
    return float(min(10 * np.log10(255**2 / max(error, 1e-9)), 60))


def _rate(name: str, successes: list[bool], target: float | None) -> Figure:
    note = f"{sum(successes)} of {len(successes)}"
    return _at_least(name, 100 * float(np.mean(successes)), "%", target, note=note)


PARTS = {
    part.__name__: part
    for part in (damage, header, check, formats, kodak, merging, chunks, mangled, garbage)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds camera, cityscapes, format and kodak")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, default=2, help="damaged copies of each file")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}: choose from {', '.join(PARTS)}")
    if not _camera(arguments.data) or arguments.seeds < 1:
        parser.error("needs a folder with camera files in camera/, and at least one seed")
    for name in arguments.parts or PARTS:
        figures = list(PARTS[name](arguments.data, arguments.seeds))
        Console(width=170).print(name, tabulate(figures))


if __name__ == "__main__":
    main()
