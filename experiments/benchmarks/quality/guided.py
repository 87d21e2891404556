"""Guided repair's quality on the test files. Run with the folder that holds them."""

import argparse
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from PIL import Image
from rich import box
from rich.console import Console
from rich.table import Table

import jpegmend
from jpegmend.experiments.benchmarks.quality.psnr import capped_psnr
from jpegmend.experiments.benchmarks.speed.subjects import (
    CBC,
    at_quality_75,
    papers_thumbnail,
    pictures_in,
)
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.storage.ciphers import NO_CIPHER, XTS, SectorCipher

_CIPHERS = {"CBC": CBC, "XTS": SectorCipher(XTS, bytes(range(64))), "none": SectorCipher(NO_CIPHER)}
_FOLDERS = {"Cityscapes": "cityscapes/intact", "Kodak": "kodak", "camera": "camera"}


class Row(NamedTuple):
    files: str
    ber: float | None  # None takes the authors' damaged files
    seeds: int
    thumbnail: Literal["made", "own", "none"]
    cipher: str = "CBC"


ROWS = (
    Row("Cityscapes", None, 1, "made"),
    Row("Cityscapes", None, 1, "none"),
    Row("Cityscapes", 1e-4, 5, "made"),
    Row("Kodak", 1e-5, 8, "made"),
    Row("Kodak", 1e-4, 3, "made"),
    Row("Kodak", 1e-4, 3, "none"),
    Row("Kodak", 3e-4, 2, "made"),
    Row("Kodak", 1e-3, 2, "made"),
    Row("Kodak", 1e-4, 2, "made", "XTS"),
    Row("Kodak", 1e-4, 2, "made", "none"),
    Row("Kodak", 1e-3, 1, "made", "none"),
    Row("camera", 1e-5, 2, "own"),
    Row("camera", 1e-4, 1, "own"),
)


def _scores(row: Row, data: Path) -> Iterator[tuple[float, float]]:
    """Each result's PSNR, and that of the enlarged thumbnail."""
    for path in pictures_in(data / _FOLDERS[row.files]):
        intact = path.read_bytes() if path.suffix == ".jpg" else at_quality_75(path)
        truth, floor = decode_intact(intact), 0.0
        thumbnail: Picture | Literal[False] | None = None if row.thumbnail == "own" else False
        if row.thumbnail == "made":
            thumbnail = papers_thumbnail(truth)
            enlarged = Image.fromarray(thumbnail).resize(
                truth.shape[1::-1], Image.Resampling.BICUBIC
            )
            floor = capped_psnr(np.asarray(enlarged), truth)
        for copy in range(row.seeds):
            if row.ber is None:
                damaged = (path.parents[1] / "damaged" / path.name).read_bytes()
            else:
                seed = zlib.crc32(f"{path.name}/{copy}".encode())
                damaged = corrupt(intact, seed=seed, ber=row.ber, cipher=_CIPHERS[row.cipher]).data
            restored = jpegmend.restore(damaged, method="guided", thumbnail=thumbnail)
            yield capped_psnr(restored.pixels, truth), floor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds cityscapes/, kodak/ and camera/")
    parser.add_argument("--files", choices=list(_FOLDERS), action="append", help="only these")
    arguments = parser.parse_args()
    columns = "Files", "Cipher", "BER", "Thumbnail", "Count", "Mean PSNR", "Worst", "Below it"
    table = Table(*columns, box=box.MARKDOWN)
    for row in ROWS:
        if row.files in (arguments.files or _FOLDERS):
            scores, floors = np.array(list(_scores(row, arguments.data))).T
            ber = "the authors' files" if row.ber is None else f"{row.ber:.0e}"
            figures = (
                f"{len(scores)} {scores.mean():.2f} {scores.min():.2f} {(scores < floors).sum()}"
            )
            table.add_row(row.files, row.cipher, ber, row.thumbnail, *figures.split())
    Console(width=140).print(table)


if __name__ == "__main__":
    main()
