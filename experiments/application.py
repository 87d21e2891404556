"""What the four Hydra applications share: arguments, early checks and short errors."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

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
from jpegmend.experiments.settings import Settings, check_model, list_pictures, resolve

USAGE, INTERRUPTED = 2, 130
INPUT_PATHS = ("data.folder", "data.test_folder", "checkpoint", "loss.vgg_weights", "tables.source")
OUTPUT_PATHS = ("paths.root", "paths.cache", "tables.output")


def run_application(config_name: str, task: Callable[[DictConfig], None]) -> None:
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
    for check in (list_pictures, check_model) if trains else (list_pictures,):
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
            return  # another sweeper chooses the values, and each job checks its own
        [jobs] = BasicSweeper.split_arguments(overrides, None)
        try:
            configs = [loader.load_sweep_config(config, list(job)) for job in jobs]
        except HydraException:
            return  # the sweeper reports it, also before the first job
        self._check(configs, kwargs["config_name"])

    def _check(self, configs: list[DictConfig], application: str) -> None:
        problems = []
        for config in configs:
            try:
                settings = resolve(config)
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
