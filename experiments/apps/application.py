"""What the four Hydra applications share: arguments, early checks and short errors."""

import gc
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException, HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from jpegmend.data_prep.records import SetupError
from jpegmend.experiments.apps.hydra_internals import jobs_of_sweep, read_past_byte_order_marks
from jpegmend.experiments.apps.overlays import check_keys
from jpegmend.experiments.runs.building import download_features
from jpegmend.experiments.runs.checks import check_device, find_problems, warn_of_trainings
from jpegmend.experiments.runs.devices import ask_for_no_gpu, share_of_machine
from jpegmend.experiments.runs.overrides import quote_path
from jpegmend.experiments.runs.settings import NETWORK, Settings, resolve

USAGE, INTERRUPTED = 2, 130
Result = TypeVar("Result")

# On import, since a launcher's workers compose their jobs too.
read_past_byte_order_marks()


def run_application(config_name: str, task: Callable[[DictConfig], object]) -> None:
    sweeping = not {"-m", "--multirun"}.isdisjoint(sys.argv)
    sys.argv[1:] = [quote_path(argument, sweeping) for argument in sys.argv[1:]]
    try:
        hydra.main("pkg://jpegmend.conf", config_name, version_base="1.3")(task)()
    except (KeyboardInterrupt, SystemExit) as end:
        # During training, Lightning turns Ctrl-C into a plain exit.
        if not any(isinstance(cause, KeyboardInterrupt) for cause in (end, end.__context__)):
            raise
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        sys.exit(INTERRUPTED)


@contextmanager
def short_errors() -> Iterator[None]:
    """Hydra shows this kind of error without a traceback, from any launcher."""
    try:
        yield
    except (SetupError, OSError) as error:
        raise CompactHydraException(f"error: {error}") from None


def run_job(job: Callable[[Settings], Result], config: DictConfig) -> Result:
    """A sweep keeps a failed job's error to its end, so the error must not hold its tensors."""
    try:
        with short_errors():
            settings = job_settings(config)
            with share_of_machine(settings, runs_network(settings)) as shared:
                return job(shared)
    except Exception as error:
        failure = error
    if not isinstance(failure, CompactHydraException):
        failure.add_note("".join(traceback.format_exception(failure)).rstrip())
    failure.__traceback__ = failure.__cause__ = failure.__context__ = None
    gc.collect()
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()
    raise failure


def runs_network(settings: Settings) -> bool:
    return "prepare" not in settings and settings.get("method", NETWORK) == NETWORK


def job_settings(config: DictConfig) -> Settings:
    settings = resolve(config)
    if settings["sweep"] is None and HydraConfig.initialized():
        current = HydraConfig.get()
        if current.mode == RunMode.MULTIRUN:
            settings["sweep"] = f"{current.job.name}-{Path(current.sweep.dir).name}"
    return settings


def stop(*problems: str) -> NoReturn:
    for problem in dict.fromkeys(problems):
        print(f"error: {problem}", file=sys.stderr)
    sys.exit(USAGE)


def get_ready(trainings: list[Settings], measurements: list[Settings]) -> None:
    """Before any of these jobs, all of which run a network."""
    warn_of_trainings(trainings)
    for settings in trainings:
        download_features(settings)  # here, since a cluster's nodes may have no network
        check_device(settings, trains=True)
    for settings in measurements:
        check_device(settings, trains=False)


class CheckEveryJob(Callback):
    """Stops a command before its first job if any of its jobs is set up wrongly."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._check([config], kwargs["config_name"])

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            configs = jobs_of_sweep(config)
        except HydraException:
            return  # the sweeper reports it, also before the first job
        jobs = self._check(configs or [config], kwargs["config_name"])
        if configs and not any(map(runs_network, jobs)):
            ask_for_no_gpu(config)

    def _check(self, configs: list[DictConfig], application: str) -> list[Settings]:
        problems, jobs = [], []
        for config in configs:
            try:
                check_keys(config, application)
                jobs.append(settings := resolve(config))
            except SetupError as error:
                stop(str(error))
            if "tables" not in settings:  # which checks the jobs of its tables itself
                problems += find_problems(settings, trains=application == "train")
        if problems:
            stop(*problems)
        for root in {config.paths.root for config in configs}:
            try:
                Path(root).mkdir(parents=True, exist_ok=True)
            except OSError as error:
                stop(f"cannot make the folder {root} (paths.root): {error.strerror}")
        try:
            if application == "train":
                get_ready(jobs, [])
            elif application == "eval":
                get_ready([], [job for job in jobs if runs_network(job)])
        except SetupError as error:
            stop(str(error))
        return jobs
