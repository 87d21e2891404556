"""What each rank does: training a network, and measuring one."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from hydra.utils import instantiate
from pytorch_lightning import Callback, Trainer, seed_everything
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.plugins.environments import LightningEnvironment

from jpegmend.data_prep.build import Prepared
from jpegmend.data_prep.cases import Case
from jpegmend.data_prep.examples import OtherThumbnails, Remade
from jpegmend.data_prep.pictures import to_png
from jpegmend.data_prep.records import Record, SetupError
from jpegmend.experiments.runs.building import (
    measuring_module,
    new_module,
    partly_built,
    scoring_of,
    starting_network,
    tested_network,
)
from jpegmend.experiments.runs.pictures import PICTURES, picture_path
from jpegmend.experiments.runs.ranks import leads, started_by_us
from jpegmend.experiments.runs.run import Run, summarise
from jpegmend.experiments.runs.settings import SAVE_ALL, Settings, crop_of, world_size
from jpegmend.experiments.runs.tracking import outliving_wandb, tracked
from jpegmend.experiments.runs.validation import KeepBest
from jpegmend.files import write_atomically
from jpegmend.nets.network import Network
from jpegmend.training.callbacks import Checkpoints, SamplePictures, is_complete
from jpegmend.training.data import RestorationData
from jpegmend.training.inference import run_network, survey
from jpegmend.training.restorer import Restorer
from jpegmend.training.samples import Example, open_sample
from jpegmend.training.signals import KeepTermination

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 30
HARMLESS_WARNINGS = (
    ".*does not have many workers",  # a batch is cut in a small part of a step
    ".*DistributedSampler",  # scores are keyed by image, so its padding does no harm
    ".*resuming from a checkpoint that ended",  # a batch depends on its step alone
    ".*LeafSpec",
    ".*The `srun` command is available",
)


class Job(NamedTuple):
    run: Run
    splits: dict[str, list[Prepared]]
    facts: Record
    fresh_cases: dict[str, Case] | None = None  # by name, if training damages them anew

    @property
    def settings(self) -> Settings:
        return self.facts["config"]


class Progress(Callback):
    """Lines for a log file, where Lightning's bar would be noise."""

    def on_train_start(self, *_: Any) -> None:
        self.shown = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.is_global_zero and time.monotonic() - self.shown > SECONDS_BETWEEN_LINES:
            log.info("Step %d of %d", trainer.global_step, trainer.max_steps)
            self.shown = time.monotonic()


class SavePictures(Callback):
    def __init__(self, job: Job) -> None:
        folder = job.run.folder / PICTURES
        self.paths = {case.name: picture_path(folder, case.case) for case in job.splits["test"]}

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, *_: Any, **__: Any
    ) -> None:
        write_atomically(self.paths[batch.name], to_png(outputs["restored"]))


class LenientWandbLogger(WandbLogger):
    def log_metrics(self, *arguments: Any, **keywords: Any) -> None:
        with outliving_wandb():
            super().log_metrics(*arguments, **keywords)

    def log_image(self, *arguments: Any, **keywords: Any) -> None:
        with outliving_wandb():
            super().log_image(*arguments, **keywords)


def fit(job: Job) -> None:
    settings, folder = job.settings, job.run.folder
    last = folder / "last.ckpt"
    module = _module(job, last)
    data, best = _data(job, module.network), KeepBest(folder)
    callbacks = [
        Checkpoints(folder, settings["train"]["checkpoint_every"]),
        SamplePictures(folder / "samples"),
        *(instantiate(callback) for callback in settings["callbacks"].values()),
        best,
    ]
    with _trainer(job, callbacks) as trainer:
        if last.is_file() and trainer.is_global_zero:
            log.info("Going on from %s", last)
        trainer.fit(module, data, ckpt_path=last if last.is_file() else None, weights_only=True)
        if not is_complete(trainer):
            return
        if data.val and trainer.global_step not in (point["step"] for point in best.curve):
            trainer.validate(module, data, verbose=False)
        test = _test(job, trainer, module)
    if trainer.is_global_zero:
        job.run.finish({**job.facts, "validation": best.curve, "test": test})


def measure(job: Job, checkpoint: Path | None) -> None:
    network = tested_network(job.settings, checkpoint)
    if network.aligns_mcus and job.settings["test"]["downscale"] != 1:
        raise SetupError("a network that aligns MCUs needs test.downscale=1: see test.shrink")
    module = measuring_module(job.settings, network)
    saves_all = job.settings["test"]["save"] == SAVE_ALL
    with _trainer(job, [SavePictures(job)] if saves_all else []) as trainer:
        test = _test(job, trainer, module)
    if trainer.is_global_zero:
        job.run.finish({**job.facts, "test": test})


def _module(job: Job, last: Path) -> Restorer:
    settings = job.settings
    seed_everything(settings["seed"], verbose=False)
    network = starting_network(settings)
    if network.former_arguments and last.is_file():  # a run goes on with the network it began with
        network = tested_network(settings, last).train()
    module = new_module(settings, network)
    module.sca_revision = job.facts["sca_revision"]
    module.new_optimizer = partly_built(settings["optimizer"])
    module.schedule = partly_built(settings["schedule"])
    module.at_once = min(
        settings["train"]["at_once"] or sys.maxsize, settings["train"]["batch_size"]
    )
    module.image_scores.scoring = scoring_of(settings)
    return module


def _data(job: Job, network: Network) -> RestorationData:
    train = job.settings["train"]
    examples = _samples(job.splits["train"], network)
    if job.fresh_cases:
        examples = [
            Remade(case.name, prepared.mcu, prepared.cache, case, fresh=True)
            for prepared in job.splits["train"]
            for case in [job.fresh_cases[prepared.name]]
        ]
    zooms, cameras = train["thumbnail_zoom"], train["camera_thumbnails"]
    if (zooms or cameras) and not network.scale:
        examples = [OtherThumbnails(example, zooms, cameras) for example in examples]
    data = RestorationData(
        train=examples,
        val=_samples(job.splits["val"], network),
        batch_size=train["batch_size"] * train["accumulate"],
        crop=crop_of(job.settings),
        crops_per_picture=train["crops_per_picture"],
        seed=job.settings["seed"],
        num_workers=train["loader_workers"],
        scale=network.scale,
        # A copy, since a loader's worker must not touch the GPU that the network moves to.
        survey=partial(survey, deepcopy(network)) if network.surveys else None,
    )
    if not data.train:
        raise SetupError("nothing to train on: every picture is held out, refused or undamaged")
    return data


@contextmanager
def loggers_of(job: Job) -> Iterator[list[Logger]]:
    """Rank 0's. The others get a CSV logger that writes nothing."""
    run, leader = job.run, leads(job.settings)
    context = tracked(job.settings, job.facts["job"], run.folder.name, run.key)
    with context if leader else nullcontext() as wandb_run:
        loggers: list[Logger] = [CSVLogger(run.folder, name="csv")]
        if wandb_run is not None:
            wandb_run.define_metric("*", step_metric="trainer/global_step")
            loggers.append(LenientWandbLogger(experiment=wandb_run))
        yield loggers


@contextmanager
def _trainer(job: Job, callbacks: list[Callback]) -> Iterator[Trainer]:
    settings = job.settings
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    bar = sys.stdout.isatty()
    arguments = {
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": bar,
        "num_sanity_val_steps": 0,
        "check_val_every_n_epoch": None,
        "default_root_dir": job.run.folder,
        **settings["trainer"],
        "max_steps": job.facts.get("steps") or -1,
        "callbacks": [*callbacks, KeepTermination(), *([] if bar else [Progress()])],
    }
    if steps := job.facts.get("steps"):
        arguments["val_check_interval"] = min(arguments["val_check_interval"], steps)
    if world_size(settings) == 1:
        arguments["strategy"] = "auto"
    if world_size(settings) == 1 or started_by_us():
        arguments["plugins"] = [LightningEnvironment()]  # whatever SLURM's variables say
    with loggers_of(job) as loggers, warnings.catch_warnings():
        for pattern in HARMLESS_WARNINGS:
            warnings.filterwarnings("ignore", pattern)
        yield Trainer(**arguments, logger=loggers)


def _samples(cases: Sequence[Prepared], network: Network) -> list[Example]:
    if network.aligns_mcus and any(case.case.source.given.get("sca") for case in cases):
        raise SetupError("a network that aligns MCUs needs the damaged files, not SCA's pictures")
    return [case.sample(network.needs_lost_blocks) for case in cases if not case.refusal]


def _test(job: Job, trainer: Trainer, module: Restorer) -> Record:
    cases, network = job.splits["test"], module.network
    samples = _samples(cases, network)
    if not samples:
        return summarise(cases, {})
    workers = job.settings["train"]["loader_workers"]
    data = RestorationData(test=samples, scale=network.scale, num_workers=workers)
    trainer.test(module, data, verbose=False)
    if trainer.is_global_zero and not cases[0].refusal:
        truth, thumbnail, image, lost = open_sample(samples[0])
        with torch.compiler.set_stance("force_eager") if module.compile_backend else nullcontext():
            job.run.save_example(
                run_network(network, image, thumbnail, lost, truth.shape[:2], samples[0].mcu)
            )
    return summarise(cases, module.figures, module.image_scores.scoring.extra)
