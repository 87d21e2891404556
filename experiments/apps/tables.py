"""jpegmend-tables: run what the tables still lack, and write them."""

import logging
from pathlib import Path

from omegaconf import DictConfig

from jpegmend.data_prep.records import SetupError, read_record
from jpegmend.experiments.apps.application import job_settings, run_application, short_errors, stop
from jpegmend.experiments.runs.settings import Settings, download_features
from jpegmend.experiments.tables.definitions import choose_tables
from jpegmend.experiments.tables.forecast import report
from jpegmend.experiments.tables.output import log_tables, print_tables, stage_panels, write_tables
from jpegmend.experiments.tables.results import DONE, cells_of, collect, results_of
from jpegmend.experiments.tables.sweeps import Sweeps

log = logging.getLogger(__name__)


def build(settings: Settings) -> None:
    options, folder = settings["tables"], Path(settings["tables"]["output"])
    settings["sweep"] = settings["sweep"] or f"tables-{settings['profile']['name']}"
    try:
        tables, sweeps = choose_tables(settings), Sweeps(settings)
        cells = [cell for table in tables.values() for cell in cells_of(table)]
        if problems := sweeps.problems(cells):
            stop(*problems)
        forecast = sweeps.forecast(cells)
        paths = settings["paths"]
        lines, too_large = report(forecast, Path(paths["root"]), Path(paths["cache"]))
        print(*lines, sep="\n", flush=True)
        if too_large and (options["train"] or options["evaluate"]):
            stop(*too_large)
        if options["dry_run"]:
            return
        for plan in forecast.open_trainings if options["train"] else ():
            download_features(plan.settings)
    except SetupError as error:
        stop(str(error))

    if options["train"]:
        sweeps.train(cells)
    if options["evaluate"]:
        sweeps.evaluate(cells)

    results = collect(settings, tables, sweeps)
    panels = stage_panels(tables["methods"], sweeps) if "methods" in tables else []
    if write_tables(folder, results, panels):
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


def main() -> None:
    run_application("tables", task)
