"""How far the search of a disk has come, so that a stopped run goes on. It holds no secret."""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from jpegmend.batch.errors import UsageError
from jpegmend.carving.cluster_map import ClusterMap
from jpegmend.carving.names import name_of
from jpegmend.carving.photo import File, OtherFile, Photo
from jpegmend.carving.search import SearchState
from jpegmend.files import distinct_paths, write_atomically
from jpegmend.volumes.findings import Finding
from jpegmend.volumes.opening import Opened
from jpegmend.volumes.space import Spans

FORMAT = 2

_SECONDS_BETWEEN_SAVES = 5
_MOST_TIME_SAVING = 0.02  # of the run's: a large disk's map takes a while
_FINGERPRINTED_BYTES = 65536


class Journal:
    def __init__(self, out: Path, opened: Opened, fresh: bool) -> None:
        self.path = out / f".jpegmend-{_fingerprint(opened)}.json"
        self.searches = [SearchState() for _ in opened.volumes]
        self.done: dict[str, Spans] = {}  # the results that were written, and what they are of
        self.further: list[str] = []  # the names of second photos in one file
        self._volumes = opened.volumes
        self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES
        if not fresh:
            with suppress(OSError, ValueError, LookupError, TypeError):  # then it begins again
                self._load(json.loads(self.path.read_bytes()))

    def _load(self, stored: Any) -> None:
        if stored["format"] > FORMAT:
            raise UsageError(f"{self.path} is from a newer jpegmend: --force begins again")
        if stored["format"] == 1:
            self.done = self._done_in_format_1(stored)
            return
        searches = [_search_state(fields) for fields in stored["searches"]]
        if len(searches) == len(self.searches):
            done = {name: _tuples(spans) for name, spans in stored["done"].items()}
            self.searches, self.done, self.further = searches, done, stored["further"]

    def _done_in_format_1(self, stored: Any) -> dict[str, Spans]:
        """Its search kept no map and no files but JPEG, so only what was written carries over."""
        by_volume = zip(self._volumes, stored["photos"], strict=False)
        found = [(volume, parse_file(fields)) for volume, own in by_volume for fields in own]
        several = len({volume.name for volume, _ in found}) > 1
        names = distinct_paths([name_of(volume, photo, several) for volume, photo in found])
        spans = {str(name): photo.spans for name, (_, photo) in zip(names, found, strict=True)}
        return {name: spans[name] for name in stored["done"] if name in spans}

    def save_now_and_then(self) -> None:
        if time.monotonic() > self._due:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        searches = [_stored(state) for state in self.searches]
        stored = {
            "format": FORMAT,
            "searches": searches,
            "done": self.done,
            "further": self.further,
        }
        with suppress(OSError):  # without it a rerun takes longer, and nothing is lost
            write_atomically(self.path, json.dumps(stored, default=int).encode())
        took = time.monotonic() - began
        self._due = began + max(_SECONDS_BETWEEN_SAVES, took / _MOST_TIME_SAVING)

    def remove(self) -> None:
        with suppress(OSError):
            self.path.unlink()


def _stored(state: SearchState) -> dict[str, Any]:
    return vars(state) | {
        "map": vars(state.map),
        "joins": {key: photo and photo._asdict() for key, photo in state.joins.items()},
        "sound": [file._asdict() for file in state.sound],
        "rest": [file._asdict() for file in state.rest],
        "left_behind": [finding._asdict() for finding in state.left_behind],
    }


def _search_state(stored: Any) -> SearchState:
    lists = {name: own for name, own in stored["map"].items() if isinstance(own, list)}
    parsed = {
        "map": ClusterMap(**stored["map"] | {name: [*_tuples(own)] for name, own in lists.items()}),
        "joins": {key: fields and parse_file(fields) for key, fields in stored["joins"].items()},
        "sound": list(map(parse_file, stored["sound"])),
        "rest": list(map(parse_file, stored["rest"])),
        "left_behind": [Finding(**_fields(fields)) for fields in stored["left_behind"]],
    }
    return SearchState(**stored | parsed)


def parse_file(stored: Any) -> File:
    return (OtherFile if "format" in stored else Photo)(**_fields(stored))


def _fields(stored: Any) -> dict[str, Any]:
    return {name: _tuples(value) for name, value in dict(stored).items()}


def _tuples(value: Any) -> Any:
    """JSON has only lists."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _fingerprint(opened: Opened) -> str:
    """Other images, changed ones, or another view of them have a journal of their own."""
    digest = hashlib.sha256()
    for image in opened.disk.images:
        digest.update(repr(image.stamp).encode())
    for volume in opened.volumes:
        digest.update(repr((volume.start, volume.size, volume.encryption)).encode())
        digest.update(volume.read(0, _FINGERPRINTED_BYTES))
    return digest.hexdigest()[:16]
