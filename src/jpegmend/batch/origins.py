"""What a result was made from, so that it can be recognised and made again."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

_SHORT = 16  # hex digits, where nobody is expected to seek a collision


class Origin(NamedTuple):
    files: Sequence[str]  # absolute: the input, the copies that were merged, or a disk's images
    stamp: str  # changes when they do, as far as that shows without reading them
    digests: Sequence[str] = ()  # SHA-256 of each file, or of the photo's bytes on the disk
    places: Sequence[str] = ()  # for each image of a disk: its stamp, and where the photo begins
    disk: Mapping[str, Any] | None = None  # how it is opened, and the photo's extents
    # The copy that guided it: its `name`, its `sha256` and, unless on that disk, its `path`.
    companion: Mapping[str, str] | None = None

    @classmethod
    def of_files(cls, paths: Sequence[Path]) -> "Origin":
        files = [str(path.absolute()) for path in paths]
        return cls(files, short_digest([files, [stamp_of(path) for path in paths]]))

    def is_of_same_photo(self, other: "Origin") -> bool:
        """One more copy, or one more read of a disk, makes no other photo."""
        own = {*self.digests, *self.places} - {""}
        return not own.isdisjoint([*other.digests, *other.places])


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def short_digest(value: Any) -> str:
    return digest_of(json.dumps(value, sort_keys=True, default=int).encode())[:_SHORT]


def stamp_of(path: Path) -> list[int]:
    """Two cards can hold files of one name, size and date, so more than those counts."""
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def described_file(path: Path, data: bytes | None = None) -> dict[str, str]:
    """An option's file, as the manifest holds it. A large one is known by its stamp alone."""
    content = (
        {"stamp": short_digest(stamp_of(path))} if data is None else {"sha256": digest_of(data)}
    )
    return {"path": str(path.absolute()), **content}


def absolute(paths: Iterable[Path]) -> list[str]:
    return [str(path.absolute()) for path in paths]


def key_check(key: bytes) -> str:
    """16 bits: enough to notice another key, and of no use in finding this one."""
    return hashlib.sha256(b"jpegmend key check" + key).hexdigest()[:4]
