"""Files named by what they were made from. docs/data.md describes the layout."""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray

from jpegmend.data_prep.records import Record, fingerprint, read_record, write_record
from jpegmend.data_prep.revisions import revisions_of
from jpegmend.files import write_atomically

JPEG, PICTURE, LOST = ".jpg", ".npy", ".lost.npy"


class Refusal(Exception):
    """A stage cannot use its input. That is a result, and is cached like any other."""


class Product(NamedTuple):
    files: dict[str, bytes | NDArray]  # by suffix
    facts: Record


@dataclass(frozen=True)
class Item:
    """Something that the cache can hold: `make(*entries of the inputs, **settings)`."""

    stage: str
    make: Callable[..., Product]
    inputs: tuple["Item", ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def key(self) -> str:
        inputs = [item.key for item in self.inputs]
        return fingerprint(self.stage, revisions_of(self.stage), self.settings, inputs)


class Entry(NamedTuple):
    stem: Path
    suffixes: list[str]
    facts: Record
    refusal: str | None

    def path(self, suffix: str = PICTURE) -> Path:
        return self.stem.with_name(self.stem.name + suffix)

    def array(self, suffix: str = PICTURE) -> NDArray:
        return np.load(self.path(suffix))

    def jpeg(self) -> bytes:
        return self.path(JPEG).read_bytes()


class Cache:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def find(self, item: Item) -> Entry | None:
        stem = self._stem(item)
        if (record := read_record(stem.with_suffix(".json"))) is None:
            return None
        entry = Entry(stem, record["files"], record["facts"], record["refusal"])
        return entry if all(entry.path(suffix).is_file() for suffix in entry.suffixes) else None

    def get(self, item: Item) -> Entry:
        """The item's entry, made first if need be, along with the inputs that it lacks."""
        if entry := self.find(item):
            return entry
        inputs = [self.get(source) for source in item.inputs]
        product = Product({}, {})
        refusal = next((entry.refusal for entry in inputs if entry.refusal), None)
        if refusal is None:
            try:
                product = item.make(*inputs, **item.settings)
            except Refusal as error:
                refusal = f"{item.stage}: {error}"

        entry = Entry(self._stem(item), list(product.files), product.facts, refusal)
        for suffix, content in product.files.items():
            write_atomically(entry.path(suffix), _to_bytes(content))
        # Written last, so a kill at any moment leaves an entry that is whole or doesn't count.
        record: Record = {
            "settings": item.settings,
            "inputs": [source.key for source in item.inputs],
        }
        record |= {"files": entry.suffixes, "facts": entry.facts, "refusal": refusal}
        write_record(entry.path(".json"), record)
        return entry

    def lock(self, name: str) -> FileLock:
        """Keeps threads, jobs and ranks from doing the same work at once."""
        (self.folder / "locks").mkdir(parents=True, exist_ok=True)
        return FileLock(self.folder / "locks" / name)

    def _stem(self, item: Item) -> Path:
        return self.folder / item.stage / item.key[:2] / item.key


def _to_bytes(content: bytes | NDArray) -> bytes:
    if isinstance(content, bytes):
        return content
    stream = io.BytesIO()
    np.save(stream, np.ascontiguousarray(content))
    return stream.getvalue()
