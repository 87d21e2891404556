"""Finding other copies, and lost beginnings without one. Run with the folder of test files."""

import io
import json
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageEnhance, ImageOps

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure, percentage, share
from jpegmend.experiments.benchmarks.parts import parser_for, run_parts
from jpegmend.experiments.benchmarks.quality.psnr import capped_psnr, rgb_psnr
from jpegmend.experiments.benchmarks.speed.command import JPEGMEND, meter
from jpegmend.experiments.benchmarks.speed.subjects import at_quality_75, pictures_in
from jpegmend.files import Source
from jpegmend.jpeg.corrupt import scan_span
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.pictures import decode_intact
from jpegmend.pipeline import OpenPhoto
from jpegmend.repair.companions.shelf import Shelf, read_card

_SIDE, _PICTURES = 1600, 1000
_STRANGERS = "cid22", "library/tune", "drawn", "library/test", "photos", "kodak"
_RANSOMED_BYTES, _FOOTER_BYTES = 153_605, 334  # as the STOP family has them


class Data(NamedTuple):
    root: Path
    folders: list[str]  # of the photos that are damaged

    def subjects(self, count: int) -> list[Path]:
        return [path for one in self.folders for path in pictures_in(self.root / one)][:count]


def _cut(data: bytes, rng: np.random.Generator) -> bytes:
    """A trailer goes too, and doesn't count."""
    return data[: scan_span(data)[1] * 6 // 10]


def _hole(data: bytes, rng: np.random.Generator) -> bytes:
    """At most half of a small file's scan."""
    start, end = scan_span(data)
    length = min(1 << 18, (end - start) // 2)
    at = int(rng.integers(start, end - length))
    return data[:at] + bytes(length) + data[at + length :]


def _ransomed(data: bytes, rng: np.random.Generator) -> bytes:
    start, end = scan_span(data)
    length = min(_RANSOMED_BYTES, (start + end) // 2)
    return rng.bytes(length) + data[length:] + rng.bytes(_FOOTER_BYTES)


_DAMAGE = {"40% cut off": _cut, "a 256 KiB hole": _hole, "the first 150 KB gone": _ransomed}


def _rng(*labels: object) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(repr(labels).encode()))


def _plain(picture: Image.Image, rng: np.random.Generator) -> bytes:
    """As a messenger sends it, without metadata. A small photo is reduced too."""
    picture = picture.convert("RGB")
    side = min(_SIDE, max(picture.size) * 4 // 5)
    picture.thumbnail((side, side), Image.Resampling.LANCZOS, reducing_gap=None)
    return at_quality_75(picture, quality=80)


def _altered(picture: Image.Image, rng: np.random.Generator) -> bytes:
    """Cropped by up to a tenth on each side, toned, turned, and half of the time mirrored."""
    left, top, right, bottom = rng.uniform(0, 0.1, 4) * np.tile(picture.size, 2)
    picture = picture.convert("RGB").crop(
        (left, top, picture.width - right, picture.height - bottom)
    )
    gamma = rng.uniform(0.75, 1.3)
    picture = picture.point([round(255 * (value / 255) ** gamma) for value in range(256)] * 3)
    picture = ImageEnhance.Color(picture).enhance(rng.uniform(0.7, 1.4))
    picture = picture.rotate(90 * int(rng.integers(4)), expand=True)
    return _plain(ImageOps.mirror(picture) if rng.random() < 0.5 else picture, rng)


def _neighbours(path: Path) -> list[tuple[str, bytes]]:
    """Only a series has other photos from the same camera."""
    others = [
        one for one in pictures_in(path.parent) if one != path and path.parent.name == "series"
    ]
    others.sort(key=lambda one: abs(int(one.stem[-4:]) - int(path.stem[-4:])))
    return [(one.name, one.read_bytes()) for one in others]


def _file(path: Path) -> Source:
    return Source(path.name, lambda count: path.read_bytes()[:count])


def _restored(damaged: bytes, path: Path, **options: object) -> jpegmend.Restoration | None:
    try:
        return OpenPhoto(damaged, neighbours=_neighbours(path), **options).restore()  # type: ignore[arg-type]
    except JpegError:
        return None


def _finding(
    make: Callable[[Image.Image, np.random.Generator], bytes], data: Data, count: int
) -> Iterator[Figure]:
    """Each photo's copy lies among the others' copies, which include other shots, and strangers."""
    subjects = data.subjects(count)
    copies = [make(Image.open(path), _rng(path.name)) for path in subjects]
    sources = [Source.of(f"copy {n}", copy) for n, copy in enumerate(copies)]
    strangers = (
        p for one in _STRANGERS if one not in data.folders for p in pictures_in(data.root / one)
    )
    sources += map(_file, islice(strangers, _PICTURES - len(sources)))
    for n, source in enumerate(islice(cycle(sources[len(copies) :]), _PICTURES - len(sources))):
        upturned = Image.open(io.BytesIO(source.read(None))).convert("RGB").rotate(20 + n % 50)
        sources.append(Source.of(f"made {n}", at_quality_75(upturned)))
    cards = [read_card(source, timed_too=True) for source in sources]
    shelf = Shelf(sources, dict(enumerate(cards)))
    for kind, damage in _DAMAGE.items():
        missed, wrong, scores = [], [], []
        for n, path in enumerate(subjects):
            intact = path.read_bytes()
            damaged, truth = damage(intact, _rng(path.name, kind)), decode_intact(intact)
            without = Shelf(
                sources[:n] + sources[n + 1 :], dict(enumerate(cards[:n] + cards[n + 1 :]))
            )
            found, alone = (_restored(damaged, path, companions=one) for one in (shelf, without))
            given = _restored(damaged, path, thumbnail=copies[n])
            names = [one and one.report.get("companion") for one in (found, alone)]
            missed.append((path.stem, names[0] != f"copy {n}"))
            wrong.append((path.stem, bool(names[1]) or names[0] not in (None, f"copy {n}")))
            if found and alone and given:
                results = [one.pixels for one in (found, given, alone)]
                own = [
                    capped_psnr(one, truth) if one.shape == truth.shape else 0 for one in results
                ]
                scores.append([*own, found.report["expected_psnr"] - rgb_psnr(results[0], truth)])
                print(kind, path.stem, names, np.round(scores[-1], 1), file=sys.stderr)
        ours, given_ones, none, excess = np.array(scores).T
        yield share(f"{kind}: the copy is missed", missed, named=True)
        yield share(f"{kind}: a wrong picture is taken", wrong, named=True)
        yield Figure(
            f"{kind}: median PSNR", np.median(ours), "dB", f"{np.median(none):.1f} without"
        )
        yield Figure(f"{kind}: most below --thumbnail", (given_ones - ours).max(), "dB")
        yield Figure(f"{kind}: expected PSNR is higher by", np.median(excess), "dB", "median")


def _lost_beginnings(data: Data, count: int) -> Iterator[Figure]:
    """The series, each shot under `count` ciphertexts."""
    moved, alone, beside = 0, [], []
    for path in (paths := pictures_in(data.root / "series")):
        intact = path.read_bytes()
        truth, mcus = decode_intact(intact), parse_header(intact).frame.mcu_count
        lower = slice(len(truth) // 2, None)
        for seed in range(count):
            damaged = _ransomed(intact, _rng(path.name, seed))
            restored = jpegmend.restore(damaged, reference=_neighbours(path)[0][1])
            longest = max(restored.report["runs"], key=lambda run: run["mcus"])
            moved += longest["mcu"] + longest["mcus"] != mcus
        alone.append(rgb_psnr(restored.pixels[lower], truth[lower]))
        restored = jpegmend.restore(damaged, neighbours=_neighbours(path))
        beside.append(rgb_psnr(restored.pixels[lower], truth[lower]))
    yield percentage("misplaced", moved, count * len(paths))
    for name, scores in (("a reference", alone), ("neighbours", beside)):
        note = f"from {min(scores):.1f} to {max(scores):.1f}"
        yield Figure(f"lower half, median over RGB, with {name}", np.median(scores), "dB", note)


def _made_up(photos: list[Image.Image], number: int) -> Image.Image:
    """Four tilted parts of photos, so that no two are the same picture."""
    rng, picture = _rng("made up", number), Image.new("RGB", (800, 600))
    for corner in ((0, 0), (400, 0), (0, 300), (400, 300)):
        photo, angle = photos[rng.integers(len(photos))], rng.uniform(0, 2 * np.pi)
        cos, sin = rng.uniform(0.4, 0.8) * np.array([np.cos(angle), np.sin(angle)])
        x, y = rng.uniform(0.35, 0.65, 2) * photo.size
        matrix = cos, sin, x - 200 * cos - 150 * sin, -sin, cos, y + 200 * sin - 150 * cos
        part = photo.transform(
            (400, 300), Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR
        )
        picture.paste(part, corner)
    return picture


def _growth(data: Data, count: int) -> Iterator[Figure]:
    """The command on `count` cut files, in one worker, as the folder of companions grows."""
    photos = [Image.open(path).convert("RGB") for path in pictures_in(data.root / "photos")]
    with tempfile.TemporaryDirectory() as name:
        card, others = Path(name, "card"), Path(name, "others")
        card.mkdir()
        others.mkdir()
        for size in (_PICTURES, 10 * _PICTURES):
            for number in range(len([*others.iterdir()]), size):
                picture = _made_up(photos, number)
                (others / f"{number}.jpg").write_bytes(at_quality_75(picture.reduce(2)))
                if number < count:
                    (card / f"{number}.jpg").write_bytes(
                        _cut(at_quality_75(picture, quality=90), _rng())
                    )
            report = Path(name, f"{size}.json")
            options = "-o", Path(name, str(size)), "--companions", others, "--report", report
            cost = meter([*JPEGMEND, "restore", card, "--jobs=1", *options])
            files = json.loads(report.read_bytes())["files"]
            found = sum(one.get("companion") == Path(one["input"]).name for one in files)
            yield percentage(f"{size:,} companions: found", found, count)
            yield Figure(f"{size:,} companions: processor time", cost.processor_seconds, "s")
            yield Figure(f"{size:,} companions: peak memory of a process", cost.gigabytes, "GB")


PARTS: dict[str, Callable[[Data, int], Iterator[Figure]]] = {
    "plain": partial(_finding, _plain),
    "altered": partial(_finding, _altered),
    "beginnings": _lost_beginnings,
    "growth": _growth,
}


def main() -> None:
    parser = parser_for(__doc__, PARTS, "camera/, series/ and the folders of other pictures")
    parser.add_argument("--count", type=int, default=100, help="of photos, or of ciphertexts")
    parser.add_argument("--folder", action="append", help="for camera and series")
    arguments = parser.parse_args()
    data = Data(arguments.data, arguments.folder or ["series", "camera"])
    run_parts(parser, PARTS, arguments.parts, data, arguments.count)


if __name__ == "__main__":
    main()
