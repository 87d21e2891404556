"""What the four Hydra applications share: arguments, early checks and short errors."""

import gc
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import CompactHydraException, HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from jpegmend.data_prep.records import SetupError
from jpegmend.experiments.apps.overlays import check_keys, read_past_byte_order_marks
from jpegmend.experiments.runs.devices import ask_for_no_gpu, share_of_machine
from jpegmend.experiments.runs.settings import (
    NETWORK,
    Settings,
    check_model,
    download_features,
    list_pairs,
    list_pictures,
    resolve,
)

USAGE, INTERRUPTED = 2, 130
INPUT_PATHS = (
    "data.folder",
    "data.test_folder",
    "checkpoint",
    "loss.vgg_weights",
    "tables.source",
    "tables.pairs",
    "test.pairs",
)
OUTPUT_PATHS = ("paths.root", "paths.cache", "tables.output")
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


def quote_path(argument: str, sweeping: bool = False) -> str:
    """Hydra's grammar takes commas, brackets and non-ASCII letters only inside quotes.

    In a sweep, commas separate input paths, unless the whole of them names one that exists.
    """
    key, _, value = argument.partition("=")
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if key not in (*INPUT_PATHS, *OUTPUT_PATHS) or quoted or value in ("", "null"):
        return argument
    several = sweeping and key in INPUT_PATHS and not Path(value).exists()
    paths = value.split(",") if several else [value]
    return f"{key}=" + ",".join(quote(os.path.expanduser(path)) for path in paths)  # noqa: PTH111


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def override_key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def job_settings(config: DictConfig) -> Settings:
    settings = resolve(config)
    if settings["sweep"] is None and HydraConfig.initialized():
        current = HydraConfig.get()
        if current.mode == RunMode.MULTIRUN:
            settings["sweep"] = f"{current.job.name}-{Path(current.sweep.dir).name}"
    return settings


def find_problems(settings: Settings, trains: bool) -> list[str]:
    """All that is missing, so that one message can name every download."""
    problems = []
    for check in (list_pictures, list_pairs, *([check_model] if trains else [])):
        try:
            check(settings)
        except SetupError as error:
            problems.append(str(error))
    return problems


def stop(*problems: str) -> NoReturn:
    for problem in dict.fromkeys(problems):
        print(f"error: {problem}", file=sys.stderr)
    sys.exit(USAGE)


class CheckEveryJob(Callback):
    """Stops a command before its first job if any of its jobs is set up wrongly."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._check([config], kwargs["config_name"])

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        loader = GlobalHydra.instance().config_loader()
        overrides = OverridesParser.create(loader).parse_overrides(config.hydra.overrides.task)
        if any(o.is_sweep_override() and not o.is_discrete_sweep() for o in overrides):
            self._check([config], kwargs["config_name"])
            return  # another sweeper chooses the values, and each job checks its own
        [jobs] = BasicSweeper.split_arguments(overrides, None)
        try:
            configs = [loader.load_sweep_config(config, list(job)) for job in jobs]
        except HydraException:
            return  # the sweeper reports it, also before the first job
        if not any(map(runs_network, self._check(configs, kwargs["config_name"]))):
            ask_for_no_gpu(config)

    def _check(self, configs: list[DictConfig], application: str) -> list[Settings]:
        problems, jobs = [], []
        for config in configs:
            try:
                check_keys(config)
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
            for settings in jobs if application == "train" else ():
                download_features(settings)  # here, since a cluster's nodes may have no network
        except SetupError as error:
            stop(str(error))
        return jobs
