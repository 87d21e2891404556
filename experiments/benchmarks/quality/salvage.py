"""Measure what `restore` and `check` make of damaged files: docs/damaged-files.md."""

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

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure, percentage
from jpegmend.experiments.benchmarks.parts import parser_for, run_parts
from jpegmend.experiments.benchmarks.quality.harm import by_pillow
from jpegmend.experiments.benchmarks.quality.psnr import rgb_psnr
from jpegmend.experiments.benchmarks.speed.methods import timed
from jpegmend.experiments.benchmarks.speed.subjects import (
    CBC,
    at_quality_75,
    of_megapixels,
    pictures_in,
    with_one_flip,
)
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.errors import JpegError, UnsupportedError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.report import decode_block_map
from jpegmend.storage.damage import Damaged, overwrite, remove

_LARGE_FILE = 1_000_000
_LOST_HEAD = 150_000


def damage(data: Path, seeds: int) -> Iterator[Figure]:
    kinds: dict[str, Callable[..., Damaged]] = {
        "4 KiB hole": partial(corrupt, kind="zero-run", length=4096),
        "1,000 dropped bytes": partial(corrupt, kind="drop", length=1000),
        "flips at 1e-5": partial(corrupt, ber=1e-5, cipher=CBC),
    }
    for name, spoil in kinds.items():
        pictures, shares = [], {}
        for path in _camera(data):
            intact = path.read_bytes()
            truth = decode_intact(intact)
            for seed in _seeds(path, seeds):
                pixels = _restored(spoil(intact, seed=seed, region="file").data)
                pictures.append(pixels is not None and pixels.shape == truth.shape)
                if len(intact) > _LARGE_FILE:
                    shares[f"{path.stem}, seed {seed}"] = _share_within_2(pixels, truth)
        yield _rate(f"{name}: full-size pictures", pictures)
        worst = min(shares, key=shares.__getitem__)
        note = f"{worst}; mean {np.mean(list(shares.values())):.2f}"
        yield Figure(f"{name}: within 2 levels, worst", shares[worst], "%", note)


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
                (
                    "a CBC flip in the tables",
                    with_one_flip(intact, (start - 580, start), CBC, rng),
                    None,
                )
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
    yield Figure("intact files flagged", len(flagged), "files", note)
    groups = {
        "camera": [path.read_bytes() for path in _camera(data)],
        "cityscapes": [path.read_bytes() for path in _jpegs(data / "cityscapes" / "intact")] * 8,
        "kodak at quality 75": _kodak(data) * 8,
    }
    for name, files in groups.items():
        rng, found = np.random.default_rng(zlib.crc32(name.encode())), []
        for file in files * seeds:
            start = parse_header(file).scan_start
            damaged = with_one_flip(
                file, (start + 16, file.index(END_OF_IMAGE, start) - 16), CBC, rng
            )
            found.append(jpegmend.check(damaged)["status"] == "damaged")
        yield _rate(f"one CBC flip in the scan, {name}: flagged", found)
        copies = (
            corrupt(file, seed=int(rng.integers(2**31)), cipher=CBC) for file in files * seeds
        )
        found = [jpegmend.check(c.data)["status"] == "damaged" for c in copies if len(c.flips)]
        yield _rate(f"any CBC flips at 1e-5, {name}: flagged", found)


def formats(data: Path, _: int) -> Iterator[Figure]:
    outcomes: Counter[str] = Counter()
    for path in _jpegs(data / "format"):
        try:
            restored = jpegmend.restore(path.read_bytes(), method="guided")
            is_kept = restored.jpeg == path.read_bytes()
            codes = [fault["code"] for fault in restored.report.get("faults", [])]
            is_open = "dnl" in path.name and codes == ["height-wrong"]
            other = "open height written into the header" if is_open else "wrong"
            outcomes["intact, byte for byte" if is_kept else other] += 1
        except UnsupportedError as error:
            outcomes[str(error)] += 1
        except JpegError:
            outcomes["wrong"] += 1
    yield Figure("handled wrongly", outcomes.pop("wrong", 0), "files")
    yield from (Figure(name, count, "files") for name, count in outcomes.most_common())


def kodak(data: Path, seeds: int) -> Iterator[Figure]:
    progressive, plain = _kodak(data, progressive=True), _kodak(data)
    for name, files, options in (
        ("progressive, cut off", progressive, {"kind": "cut"}),
        ("progressive, 512 foreign bytes", progressive, {"kind": "foreign-run", "length": 512}),
        ("progressive, flips at 1e-5", progressive, {"cipher": CBC}),
        ("every 0x0D dropped", plain, {"kind": "text-mode"}),
    ):
        ours, theirs = [], []
        for seed, file in enumerate(files * (1 if files is plain else seeds)):
            damaged, truth = corrupt(file, seed=seed, **options).data, decode_intact(file)
            ours.append(_psnr(_restored(damaged), truth))
            theirs.append(_psnr(by_pillow(damaged), truth))
        note = f"{len(ours)} cases; Pillow {np.median(theirs):.1f}, refusing {theirs.count(0)}"
        yield Figure(f"{name}: median PSNR", float(np.median(ours)), "dB", note=note)


def merging(data: Path, seeds: int) -> Iterator[Figure]:
    def flipped(count: int, ber: float, file: bytes, rng: np.random.Generator) -> list[bytes]:
        drawn = rng.integers(2**31, size=count).tolist()
        return [corrupt(file, seed=seed, ber=ber, cipher=CBC).data for seed in drawn]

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
        yield _rate(f"{name}: byte for byte", exact)
    times = []
    for megapixels in (2, 20):
        copies = flipped(2, 1e-6, of_megapixels(megapixels).intact, np.random.default_rng(0))
        times.append(timed(jpegmend.merge, copies)[0])
    note = f"{times[0]:.2f} and {times[1]:.2f} s; linear is 10"
    yield Figure("two copies at 1e-6, 20 MP: time", times[1] / times[0], "× 2 MP", note)


def chunks(data: Path, seeds: int) -> Iterator[Figure]:
    for kind in ("chunk-twice", "chunks-swapped", "file-inside"):
        exact = [
            jpegmend.restore(corrupt(file, kind, seed=seed).data).jpeg == file
            for seed, file in enumerate(_kodak(data) * seeds)
        ]
        yield _rate(f"{kind}: byte for byte", exact)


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


def packets(data: Path, seeds: int) -> Iterator[Figure]:
    """Each camera file's picture as a webcam sends it, without 3% of its packets of 128 bytes."""
    scores: dict[str, list[float]] = {"gone": [], "zeroed": []}
    falsely_sure = 0
    for path in _camera(data):
        picture = Image.fromarray(decode_intact(path.read_bytes())).resize((640, 480))
        truth = decode_intact(file := at_quality_75(picture, subsampling=1))
        for seed in _seeds(path, seeds):
            gone, zeroed = corrupt(file, "lost-packets", seed=seed, length=128, every=33), file
            for start, end in gone.spans:
                zeroed = overwrite(zeroed, start, bytes(end - start)).data
            result = jpegmend.restore(gone.data)
            scores["gone"].append(_psnr(result.pixels, truth))
            scores["zeroed"].append(_psnr(_restored(zeroed), truth))
            if result.report["confidence"] == "sure":
                cells = result.report.get("estimated_blocks")
                is_kept = ~decode_block_map(cells) if cells else np.ones((60, 80), np.bool_)
                is_kept = is_kept.repeat(8, axis=0).repeat(8, axis=1)
                falsely_sure += rgb_psnr(result.pixels[is_kept], truth[is_kept]) < 35
    for name, values in scores.items():
        note = f"{sum(value < 30 for value in values)} of {len(values)} under 30 dB"
        yield Figure(f"packets {name}: mean PSNR", float(np.mean(values)), "dB", note=note)
    yield Figure("packets gone: sure, but under 35 dB where kept", falsely_sure, "files")


def garbage(_: Path, __: int) -> Iterator[Figure]:
    """At 0.1, 5 and 50 megapixels. Each run has a process of its own, for its peak memory."""
    subjects = [of_megapixels(megapixels).intact for megapixels in (0.1, 5, 50)]
    for kind in _GARBAGE:
        # A forked process would begin with its parent's peak.
        with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
            base, small, large = np.array(pool.map(partial(_cost, kind, subjects[0]), subjects, 1))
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
    tiny = at_quality_75(Image.new("RGB", (8, 8)), progressive=True)
    return _scan_of(_noise, tiny.replace(b"\0\x08\0\x08", size, 1).ljust(len(intact)))


_GARBAGE: dict[str, Callable[[bytes], bytes]] = {
    "random file": lambda intact: START_OF_IMAGE + _noise(len(intact)),
    "random scan": partial(_scan_of, _noise),
    "scan of zeros": partial(_scan_of, bytes),
    "scan of end markers": partial(_scan_of, lambda length: END_OF_IMAGE * length),
    "scan of headers": lambda intact: intact[:700] * (len(intact) // 700),
    "random progressive scan": _random_progressive_scan,
}


def _cost(kind: str, warm_up: bytes, intact: bytes) -> tuple[float, float]:
    for file in (warm_up, intact):
        spoilt, started = _GARBAGE[kind](file), time.process_time()
        with suppress(JpegError):
            jpegmend.restore(spoilt, method="guided")
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _jpegs(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.suffix.lower() in (".jpg", ".jpeg"))


def _camera(data: Path) -> list[Path]:
    return _jpegs(data / "camera")


def _kodak(data: Path, **options: bool) -> list[bytes]:
    return [at_quality_75(path, **options) for path in pictures_in(data / "kodak")]


def _seeds(path: Path, count: int) -> range:
    first = zlib.crc32(path.name.encode()) % 100_000
    return range(first, first + count)


def _restored(damaged: bytes, reference: bytes | None = None) -> Picture | None:
    with suppress(JpegError):
        return jpegmend.restore(damaged, method="guided", reference=reference).pixels
    return None


def _share_within_2(pixels: Picture | None, truth: Picture) -> float:
    if pixels is None or pixels.shape != truth.shape:
        return 0
    near = np.maximum(pixels, truth) - np.minimum(pixels, truth) <= 2
    return 100 * float((near[..., 0] & near[..., 1] & near[..., 2]).mean())


def _psnr(pixels: Picture | None, truth: Picture, lower_half: bool = False) -> float:
    """Over RGB, capped at 60 dB; 0 without a picture of the right size."""
    top = lower_half * len(truth) // 2
    return rgb_psnr(None if pixels is None else pixels[top:], truth[top:])


def _rate(name: str, successes: list[bool]) -> Figure:
    return percentage(name, sum(successes), len(successes))


PARTS = {
    part.__name__: part
    for part in (damage, header, check, formats, kodak, merging, chunks, mangled, packets, garbage)
}


def main() -> None:
    parser = parser_for(__doc__, PARTS, "camera, cityscapes, format and kodak")
    parser.add_argument("--seeds", type=int, default=2, help="damaged copies of each file")
    arguments = parser.parse_args()
    if not _camera(arguments.data):
        parser.error("needs a folder with camera files in camera/")
    run_parts(parser, PARTS, arguments.parts, arguments.data, arguments.seeds)


if __name__ == "__main__":
    main()
