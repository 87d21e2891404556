"""What `--refine` adds to guided repair on the test files. Run with the folder that holds them."""

import argparse
import zlib
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Literal, NamedTuple

from rich.console import Console
from rich.table import Table

import jpegmend
from jpegmend.data_prep.pictures import encode, read_source
from jpegmend.experiments.benchmarks.quality.psnr import capped_psnr
from jpegmend.experiments.benchmarks.speed.subjects import Subject
from jpegmend.jpeg.pictures import decode_intact


class Row(NamedTuple):
    folder: str
    seeds: int
    thumbnail: Literal["made", "own", "none"]


ROWS = (
    Row("kodak", 4, "made"),
    Row("cityscapes/intact", 4, "made"),
    Row("camera", 1, "own"),
    Row("kodak", 4, "none"),
)


def _before_and_after(row: Row, data: Path, checkpoint: Path | None) -> Iterator[list[float]]:
    for path in sorted((data / row.folder).iterdir()):
        if path.suffix not in (".jpg", ".png", ".webp"):
            continue
        is_jpeg = path.suffix == ".jpg"
        intact = path.read_bytes() if is_jpeg else encode(read_source(path), quality=75)
        subject, truth = Subject(path.name, intact), decode_intact(intact)
        thumbnail: bytes | Literal[False] | None = None if row.thumbnail == "own" else False
        if row.thumbnail == "made":
            thumbnail = subject.thumbnail()
        for copy in range(row.seeds):
            damaged = subject.damaged(zlib.crc32(f"{path.name}/{copy}".encode()))
            plain = jpegmend.restore(damaged, method="guided", thumbnail=thumbnail)
            refined = jpegmend.restore(
                damaged, method="guided", thumbnail=thumbnail, refine=True, checkpoint=checkpoint
            )
            yield [capped_psnr(result.pixels, truth) for result in (plain, refined)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds cityscapes/, kodak/ and camera/")
    parser.add_argument("--checkpoint", type=Path, help="by default the package's own weights")
    arguments = parser.parse_args()
    table = Table("Files", "Thumbnail", "Count", "Guided", "Refined", "Gain", "Least", "Most")
    for row in ROWS:
        pairs = list(_before_and_after(row, arguments.data, arguments.checkpoint))
        gains = [after - before for before, after in pairs]
        figures = *map(fmean, zip(*pairs, strict=True)), fmean(gains), min(gains), max(gains)
        table.add_row(row.folder, row.thumbnail, str(len(pairs)), *(f"{x:.2f}" for x in figures))
    Console(width=100).print(table)


if __name__ == "__main__":
    main()
