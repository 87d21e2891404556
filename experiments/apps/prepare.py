"""jpegmend-prepare: damage the pictures and cache each stage's output, or export the test set."""

import logging
from pathlib import Path

from omegaconf import DictConfig

from jpegmend import sca
from jpegmend.data_prep.build import prepare
from jpegmend.data_prep.export import export
from jpegmend.data_prep.records import Record, SetupError
from jpegmend.experiments.apps.application import run_application, run_job
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.runs.settings import Settings, as_list

log = logging.getLogger(__name__)

ENCODING = ("shape", "max_side", "quality", "subsampling", "optimize")


def prepare_shard(settings: Settings) -> None:
    wanted = settings["prepare"]
    shard, shards = wanted["shard"], wanted["shards"]
    if shard >= shards:
        raise SetupError(f"prepare.shard must be below prepare.shards, which is {shards}")
    plan = Plan(settings)
    mine = {split: sources[shard::shards] for split, sources in plan.dataset.splits.items()}
    plan = Plan(settings, plan.dataset._replace(splits=mine))
    splits = {
        split: [
            case
            for stage in as_list(wanted["stages"])
            for downscale in as_list(wanted["downscales"])
            for case in plan.cases(split, stage, settings["damage"].get("ber"), downscale)
        ]
        for split in mine
    }
    prepared, manifest = prepare(plan.cache, plan.dataset, splits, plan.workers)
    counts = ", ".join(f"{len(cases)} {split}" for split, cases in prepared.items())
    log.info("%s examples are listed in %s", counts, manifest)


def export_test_set(settings: Settings) -> None:
    """At full size, as the files are stored: `data.downscale` only says how they are scored."""
    if settings["prepare"]["shards"] != 1:
        raise SetupError("an export has no shards")
    plan, data = Plan(settings), settings["data"]
    cases = plan.cases("test", "sca", settings["damage"].get("ber"), downscale=1)
    if not all(case.damaged for case in cases):
        raise SetupError(f"{plan.dataset.test_name} has no damaged files to export")
    facts: Record = {"data": plan.dataset.test_name, "thumbnail_side": data["thumbnail_side"]}
    facts["sca_revision"] = data.get("sca_revision") or sca.REVISION
    if not cases[0].source.is_taken_as_is:
        facts["encoding"] = {key: data.get(key) for key in ENCODING}
        facts["damage"] = settings["damage"]
    prepared, _ = prepare(plan.cache, plan.dataset, {"test": cases}, plan.workers)
    manifest = export(prepared["test"], Path(settings["export"]), facts, plan.workers)
    log.info("%d test cases are listed in %s", len(prepared["test"]), manifest)


def task(config: DictConfig) -> None:
    run_job(export_test_set if config.export else prepare_shard, config)


def main() -> None:
    run_application("prepare", task)
