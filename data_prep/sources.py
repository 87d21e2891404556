"""Checking the source pictures, and splitting them so that none is both learnt and measured."""

from functools import lru_cache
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
    skipped: dict[str, str] = {}

    def readable(owner: Listing, paths: list[Path]) -> list[Source]:
        first = int(start * len(paths))
        rotated = paths[first:] + paths[:first]
        found = in_parallel(lambda path: _inspect(cache, path), rotated, workers, "Reading sources")
        records = dict(zip(rotated, found, strict=True))
        sources = []
        for path in paths:
            name = path.relative_to(owner.folder).as_posix()
            if reason := records[path]["refusal"]:
                skipped[name] = reason
            else:
                sources.append(Source(name, path, records[path]["sha256"]))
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


def _inspect(cache: Cache, path: Path) -> Record:
    try:
        status = path.stat()
        version = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        return _inspect_version(cache.folder, path.absolute(), version)
    except OSError as error:
        if error.filename is None or Path(error.filename).absolute() != path.absolute():
            raise  # the cache's trouble, not the source's
        return {"refusal": error.strerror}


@lru_cache(maxsize=2**17)
def _inspect_version(cache_folder: Path, path: Path, version: tuple[int, ...]) -> Record:
    key = fingerprint(str(path), version)
    note = cache_folder / "sources" / key[:2] / f"{key}.json"
    if record := read_record(note):
        return record
    record = {"sha256": file_digest(path), "refusal": None}
    try:
        read_source(path)
    except Refusal as refusal:
        record["refusal"] = str(refusal)
    write_record(note, record)
    return record
