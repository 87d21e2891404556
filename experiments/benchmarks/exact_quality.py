"""Exact recovery's success on the test files. Run with the folder that holds them."""

import argparse
import io
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

from PIL import Image
from rich.console import Console

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure, tabulate
from jpegmend.jpeg.corrupt import corrupt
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
        for path in sorted((data / self.folder).iterdir()):
            if path.suffix == ".jpg":
                yield path.name, path.read_bytes()
            elif path.suffix in (".png", ".webp"):
                stream = io.BytesIO()
                picture = Image.open(path).convert("RGB")
                picture.save(stream, "JPEG", quality=self.quality, optimize=self.optimised)
                yield path.name, stream.getvalue()


class Row(NamedTuple):
    source: Source
    cipher: str
    ber: float
    files: int
    identical_target: float | None = None  # per cent
    undone_target: float | None = None
    region: str = "scan"

    @property
    def name(self) -> str:
        where = ", whole file" if self.region == "file" else ""
        return f"{self.source.name}, {_CHANNEL_NAMES[self.cipher]}, {self.ber:.0e}{where}"


_CITYSCAPES = Source("Cityscapes", "cityscapes/intact")
_KODAK = Source("Kodak 75", "kodak")
_FINE_KODAK = Source("Kodak 92", "kodak", 92, optimised=True)
_CAMERA = Source("camera", "camera")
_PHOTOS = Source("photos", "photos")

ROWS = (
    Row(_CITYSCAPES, DEFAULT_CIPHER, 1e-5, 100, identical_target=95),
    Row(_CITYSCAPES, XTS, 1e-5, 100, identical_target=95),
    Row(_KODAK, DEFAULT_CIPHER, 1e-5, 120, identical_target=95),
    Row(_KODAK, XTS, 1e-5, 120, identical_target=95),
    Row(_FINE_KODAK, DEFAULT_CIPHER, 1e-5, 120, identical_target=85),
    Row(_KODAK, DEFAULT_CIPHER, 1e-4, 120, undone_target=98),
    Row(_CAMERA, DEFAULT_CIPHER, 1e-5, 16, undone_target=99),
    Row(_CAMERA, DEFAULT_CIPHER, 1e-5, 16, region="file"),
    Row(_KODAK, DEFAULT_CIPHER, 3e-4, 12),
    Row(_KODAK, DEFAULT_CIPHER, 1e-3, 12),
    Row(_KODAK, NO_CIPHER, 1e-6, 120),
    Row(_KODAK, NO_CIPHER, 1e-5, 120),
)


@dataclass
class Tally:
    files: int = 0
    identical: int = 0
    corrected: int = 0
    corrected_and_identical: int = 0
    flips: int = 0
    undone: int = 0
    false_flips: int = 0

    def add(self, restored: jpegmend.Restoration, intact: bytes, flips: set[int]) -> None:
        found = {8 * flip["byte"] + flip["bit"] for flip in restored.report.get("flips", [])}
        identical, corrected = restored.jpeg == intact, restored.report["status"] == "corrected"
        self.files += 1
        self.identical += identical
        self.corrected += corrected
        self.corrected_and_identical += corrected and identical
        self.flips += len(flips)
        self.undone += len(found & flips)
        self.false_flips += len(found - flips)


def _share(name: str, part: int, whole: int, target: float | None, note: str = "") -> Figure:
    value = 100 * part / max(whole, 1)
    return Figure(name, value, "%", target, None, True, f"{part} of {whole}{note}")


def _damaged(row: Row, data: Path) -> Iterator[tuple[bytes, bytes, set[int]]]:
    """Without end. A copy that drew no flip is left out."""
    cipher, files = SectorCipher(row.cipher, _KEYS[row.cipher]), list(row.source.files(data))
    for copy in count():
        for name, intact in files:
            seed = zlib.crc32(f"{row.name}/{name}/{copy}".encode())
            damaged = corrupt(intact, seed=seed, ber=row.ber, region=row.region, cipher=cipher)
            if len(damaged.flips):
                yield intact, damaged.data, set(damaged.flips.tolist())


def _restore(data: bytes, cipher: str) -> jpegmend.Restoration:
    key = _AUTHORS_KEY if cipher == TWO_ACIR else _KEYS[cipher]
    return jpegmend.restore(data, method="exact", cipher=cipher, key=key)


def measure(data: Path) -> Iterator[Figure]:
    pairs = [
        _restore((data / "cityscapes/damaged" / name).read_bytes(), TWO_ACIR).jpeg == intact
        for name, intact in _CITYSCAPES.files(data)
    ]
    yield _share("the authors' pairs: identical", sum(pairs), len(pairs), 100)

    corrected = identical = 0
    for row in ROWS:
        tally = Tally()
        for intact, damaged, flips in islice(_damaged(row, data), row.files):
            tally.add(_restore(damaged, row.cipher), intact, flips)
        note = f"; corrected {tally.corrected}, of them identical {tally.corrected_and_identical}"
        yield _share(
            f"{row.name}: identical", tally.identical, tally.files, row.identical_target, note
        )
        note = f"; {tally.false_flips} false"
        yield _share(
            f"{row.name}: flips undone", tally.undone, tally.flips, row.undone_target, note
        )
        if row.cipher != NO_CIPHER and row.region == "scan":
            corrected += tally.corrected
            identical += tally.corrected_and_identical
    yield _share("corrected, CBC and XTS, flips in the scan: identical", identical, corrected, 99)

    files = [intact for source in (_CAMERA, _PHOTOS) for _, intact in source.files(data)]
    for cipher in (DEFAULT_CIPHER, NO_CIPHER):
        kept = sum(_restore(intact, cipher).jpeg == intact for intact in files)
        yield _share(f"intact, {_CHANNEL_NAMES[cipher]}: unchanged", kept, len(files), 100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds cityscapes/, kodak/, camera/ and photos/")
    data = parser.parse_args().data
    for source in (_CITYSCAPES, _KODAK, _CAMERA, _PHOTOS):
        if not (data / source.folder).is_dir() or not any(source.files(data)):
            parser.error(f"no pictures in {data / source.folder}")
    Console(width=160).print(tabulate(list(measure(data))))


if __name__ == "__main__":
    main()
