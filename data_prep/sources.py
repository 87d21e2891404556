"""Checking the source pictures, and splitting them so that none is both learnt and measured."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from jpegmend.data_prep.cache import Cache, Refusal
from jpegmend.data_prep.datasets import Listing
from jpegmend.data_prep.parallel import in_parallel
from jpegmend.data_prep.pictures import read_source
from jpegmend.data_prep.records import (
    Record,
    SetupError,
    file_digest,
    fingerprint,
    read_record,
    write_record,
)


class Source(NamedTuple):
    name: str  # the path below its data set's folder
    path: Path
    digest: str
    pixels: int = 0
    damaged: "Source | None" = None  # its partner, in a data set of pairs
    given: Mapping[str, "Source"] = {}  # as in its listing
    disk: Mapping[str, object] = {}

    @property
    def is_taken_as_is(self) -> bool:
        return bool(self.damaged or self.given)


class Dataset(NamedTuple):
    name: str
    test_name: str
    splits: dict[str, list[Source]]
    skipped: dict[str, str]  # the reason, by name


def load_dataset(
    listing: Listing,
    test_listing: Listing | None,
    cache: Cache,
    *,
    val_share: float,
    test_share: float,
    workers: int,
    start: float = 0.0,
) -> Dataset:
    """`test_listing` replaces the test split.

    Pictures are checked from the fraction `start` of each list on, so that shards which run at the
    same time each check a different part and find the rest done.
    """
    skipped = {**listing.left_out, **(test_listing.left_out if test_listing else {})}

    def readable(owner: Listing, paths: list[Path]) -> list[Source]:
        records = _inspect_all(cache, paths, workers, start)
        sources = []
        for path in paths:
            name = path.relative_to(owner.folder).as_posix()
            try:
                sources.append(_source(owner, name, path, records[path]))
            except Refusal as refusal:
                skipped[name] = str(refusal)
        return sources

    tested = test_listing or listing
    test = readable(tested, test_listing.train if test_listing else listing.test)
    val = _without(readable(listing, listing.val), test, skipped)
    train = _without(readable(listing, listing.train), test + val, skipped)
    if not listing.test and not test_listing:
        test, train = _hold_out(train, test_share, leave=0)
    if not listing.val:
        val, train = _hold_out(train, val_share, leave=1)
    if not test:
        reasons = "".join(f"; {name}: {reason}" for name, reason in list(skipped.items())[:3])
        raise SetupError(f"{tested.folder} holds no readable picture to test on{reasons}")
    return Dataset(listing.name, tested.name, {"train": train, "val": val, "test": test}, skipped)


def _source(listing: Listing, name: str, path: Path, record: Record) -> Source:
    def verified(file: Path, digest: str) -> str:
        if listing.checksums.get(file, digest) != digest:
            raise Refusal(f"{file} differs from its checksum in the manifest")
        return digest

    def partner(role: str, file: Path) -> Source:
        try:
            return Source(name, file, verified(file, file_digest(file)))
        except OSError as error:
            raise Refusal(f"its {role} partner cannot be read: {error.strerror}") from None

    if record["refusal"]:
        raise Refusal(record["refusal"])
    damaged = partner("damaged", listing.damaged[path]) if path in listing.damaged else None
    given = {role: partner(role, file) for role, file in listing.given.get(path, {}).items()}
    digest, disk = verified(path, record["sha256"]), listing.disks.get(path, {})
    return Source(name, path, digest, record["pixels"], damaged, given, disk)


def _without(sources: list[Source], held: list[Source], skipped: dict[str, str]) -> list[Source]:
    digests = {source.digest for source in held}
    for source in sources:
        if source.digest in digests:
            skipped[source.name] = "not trained on, because it is also held out"
    return [source for source in sources if source.digest not in digests]


def _hold_out(sources: list[Source], share: float, leave: int) -> tuple[list[Source], list[Source]]:
    """Chosen by content: copies stay together, and a new picture displaces at most one other."""
    digests = sorted({source.digest for source in sources})
    count = min(max(round(share * len(digests)), share > 0), max(len(digests) - leave, 0))
    held = set(digests[:count])
    return [s for s in sources if s.digest in held], [s for s in sources if s.digest not in held]


def _inspect_all(cache: Cache, paths: list[Path], workers: int, start: float) -> dict[Path, Record]:
    """What is known of sources is noted in at most 256 files, however many sources there are."""
    groups = defaultdict(list)
    for path in paths:
        groups[fingerprint(str(path.absolute()))[:2]].append(path)
    ordered = sorted(groups.items())
    first = int(start * len(ordered))
    rotated = ordered[first:] + ordered[:first]
    found = in_parallel(partial(_inspect_group, cache), rotated, workers, "Reading sources")
    return {path: record for records in found for path, record in records.items()}


def _inspect_group(cache: Cache, group: tuple[str, list[Path]]) -> dict[Path, Record]:
    name, paths = group
    file, records = cache.folder / "sources" / f"{name}.json", {}
    notes = (read_record(file) or {}).get("sources", {})
    changed = {}
    for path in paths:
        key = str(path.absolute())
        try:
            status = path.stat()
            version = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
            if notes.get(key, {}).get("version") != version:
                notes[key] = changed[key] = {"version": version, **_inspect(path)}
            records[path] = notes[key]
        except OSError as error:
            records[path] = {"refusal": error.strerror}
    if changed:
        with cache.lock(name):  # another job may have added its own meanwhile
            write_record(file, {"sources": (read_record(file) or {}).get("sources", {}) | changed})
    return records


def _inspect(path: Path) -> Record:
    digest = file_digest(path)
    try:
        width, height = read_source(path).size
    except Refusal as refusal:
        return {"sha256": digest, "refusal": str(refusal)}
    return {"sha256": digest, "refusal": None, "pixels": width * height}
