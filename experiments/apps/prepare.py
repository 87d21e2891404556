"""jpegmend-prepare: damage the pictures and cache each stage's output."""

import logging

from omegaconf import DictConfig

from jpegmend.data_prep.build import prepare
from jpegmend.data_prep.records import SetupError
from jpegmend.experiments.apps.application import run_application, run_job
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.runs.settings import Settings, as_list

log = logging.getLogger(__name__)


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


def task(config: DictConfig) -> None:
    run_job(prepare_shard, config)


def main() -> None:
    run_application("prepare", task)
