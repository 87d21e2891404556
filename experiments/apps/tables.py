"""jpegmend-tables: run what the tables still lack, and write them."""

import argparse
import logging
import sys
from pathlib import Path

from omegaconf import DictConfig

from jpegmend.data_prep.records import SetupError, read_record
from jpegmend.experiments.apps import evaluate, train
from jpegmend.experiments.apps.application import (
    get_ready,
    job_settings,
    run_application,
    runs_network,
    short_errors,
    stop,
)
from jpegmend.experiments.apps.hydra_internals import RunningCommand
from jpegmend.experiments.runs.checks import warn_of_trainings
from jpegmend.experiments.runs.overrides import override_key, quote
from jpegmend.experiments.runs.settings import Settings
from jpegmend.experiments.tables.definitions import choose_tables
from jpegmend.experiments.tables.figures import draw_figures
from jpegmend.experiments.tables.forecast import report
from jpegmend.experiments.tables.output import log_tables, print_tables, write_tables
from jpegmend.experiments.tables.results import DONE, cells_of, collect, results_of
from jpegmend.experiments.tables.sweeps import Sweeps

log = logging.getLogger(__name__)

PACKAGES_ROWS = ("paper", "authors", "ours")


def build(settings: Settings) -> None:
    options, folder = settings["tables"], Path(settings["tables"]["output"])
    settings["sweep"] = settings["sweep"] or f"tables-{settings['profile']['name']}"
    try:
        command = RunningCommand({"train": train.task, "eval": evaluate.task})
        tables, sweeps = choose_tables(settings), Sweeps(settings, command)
        cells = [cell for table in tables.values() for cell in cells_of(table)]
        if problems := sweeps.problems(cells):
            stop(*problems)
        forecast = sweeps.forecast(cells)
        lines, too_large = report(forecast, settings)
        print(*lines, sep="\n", flush=True)
        if too_large and (options["train"] or options["evaluate"]):
            stop(*too_large)
        trainings = [plan.settings for plan in forecast.open_trainings if options["train"]]
        if options["dry_run"]:
            warn_of_trainings(trainings)
            return
        # The networks that are trained here are tried with their trainings.
        others = [plan.settings for plan in forecast.open_evaluations if not plan.needs_training]
        get_ready(trainings, [job for job in others if runs_network(job) and options["evaluate"]])
    except SetupError as error:
        stop(str(error))

    if options["train"]:
        sweeps.train(cells)
    if options["evaluate"]:
        sweeps.evaluate(cells)

    results = collect(settings, tables, sweeps)
    figures = draw_figures(tables, sweeps, restores=options["evaluate"])
    if write_tables(folder, results, figures):
        log_tables(settings, results)
    print_tables(results)
    log.info("The tables are in %s: open tables.html", folder)
    lacking = [c for table in results["tables"] for c in results_of(table) if c["state"] != DONE]
    if lacking and options["train"] and options["evaluate"]:
        raise SetupError(f"{len(lacking)} cells have no result; the same command tries them again")


def render_again(source: Path, folder: Path) -> None:
    results = read_record(source)
    if results is None or not {"facts", "caveats", "tables"} <= set(results):
        raise SetupError(f"{source} is not a tables.json")
    del results["format"]
    write_tables(folder, results, [])
    print_tables(results)


def task(config: DictConfig) -> None:
    with short_errors():
        settings = job_settings(config)
        if source := settings["tables"]["source"]:
            render_again(Path(source), Path(settings["tables"]["output"]))
        else:
            build(settings)


def with_own_rows(arguments: list[str]) -> list[str]:
    """Every file in rows/ of a --config-dir joins the package's, unless `rows=` chooses."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--config-dir", "-cd", type=Path, nargs="?")
    folder = parser.parse_known_args(arguments)[0].config_dir
    own = sorted(path.stem for path in (folder / "rows").glob("[!.]*.yaml")) if folder else []
    for path in (folder / "rows").glob("[!.]*.yml") if folder else ():
        stop(f"Hydra reads only .yaml files: rename {path}")
    if not own or "rows" in map(override_key, arguments):
        return arguments
    if taken := set(own) & set(PACKAGES_ROWS):
        stop(f"{folder / 'rows' / min(taken)}.yaml has the name of one of jpegmend's: rename it")
    override = f"rows=[{','.join(map(quote, (*PACKAGES_ROWS, *own)))}]"
    # Hydra takes its overrides as one unbroken run of arguments.
    first = next((n for n, word in enumerate(arguments) if "=" in word and word[0] != "-"), 0)
    return [*arguments[:first], override, *arguments[first:]]


def main() -> None:
    sys.argv[1:] = with_own_rows(sys.argv[1:])
    run_application("tables", task)
