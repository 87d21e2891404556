"""What tiles cost a GCA or EPDN checkpoint, on one intact JPEG damaged at a BER of 1e-5.

A result without seams does not depend on where the tiles lie, so two grids are compared. The run
on the whole picture can take many gigabytes.
"""

import argparse
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from rich.console import Console
from rich.table import Table

import jpegmend
from jpegmend.experiments.benchmarks.speed.subjects import Subject
from jpegmend.jpeg.pictures import decode_intact, read_picture
from jpegmend.training import tiles
from jpegmend.training.inference import LARGE_TILES, load_network
from jpegmend.training.metrics import score
from jpegmend.training.samples import resize

GRIDS = (LARGE_TILES, LARGE_TILES._replace(side=768))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("jpeg", type=Path)
    arguments = parser.parse_args()
    network = load_network(arguments.checkpoint)
    subject = Subject(arguments.jpeg.name, arguments.jpeg.read_bytes())
    truth = decode_intact(subject.intact)
    image = jpegmend.restore(subject.damaged(), method="sca").pixels
    scene = tiles.Scene(image, resize(read_picture(subject.thumbnail()), truth.shape))

    table = Table("Statistics", "PSNR", "Levels between two grids: RMS", "Most")
    table.add_row("whole picture", f"{score(tiles.run_whole(network, scene), truth).psnr:.2f}")
    unshared = patch.object(tiles, "shared_statistics", lambda *_: nullcontext())
    for name, setting in (("shared", nullcontext()), ("each tile's own", unshared)):
        with setting:
            result, other = (tiles.run_tiled(network, scene, grid) for grid in GRIDS)
        levels = np.abs(result.astype(np.float32) - other)
        figures = score(result, truth).psnr, np.sqrt(np.square(levels).mean()), levels.max()
        table.add_row(name, *(f"{figure:.2f}" for figure in figures))
    Console().print(table)


if __name__ == "__main__":
    main()
