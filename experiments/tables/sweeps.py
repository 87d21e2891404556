"""Running a table's unfinished jobs as Hydra sweeps, with the launcher that the user chose."""

import logging
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, configure_log
from hydra.errors import CompactHydraException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from jpegmend.data_prep.records import SetupError, fingerprint
from jpegmend.data_prep.sources import Dataset
from jpegmend.experiments.apps import evaluate, train
from jpegmend.experiments.apps.application import find_problems, override_key, quote
from jpegmend.experiments.runs.devices import ask_for_no_gpu
from jpegmend.experiments.runs.plans import USUAL_TEST_SHARE, Plan
from jpegmend.experiments.runs.settings import NETWORK, Settings, resolve
from jpegmend.experiments.tables.forecast import Forecast
from jpegmend.experiments.tables.layout import Cell

log = logging.getLogger(__name__)

CHOSEN_BY_THE_TABLES = ("model", "experiment", "data.downscale")
SWEEP_OWN = ("hydra.mode", "hydra.run.dir", "hydra.sweep.dir", "hydra.job.name")


class Sweeps:
    """Every job inherits the overrides of the running jpegmend-tables."""

    def __init__(self, settings: Settings) -> None:
        self.hydra: Any = HydraConfig.get()  # a DictConfig, which its annotations hide
        self.loader = GlobalHydra.instance().config_loader()
        given = list(self.hydra.overrides.task)
        if fixed := [key for key in map(override_key, given) if key in CHOSEN_BY_THE_TABLES]:
            raise SetupError(f"the tables choose {fixed[0]} themselves: see tables.without")
        self.inherited = [o for o in given if not override_key(o).startswith("tables.")]
        if "sweep" not in map(override_key, given):
            self.inherited.append(f"sweep={quote(settings['sweep'])}")
        if settings["data"]["test_share"] is None:  # every row is tested on the same pictures
            self.inherited.append(f"data.test_share={USUAL_TEST_SHARE}")
        self._settings: dict[tuple[str, ...], Settings] = {}
        self._datasets: dict[str, Dataset] = {}
        self._plans: dict[tuple[str, ...], Plan] = {}

    def settings(self, cell: Cell) -> Settings:
        """Composing is slow, so cells that differ only in their test share one composition."""
        if cell.setup not in self._settings:
            overrides = [*self.inherited, *cell.setup]
            config = self.loader.load_configuration("eval", overrides, RunMode.RUN)
            self._settings[cell.setup] = resolve(config)
        shared = self._settings[cell.setup]
        return shared | {
            "method": cell.method,
            "checkpoint": cell.checkpoint,
            "test": shared["test"] | cell.test,
        }

    def plan(self, cell: Cell) -> Plan:
        if (key := tuple(cell.overrides)) not in self._plans:
            settings = self.settings(cell)
            data = fingerprint({**settings["data"], "downscale": None})
            self._plans[key] = Plan(settings, self._datasets.get(data))
            self._datasets[data] = self._plans[key].dataset
        return self._plans[key]

    def problems(self, cells: Iterable[Cell]) -> list[str]:
        distinct = {(cell.setup, cell.trains): cell for cell in cells}.values()
        return [p for cell in distinct for p in find_problems(self.settings(cell), cell.trains)]

    def forecast(self, cells: Sequence[Cell]) -> Forecast:
        trainings = {self.plan(cell).training.folder for cell in cells if cell.trains}
        evaluations = {self.plan(cell).evaluation.folder for cell in cells}
        return Forecast(
            len(trainings),
            len(evaluations),
            [self.plan(cell) for cell in self._untrained(cells)],
            [self.plan(cell) for cell in self._unmeasured(cells)],
        )

    def train(self, cells: Sequence[Cell]) -> None:
        """One sweep for all tables, so that a run which they share is submitted once."""
        self._launch("train", "train", train.task, [list(c.setup) for c in self._untrained(cells)])
        self._plans.clear()  # other machines may have named their runs by another precision

    def evaluate(self, cells: Sequence[Cell]) -> None:
        ready = [
            c for c in self._unmeasured(cells) if not c.trains or self.plan(c).training.metrics()
        ]
        networks = [cell.overrides for cell in ready if cell.method == NETWORK]
        self._launch("networks", "eval", evaluate.task, networks)
        others = [cell.overrides for cell in ready if cell.method != NETWORK]
        self._launch("others", "eval", evaluate.task, others, gpus=False)

    def _unmeasured(self, cells: Sequence[Cell]) -> list[Cell]:
        by_run = {self.plan(cell).evaluation: cell for cell in cells}
        return [cell for run, cell in by_run.items() if not run.metrics()]

    def _untrained(self, cells: Sequence[Cell]) -> list[Cell]:
        by_run = {self.plan(c).training: c for c in self._unmeasured(cells) if c.trains}
        return [cell for run, cell in by_run.items() if not run.metrics()]

    def _launch(
        self,
        sweep: str,
        name: str,
        task: Callable[[DictConfig], object],
        jobs: Sequence[list[str]],
        gpus: bool = True,
    ) -> None:
        if not jobs:
            return
        folder = Path(self.hydra.runtime.output_dir, sweep)
        log.info("Starting %d %s jobs, logged in %s", len(jobs), name, folder)
        launcher_options = [
            "hydra.hydra_logging.root.level=WARNING",  # each job says what it is
            *(o for o in self.hydra.overrides.hydra if override_key(o) not in SWEEP_OWN),
            f"hydra.job.name={name}",
            f"hydra.sweep.dir={quote(str(folder))}",
            "hydra.mode=MULTIRUN",
        ]
        overrides = [*launcher_options, *self.inherited]
        config = self.loader.load_configuration(name, overrides, RunMode.MULTIRUN)
        if not gpus:
            ask_for_no_gpu(config)
        context = HydraContext(config_loader=self.loader, callbacks=Callbacks(config))
        launcher = Plugins.instance().instantiate_launcher(context, task, config)
        try:
            results = launcher.launch([[*self.inherited, *job] for job in jobs], initial_job_idx=0)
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
