"""Naming results, and writing them so that a crash or a full disk never leaves half of one."""

import itertools
import os
import re
import secrets
from collections.abc import Iterable, Sequence
from pathlib import Path

JPEG_SIGNATURE = b"\xff\xd8\xff"
JPEG_SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif")
# As in IMG_2.jpg.locked, or IMG_2.JPG.id-1234.[address].crypt.
INNER_JPEG_SUFFIX = re.compile(r"(?<=.)\.(?:jpe?g|jpe|jfif)(?=[.~_])", re.IGNORECASE)

_LONGEST_STEM = 240  # of a name's 255 bytes, which leaves room for a number and ".jpg"


def jpeg_name(path: Path) -> Path:
    """A name that viewers open: IMG_2.jpg for IMG_2.jpg.locked, FILE0001.jpg for FILE0001.CHK."""
    if path.suffix.lower() in JPEG_SUFFIXES:
        return path
    if inner := INNER_JPEG_SUFFIX.search(path.name):
        return path.with_name(path.name[: inner.end()])
    stem = path.stem if path.suffix[1:].isalpha() else path.name
    return path.with_name(os.fsdecode(os.fsencode(stem)[:_LONGEST_STEM]) + ".jpg")


def distinct_paths(paths: Sequence[Path], reserved: Iterable[Path] = ()) -> list[Path]:
    """The first to want a name keeps it; later ones get NAME-2, NAME-3 and so on."""
    wanted, taken = set(paths), set(reserved)
    taken |= {folder for path in wanted | taken for folder in path.parents}
    distinct = []
    for path in paths:
        if path in taken:
            numbered = map(path.with_stem, (f"{path.stem}-{n}" for n in itertools.count(2)))
            path = next(name for name in numbered if name not in taken and name not in wanted)
        taken.add(path)
        distinct.append(path)
    return distinct


def write_atomically(path: Path, data: bytes) -> None:
    """Give `path` all of `data` or leave it as it was. Missing folders are made."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Not derived from the target's name, which may already be as long as names can be.
    temporary = path.with_name(f".jpegmend-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
