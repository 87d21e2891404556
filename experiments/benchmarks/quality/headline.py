"""The README's table: every method on the same damaged Kodak files."""

import argparse
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from rich import box
from rich.console import Console
from rich.table import Table

import jpegmend
from jpegmend.experiments.benchmarks.quality.psnr import capped_psnr
from jpegmend.experiments.benchmarks.speed.subjects import (
    KEY,
    Subject,
    at_quality_75,
    papers_thumbnail,
    pictures_in,
)
from jpegmend.jpeg.pictures import decode_intact


def _results(intact: bytes, damaged: bytes) -> Iterator[tuple[str, float, bool]]:
    """Each method's PSNR, and whether it gave the original file."""
    thumbnail = papers_thumbnail(truth := decode_intact(intact))
    enlarged = Image.fromarray(thumbnail).resize(truth.shape[1::-1], Image.Resampling.BICUBIC)
    yield "thumbnail", capped_psnr(np.asarray(enlarged), truth), False
    for method in ("sca", "gca", "guided", "exact"):
        key = KEY if method == "exact" else None
        restored = jpegmend.restore(damaged, method=method, thumbnail=thumbnail, key=key)
        yield method, capped_psnr(restored.pixels, truth), restored.jpeg == intact


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds kodak/")
    parser.add_argument("--copies", type=int, default=4, help="damaged ones of each picture")
    arguments = parser.parse_args()
    if not (paths := pictures_in(arguments.data / "kodak")) or arguments.copies < 1:
        parser.error(f"it needs pictures in {arguments.data / 'kodak'}, and at least one copy")
    torch.set_num_threads(1)
    scores = defaultdict(list)
    for path in paths:
        subject = Subject(path.name, at_quality_75(path))
        seeds = (zlib.crc32(f"{path.name}/{copy}".encode()) for copy in range(10**6))
        copies = (copy for seed in seeds if (copy := subject.damaged(seed)) != subject.intact)
        for _ in range(arguments.copies):
            for method, *score in _results(subject.intact, next(copies)):
                scores[method].append(score)
    table = Table("Method", "Files", "Mean PSNR", "Worst", "Original bytes", box=box.MARKDOWN)
    for method, own in scores.items():
        psnrs, are_exact = np.array(own).T
        figures = len(own), f"{psnrs.mean():.2f}", f"{psnrs.min():.2f}", int(are_exact.sum())
        table.add_row(method, *map(str, figures))
    Console().print(table)


if __name__ == "__main__":
    main()
