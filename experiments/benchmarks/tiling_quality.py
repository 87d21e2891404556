"""What tiles cost a GCA or EPDN checkpoint, on one intact JPEG damaged at a BER of 1e-5.

The reference is the same network on the whole picture, which can take many gigabytes.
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
from jpegmend.experiments.benchmarks.subjects import Subject
from jpegmend.jpeg.pictures import decode_intact, read_picture
from jpegmend.training import tiles
from jpegmend.training.inference import LARGE_TILES, load_network
from jpegmend.training.metrics import score
from jpegmend.training.samples import resize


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

    whole = tiles.run_whole(network, scene)
    results = {"whole": whole, "shared statistics": tiles.run_tiled(network, scene, LARGE_TILES)}
    with patch.object(tiles, "shared_statistics", lambda *_: nullcontext()):
        results["each tile's own"] = tiles.run_tiled(network, scene, LARGE_TILES)

    table = Table("", "PSNR", "Levels from whole: RMS", "99.9th percentile")
    for name, result in results.items():
        levels = np.abs(result.astype(np.float32) - whole)
        apart = np.sqrt(np.square(levels).mean()), np.percentile(levels, 99.9)
        table.add_row(name, *(f"{value:.2f}" for value in (score(result, truth).psnr, *apart)))
    Console().print(table)


if __name__ == "__main__":
    main()
