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
from jpegmend.training.samples import mapped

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
    earlier_revisions: dict[str, int] = field(default_factory=dict)  # of the code that `make` runs

    @cached_property
    def key(self) -> str:
        inputs = [item.key for item in self.inputs]
        revisions = revisions_of(self.stage, self.earlier_revisions)
        return fingerprint(self.stage, revisions, self.settings, inputs)


class Entry(NamedTuple):
    stem: Path
    suffixes: list[str]  # of its files
    facts: Record
    refusal: str | None
    held: dict[str, Any] | None = None  # contents by suffix, where it has no files

    def path(self, suffix: str = PICTURE) -> Path:
        return self.stem.with_name(self.stem.name + suffix)

    def array(self, suffix: str = PICTURE) -> NDArray:
        return self.held[suffix] if self.held else mapped(self.path(suffix))

    def jpeg(self) -> bytes:
        return self.held[JPEG] if self.held else self.path(JPEG).read_bytes()


class Cache:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def keeps(self, item: Item) -> bool:
        return True

    def has(self, item: Item) -> bool:
        """A quick guess for planning: the entry's files are not looked at."""
        return self._stem(item).with_suffix(".json").is_file()

    def find(self, item: Item) -> Entry | None:
        stem = self._stem(item)
        if (record := read_record(stem.with_suffix(".json"))) is None:
            return None
        entry = Entry(stem, record["files"], record["facts"], record["refusal"])
        return entry if all(entry.path(suffix).is_file() for suffix in entry.suffixes) else None

    def get(self, item: Item, made: dict[str, Entry] | None = None) -> Entry:
        """The item's entry, made first if need be, along with the inputs that it lacks.

        Calls that share `made` don't make an entry twice, although the cache may not keep it.
        """
        made = {} if made is None else made
        if item.key not in made:
            made[item.key] = self.find(item) or self._store(
                item, self._make(item, [self.get(source, made) for source in item.inputs])
            )
        return made[item.key]

    def recall(self, item: Item, made: dict[str, Entry]) -> Entry:
        """As `get`, but nothing is written."""
        if item.key not in made:
            made[item.key] = self.find(item) or self._make(
                item, [self.recall(source, made) for source in item.inputs]
            )
        return made[item.key]

    def summary(self, item: Item) -> Entry | None:
        """The entry's facts and refusal, if they are known. Its contents may not be at hand."""
        return self.find(item)

    def load_summaries(self, request: str) -> None:
        """Only a cache that drops entries has to keep their summaries apart."""

    def save_summaries(self, request: str) -> None:
        pass

    def lock(self, digest: str) -> FileLock:
        """Keeps threads, jobs and ranks from doing the same work at once. Digests share locks."""
        (self.folder / "locks").mkdir(parents=True, exist_ok=True)
        return FileLock(self.folder / "locks" / digest[:3])

    def _make(self, item: Item, inputs: list[Entry]) -> Entry:
        product = Product({}, {})
        refusal = next((entry.refusal for entry in inputs if entry.refusal), None)
        if refusal is None:
            try:
                product = item.make(*inputs, **item.settings)
            except Refusal as error:
                refusal = f"{item.stage}: {error}"
        return Entry(self._stem(item), [], product.facts, refusal, product.files)

    def _store(self, item: Item, entry: Entry) -> Entry:
        contents = entry.held or {}
        for suffix, content in contents.items():
            write_atomically(entry.path(suffix), _to_bytes(content))
        entry = entry._replace(suffixes=list(contents), held=None)
        # Written last, so a kill at any moment leaves an entry that is whole or doesn't count.
        write_record(entry.path(".json"), self._record(item, entry))
        return entry

    def _record(self, item: Item, entry: Entry) -> Record:
        inputs = [source.key for source in item.inputs]
        record = {"settings": item.settings, "inputs": inputs, "files": entry.suffixes}
        return record | {"facts": entry.facts, "refusal": entry.refusal}

    def _stem(self, item: Item) -> Path:
        return self.folder / item.stage / item.key[:2] / item.key


def _to_bytes(content: bytes | NDArray) -> bytes:
    if isinstance(content, bytes):
        return content
    stream = io.BytesIO()
    np.save(stream, np.ascontiguousarray(content))
    return stream.getvalue()
