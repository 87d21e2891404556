"""Learn the picture model's tables for progressive scans from folders of pictures.

python -m jpegmend.experiments.fit.bands FOLDER... src/jpegmend/repair/model/bands.npz
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.experiments.benchmarks.speed.subjects import pictures_in
from jpegmend.experiments.fit.drawn_pictures import DECORATIONS, cropped, saved
from jpegmend.experiments.fit.prior import _smooth
from jpegmend.files import write_atomically
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import find_scans
from jpegmend.repair.model.band_context import (
    TABLES_SHAPE,
    band_reader,
    family_of,
    pack_tables,
    reading_rank,
)
from jpegmend.repair.model.bands import OWN_SOURCES, Course, new_trail, walk_blocks

_SIDE = 384
_DRAWN_SHARE = 0.25
_MISSING_SHARE = 0.35  # of the other scans, as if they were damaged
_BLIND_SHARE = 0.15  # of the scans: read as if below a gap


def _for_all(*scans: str) -> str:
    return "".join(f"{c}: {scan};" for scan in scans for c in range(3))


# Scans for three components, as jpegtran takes them. libjpeg's own are the default.
SCRIPTS = {
    "mozjpeg": _for_all("0 0 0 0")
    + "0: 1 8 0 2; 0: 9 63 0 2; 0: 1 63 2 1; 0: 1 63 1 0;"
    + "1: 1 2 0 0; 1: 3 63 0 0; 2: 1 2 0 0; 2: 3 63 0 0;",
    "photoshop": "0 1 2: 0 0 0 1;"
    + _for_all("1 5 0 2", "6 63 0 2", "1 63 2 1")
    + "0 1 2: 0 0 1 0;"
    + _for_all("1 63 1 0"),
    "bands only": "0 1 2: 0 0 0 0;" + _for_all("1 5 0 0", "6 63 0 0"),
}


def with_scans(jpeg: bytes, script: str) -> bytes:
    """The same coefficients in other scans. Takes libjpeg-turbo's jpegtran."""
    with tempfile.NamedTemporaryFile("w") as file:
        file.write(SCRIPTS[script])
        file.flush()
        command = ["jpegtran", "-scans", file.name]
        return subprocess.run(command, input=jpeg, capture_output=True, check=True).stdout


def progressive_encoding(path: Path, rng: np.random.Generator, side: int = _SIDE) -> bytes:
    """Part of the picture, perhaps drawn on, with any settings and scans."""
    with Image.open(path) as source:
        picture = cropped(source.convert("RGB"), rng, side)
    if rng.random() < _DRAWN_SHARE:
        picture = DECORATIONS[rng.integers(len(DECORATIONS))](picture, rng)
    data = saved(picture, rng, progressive=True)
    if rng.random() < 0.5 or len(parse_header(data).frame.components) != 3:
        return data
    return with_scans(data, str(rng.choice(list(SCRIPTS))))


def _count_outcomes(
    data: bytes, tables: NDArray[np.float32], counts: NDArray[np.float64], rng: np.random.Generator
) -> None:
    header = parse_header(data)
    frame = header.frame
    scans = [ScanBits(data, frame, scan) for scan in find_scans(data, frame, 2, len(data)).usable]
    blocks = np.zeros((frame.mcu_count * frame.blocks_per_mcu, 64), np.int16)
    first_scans = [bits for bits in scans if not bits.refines]
    for bits in first_scans:
        bits.read(blocks)
    for bits in sorted(scans, key=reading_rank):
        context, blurred = blocks.copy(), np.zeros(len(blocks), np.bool_)
        if bits.refines:
            bits.read(blocks)
        for other in first_scans:
            if other is bits or (rng.random() < _MISSING_SHARE and not bits.refines):
                other.take_back(context)
                blurred[other.order] |= other.band.start == 1
        reader = band_reader(header, bits, context, blurred, tables)
        reader.model["adapted_at"] = np.inf  # so that no count fades
        if rng.random() < _BLIND_SHARE:
            reader.around.sources[:, :OWN_SOURCES] = -1
        course = Course(bits.data, bits.intervals.stops.copy(), True, bits.restart_blocks, np.inf)
        walk_blocks(reader, course, new_trail(0, len(bits.order), 0), 1.0)
        counts[family_of(bits, context)] += reader.model["counts"]


def train_tables(files: list[bytes], rng: np.random.Generator) -> NDArray[np.float32]:
    counts = np.zeros(TABLES_SHAPE)
    untrained = np.ones(TABLES_SHAPE, np.float32)
    for data in files:
        _count_outcomes(data, untrained, counts, rng)
    return np.stack([_smooth(family) for family in counts])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Learn the tables for progressive scans.")
    parser.add_argument("photos", type=Path, nargs="+", help="folders of JPEG or PNG pictures")
    parser.add_argument("output", type=Path, help="the file to write")
    options = parser.parse_args(arguments)
    paths = [path for folder in options.photos for path in pictures_in(folder)]
    paths = [path for path in paths if min(Image.open(path).size) >= _SIDE // 2]
    if not paths:
        parser.error(f"no pictures to learn from in {options.photos[0]}")
    if not shutil.which("jpegtran"):
        parser.error("jpegtran is not installed; it comes with libjpeg-turbo")
    rng = np.random.default_rng(0)
    files = [progressive_encoding(path, rng) for path in paths]
    origin = f"Learnt from progressive encodings of {len(paths)} pictures."
    write_atomically(options.output, pack_tables(train_tables(files, rng), origin))


if __name__ == "__main__":
    main()
