"""All that touches Hydra's internals, for want of a public way. pyproject.toml pins its version."""

import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, configure_log
from hydra.errors import CompactHydraException
from hydra.plugins.config_source import ConfigSource
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from jpegmend.experiments.runs.devices import ask_for_no_gpu
from jpegmend.experiments.runs.overrides import override_key, quote

log = logging.getLogger(__name__)

Task = Callable[[DictConfig], object]
SWEEP_OWN = ("hydra.mode", "hydra.run.dir", "hydra.sweep.dir", "hydra.job.name")


def read_past_byte_order_marks() -> None:
    """Behind such a mark Hydra misses `# @package`.

    A plug-in could read headers, but Hydra lets none take over file://, which --config-dir uses.
    """
    parse = ConfigSource._get_header_dict

    def without_mark(config_text: str) -> dict[str, str | None]:
        return parse(config_text.removeprefix("\ufeff"))

    ConfigSource._get_header_dict = staticmethod(without_mark)  # type: ignore[method-assign]


def jobs_of_sweep(config: DictConfig) -> list[DictConfig] | None:
    """Each job's config, or None where another sweeper chooses the values as it goes."""
    loader = GlobalHydra.instance().config_loader()
    overrides = OverridesParser.create(loader).parse_overrides(config.hydra.overrides.task)
    if any(o.is_sweep_override() and not o.is_discrete_sweep() for o in overrides):
        return None
    [jobs] = BasicSweeper.split_arguments(overrides, None)
    return [loader.load_sweep_config(config, list(job)) for job in jobs]


class RunningCommand:
    """Starts the other applications' jobs from inside one, with the launcher that it was given."""

    def __init__(self, tasks: Mapping[str, Task]) -> None:
        self.tasks = tasks
        self.hydra: Any = HydraConfig.get()  # a DictConfig, which its annotations hide
        self.loader = GlobalHydra.instance().config_loader()
        self.overrides: list[str] = list(self.hydra.overrides.task)

    def compose(self, application: str, overrides: list[str]) -> DictConfig:
        return self.loader.load_configuration(application, overrides, RunMode.RUN)

    def launch(
        self, sweep: str, application: str, shared: list[str], jobs: Sequence[list[str]], gpus: bool
    ) -> None:
        folder = Path(self.hydra.runtime.output_dir, sweep)
        log.info("Starting %d %s jobs, logged in %s", len(jobs), application, folder)
        launcher_options = [
            "hydra.hydra_logging.root.level=WARNING",  # each job says what it is
            *(o for o in self.hydra.overrides.hydra if override_key(o) not in SWEEP_OWN),
            f"hydra.job.name={application}",
            f"hydra.sweep.dir={quote(str(folder))}",
            "hydra.mode=MULTIRUN",
        ]
        overrides = [*launcher_options, *shared]
        config = self.loader.load_configuration(application, overrides, RunMode.MULTIRUN)
        if not gpus:
            ask_for_no_gpu(config)
        context = HydraContext(config_loader=self.loader, callbacks=Callbacks(config))
        launcher = Plugins.instance().instantiate_launcher(context, self.tasks[application], config)
        try:
            results = launcher.launch([[*shared, *job] for job in jobs], initial_job_idx=0)
        except Exception as error:  # such as a job that its cluster killed: the others still count
            results = []
            log.error("The sweep ended early: %s", error)
        configure_log(self.hydra.job_logging, self.hydra.verbose)
        for result in results:
            _report_failure(result)


def _report_failure(result: JobReturn) -> None:
    try:
        _ = result.return_value
    except Exception as error:
        log.error("%s", error, exc_info=not isinstance(error, CompactHydraException))
