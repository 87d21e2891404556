"""The files among which a run seeks companions, and what it has learnt of them."""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jpegmend.batch.errors import UsageError
from jpegmend.batch.manifest import NAME as MANIFEST
from jpegmend.batch.origins import absolute, short_digest
from jpegmend.batch.plan import identities, identity
from jpegmend.files import OWN_PREFIX, Source, reachable

if TYPE_CHECKING:
    from jpegmend.repair.companions.shelf import Card

_SNIFFED_BYTES = 32
_LARGEST = 1 << 28  # bytes, which no RAW file reaches
_UNSIGNED_SUFFIXES = (".tga",)  # Pillow reads these, and no signature gives them away


class Place(NamedTuple):
    name: str  # within its folder, with slashes
    path: Path
    is_offered: bool

    @property
    def source(self) -> Source:
        accepts = bool if self.path.suffix.lower() in _UNSIGNED_SUFFIXES else _may_be_picture
        return Source(self.name, partial(read_if, accepts, self.path, _LARGEST), self.is_offered)


@dataclass
class Companions:
    """As it stands, it holds none. The parent process fills in `cards`, and workers get a copy."""

    places: list[Place] = field(default_factory=list)
    # On the disk that is being recovered: all its files, none, or the one with this name.
    on_disk: bool | str = False
    cards: dict[int, "Card"] = field(default_factory=dict, repr=False)
    defers: bool = False  # whether much reading is left to the parent, who shares it out
    is_complete: bool = True  # or the disk's search may still find more

    @classmethod
    def recorded(
        cls, companion: Mapping[str, str] | None, path: Path | None = None
    ) -> "Companions":
        """The one of an `Origin`, which gives the same result as all. It may now lie at `path`."""
        if not companion:
            return cls()
        if "path" not in companion:
            return cls(on_disk=companion["name"])
        return cls([Place(companion["name"], reachable(path or Path(companion["path"])), False)])

    @classmethod
    def within(
        cls, offered: Sequence[Path], own: Sequence[Path], out: Path | None, depth: int = -1
    ) -> "Companions":
        """The `own` folders are those of the inputs, to a `depth`. Raises UsageError."""
        for folder in offered:
            if not (identity(folder) and os.access(folder, os.R_OK)):
                raise UsageError(f"--companions {folder}: no such folder, or it cannot be read")
        places: dict[str, Place] = {}
        seen = identities([out])
        for root, is_offered in [*((one, True) for one in offered), *((one, False) for one in own)]:
            is_file = not reachable(root).is_dir()
            found = [Path(root.name)] if is_file else _files(root, seen, is_offered, depth)
            for inside in found:
                path = reachable(root if is_file else root / inside)
                name = path.as_posix() if inside.as_posix() in places else inside.as_posix()
                places[name] = Place(name, path, is_offered)
        return cls(list(places.values()), defers=True)

    def described(self, offered: Sequence[Path]) -> dict[str, object]:
        """For the manifest, so that a rerun notices further pictures."""
        names = [place.name for place in self.places if place.is_offered]
        return (
            {"companions": {"paths": absolute(offered), "stamp": short_digest(names)}}
            if offered
            else {}
        )

    @property
    def offered_paths(self) -> Iterable[Path]:
        return (place.path for place in self.places if place.is_offered)


def read_if(
    accepts: Callable[[bytes], bool], path: Path, max_bytes: int, count: int | None
) -> bytes:
    """As a `Source` reads: nothing of a file whose first bytes are not accepted."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        return b""
    with path.open("rb", buffering=0) as stream:
        if not accepts(start := stream.read(_SNIFFED_BYTES)):
            return b""
        if status.st_size > max_bytes:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
        return start + stream.read(-1 if count is None else count)


def _may_be_picture(start: bytes) -> bool:
    from jpegmend.repair.companions.files import may_be_picture

    return may_be_picture(start)


def _files(root: Path, seen: set[tuple[int, int]], is_offered: bool, depth: int) -> Iterator[Path]:
    """By name. Each folder comes once, and links to folders are not followed.

    Earlier results would only confirm themselves, so their folders count only if they are offered.
    """
    pending = [Path()]
    while pending:
        inside = pending.pop()
        try:
            with os.scandir(reachable(root / inside)) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError:
            continue
        holds_results = not is_offered and any(entry.name == MANIFEST for entry in entries)
        if (own := identities([root / inside])) & seen or holds_results:
            continue
        seen |= own
        folders = [inside / e.name for e in entries if e.is_dir(follow_symlinks=False)]
        pending += folders[::-1] if is_offered or len(inside.parts) != depth else []
        for entry in entries:
            if not (entry.is_dir(follow_symlinks=False) or entry.name.startswith(OWN_PREFIX)):
                yield inside / entry.name
