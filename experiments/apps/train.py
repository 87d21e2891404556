"""jpegmend-train: train one network, going on from its last checkpoint, and test it."""

import logging
from contextlib import nullcontext
from functools import partial

from omegaconf import DictConfig

from jpegmend import sca
from jpegmend.experiments.apps.application import run_application, run_job
from jpegmend.experiments.runs.building import download_features
from jpegmend.experiments.runs.checks import check_device
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.runs.ranks import leads, on_every_rank
from jpegmend.experiments.runs.run import EARLIER_SCA, FIRST_RELEASE, by_first_release, describe
from jpegmend.experiments.runs.settings import Settings, world_size

log = logging.getLogger(__name__)


def train(settings: Settings) -> float | None:
    """The best validation PSNR, which a sweeper can maximise. None if the run has none yet."""
    plan = Plan(settings)
    run = plan.training
    if plan.sca_revision != sca.REVISION and not settings["data"].get("sca_revision"):
        anew = f"data.sca_revision={sca.REVISION} trains it anew."
        log.warning("%s %s %s", run.folder.name, EARLIER_SCA, anew)
    with run.attempt() if leads(settings) else nullcontext():
        if run.metrics():
            log.info("%s is already trained", run.folder.name)
        else:
            _fit(plan)
    if not leads(settings):
        return None
    if (metrics := run.metrics()) is None:
        log.info("%s was stopped early. The same command goes on from here.", run.folder)
        return None
    if by_first_release(metrics):
        log.warning("%s %s Delete its folder to train it anew.", run.folder.name, FIRST_RELEASE)
    log.info("%s: %s", run.checkpoint, describe(metrics["test"]))
    return max((point["psnr"] for point in metrics.get("validation", ())), default=None)


def _fit(plan: Plan) -> None:
    from jpegmend.experiments.runs.fitting import Job, fit  # Lightning takes seconds to load

    settings, run = plan.settings, plan.training
    download_features(settings)
    check_device(settings, trains=True)
    pairs = zip(plan.training_cases["train"], plan.cached_cases["train"], strict=True)
    fresh = {case.name: case for case, cached in pairs if case.image and not cached.image}
    facts = {"job": "train", "steps": plan.steps, "ranks": world_size(settings)}
    facts["sca_revision"] = plan.sca_revision
    job = Job(run, plan.prepare(plan.cached_cases), facts | plan.facts(), fresh)
    log.info("Training %s for %d steps", run.folder.name, plan.steps)
    on_every_rank(partial(fit, job), settings)


def task(config: DictConfig) -> float | None:
    return run_job(train, config)


def main() -> None:
    run_application("train", task)
