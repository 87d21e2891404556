"""Writing the tables to files, to the terminal and to wandb."""

from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table as TerminalTable
from rich.text import Text

from jpegmend.data_prep.records import Record, fingerprint, write_record
from jpegmend.experiments.runs.run import EXAMPLE, as_example
from jpegmend.experiments.runs.settings import Settings
from jpegmend.experiments.runs.tracking import tracked
from jpegmend.experiments.tables.layout import Table
from jpegmend.experiments.tables.page import Panel, to_html
from jpegmend.experiments.tables.plot import plot_against_ber, plot_learning
from jpegmend.experiments.tables.sweeps import Sweeps
from jpegmend.experiments.tables.text import LEGEND, grid, notes, to_csv, to_latex, to_markdown
from jpegmend.files import write_atomically

WIDTH_IN_A_LOG = 220


def stage_panels(methods: Table, sweeps: Sweeps) -> list[Panel]:
    """The first test file under each method of the last column, after its truth."""
    truth: list[Panel] = []
    panels = []
    for row in methods.rows:
        if (cell := row.cells[-1]) is None:
            continue
        plan = sweeps.plan(cell)
        if (metrics := plan.evaluation.metrics()) is None:
            panels.append(Panel(f"{row.label}: no result", None))
            continue
        name, result = next(iter(metrics["test"]["files"].items()))
        example = plan.evaluation.folder / EXAMPLE
        jpeg = example.read_bytes() if example.is_file() else None
        panels.append(Panel(f"{row.label}: {_verdict(result)}", jpeg))
        case = next(case for case in plan.test_cases if case.name == name)
        if not truth:
            picture = plan.cache.recall(case.truth, {}).array()
            truth = [Panel(f"Original: {case.source.name}", as_example(picture))]
    return truth + panels


def _verdict(result: Record) -> str:
    if "refusal" in result:
        return "refused"
    return "equal to the original" if result["psnr"] is None else f"{result['psnr']:.2f} dB"


def write_tables(folder: Path, results: Record, panels: list[Panel]) -> bool:
    """Whether the results are new. Files that would stay the same are left alone."""
    plots = {t["name"]: plot_against_ber(t) for t in results["tables"] if t["bers"]}
    plots |= {
        f"{t['name']}_learning": plot_learning(t) for t in results["tables"] if t.get("curves")
    }
    texts = {
        "tables.md": to_markdown(results),
        "tables.tex": to_latex(results),
        "tables.html": to_html(results, plots, panels),
        **{f"{table['name']}.csv": to_csv(results, table) for table in results["tables"]},
    }
    contents = {name: text.encode(errors="replace") for name, text in texts.items()}
    for name, content in (contents | {f"{n}.svg": svg for n, svg in plots.items()}).items():
        path = folder / Path(name).name
        if not path.is_file() or path.read_bytes() != content:
            write_atomically(path, content)
    return write_record(folder / "tables.json", results)


def print_tables(results: Record) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = WIDTH_IN_A_LOG
    for table in results["tables"]:
        heading, *rows = grid(table)
        shown = TerminalTable(*heading, box=box.SIMPLE_HEAD, pad_edge=False)
        for column in shown.columns:
            column.overflow = "fold"  # never cut a figure short
        for row in rows:
            shown.add_row(*row)
        console.print(Text(f"\n{table['title']}", style="bold"), *notes(table), shown, sep="\n")
    facts = (f"{key.capitalize()}: {value}" for key, value in results["facts"].items())
    console.print(LEGEND, *facts, *results["caveats"], sep="\n", soft_wrap=True)


def log_tables(settings: Settings, results: Record) -> None:
    name = f"tables-{results['facts']['profile']}"
    with tracked(settings, "tables", name, fingerprint(results)) as run:
        if run is None:
            return
        import wandb

        for table in results["tables"]:
            heading, *rows = grid(table)
            run.log({f"tables/{table['name']}": wandb.Table(columns=[*heading], data=rows)})
            if curves := table.get("curves"):
                chart = wandb.plot.line_series(
                    xs=[curve["steps"] for curve in curves],
                    ys=[curve["psnr"] for curve in curves],
                    keys=[f"{curve['label']}, seed {curve['seed']}" for curve in curves],
                    title=f"{table['title']}: validation PSNR",
                )
                run.log({f"learning/{table['name']}": chart})
