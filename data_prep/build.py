"""Filling the cache with what a list of cases needs, and listing it in a manifest."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from jpegmend.data_prep.cache import LOST, Cache, Entry
from jpegmend.data_prep.cases import Case, cases_key
from jpegmend.data_prep.examples import Remade
from jpegmend.data_prep.parallel import in_parallel
from jpegmend.data_prep.records import Record, SetupError, fingerprint, write_record
from jpegmend.data_prep.sources import Dataset
from jpegmend.training.samples import Example, Sample

log = logging.getLogger(__name__)


class Prepared(NamedTuple):
    """A case with its entries in the cache."""

    name: str
    source: str
    mcu: tuple[int, int]
    cache: Cache
    case: Case
    truth: Entry
    thumbnail: Entry
    damaged: Entry | None = None
    image: Entry | None = None

    @property
    def refusal(self) -> str | None:
        return self.image.refusal if self.image else None

    def sample(self, with_lost_blocks: bool = False) -> Example:
        entries = (self.truth, self.thumbnail, self.image)
        if not all(entry.suffixes for entry in entries if entry):
            return Remade(self.name, self.mcu, self.cache, self.case, with_lost_blocks)
        image = self.image.path() if self.image else None
        lost = self.image.path(LOST) if self.image and with_lost_blocks else None
        return Sample(self.name, self.truth.path(), self.thumbnail.path(), image, lost, self.mcu)


def prepare(
    cache: Cache, dataset: Dataset, splits: Mapping[str, list[Case]], workers: int
) -> tuple[dict[str, list[Prepared]], Path]:
    """Each split's cases, without those of unusable sources, and the manifest that lists them."""
    key = fingerprint({split: cases_key(cases) for split, cases in splits.items()})
    cache.load_summaries(key)
    fill(cache, [case for cases in splits.values() for case in cases], workers)
    cache.save_summaries(key)
    skipped = dict(dataset.skipped)
    prepared: dict[str, list[Prepared]] = {split: [] for split in splits}
    listed: dict[str, list[Record]] = {split: [] for split in splits}
    for split, cases in splits.items():
        for case in cases:
            entries = {
                role: cache.summary(item) or cache.get(item) for role, item in case.items.items()
            }
            if refusal := entries["truth"].refusal or entries["thumbnail"].refusal:
                skipped[case.source.name] = refusal
                continue
            height, width = entries["truth"].facts.get("mcu", case.mcu)
            prepared[split].append(
                Prepared(case.name, case.source.name, (height, width), cache, case, **entries)
            )
            listed[split].append(_describe(cache, case, entries))
    report_skipped(skipped)
    for split, found in prepared.items():
        if refused := [case for case in found if case.refusal]:
            counts = f"{len(refused)} of {len(found)} {split} files"
            log.warning("Refused %s, such as %r: %s", counts, refused[0].name, refused[0].refusal)

    manifest = cache.folder / "manifests" / f"{key}.json"
    names = {"data": dataset.name, "test_data": dataset.test_name}
    write_record(manifest, {**names, "skipped": skipped, "splits": listed})
    return prepared, manifest


def fill(cache: Cache, cases: Iterable[Case], workers: int) -> None:
    """Make what is missing. A stage that crashes on one source doesn't hold up the others."""
    pending = defaultdict(list)
    for case in cases:
        if not all(cache.summary(item) for item in case.items.values()):
            pending[case.source.digest].append(case)
    if not pending:
        return

    def complete(digest: str) -> RuntimeError | None:
        with cache.lock(digest):
            for case in pending[digest]:
                made: dict[str, Entry] = {}
                try:
                    for item in case.items.values():
                        cache.get(item, made)
                except (OSError, SetupError):
                    raise  # a full disk or a newer cache stops every source alike
                except Exception as error:
                    crash = RuntimeError(f"preparing {case.name} failed: {error!r}")
                    crash.__cause__ = error
                    return crash
        return None

    count = sum(map(len, pending.values()))
    log.info("Preparing %d examples from %d pictures", count, len(pending))
    for crash in in_parallel(complete, list(pending), workers, "Preparing pictures"):
        if crash:
            raise crash


def report_skipped(skipped: Mapping[str, str]) -> None:
    for name, reason in skipped.items():
        log.warning("Skipped %r: %s", name, reason)


def _describe(cache: Cache, case: Case, entries: Mapping[str, Entry]) -> Record:
    files = {
        role: [entry.path(suffix).relative_to(cache.folder).as_posix() for suffix in entry.suffixes]
        for role, entry in entries.items()
    }
    record: Record = {"name": case.name, "source": case.source.name, "sha256": case.source.digest}
    if case.image:
        full = case.image.inputs[0] if case.image.stage == "scaled" else case.image
        record |= {"stage": full.stage, "refusal": entries["image"].refusal}
    return record | {"size": entries["truth"].facts["size"], "files": files}
