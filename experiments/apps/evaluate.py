"""jpegmend-eval: measure a network, or a method that needs none, on the test split."""

import logging
from contextlib import nullcontext
from functools import partial

from omegaconf import DictConfig

from jpegmend.data_prep.build import Prepared
from jpegmend.data_prep.parallel import in_parallel
from jpegmend.data_prep.records import Record, SetupError
from jpegmend.data_prep.stages import REPAIRS
from jpegmend.experiments.apps.application import run_application, run_job
from jpegmend.experiments.runs.building import scoring_of
from jpegmend.experiments.runs.checks import check_device
from jpegmend.experiments.runs.pictures import PICTURES, Restorations, cases_to_save
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.runs.ranks import leads, on_every_rank
from jpegmend.experiments.runs.run import EXAMPLE, describe, summarise
from jpegmend.experiments.runs.settings import FOLDER, NETWORK, Settings
from jpegmend.files import write_atomically
from jpegmend.training.samples import open_sample, resize

log = logging.getLogger(__name__)


def evaluate(settings: Settings) -> None:
    plan = Plan(settings)
    run, checkpoint = plan.evaluation, plan.subject.checkpoint
    if checkpoint and not checkpoint.is_file() and not run.metrics():
        raise SetupError(
            f"{checkpoint} is missing: run jpegmend-train with the same settings, "
            "or name a network with checkpoint=FILE"
        )
    with run.attempt() if leads(settings) else nullcontext():
        if not run.metrics():
            _measure(plan)
    if leads(settings) and (metrics := run.metrics()):
        _report(plan, metrics["test"])


def _report(plan: Plan, test: Record) -> None:
    settings, folder = plan.settings, plan.evaluation.folder
    if settings["test"]["save"]:
        cases = cases_to_save(plan, test)
        Restorations(plan).keep(cases, folder / PICTURES)
        log.info("%d pictures are in %s", len(cases), folder / PICTURES)
    if plan.subject.caveat:
        log.warning("%s: model=gca_release model.levels=N chooses", plan.subject.caveat)
    for case in plan.test_cases if settings["method"] == FOLDER else ():
        if refusal := test["files"].get(case.name, {}).get("refusal"):
            log.warning("Not scored: %r (%s)", case.file_name, refusal)
    log.info("%s: %s", folder, describe(test))


def _measure(plan: Plan) -> None:
    from jpegmend.experiments.runs import fitting  # Lightning takes seconds to load

    settings, run, checkpoint = plan.settings, plan.evaluation, plan.subject.checkpoint
    facts = {"job": "eval", "method": plan.subject.name, **plan.facts()}
    job = fitting.Job(run, plan.prepare({"test": plan.test_cases}), facts)
    known = _from_training(plan)
    if settings["method"] == NETWORK and not known:
        check_device(settings, trains=False)
        on_every_rank(partial(fitting.measure, job, checkpoint), settings)
    elif leads(settings):
        with fitting.loggers_of(job) as loggers:
            test = known or _score_stage(plan, job.splits["test"])
            means = {f"test/{name}": test[name] for name in ("psnr", "ssim", "refused")}
            means |= {f"test/{name}": mean for name, mean in test.get("extra", {}).items()}
            for logger in loggers:
                logger.log_metrics({k: v for k, v in means.items() if v is not None}, step=0)
                logger.save()
        run.finish({**facts, "test": test})


def _from_training(plan: Plan) -> Record | None:
    """Training ends with a test. If that is the one asked for, it is not repeated."""
    if not plan.needs_training:
        return None
    metrics = plan.training._replace(test_key=plan.evaluation.test_key).metrics()
    if metrics and (example := plan.training.folder / EXAMPLE).is_file():
        write_atomically(plan.evaluation.folder / EXAMPLE, example.read_bytes())
    return metrics["test"] if metrics else None


def _score_stage(plan: Plan, cases: list[Prepared]) -> Record:
    scoring = scoring_of(plan.settings)

    def scored(case: Prepared) -> tuple[str, list[float]]:
        truth, thumbnail, image, _ = open_sample(case.sample())
        picture = resize(thumbnail, truth.shape) if image is None else image
        if case is cases[0]:
            plan.evaluation.save_example(picture)
        return case.name, scoring.figures(picture, truth)

    usable = [case for case in cases if not case.refusal]
    workers = 1 if scoring.extra else plan.workers  # torchmetrics' objects hold state
    test = summarise(cases, dict(in_parallel(scored, usable, workers, "Scoring")), scoring.extra)
    if plan.subject.stage in REPAIRS:
        test["identical"] = sum(case.image.facts["identical"] for case in usable if case.image)
    return test


def task(config: DictConfig) -> None:
    run_job(evaluate, config)


def main() -> None:
    run_application("eval", task)
