"""The shipped aligned GCA on camera files with their own thumbnails, damaged at a BER of 1e-5."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
from rich.console import Console
from rich.table import Table
from rich.text import Text

import jpegmend
from jpegmend.experiments.benchmarks.quality.psnr import capped_psnr
from jpegmend.experiments.benchmarks.speed.subjects import Subject
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.nets.gca import Gca
from jpegmend.training.checkpoint import save_network


def timed(damaged: bytes, **options: Any) -> tuple[Picture, float]:
    start = time.process_time()
    return jpegmend.restore(damaged, **options).pixels, time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    files = parser.parse_args().files
    torch.set_num_threads(1)
    table = Table("File", "Megapixels", "SCA", "Aligned GCA", "Time over narrow GCA's")
    rows: dict[Path, list[Any]] = {}
    with tempfile.TemporaryDirectory() as folder:
        narrow = Path(folder, "narrow.ckpt")  # untrained, since it is only timed
        save_network(narrow, Gca(width=8, halvings=2, instance_norm=False, fusion_width=8), "sca")
        for path in files[:1] + files:  # the first round loads the libraries
            subject = Subject(path.name, path.read_bytes())
            damaged, truth = subject.damaged(), decode_intact(subject.intact)
            sca = jpegmend.restore(damaged, method="sca").pixels
            ours, seconds = timed(damaged, method="gca")
            ratio = seconds / timed(damaged, method="gca", checkpoint=narrow)[1]
            figures = truth.size / 3e6, capped_psnr(sca, truth), capped_psnr(ours, truth), ratio
            rows[path] = [Text(path.name), *(f"{figure:.2f}" for figure in figures)]
    for row in rows.values():
        table.add_row(*row)
    Console().print(table)


if __name__ == "__main__":
    main()
