"""How far the search of a disk has come, so that a stopped run goes on. It holds no secret."""

import hashlib
import json
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from jpegmend.carving.survey import Survey
from jpegmend.cli.errors import UsageError
from jpegmend.files import write_atomically
from jpegmend.volumes.opening import Opened
from jpegmend.volumes.photo import Photo

FORMAT = 1

_SECONDS_BETWEEN_SAVES = 5
_FINGERPRINTED_BYTES = 65536


class Journal:
    def __init__(self, out: Path, opened: Opened, fresh: bool) -> None:
        self.path = out / f".jpegmend-{_fingerprint(opened)}.json"
        self.surveys = [Survey() for _ in opened.volumes]
        self.photos: list[list[Photo]] = []  # of the volumes that are finished
        self.done: set[str] = set()  # the results that were written
        self._saved = time.monotonic()
        if not fresh:
            with suppress(OSError, ValueError, LookupError, TypeError):  # then it begins again
                self._load(json.loads(self.path.read_bytes()))

    def _load(self, stored: Any) -> None:
        if stored["format"] > FORMAT:
            raise UsageError(f"{self.path} is from a newer jpegmend: --force begins again")
        self.surveys, self.photos, self.done = (
            [Survey(**survey) for survey in stored["surveys"]],
            [[_photo(fields) for fields in photos] for photos in stored["photos"]],
            set(stored["done"]),
        )

    def save_now_and_then(self) -> None:
        if time.monotonic() > self._saved + _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        stored = {
            "format": FORMAT,
            "surveys": [asdict(survey) for survey in self.surveys],
            "photos": [[photo._asdict() for photo in photos] for photos in self.photos],
            "done": sorted(self.done),
        }
        with suppress(OSError):  # without it a rerun takes longer, and nothing is lost
            write_atomically(self.path, json.dumps(stored).encode())
        self._saved = time.monotonic()

    def remove(self) -> None:
        with suppress(OSError):
            self.path.unlink()


def _photo(fields: Any) -> Photo:
    photo = Photo(**fields)
    return photo._replace(path=tuple(photo.path), spans=tuple((a, b) for a, b in photo.spans))


def _fingerprint(opened: Opened) -> str:
    """Other images, changed ones, or another view of them have a journal of their own."""
    digest = hashlib.sha256()
    for image in opened.disk.images:
        changed = image.path.stat().st_mtime_ns if image.path.is_file() else 0
        digest.update(repr((image.size, changed)).encode())
    for volume in opened.volumes:
        digest.update(repr((volume.start, volume.size, volume.encryption)).encode())
        digest.update(volume.read(0, _FINGERPRINTED_BYTES))
    return digest.hexdigest()[:16]
