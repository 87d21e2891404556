"""Writing the tables to files, to the terminal and to wandb."""

from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table as TerminalTable
from rich.text import Text

from jpegmend.data_prep.pictures import to_png
from jpegmend.data_prep.records import Record, fingerprint, write_record
from jpegmend.experiments.runs.settings import Settings
from jpegmend.experiments.runs.tracking import tracked
from jpegmend.experiments.tables.figures import Figure
from jpegmend.experiments.tables.page import to_html
from jpegmend.experiments.tables.plot import plot_against_ber, plot_learning
from jpegmend.experiments.tables.text import LEGEND, grid, notes, to_csv, to_latex, to_markdown
from jpegmend.files import write_atomically

WIDTH_IN_A_LOG = 220


def write_tables(folder: Path, results: Record, figures: list[Figure]) -> bool:
    """Whether the results are new. Files that would stay the same are left alone."""
    plots = {t["name"]: plot_against_ber(t) for t in results["tables"] if t["bers"]}
    plots |= {
        f"{t['name']}_learning": plot_learning(t) for t in results["tables"] if t.get("curves")
    }
    texts = {
        "tables.md": to_markdown(results),
        "tables.tex": to_latex(results),
        "tables.html": to_html(results, plots, figures),
        **{f"{table['name']}.csv": to_csv(results, table) for table in results["tables"]},
    }
    contents = {name: text.encode(errors="replace") for name, text in texts.items()}
    contents |= {f"{name}.svg": svg for name, svg in plots.items()}
    files = {folder / Path(name).name: content for name, content in contents.items()}
    files |= {folder / "figures" / f"{f.name}.png": to_png(np.asarray(f.sheet)) for f in figures}
    for path, content in files.items():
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
