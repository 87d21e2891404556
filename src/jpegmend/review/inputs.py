"""Finding again what a result was made from, and opening it as its run did."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jpegmend.batch.actions import Limits, Merge, Restore, read_file
from jpegmend.batch.companions import Companions
from jpegmend.batch.errors import FileError
from jpegmend.batch.manifest import Entry
from jpegmend.batch.origins import digest_of, key_check
from jpegmend.batch.plan import Task
from jpegmend.methods import PAPER_METHODS
from jpegmend.review.drafts import Draft
from jpegmend.review.errors import KeyNeededError, ReviewError, SecretNeededError
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.secret import Passphrase, Secret

if TYPE_CHECKING:
    from jpegmend.volumes.volume import Volume

_DISK_DEFAULTS = {"cipher": None, "first_sector": 0, "sector_size": 512, "encrypted": False}


@dataclass(repr=False)
class Keyring:
    """In memory only."""

    keys: list[bytes] = field(default_factory=list)
    latest: bytes | Passphrase | None = None  # disks stay open, so one is enough for them

    def add(self, secret: bytes | Passphrase) -> None:
        self.latest = secret
        self.keys += [secret] if isinstance(secret, bytes) else []

    def key_for(self, check: str) -> bytes:
        if key := next((key for key in self.keys if key_check(key) == check), None):
            return key
        cause = "the key that was given is another" if self.keys else "it is never stored"
        raise KeyNeededError(f"this photo was restored with the disk's key, and {cause}")


class Input(NamedTuple):
    action: Restore
    task: Task
    data: bytes
    files: Mapping[str, Path]  # of the options, where they lie now


@dataclass
class Inputs:
    """Its methods raise ReviewError. A manifest is not trusted to name code or a network."""

    out: Path
    keyring: Keyring
    _disks: dict[str, list["Volume"]] = field(default_factory=dict, init=False)

    def damaged_file(self, entry: Entry) -> bytes:
        """As plaintext. Of merged copies, the first."""
        is_encrypted = bool(entry.options.get("encrypted"))
        found = self._input(entry, _settings(entry, self._key(entry) if is_encrypted else None), ())
        return found.action.open(found.data, found.task).plaintext if is_encrypted else found.data

    def for_editing(self, entry: Entry, draft: Draft, others: Sequence[Entry]) -> Input:
        """Among the `others` of its disk, a photo may find its lost tables."""
        if not (entry.name and entry.is_photo):
            raise ReviewError("only a restored JPEG can be corrected")
        if (method := entry.options.get("method")) in PAPER_METHODS:
            raise ReviewError(f"the method {method} takes no edits: restore without --method")
        settings, files = _settings(entry, self._key(entry)), {}
        for name, described in _option_files(entry, draft, self.out).items():
            files[name], settings[name] = self._find(entry, name, *described)
        return self._input(entry, settings | {"edits": draft.document}, others)._replace(
            files=files
        )

    def for_saving(self, entry: Entry, draft: Draft, others: Sequence[Entry]) -> Input:
        """Edits make a repair look at the input's neighbours. Without any, it is as its run was."""
        found = self.for_editing(entry, draft, others)
        if not (draft.edits or draft.companion or "neighbours" in entry.options):
            found.action.settings.pop("edits", None)
        return found

    def _companions(self, entry: Entry, settings: dict[str, Any]) -> Companions:
        """Only the one that the run chose, and only for editing."""
        if "edits" not in settings or not (chosen := entry.origin.companion):
            return Companions()
        if "path" not in chosen:
            return Companions.recorded(chosen)
        path, _ = self._find(entry, "companion", chosen["path"], chosen["sha256"])
        return Companions.recorded(chosen, path)

    def _key(self, entry: Entry) -> bytes | None:
        return self.keyring.key_for(check) if (check := entry.options.get("key")) else None

    def _input(self, entry: Entry, settings: dict[str, Any], others: Sequence[Entry]) -> Input:
        if entry.holder:
            raise ReviewError(f"this photo lay inside the file of {entry.holder}")
        if entry.origin.disk:
            return self._on_disk(entry, settings, others)
        digests: Sequence[str | None] = entry.origin.digests
        named = zip(entry.origin.files, digests or [None], strict=False)
        found = [self._find(entry, "input", path, sha) for path, sha in named if sha != ""]
        paths, is_merged = tuple(path for path, _ in found), len(entry.origin.files) > 1
        kind, companions = Merge if is_merged else Restore, self._companions(entry, settings)
        action = kind(_method(entry), _limits(entry), settings, companions=companions)
        return Input(action, Task(paths[0], copies=paths if is_merged else ()), found[0][1], {})

    def _find(self, entry: Entry, role: str, path: str, digest: str | None) -> tuple[Path, bytes]:
        problem = "is no longer there: put it back, or restore it again from where it is now"
        for place in filter(os.path.lexists, self._places(entry, path)):
            try:
                data = read_file(place, _limits(entry).max_bytes)
            except FileError as error:
                problem = f"cannot be used: {error}"
                continue
            if digest_of(data) == digest:
                return place, data
            problem = "has changed since this result was made" if digest else "gave no result"
        raise ReviewError(f"the {role} {path} {problem}")

    def _places(self, entry: Entry, path: str) -> Iterator[Path]:
        """Where it was, and where it is if it has moved along with the results."""
        yield Path(path)
        with suppress(ValueError):  # on another drive
            yield Path(os.path.normpath(self.out.absolute() / os.path.relpath(path, entry.folder)))

    def _on_disk(self, entry: Entry, settings: dict[str, Any], others: Sequence[Entry]) -> Input:
        from jpegmend.batch.disk_action import Recover  # loads The Sleuth Kit
        from jpegmend.batch.journal import parse_file
        from jpegmend.carving.inventory import Inventory
        from jpegmend.restoring import Restorer

        volumes, inventory = self._volumes(entry), Inventory(with_other_files=False)
        siblings = [e for e in others if e.origin.files == entry.origin.files and not e.holder]
        for one in [entry, *(e for e in siblings if e.id != entry.id)]:
            if one.origin.disk and (volume := _volume_of(one.origin.disk, volumes)):
                inventory.found.append((volume, parse_file(one.origin.disk["file"])))
                inventory.names.append(Path(one.wanted))
        unused = {*_DISK_DEFAULTS, "key", "edits"}  # the volume knows its own cipher
        own = {name: value for name, value in settings.items() if name not in unused}
        companions, restorer = self._companions(entry, settings), Restorer(inventory)
        action = Recover(
            _method(entry), _limits(entry), own, companions=companions, restorer=restorer
        )
        data = action.read(task := Task(Path(entry.input)))
        if digest_of(data) not in entry.origin.digests:
            cause = "has changed since this result was made" if entry.name else "gave no result"
            raise ReviewError(f"the photo in {entry.origin.files[0]} {cause}")
        return Input(action, task, data, {})

    def _volumes(self, entry: Entry) -> list["Volume"]:
        from jpegmend.volumes.opening import open_disk

        disk = entry.origin.disk or {}
        view = {name: disk[name] for name in ("pim", "cipher", "sector_size", "data_offset")}
        key = json.dumps([entry.origin.files, disk["mapfiles"], disk["header"], view])
        if _volume_of(disk, self._disks.get(key, ())):
            return self._disks[key]
        images, mapfiles, headers = (
            [self._present(entry, path) for path in paths if path]
            for paths in (entry.origin.files, disk["mapfiles"], [disk["header"]])
        )
        given, is_locked = self.keyring.latest, bool(disk["encryption"] or disk["cipher"])
        if is_locked and given is None:
            kind = disk["encryption"] or disk["cipher"]
            raise SecretNeededError(f"the disk is encrypted ({kind}), and secrets are never stored")
        secret = Secret(header=next(iter(headers), None), **view)
        if is_locked:
            setattr(secret, "key" if isinstance(given, bytes) else "passphrase", given)
        try:
            self._disks[key] = open_disk(images, secret, mapfiles).volumes
        except VolumeError as error:
            raise (SecretNeededError if is_locked else ReviewError)(str(error)) from None
        if _volume_of(disk, self._disks[key]):
            return self._disks[key]
        if is_locked:
            raise SecretNeededError("that secret does not open the volume of this photo")
        raise ReviewError(f"{images[0]} has changed since this result was made")

    def _present(self, entry: Entry, path: str) -> Path:
        if found := next(filter(Path.exists, self._places(entry, path)), None):
            return found
        raise ReviewError(f"{path} is no longer there: put it back, or recover it again")


def _method(entry: Entry) -> str:
    return str(entry.options["method"])


def _limits(entry: Entry) -> Limits:
    return Limits(*(int(entry.options[name]) for name in Limits._fields))


def _settings(entry: Entry, key: bytes | None) -> dict[str, Any]:
    """Without the files."""
    defaults = _DISK_DEFAULTS | {"strict": False, "crop": False}
    settings = {name: entry.options.get(name, value) for name, value in defaults.items()}
    thumbnail = False if entry.options.get("thumbnail") is False else None
    return settings | {"key": key, "thumbnail": thumbnail, "refine": False}


def _option_files(entry: Entry, draft: Draft, out: Path) -> dict[str, tuple[str, str]]:
    """Each one's path and digest. A picked companion takes the place of `--thumbnail`."""
    described = {name: entry.options.get(name) for name in ("thumbnail", "reference")}
    files = {name: (own["path"], own["sha256"]) for name, own in described.items() if own}
    if draft.companion and draft.companion_name:
        files["thumbnail"] = str(out.absolute() / draft.companion_name), draft.companion["sha256"]
    return files


def _volume_of(disk: Mapping[str, Any], volumes: Iterable["Volume"]) -> "Volume | None":
    wanted = disk["start"], disk["encryption"]
    return next((each for each in volumes if (each.start, each.encryption) == wanted), None)
