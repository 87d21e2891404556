"""A folder of results with its manifest: what a rerun skips, keeps, replaces or names anew."""

import hashlib
import itertools
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from jpegmend.batch.actions import Action, Outcome
from jpegmend.batch.errors import FileError
from jpegmend.batch.grades import grade_of
from jpegmend.batch.manifest import Entry, Manifest, Notes
from jpegmend.batch.origins import Origin, digest_of, short_digest
from jpegmend.batch.outputs import Chunks, Outputs, Saved, holds, input_time, writing
from jpegmend.batch.pictures import show_same_photo
from jpegmend.batch.plan import Task, identities, identity
from jpegmend.batch.reruns import (
    KEPT_AS_BETTER,
    KEPT_BY_HAND,
    is_better,
    is_only_finished,
    on_replacing,
    request_of,
    with_tried,
)
from jpegmend.files import EDITS_SUFFIX, reachable
from jpegmend.repair.edits import load_edits

_EARLIER_RELEASE = "an earlier release made the saved file, and this describes a repair made now"


@dataclass
class ResultFolder(Outputs):
    out: Path = field(kw_only=True)
    sort: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self.manifest, self._notes = Manifest(self.out), Notes(self.out)
        self._failures: list[Entry] = []

    def earlier(self, action: Action, task: Task, needs_report: bool) -> list[Saved] | None:
        if self.force or task.output is None or task.problem:
            return None
        if not (namesakes := self._namesakes(task)):
            return None
        origin = action.origin(task)
        known = [entry.origin.digests for entry in namesakes if entry.origin.stamp == origin.stamp]
        try:
            digests = known[0] if known else action.digests(action.read(task), task)
        except (FileError, ValueError):
            return None
        origin = origin._replace(digests=digests)
        if (own := self._own(task, origin)) is None or not self._looks_unchanged(own):
            return None
        request = request_of(action.means, origin, own.report)
        is_met = request in (request_of(own.options, own.origin, own.report), *own.tried)
        if not is_met and own.edits is None:
            return None
        further = [e for e in namesakes if e.holder and e.origin.is_of_same_photo(origin)]
        if not all(map(self._is_there, further)):
            return None
        if not known and list(digests) == list(own.origin.digests):  # the input has moved
            origin = origin._replace(companion=own.origin.companion)
            own = own._replace(origin=origin, input=str(task.input), folder=self._folder)
        kept = [self._kept(task, own, "" if is_met else KEPT_BY_HAND)]
        unlinked = task._replace(alias=None)
        return kept + [self._kept(unlinked, entry) for entry in further]

    def save(self, action: Action, task: Task, outcome: Outcome) -> Saved:
        if task.output is None:
            return Saved(None, outcome.report)
        origin = action.origin(task)._replace(digests=outcome.digests, companion=outcome.companion)
        new = self._entry(task, origin, action.means, outcome.report)
        if (data := outcome.data) is None:
            self._failures.append(new._replace(id=_failure_id(task, origin)))
            return Saved(None, outcome.report)
        new = new._replace(edits=action.edits)
        with writing(task.output):
            own = self._own(task, origin) or self._adopted(task, new, data)
            if own is None:
                return self._add(task, new, lambda: [data])
            new = new._replace(id=own.id, wanted=own.wanted, is_sorted=own.is_sorted)
            if self._is_there(own):
                return self._choose(task, own, new, data)
            saved = self._add(task, new, lambda: [data])
            has_lost_edits = own.edits is not None and new.edits is None
            return saved._replace(remark=on_replacing(own, new, False)) if has_lost_edits else saved

    def copy(self, task: Task, origin: Origin, report: Any, chunks: Chunks) -> Saved:
        """For a file that is no JPEG. `chunks` may fill in the report as it is read."""
        with writing(self.out / task.wanted):
            for entry in () if self.force else filter(self._is_there, self._namesakes(task)):
                is_known = entry.origin.stamp == origin.stamp
                if is_known or holds(self.manifest.path_of(entry), chunks()):
                    return self._kept(task, entry._replace(origin=origin))
            return self._add(task, self._entry(task, origin, {}, report), chunks)

    def sort_all(self) -> None:
        """Without a run. Raises FileError."""
        for entry in [entry for entry in self.manifest.entries.values() if self._is_there(entry)]:
            link = self.manifest.path_of(entry).with_name(Path(entry.input).name or "-")
            self._kept(Task(Path(entry.input), alias=link if link.is_symlink() else None), entry)

    def close(self) -> None:
        """A run that saves nothing leaves nothing, so failures are recorded last."""
        with suppress(OSError):  # the report has them too
            for failure in self._failures if self.manifest.entries else ():
                namesakes = self.manifest.wanting(failure.wanted)
                if not any(e.name and e.origin.stamp == failure.origin.stamp for e in namesakes):
                    self.manifest.put(failure)
        self.manifest.compact()

    @property
    def _folder(self) -> str:
        return str(self.out.absolute())

    def _entry(self, task: Task, origin: Origin, options: Mapping[str, Any], report: Any) -> Entry:
        key = short_digest([task.wanted, origin.digests or origin.stamp])
        names = "", task.wanted, str(task.input), self._folder
        return Entry(key, *names, origin, options, report, holder=task.holder)

    def _own(self, task: Task, origin: Origin) -> Entry | None:
        """The entry of the same photo."""
        own = (e for e in self._namesakes(task) if e.origin.is_of_same_photo(origin))
        if task.holder:
            return next((e for e in own if e.holder and e.wanted == task.wanted), None)
        return next((e for e in own if not e.holder), None)

    def _namesakes(self, task: Task) -> list[Entry]:
        """Also this input's own result, if a new file beside it has changed the name it wants."""
        folder = PurePosixPath(task.wanted).parent
        made = self.manifest.made_from(str(task.input.absolute()))
        beside = (entry for entry in made if PurePosixPath(entry.wanted).parent == folder)
        found = {entry.id: entry for entry in (*self.manifest.wanting(task.wanted), *beside)}
        return [entry for entry in found.values() if entry.name]

    def _adopted(self, task: Task, new: Entry, data: bytes) -> Entry | None:
        """An entry for this photo's result in a folder from before there were manifests."""
        path = reachable(self.out / task.wanted)
        if self.force or self.manifest.owner_of(task.wanted) or not path.is_file():
            return None
        if identity(path) in self.protected:
            return None
        if (old := path.read_bytes()) == data:
            return new._replace(name=task.wanted)
        has_its_time = self._has_input_time(task, path)
        if not (has_its_time or task.photo) or not show_same_photo(old, data, new.report):
            return None
        report = new.report | {"sha256": digest_of(old)}
        report["message"] += f"; {_EARLIER_RELEASE}"
        if (edits := edits_beside(path)) is not None:
            return new._replace(name=task.wanted, report=report, edits=edits)
        # Nothing tells how it was made, so only what a key has proved exact takes its place.
        if has_its_time and new.options.get("key") and new.report["status"] == "corrected":
            report["status"] = "repaired"
        else:
            new = new._replace(tried=[request_of(new.options, new.origin, report)])
        return new._replace(name=task.wanted, report=report, edits=None)

    def _choose(self, task: Task, own: Entry, new: Entry, data: bytes) -> Saved:
        """Between a photo's earlier result and its new one."""
        path, request = self.manifest.path_of(own), request_of(new.options, new.origin, own.report)
        new = new._replace(name=own.name)
        is_worse = new.edits is None and (request in own.tried or not is_better(new, own))
        if not self.force:
            if holds(path, [data]):
                kept = (
                    own if is_worse or own.edits is not None else new._replace(seen_as=own.seen_as)
                )
                return self._kept(task, with_tried(kept._replace(stamp=_stamp(path)), request))
            if _digest_of_file(path) != own.report.get("sha256"):
                raise FileError(
                    f"{path} exists with other content, since it was changed after it was "
                    "saved: --force overwrites it"
                )
            if own.edits is not None:
                return self._kept(task, own, KEPT_BY_HAND)
            if is_worse:
                why = "" if request in own.tried else KEPT_AS_BETTER
                return self._kept(task, with_tried(own._replace(stamp=_stamp(path)), request), why)
        self.write(task, path, lambda: [data], replaces=True)
        seen_as = (own.picture or "") if is_only_finished(new, own) else ""
        mark = self._notes.mark_of(own)
        saved = self._settled(task, new._replace(stamp=_stamp(path), seen_as=seen_as))
        is_news = new.report.get("sha256") != own.report.get("sha256")
        return saved._replace(remark=on_replacing(own, new, mark != saved.mark) * is_news)

    def _add(self, task: Task, entry: Entry, chunks: Chunks) -> Saved:
        entry = entry._replace(is_sorted=entry.is_sorted or self.sort)
        for number, name in enumerate(_numbered(self._sorted_name(entry))):
            path, owner = reachable(self.out / name), self.manifest.owner_of(name)
            is_free = self._is_free(name, entry)
            is_protected = identity(path) in self.protected
            is_same = not (is_free or is_protected or self.force) and holds(path, chunks())
            if is_free or (is_same and not (owner and owner.is_photo)):
                break
            # Under its own name, a stranger's file is refused, or overwritten by force.
            is_namesake = owner or (self._has_input_time(task, path) and not is_protected)
            if number == 0 and (not is_namesake or (self.force and not is_protected)):
                break
        self._check_inside(path)
        if not is_same:
            self.write(task, path, chunks)
        if owner:
            self.manifest.remove(owner)
        saved = self._settled(task, entry._replace(name=name, stamp=_stamp(path)))
        if owner and owner.id != entry.id and not (is_free or is_same):
            saved = saved._replace(remark=on_replacing(owner, entry, False))
        return saved._replace(is_earlier=is_same)

    def _is_free(self, name: str, entry: Entry) -> bool:
        """The name of a result that is gone is free again, unless its edits may still lie there."""
        owner = self.manifest.owner_of(name)
        is_held = owner is not None and owner.id != entry.id and owner.edits is not None
        return not (is_held or os.path.lexists(reachable(self.out / name)))

    def _kept(self, task: Task, entry: Entry, why: str = "") -> Saved:
        with writing(self.manifest.path_of(entry)):
            return self._settled(task, entry)._replace(is_earlier=True, remark=why)

    def _settled(self, task: Task, entry: Entry) -> Saved:
        """Moves the result if it belongs in another of `--sort`'s folders, and records it."""
        was_sorted, entry = entry.is_sorted, entry._replace(is_sorted=entry.is_sorted or self.sort)
        home = self._sorted_name(entry)
        if entry.is_sorted and not (was_sorted and home.split("/")[0] == entry.name.split("/")[0]):
            name = next(name for name in _numbered(home) if self._is_free(name, entry))
            if gone := self.manifest.owner_of(name):
                self.manifest.remove(gone)
            self._move(task, self.manifest.path_of(entry), reachable(self.out / name))
            entry = entry._replace(name=name)
        path = self.manifest.path_of(entry)
        self.protected |= identities([path])
        self.link(task, path)
        if self.manifest.entries.get(entry.id) != entry:
            self.manifest.put(entry)
        if failure := self.manifest.entries.get(_failure_id(task, entry.origin)):
            self.manifest.remove(failure)
        return Saved(path, entry.report, mark=self._notes.mark_of(entry))

    def _sorted_name(self, entry: Entry) -> str:
        grade = grade_of(entry.report, self._notes.mark_of(entry))
        return f"{grade}/{entry.wanted}" if entry.is_sorted else entry.wanted

    def _move(self, task: Task, old: Path, new: Path) -> None:
        self._check_inside(new)
        new.parent.mkdir(parents=True, exist_ok=True)
        old.rename(new)
        edits, moved = (path.with_name(path.name + EDITS_SUFFIX) for path in (old, new))
        with suppress(OSError):
            if not os.path.lexists(moved):
                edits.rename(moved)
        with suppress(OSError):
            alias = task.alias and old.with_name(task.alias.name)
            if alias and alias.readlink() == Path(old.name):
                alias.unlink()
        with suppress(OSError):  # stops at the first folder that still holds something
            for folder in itertools.takewhile(self.out.__ne__, old.parents):
                folder.rmdir()

    def _check_inside(self, path: Path) -> None:
        if self.sort and not path.parent.resolve().is_relative_to(self.out.resolve()):
            raise FileError(f"{path.parent} is a link that leaves {self.out}")

    def _is_there(self, entry: Entry) -> bool:
        return bool(entry.name) and self.manifest.path_of(entry).is_file()

    def _looks_unchanged(self, entry: Entry) -> bool:
        path = self.manifest.path_of(entry)
        with suppress(OSError):
            is_as_saved = _stamp(path) == list(entry.stamp)
            return is_as_saved or _digest_of_file(path) == entry.report.get("sha256")
        return False

    def _has_input_time(self, task: Task, path: Path) -> bool:
        """The only mark that releases without a manifest left on a result."""
        with suppress(OSError):
            return path.is_file() and path.stat().st_mtime_ns == input_time(task)
        return False


def edits_beside(path: Path) -> list[Any] | None:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return list(load_edits(path.with_name(path.name + EDITS_SUFFIX).read_bytes())["edits"])
    return None


def _failure_id(task: Task, origin: Origin) -> str:
    return short_digest(["failed", task.wanted, origin.files[0]])


def _numbered(name: str) -> Iterator[str]:
    path = PurePosixPath(name)
    yield name
    yield from (str(path.with_stem(f"{path.stem}-{n}")) for n in itertools.count(2))


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _digest_of_file(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
