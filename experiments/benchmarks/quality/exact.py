"""Exact recovery's success on the test files. Run with the folder that holds them."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure, percentage
from jpegmend.experiments.benchmarks.parts import parser_for, run_parts
from jpegmend.experiments.benchmarks.quality.psnr import capped_psnr
from jpegmend.experiments.benchmarks.speed.subjects import (
    at_quality_75,
    papers_thumbnail,
    pictures_in,
)
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.storage.ciphers import DEFAULT_CIPHER, NO_CIPHER, TWO_ACIR, XTS, SectorCipher

_AUTHORS_KEY = bytes.fromhex("2281f4baefa53a8966577450c7926fbf")
_KEYS = {DEFAULT_CIPHER: bytes(range(16)), XTS: bytes(range(64)), NO_CIPHER: None}
_CHANNEL_NAMES = {DEFAULT_CIPHER: "CBC", XTS: "XTS", NO_CIPHER: "no cipher"}


class Source(NamedTuple):
    name: str
    folder: str
    quality: int = 75  # for lossless pictures
    optimised: bool = False

    def files(self, data: Path) -> Iterator[tuple[str, bytes]]:
        for path in pictures_in(data / self.folder):
            if path.suffix == ".jpg":
                yield path.name, path.read_bytes()
            else:
                yield path.name, at_quality_75(path, quality=self.quality, optimize=self.optimised)


class Row(NamedTuple):
    source: Source
    cipher: str
    ber: float
    files: int
    region: str = "scan"
    burst: int = 0  # flips, in place of the rate

    @property
    def name(self) -> str:
        where = ", whole file" if self.region == "file" else ""
        damage = f"{self.burst} flips in a KiB" if self.burst else f"{self.ber:.0e}"
        return f"{self.source.name}, {_CHANNEL_NAMES[self.cipher]}, {damage}{where}"


_CITYSCAPES = Source("Cityscapes", "cityscapes/intact")
_KODAK = Source("Kodak 75", "kodak")
_FINE_KODAK = Source("Kodak 92", "kodak", 92, optimised=True)
_CAMERA = Source("camera", "camera")
_PHOTOS = Source("photos", "photos")

ROWS = {
    "light": (
        Row(_CITYSCAPES, DEFAULT_CIPHER, 1e-5, 100),
        Row(_CITYSCAPES, XTS, 1e-5, 100),
        Row(_KODAK, DEFAULT_CIPHER, 1e-5, 120),
        Row(_KODAK, XTS, 1e-5, 120),
        Row(_FINE_KODAK, DEFAULT_CIPHER, 1e-5, 120),
        Row(_KODAK, DEFAULT_CIPHER, 1e-4, 120),
    ),
    "camera": (
        Row(_CAMERA, DEFAULT_CIPHER, 1e-5, 16),
        Row(_CAMERA, DEFAULT_CIPHER, 1e-5, 16, region="file"),
    ),
    "heavy": (
        Row(_KODAK, DEFAULT_CIPHER, 3e-4, 36),
        Row(_KODAK, XTS, 3e-4, 12),
        Row(_KODAK, DEFAULT_CIPHER, 1e-3, 24),
    ),
    "bursts": (
        Row(_KODAK, DEFAULT_CIPHER, 0, 48, burst=25),
        Row(_KODAK, XTS, 0, 24, burst=25),
        Row(_KODAK, DEFAULT_CIPHER, 0, 24, burst=45),
    ),
    "plain": (Row(_KODAK, NO_CIPHER, 1e-6, 120), Row(_KODAK, NO_CIPHER, 1e-5, 120)),
}


@dataclass
class Tally:
    files: int = 0
    identical: int = 0
    corrected: int = 0
    corrected_and_identical: int = 0
    flips: int = 0
    undone: int = 0
    false_flips: int = 0
    psnr: float = 0.0  # summed

    def add(self, restored: jpegmend.Restoration, intact: bytes, flips: set[int]) -> None:
        found = {8 * flip["byte"] + flip["bit"] for flip in restored.report.get("flips", [])}
        identical, corrected = restored.jpeg == intact, restored.report["status"] == "corrected"
        self.files += 1
        self.identical += identical
        self.corrected += corrected
        self.corrected_and_identical += corrected and identical
        self.psnr += capped_psnr(restored.pixels, decode_intact(intact))
        self.flips += len(flips)
        self.undone += len(found & flips)
        self.false_flips += len(found - flips)


def _damaged(row: Row, data: Path) -> Iterator[tuple[bytes, bytes, set[int]]]:
    """Without end. A copy that drew no flip is left out."""
    cipher, files = SectorCipher(row.cipher, _KEYS[row.cipher]), list(row.source.files(data))
    for copy in count():
        for name, intact in files:
            seed = zlib.crc32(f"{row.name}/{name}/{copy}".encode())
            damage: dict[str, Any] = (
                {"kind": "burst", "flips": row.burst} if row.burst else {"ber": row.ber}
            )
            damaged = corrupt(intact, seed=seed, region=row.region, cipher=cipher, **damage)
            if len(damaged.flips):
                yield intact, damaged.data, set(damaged.flips.tolist())


def _restore(data: bytes, cipher: str, thumbnail: Picture | None = None) -> jpegmend.Restoration:
    key = _AUTHORS_KEY if cipher == TWO_ACIR else _KEYS[cipher]
    return jpegmend.restore(data, method="exact", cipher=cipher, key=key, thumbnail=thumbnail)


def _measure(rows: Sequence[Row], data: Path, most: int) -> Iterator[Figure]:
    for row in rows:
        tally = Tally()
        for intact, damaged, flips in islice(_damaged(row, data), min(row.files, most)):
            thumbnail = None if row.source is _CAMERA else papers_thumbnail(decode_intact(intact))
            tally.add(_restore(damaged, row.cipher, thumbnail), intact, flips)
        note = f"; corrected {tally.corrected}, of them identical {tally.corrected_and_identical}"
        note += f"; {tally.psnr / tally.files:.1f} dB"
        yield percentage(f"{row.name}: identical", tally.identical, tally.files, note)
        note = f"; {tally.false_flips} false"
        yield percentage(f"{row.name}: flips undone", tally.undone, tally.flips, note)


def _pairs(data: Path, _: int) -> Iterator[Figure]:
    identical = [
        _restore((data / "cityscapes/damaged" / name).read_bytes(), TWO_ACIR).jpeg == intact
        for name, intact in _CITYSCAPES.files(data)
    ]
    yield percentage("the authors' pairs: identical", sum(identical), len(identical))


def _intact(data: Path, most: int) -> Iterator[Figure]:
    files = [intact for source in (_CAMERA, _PHOTOS) for _, intact in source.files(data)][:most]
    for cipher in (DEFAULT_CIPHER, NO_CIPHER):
        kept = sum(_restore(intact, cipher).jpeg == intact for intact in files)
        yield percentage(f"intact, {_CHANNEL_NAMES[cipher]}: unchanged", kept, len(files))


PARTS: dict[str, Callable[[Path, int], Iterator[Figure]]] = {
    "pairs": _pairs,
    **{name: partial(_measure, rows) for name, rows in ROWS.items()},
    "intact": _intact,
}


def main() -> None:
    parser = parser_for(__doc__, PARTS, "cityscapes, kodak, camera and photos")
    parser.add_argument("--most", type=int, default=120, help="files in a row")
    arguments = parser.parse_args()
    for source in (_CITYSCAPES, _KODAK, _CAMERA, _PHOTOS):
        if not pictures_in(arguments.data / source.folder):
            parser.error(f"no pictures in {arguments.data / source.folder}")
    run_parts(parser, PARTS, arguments.parts, arguments.data, arguments.most)


if __name__ == "__main__":
    main()
