"""Running a table's unfinished jobs as Hydra sweeps, with the launcher that the user chose."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from omegaconf import DictConfig

from jpegmend.data_prep.records import SetupError, fingerprint
from jpegmend.data_prep.sources import Dataset
from jpegmend.experiments.runs.checks import find_problems
from jpegmend.experiments.runs.overrides import override_key, quote
from jpegmend.experiments.runs.plans import USUAL_TEST_SHARE, Plan
from jpegmend.experiments.runs.settings import NETWORK, Settings, resolve
from jpegmend.experiments.tables.forecast import Forecast
from jpegmend.experiments.tables.layout import Cell

CHOSEN_BY_THE_TABLES = ("model", "experiment", "data.downscale")
ONLY_FOR_THE_TABLES = ("tables", "rows")


class Command(Protocol):
    """The running jpegmend-tables, which can compose and launch the other applications' jobs."""

    overrides: list[str]

    def compose(self, application: str, overrides: list[str]) -> DictConfig: ...

    def launch(
        self, sweep: str, application: str, shared: list[str], jobs: Sequence[list[str]], gpus: bool
    ) -> None: ...


class Sweeps:
    """Every job inherits the overrides of the running jpegmend-tables."""

    def __init__(self, settings: Settings, command: Command) -> None:
        self.command, given = command, command.overrides
        if fixed := [key for key in map(override_key, given) if key in CHOSEN_BY_THE_TABLES]:
            raise SetupError(f"the tables choose {fixed[0]} themselves: see tables.without")
        self.inherited = [
            o for o in given if override_key(o).partition(".")[0] not in ONLY_FOR_THE_TABLES
        ]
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
            config = self.command.compose("eval", [*self.inherited, *cell.setup])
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
        distinct = {
            (cell.setup, cell.trains, cell.test.get("outputs")): cell for cell in cells
        }.values()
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
        self._launch("train", "train", [list(c.setup) for c in self._untrained(cells)], gpus=True)
        self._plans.clear()  # other machines may have named their runs by another precision

    def evaluate(self, cells: Sequence[Cell]) -> None:
        ready = [
            c for c in self._unmeasured(cells) if not c.trains or self.plan(c).training.metrics()
        ]
        networks = [cell.overrides for cell in ready if cell.method == NETWORK]
        self._launch("networks", "eval", networks, gpus=True)
        others = [cell.overrides for cell in ready if cell.method != NETWORK]
        self._launch("others", "eval", others, gpus=False)

    def _unmeasured(self, cells: Sequence[Cell]) -> list[Cell]:
        by_run = {self.plan(cell).evaluation: cell for cell in cells}
        return [cell for run, cell in by_run.items() if not run.metrics()]

    def _untrained(self, cells: Sequence[Cell]) -> list[Cell]:
        by_run = {self.plan(c).training: c for c in self._unmeasured(cells) if c.trains}
        return [cell for run, cell in by_run.items() if not run.metrics()]

    def _launch(self, sweep: str, application: str, jobs: list[list[str]], gpus: bool) -> None:
        if jobs:
            self.command.launch(sweep, application, self.inherited, jobs, gpus)
