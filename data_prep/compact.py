"""A cache for large data sets. It keeps what is slow to make, and small pictures to train on."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jpegmend.data_prep.cache import JPEG, Cache, Entry, Item
from jpegmend.data_prep.records import FORMAT, Record, parse_record, read_record, write_record
from jpegmend.files import write_atomically

KEPT = ("original", "guided", "exact")
TRAINED_ON = ("truth", "robust", "sca", "sca_unaligned")
PACKED, RECORD = ".npz", "record"


def is_scaled_example(item: Item) -> bool:
    """Such an entry is read in every epoch, and is stored as in a full cache, to be mapped."""
    if item.stage == "thumbnail":
        return any(map(is_scaled_example, item.inputs))
    return item.stage == "scaled" and item.inputs[0].stage in TRAINED_ON


class CompactCache(Cache):
    """It also reads the entries of a full cache in the same folder."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._summaries: dict[str, Record] = {}

    def keeps(self, item: Item) -> bool:
        return item.stage in KEPT or is_scaled_example(item)

    def has(self, item: Item) -> bool:
        return self._stem(item).with_suffix(PACKED).is_file() or super().has(item)

    def find(self, item: Item) -> Entry | None:
        path = self._stem(item).with_suffix(PACKED)
        try:
            with np.load(path) as packed:
                held: dict[str, Any] = dict(packed)
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile, zlib.error):
            return super().find(item)
        if RECORD not in held or not (record := parse_record(held.pop(RECORD).tobytes(), path)):
            return None
        if JPEG in held:
            held[JPEG] = held[JPEG].tobytes()
        return Entry(self._stem(item), [], record["facts"], record["refusal"], held)

    def get(self, item: Item, made: dict[str, Entry] | None = None) -> Entry:
        entry = super().get(item, made)
        summary = {"suffixes": entry.suffixes, "facts": entry.facts, "refusal": entry.refusal}
        self._summaries[item.key] = summary
        return entry

    def summary(self, item: Item) -> Entry | None:
        if is_scaled_example(item):  # its files must be there
            return super().find(item)
        known = self._summaries.get(item.key)
        return Entry(self._stem(item), **known) if known else None

    def load_summaries(self, request: str) -> None:
        record = read_record(self._summaries_file(request))
        self._summaries |= record["entries"] if record else {}

    def save_summaries(self, request: str) -> None:
        write_record(self._summaries_file(request), {"entries": self._summaries})

    def _summaries_file(self, request: str) -> Path:
        return self.folder / "summaries" / f"{request}.json"

    def _store(self, item: Item, entry: Entry) -> Entry:
        if is_scaled_example(item):
            return super()._store(item, entry)
        if self.keeps(item):
            record = {"format": FORMAT, **self._record(item, entry)}
            parts = {**(entry.held or {}), RECORD: json.dumps(record).encode()}
            arrays: dict[str, Any] = {
                name: np.frombuffer(part, np.uint8) if isinstance(part, bytes) else part
                for name, part in parts.items()
            }
            np.savez_compressed(stream := io.BytesIO(), **arrays)
            write_atomically(entry.path(PACKED), stream.getvalue())
        return entry
