"""Which files a command works on, and where each result goes."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jpegmend.batch.errors import UsageError
from jpegmend.carving.photo import File
from jpegmend.files import (
    INNER_JPEG_SUFFIX,
    JPEG_SIGNATURE,
    JPEG_SUFFIXES,
    OWN_PREFIX,
    distinct_paths,
    jpeg_name,
    reachable,
)

# Files that other programs keep beside a photo, or convert it to, under its whole name.
_SIDECAR_SUFFIXES = frozenset(
    f".{suffix}"
    for kind in ("xmp json xml txt html pp3 dop aae md5 sha1 sha256 sfv par2 url lnk pdf",
                 "png gif webp avif heic jxl tif tiff bmp psd xcf mp4 mov zip gz 7z")
    for suffix in kind.split()
)  # fmt: skip
_OUTPUT_SUFFIXES = (".jpg", ".jpeg", ".png")
# macOS leaves a "._NAME" with this signature beside each file on a card.
_APPLE_DOUBLE = b"\x00\x05\x16\x07"
_SNIFFED_BYTES = 65536

FileIdentity = tuple[int, int]


class Task(NamedTuple):
    input: Path
    output: Path | None = None
    name_in_folder: Path | None = None  # for a file that was found, not named
    png: bool = False
    problem: str | None = None  # known before any reading
    alias: Path | None = None  # the output under the input's own name, where that is no JPEG's
    renamed: bool = False  # taken only for the ".jpg" inside its name
    photo: File | None = None  # for one on a disk, where `input` only names it
    number: int = 0  # among that disk's photos
    copies: tuple[Path, ...] = ()  # all that are to be merged, `input` first
    wanted: str = ""  # `output` within the folder of results, with slashes
    holder: str = ""  # for a further photo in a file, `wanted` of the first

    def further(self, output: Path, photo: File | None) -> "Task":
        wanted = PurePosixPath(self.wanted or "-").with_name(output.name).as_posix()
        return self._replace(
            output=output, alias=None, photo=photo, wanted=wanted, holder=self.wanted
        )


@dataclass
class Plan:
    tasks: list[Task] = field(default_factory=list)
    left_out: int = 0  # entries of the folders that are not JPEG files
    is_batch: bool = False
    weigh: Callable[[Task], int] | None = None  # in bytes, for the progress bar
    out: Path | None = None  # unless the result is a file that was named


def make_plan(
    inputs: list[Path],
    out: Path | None,
    *,
    take_unrecognised: bool = False,
    keep_names: bool = False,
) -> Plan:
    """`take_unrecognised` adds files without extension whose start doesn't show what they are."""
    inputs, out = list(dict.fromkeys(map(reachable, inputs))), out and reachable(out)
    plan = Plan(is_batch=len(inputs) > 1 or _is_folder(inputs[0]))
    if out and not plan.is_batch and _names_a_file(out):
        plan.tasks.append(Task(inputs[0], out, png=out.suffix.lower() == ".png"))
        return plan
    if out:
        check_is_folder(out)
    for source in inputs:
        if not _is_folder(source):
            plan.tasks.append(Task(source, out and out / source.name))
            continue
        if out and identity(out) == identity(source):
            raise UsageError(f"{out} is the input folder: results never replace their inputs")
        mirror = out / source.resolve().name if out and len(inputs) > 1 else out
        for task in _walk(source, out, take_unrecognised, plan):
            plan.tasks.append(task._replace(output=mirror and mirror / (task.name_in_folder or "")))
    if out:
        plan.tasks, plan.out = _with_names(plan.tasks, out, keep_names), out
    return plan


def make_merge_plan(copies: list[Path], out: Path, *, take_unrecognised: bool) -> Plan:
    """Of folders, files with the same relative path are copies of each other."""
    copies = list(dict.fromkeys(map(reachable, copies)))
    if len(copies) < 2:
        raise UsageError("merging needs at least two copies")
    if missing := [path for path in copies if identity(path) is None]:
        raise UsageError(f"{missing[0]}: no such file or folder")
    if not any(map(_is_folder, copies)):
        plan = make_plan(copies[:1], out)
        plan.tasks = [plan.tasks[0]._replace(copies=tuple(copies))]
        return plan
    if not all(map(_is_folder, copies)):
        raise UsageError("the copies must be all files or all folders")
    plans = [
        make_plan([folder], out, take_unrecognised=take_unrecognised, keep_names=True)
        for folder in copies
    ]
    tasks: dict[Path, Task] = {}
    for task in (task for plan in plans for task in plan.tasks):
        name = task.name_in_folder or Path()
        found = tuple(filter(os.path.lexists, (reachable(folder / name) for folder in copies)))
        tasks.setdefault(name, task._replace(input=found[0], output=out / name, copies=found))
    ordered = [tasks[name] for name in sorted(tasks)]
    left_out = sum(plan.left_out for plan in plans)
    return Plan(_with_names(ordered, out, keep_names=False), left_out, is_batch=True, out=out)


def check_is_folder(out: Path) -> None:
    if identity(out) and not out.is_dir():
        raise UsageError(f"{out} is a file, and the results need a folder")


def identity(path: Path) -> FileIdentity | None:
    """The same for all names of a file: links, and other letter cases where those are equal."""
    try:
        status = reachable(path).stat()
    except OSError:
        return None
    # Some of Windows' network and virtual drives give every file the number 0.
    return status.st_dev, status.st_ino or hash(os.path.normcase(os.path.realpath(path)))


def identities(paths: Iterable[Path | None]) -> set[FileIdentity]:
    return {found for path in paths if path and (found := identity(path))}


def _is_folder(path: Path) -> bool:
    """Unlike `Path.is_dir`, raises no error for a path that may not be looked at."""
    return identity(path) is not None and path.is_dir()


def _names_a_file(out: Path) -> bool:
    return out.suffix.lower() in _OUTPUT_SUFFIXES and not _is_folder(out)


def _walk(root: Path, out: Path | None, take_unrecognised: bool, plan: Plan) -> Iterator[Task]:
    """In name order. Links to folders are not followed, and the output folder is not entered."""
    excluded = identities([out])
    pending = [Path()]
    while pending:
        inside = pending.pop()
        folder = reachable(root / inside)
        try:
            with os.scandir(folder) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            problem = f"cannot list the folder: {error.strerror}"
            yield Task(folder, name_in_folder=inside, problem=problem)
            continue
        subfolders = []
        for entry in entries:
            name, path = inside / entry.name, reachable(folder / entry.name)
            if entry.name.startswith(OWN_PREFIX):
                continue
            if entry.is_dir(follow_symlinks=False) and not _is_junction(entry):
                if identity(path) not in excluded:
                    subfolders.append(name)
            elif _is_photo(path, take_unrecognised):
                yield Task(path, name_in_folder=name)
            elif _is_renamed_photo(path):
                yield Task(path, name_in_folder=name, renamed=True)
            else:
                plan.left_out += 1
        pending.extend(reversed(subfolders))


def _is_junction(entry: os.DirEntry[str]) -> bool:
    """Windows' other kind of link to a folder."""
    junction = getattr(stat, "IO_REPARSE_TAG_MOUNT_POINT", None)
    return (
        bool(junction)
        and getattr(entry.stat(follow_symlinks=False), "st_reparse_tag", 0) == junction
    )


def _is_photo(path: Path, take_unrecognised: bool) -> bool:
    named_jpeg = path.suffix.lower() in JPEG_SUFFIXES
    if named_jpeg and not path.name.startswith("._"):
        return True
    try:
        if not path.is_file():
            return False
        with path.open("rb") as stream:
            start = stream.read(len(_APPLE_DOUBLE) if path.suffix else _SNIFFED_BYTES)
    except OSError:
        return not path.suffix  # it may be a photo, so it is reported as unreadable
    if named_jpeg:
        return not start.startswith(_APPLE_DOUBLE)
    if path.suffix or path.name.startswith("."):
        return start.startswith(JPEG_SIGNATURE)
    return take_unrecognised or JPEG_SIGNATURE in start


def _is_renamed_photo(path: Path) -> bool:
    if path.name.startswith("._") or path.suffix.lower() in _SIDECAR_SUFFIXES:
        return False
    return bool(INNER_JPEG_SUFFIX.search(path.name) and identity(path) and path.is_file())


def _with_names(tasks: list[Task], out: Path, keep_names: bool) -> list[Task]:
    """A photo that already has a JPEG's name keeps it."""
    names = distinct_paths([task.output for task in tasks if task.output])
    tasks = [task._replace(output=name) for task, name in zip(tasks, names, strict=True)]
    others = [n for n, name in enumerate(names) if not keep_names and jpeg_name(name) != name]
    better = distinct_paths([jpeg_name(names[n]) for n in others], reserved=names)
    for n, name in zip(others, better, strict=True):
        tasks[n] = tasks[n]._replace(output=name, alias=None if tasks[n].renamed else names[n])
    return [
        task._replace(
            output=task.output and reachable(task.output),
            alias=task.alias and reachable(task.alias),
            wanted=task.output.relative_to(out).as_posix() if task.output else "",
        )
        for task in tasks
    ]
