"""The damaged files of the baseline: each of the corpus under each kind of damage, from a seed."""

import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jpegmend.experiments.benchmarks.quality.harm import DAMAGE
from jpegmend.experiments.benchmarks.speed.subjects import (
    CBC,
    at_quality_75,
    papers_thumbnail,
    pictures_in,
)
from jpegmend.jpeg.corrupt import corrupt, scan_span
from jpegmend.jpeg.pictures import decode_intact
from jpegmend.storage.damage import Damaged, overwrite, remove

_RANSOMED_BYTES = 153_605  # what the STOP family encrypts


class Trial(NamedTuple):
    intact: bytes
    damaged: Damaged
    options: dict[str, Any]  # of `restore`


Damage = Callable[[Path, np.random.Generator], Trial]


class Case(NamedTuple):
    file: str  # in the corpus
    damage: str

    def trial(self, data: Path, seed: int = 0) -> Trial:
        path = data / self.file
        rng = np.random.default_rng([seed, zlib.crc32(repr((self.damage, path.name)).encode())])
        return _KINDS[self.damage](path, rng)


def _of_harm(kind: str, path: Path, rng: np.random.Generator) -> Trial:
    data = path.read_bytes()
    return Trial(data, DAMAGE[kind](data, scan_span(data), rng), {})


def _with_flips(data: bytes, ber: float, rng: np.random.Generator) -> Damaged:
    damaged = corrupt(data, seed=int(rng.integers(2**31)), ber=ber, cipher=CBC)
    garbled = np.flatnonzero(np.frombuffer(damaged.data, "u1") != np.frombuffer(data, "u1"))
    return damaged._replace(spans=tuple((at, at + 1) for at in garbled[:1].tolist()))


def _encoded_with_flips(
    path: Path, rng: np.random.Generator, ber: float, thumbnail: bool = False, **coding: Any
) -> Trial:
    data = at_quality_75(path, **coding)
    options = {"thumbnail": papers_thumbnail(decode_intact(data))} if thumbnail else {}
    return Trial(data, _with_flips(data, ber, rng), options)


def _flips(path: Path, rng: np.random.Generator) -> Trial:
    return Trial(data := path.read_bytes(), _with_flips(data, 1e-5, rng), {})


def _hole(path: Path, rng: np.random.Generator) -> Trial:
    start, end = scan_span(data := path.read_bytes())
    length = min(16_384, (end - start) // 4)
    return Trial(data, overwrite(data, int(rng.integers(start, end - length)), bytes(length)), {})


def _cut_anywhere(path: Path, rng: np.random.Generator) -> Trial:
    start, end = scan_span(data := path.read_bytes())
    return Trial(
        data, remove(data, (start + int((end - start) * rng.uniform(0.3, 1)), len(data))), {}
    )


def _lost_beginning(path: Path, rng: np.random.Generator) -> Trial:
    """The intact file stands in for a second photo from its camera."""
    start, end = scan_span(data := path.read_bytes())
    length = max(min(_RANSOMED_BYTES, end // 4), start + (end - start) // 20)
    return Trial(data, overwrite(data, 0, rng.bytes(length)), {"reference": data})


_HARM: dict[str, Damage] = {kind: partial(_of_harm, kind) for kind in DAMAGE}
_ON_PHOTOGRAPHS: dict[str, Damage] = {
    "1e-5 with a thumbnail": partial(_encoded_with_flips, ber=1e-5, thumbnail=True),
    "1e-4 with a thumbnail": partial(_encoded_with_flips, ber=1e-4, thumbnail=True),
    "1e-3 with a thumbnail": partial(_encoded_with_flips, ber=1e-3, thumbnail=True),
    "1e-4": partial(_encoded_with_flips, ber=1e-4),
    "1e-5 progressive": partial(_encoded_with_flips, ber=1e-5, quality=80, progressive=True),
}
ON_CARDS: dict[str, Damage] = {
    "1e-5": _flips,
    "hole": _hole,
    "cut anywhere": _cut_anywhere,
    "lost beginning": _lost_beginning,
}
_KINDS = _HARM | _ON_PHOTOGRAPHS | ON_CARDS

# Each folder's kinds of damage, and the stride with which its files are taken.
_FOLDERS = {
    "library/tune": (_HARM, 1),
    "drawn": (_HARM, 1),
    "photos": (_ON_PHOTOGRAPHS, 7),
    "library/test": (_HARM, 1),
    "kodak": (_ON_PHOTOGRAPHS, 1),
    "camera": (ON_CARDS, 1),
}


def all_cases(data: Path) -> Iterator[Case]:
    """Of those folders that `data` has."""
    for folder, (kinds, stride) in _FOLDERS.items():
        for path in pictures_in(data / folder)[::stride]:
            yield from (Case(path.relative_to(data).as_posix(), kind) for kind in kinds)
