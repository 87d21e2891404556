"""What each rank does: training a network, and measuring one."""

import logging
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from hydra.utils import instantiate
from pytorch_lightning import Callback, Trainer, seed_everything
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.plugins.environments import LightningEnvironment

from jpegmend.data_prep.build import Prepared
from jpegmend.data_prep.records import Record, SetupError
from jpegmend.experiments.ranks import leads, started_by_us
from jpegmend.experiments.runs import Run, summarise
from jpegmend.experiments.settings import Settings, building, world_size
from jpegmend.experiments.tracking import tracked
from jpegmend.nets.network import Network
from jpegmend.training.callbacks import Checkpoints, SamplePictures
from jpegmend.training.data import RestorationData
from jpegmend.training.inference import load_network, run_network
from jpegmend.training.losses import Losses
from jpegmend.training.restorer import Restorer
from jpegmend.training.samples import Sample, open_sample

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


class KeepTermination(Callback):
    """Lightning answers SIGTERM with exit status 0, and ends a job that submitit would requeue."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    def on_test_start(self, *_: Any) -> None:
        self.on_train_start()


def fit(job: Job) -> None:
    settings, folder = job.settings, job.run.folder
    train, last = settings["train"], folder / "last.ckpt"
    seed_everything(settings["seed"], verbose=False)
    with building("model"):
        module = instantiate(settings["model"]["module"])
    data = RestorationData(
        train=_samples(job.splits["train"], module.network),
        val=_samples(job.splits["val"], module.network),
        batch_size=train["batch_size"],
        crop=train["crop"],
        seed=settings["seed"],
        num_workers=train["loader_workers"],
        scale=module.network.scale,
    )
    if not data.train:
        raise SetupError("nothing to train on: every picture is held out, refused or undamaged")
    callbacks = [
        Checkpoints(folder, train["checkpoint_every"]),
        SamplePictures(folder / "samples"),
        *(instantiate(callback) for callback in settings["callbacks"].values()),
    ]
    with _trainer(job, callbacks) as trainer:
        if last.is_file() and trainer.is_global_zero:
            log.info("Going on from %s", last)
        trainer.fit(module, data, ckpt_path=last if last.is_file() else None, weights_only=True)
        if not all(weight.isfinite().all() for weight in module.network.parameters()):
            raise RuntimeError("training diverged: the weights are not finite")
        test = _test(job, trainer, module)
    if trainer.is_global_zero:
        job.run.finish({**job.facts, "test": test})


def measure(job: Job, checkpoint: Path) -> None:
    module = Restorer(network=load_network(checkpoint), losses=Losses(l2=1), input_stage="")
    with _trainer(job, []) as trainer:
        test = _test(job, trainer, module)
    if trainer.is_global_zero:
        job.run.finish({**job.facts, "test": test})


@contextmanager
def loggers_of(job: Job) -> Iterator[list[Logger]]:
    """Rank 0's. The others get a CSV logger that writes nothing."""
    run, leader = job.run, leads(job.settings)
    context = tracked(job.settings, job.facts["job"], run.folder.name, run.key)
    with context if leader else nullcontext() as wandb_run:
        loggers: list[Logger] = [CSVLogger(run.folder, name="csv")]
        if wandb_run is not None:
            wandb_run.define_metric("*", step_metric="trainer/global_step")
            loggers.append(WandbLogger(experiment=wandb_run))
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


def _samples(cases: Sequence[Prepared], network: Network) -> list[Sample]:
    return [case.sample(network.needs_lost_blocks) for case in cases if not case.refusal]


def _test(job: Job, trainer: Trainer, module: Restorer) -> Record:
    cases, network = job.splits["test"], module.network
    samples = _samples(cases, network)
    if not samples:
        return summarise(cases, {})
    trainer.test(module, RestorationData(test=samples, scale=network.scale), verbose=False)
    if trainer.is_global_zero and not cases[0].refusal:
        truth, thumbnail, image, lost = open_sample(samples[0])
        with torch.compiler.set_stance("force_eager") if module.compile_backend else nullcontext():
            job.run.save_example(run_network(network, image, thumbnail, lost, truth.shape[:2]))
    return summarise(cases, module.scores)
