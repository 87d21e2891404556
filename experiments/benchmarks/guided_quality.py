"""Guided repair's quality on the test files. Run with the folder that holds them."""

import argparse
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from PIL import Image
from rich.console import Console
from rich.table import Table

import jpegmend
from jpegmend.experiments.benchmarks.quality import capped_psnr
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.storage.ciphers import DEFAULT_CIPHER, SectorCipher

_CIPHER = SectorCipher(DEFAULT_CIPHER, bytes(range(16)))


class Row(NamedTuple):
    name: str
    folder: str
    ber: float | None  # None takes the authors' damaged files
    seeds: int
    thumbnail: Literal["made", "own", "none"]
    target: float


ROWS = (
    Row("the authors' pairs", "cityscapes/intact", None, 1, "made", 46),
    Row("the authors' pairs", "cityscapes/intact", None, 1, "none", 38),
    Row("their intact files at 1e-4", "cityscapes/intact", 1e-4, 5, "made", 36),
    Row("Kodak at quality 75, 1e-5", "kodak", 1e-5, 8, "made", 43),
    Row("camera files at 1e-5", "camera", 1e-5, 2, "own", 42),
)


def _intact(path: Path) -> bytes:
    if path.suffix == ".jpg":
        return path.read_bytes()
    stream = io.BytesIO()
    Image.open(path).convert("RGB").save(stream, "JPEG", quality=75)
    return stream.getvalue()


def _thumbnail(truth: Picture) -> Picture:
    image = Image.fromarray(truth)
    image.thumbnail((160, 160), Image.Resampling.BICUBIC, reducing_gap=None)
    return np.asarray(image)


def _restored(row: Row, data: Path) -> Iterator[tuple[Picture, Picture]]:
    for path in sorted((data / row.folder).iterdir()):
        if path.suffix not in (".jpg", ".png", ".webp"):
            continue
        intact = _intact(path)
        truth = decode_intact(intact)
        thumbnail: Picture | Literal[False] | None = None if row.thumbnail == "own" else False
        if row.thumbnail == "made":
            thumbnail = _thumbnail(truth)
        for copy in range(row.seeds):
            if row.ber is None:
                damaged = (path.parents[1] / "damaged" / path.name).read_bytes()
            else:
                seed = zlib.crc32(f"{path.name}/{copy}".encode())
                damaged = corrupt(intact, seed=seed, ber=row.ber, cipher=_CIPHER).data
            yield jpegmend.restore(damaged, method="guided", thumbnail=thumbnail).pixels, truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds cityscapes/, kodak/ and camera/")
    data = parser.parse_args().data
    table = Table("Files", "Thumbnail", "Count", "Mean PSNR", "Worst", "Target")
    for row in ROWS:
        scores = [capped_psnr(*pair) for pair in _restored(row, data)]
        figures = f"{len(scores)} {np.mean(scores):.2f} {min(scores):.2f} {row.target:g}"
        table.add_row(row.name, row.thumbnail, *figures.split())
    Console().print(table)


if __name__ == "__main__":
    main()
