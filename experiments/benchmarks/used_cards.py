"""Images of cards that have been in use: stale entries, dirty free space, dead pages, videos."""

import io
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, features

from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.experiments.benchmarks.disk_images import Files
from jpegmend.volumes.disk import Disk
from jpegmend.volumes.fat import read_geometry
from jpegmend.volumes.volume import Volume

CLUSTER = 2**15
PAGE = 2**14
SIZE = 160 * 2**20

_FIRST_CLUSTER = 4  # behind the root folder
_WRITTEN_AT_ONCE = 2**24
_LONGEST_GAP = 30  # in clusters


class UsedCard(NamedTuple):
    whole: Files  # what a perfect tool returns byte for byte
    as_files: Files  # each photo as much as is left of it


def in_clusters(data: bytes) -> bytes:
    return data + bytes(-len(data) % CLUSTER)


def formatted(
    image: Path, size: int, content: Iterable[bytes], fill: bytes | np.random.Generator
) -> None:
    """After a quick format. The free space is all one byte, or a generator's noise."""
    with image.open("wb") as stream:
        for offset in range(0, size, _WRITTEN_AT_ONCE):
            length = min(_WRITTEN_AT_ONCE, size - offset)
            stream.write(fill * length if isinstance(fill, bytes) else fill.bytes(length))
    bits = 32 if size > 2**31 else 16
    disks.run("mkfs.vfat", "-F", bits, "-s", CLUSTER // 512, "--invariant", image)
    geometry = read_geometry(Volume(Disk([image]), 0, size))
    with image.open("r+b") as stream:
        stream.seek((geometry.data if geometry else 0) + _FIRST_CLUSTER * CLUSTER)
        stream.writelines(content)


def used(
    image: Path, files: Files, rng: np.random.Generator, size: int = SIZE, erased: bool = False
) -> UsedCard:
    """Of ten photos, five are whole, two lie in two fragments, and three have lost their ends."""
    halves = {name: max(2, len(data) // CLUSTER // 2) * CLUSTER for name, data in files.items()}
    cut_off = {name for number, name in enumerate(files) if number % 10 in (3, 7, 8)}

    def free(length: int) -> bytes:
        return b"\xff" * length if erased else rng.bytes(length)

    def content() -> Iterator[bytes]:
        later = []
        for number, (name, data) in enumerate(files.items()):
            half = halves[name]
            if name in cut_off:
                yield data[:half] + free(len(in_clusters(data[half:])))
            elif number % 10 in (1, 5):
                yield data[:half] + free(int(rng.integers(_LONGEST_GAP)) * CLUSTER)
                later.append(in_clusters(data[half:]))
            else:
                yield in_clusters(data) + (later.pop() if number % 10 in (4, 9) else b"")
        yield from later

    formatted(image, size, content(), b"\xff" if erased else rng)
    whole = {name: data for name, data in files.items() if name not in cut_off}
    return UsedCard(whole, {**whole, **{name: files[name][: halves[name]] for name in cut_off}})


def reused(image: Path, files: Files, rng: np.random.Generator) -> UsedCard:
    """Three generations of photos, each fewer than the last, and each deleted in its turn."""
    formatted(image, SIZE, (), rng)
    names, staged = (
        [str(name) for name in rng.permutation(list(files))],
        image.with_suffix(".files"),
    )
    staged.mkdir(exist_ok=True)
    generations = np.split(names, [len(names) // 2, 5 * len(names) // 6])
    disks.run("mmd", "-i", image, *(f"::DCIM{number}" for number in range(len(generations))))
    for number, generation in enumerate(generations):
        for name in generation:
            (staged / name).write_bytes(files[name])
            disks.run("mcopy", "-i", image, staged / name, f"::DCIM{number}")
        disks.run("mdel", "-i", image, f"::DCIM{number}/*")
    card = image.read_bytes()
    whole = {name: data for name, data in files.items() if data in card}
    return UsedCard(whole, whole)


def with_dead_pages(image: Path, files: Files, rng: np.random.Generator) -> UsedCard:
    """Each photo has one, which reads as zeros, as 0xFF or as noise."""
    fills = itertools.cycle([bytes(PAGE), b"\xff" * PAGE, rng.bytes(PAGE)])
    damaged = {}
    for (name, data), page in zip(files.items(), fills, strict=False):
        at = PAGE * int(rng.integers(1, max(2, len(data) // PAGE - 1)))
        damaged[name] = data[:at] + page + data[at + PAGE :]
    formatted(image, SIZE, map(in_clusters, damaged.values()), rng)
    return UsedCard({}, damaged)


def mixed(image: Path, files: Files, rng: np.random.Generator) -> UsedCard:
    names = [str(name) for name in rng.permutation(list(files))]
    formatted(image, SIZE, (in_clusters(files[name]) for name in names), rng)
    return UsedCard(files, {})


def in_other_formats(photo: bytes) -> Files:
    """All that Pillow writes."""
    kinds = ["png", "tiff", *filter(features.check, ("webp", "avif"))]
    picture, files = Image.open(io.BytesIO(photo)).convert("RGB"), {}
    picture.thumbnail((640, 640))
    for kind in kinds:
        picture.save(stream := io.BytesIO(), kind)
        files[f"picture.{kind}"] = stream.getvalue()
    return files
