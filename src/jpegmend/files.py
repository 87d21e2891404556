"""Naming results, and writing them so that a crash or a full disk never leaves half of one."""

import itertools
import ntpath
import os
import re
import secrets
import sys
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

JPEG_SIGNATURE = b"\xff\xd8\xff"
JPEG_SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif")
# As in IMG_2.jpg.locked, or IMG_2.JPG.id-1234.[address].crypt.
INNER_JPEG_SUFFIX = re.compile(r"(?<=.)\.(?:jpe?g|jpe|jfif)(?=[.~_])", re.IGNORECASE)
OWN_PREFIX = ".jpegmend-"  # of the hidden files in a folder of results
EDITS_SUFFIX = ".edits.json"  # after the name of a result that was corrected by hand

_LONGEST_STEM = 240  # of a name's 255 bytes, which leaves room for a number and ".jpg"
# Windows takes these for devices, with any extension, and drops a name's last dots and spaces.
_RESERVED = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(?=\.|$)", re.I)
_DROPPED_END = re.compile(r"[. ]$")
_LONGEST_WINDOWS_PATH = 215  # a folder may have 247 characters, and a temporary name takes 31
_VERBATIM = "\\\\?\\"


@dataclass(frozen=True)
class Source:
    """Another picture, which is read only when a damaged photo needs it."""

    HEAD: ClassVar[int] = 1 << 17  # bytes, which hold nearly every JPEG's header

    name: str
    # Gives about so many bytes, or all for None; none of what is no picture. Raises OSError.
    read: Callable[[int | None], bytes]
    is_offered: bool = True  # by the owner; the others just lie beside the damaged file

    @classmethod
    def of(cls, name: str, data: bytes) -> "Source":
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"expected the bytes of {name}, not a {type(data).__name__}")
        return cls(str(name), lambda count: bytes(data[:count]))


class UnreadError(Exception):
    """A photo needs many sources that nobody has read yet, and its batch will see to that."""

    def __init__(self, timed_too: bool) -> None:
        super().__init__(timed_too)
        self.timed_too = timed_too  # also those that have a capture time


def jpeg_name(path: Path) -> Path:
    """A name that viewers open: IMG_2.jpg for IMG_2.jpg.locked, FILE0001.jpg for FILE0001.CHK."""
    if path.suffix.lower() in JPEG_SUFFIXES:
        return path
    if inner := INNER_JPEG_SUFFIX.search(path.name):
        return path.with_name(path.name[: inner.end()])
    stem = path.stem if path.suffix[1:].isalpha() else path.name
    while len(os.fsencode(stem)) > _LONGEST_STEM:
        stem = stem[:-1]
    return path.with_name(stem + ".jpg")


def portable_name(name: str) -> str:
    """A name that Windows takes for a file's: CON_.jpg for CON.jpg, and "Trip_" for "Trip."."""
    if reserved := _RESERVED.match(name):
        name = f"{reserved[0]}_{name[reserved.end() :]}"
    return _DROPPED_END.sub("_", name)


def reachable(path: Path) -> Path:
    """On Windows, a long path, or one with a reserved name, in the form that is taken as is."""
    if sys.platform != "win32" or str(path).startswith((_VERBATIM, "\\\\.\\")):
        return path
    # Not `abspath`, which would make a device of a reserved name.
    whole = ntpath.normpath(ntpath.join(Path.cwd(), path))
    is_portable = all(name == portable_name(name) for name in whole.split("\\"))
    if is_portable and len(whole) <= _LONGEST_WINDOWS_PATH:
        return path
    return Path(_VERBATIM + ("UNC" + whole[1:] if whole.startswith("\\\\") else whole))


def distinct_paths(paths: Sequence[Path], reserved: Iterable[Path] = ()) -> list[Path]:
    """The first to want a name keeps it; later ones get NAME-2, NAME-3 and so on."""
    reserved = list(reserved)
    folders = {folder for path in (*paths, *reserved) for folder in path.parents}
    wanted, taken = set(map(comparable, paths)), set(map(comparable, (*reserved, *folders)))
    distinct = []
    for path in paths:
        if comparable(path) in taken:
            numbered = map(path.with_stem, (f"{path.stem}-{n}" for n in itertools.count(2)))
            path = next(
                name
                for name in numbered
                if comparable(name) not in taken and comparable(name) not in wanted
            )
        taken.add(comparable(path))
        distinct.append(path)
    return distinct


def comparable(path: Path | str) -> str:
    """Windows and macOS ignore the case of letters, and macOS also how an accent is composed."""
    if sys.platform in ("win32", "darwin"):
        return unicodedata.normalize("NFC", str(path)).casefold()
    return str(path)


def write_atomically(path: Path, data: bytes | Iterable[bytes]) -> None:
    """Give `path` all of `data` or leave it as it was. Missing folders are made."""
    path = reachable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    # Not derived from the target's name, which may already be as long as names can be.
    temporary = path.with_name(f"{OWN_PREFIX}{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as stream:
            stream.writelines([data] if isinstance(data, bytes) else data)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
