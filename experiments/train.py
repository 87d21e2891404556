"""jpegmend-train: train one network, going on from its last checkpoint, and test it."""

import logging
from contextlib import nullcontext
from functools import partial

from omegaconf import DictConfig

from jpegmend.experiments.application import job_settings, run_application, short_errors
from jpegmend.experiments.plans import Plan
from jpegmend.experiments.ranks import leads, on_every_rank
from jpegmend.experiments.runs import describe
from jpegmend.experiments.settings import Settings, world_size

log = logging.getLogger(__name__)


def train(settings: Settings) -> None:
    plan = Plan(settings)
    run = plan.training
    with run.attempt() if leads(settings) else nullcontext():
        if run.metrics():
            log.info("%s is already trained", run.folder.name)
        else:
            from jpegmend.experiments.fitting import Job, fit  # Lightning takes seconds to load

            splits = plan.prepare(plan.training_cases)
            facts = {"job": "train", "steps": plan.steps, "ranks": world_size(settings)}
            log.info("Training %s for %d steps", run.folder.name, plan.steps)
            on_every_rank(partial(fit, Job(run, splits, facts | plan.facts())), settings)
    if leads(settings) and (metrics := run.metrics()):
        log.info("%s: %s", run.checkpoint, describe(metrics["test"]))


def task(config: DictConfig) -> None:
    with short_errors():
        train(job_settings(config))


def main() -> None:
    run_application("train", task)
