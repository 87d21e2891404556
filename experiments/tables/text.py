"""The tables as rows of text, and as Markdown, LaTeX and CSV."""

import csv
import io
import re
from statistics import mode

from jpegmend.data_prep.records import Record
from jpegmend.experiments.tables.results import DONE, FAILED, results_of

NOTHING = "–"
LEGEND = (
    "Cells are PSNR in dB ± its standard deviation between test pictures / SSIM, on the Y channel. "
    "PSNR is capped at 60 dB in a mean, and refused files are left out of it. A difference is the "
    "mean over test pictures ± its standard error, in the last measured column. Columns marked "
    "Paper are the paper's own figures, and were not measured here."
)
LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    NOTHING: "--",
    "\n": " ",
}
CSV_FIELDS = ("state", "psnr", "spread", "ssim", "count", "refused", "identical", "steps")


def cell_text(cell: Record | None) -> str:
    if cell is None:
        return NOTHING
    if cell["state"] != DONE:
        return cell["state"]
    if cell["psnr"] is None:
        return f"all {cell['count']} refused"
    spread = "" if cell["spread"] is None else f" ± {cell['spread']:.1f}"
    text = f"{cell['psnr']:.2f}{spread} / {cell['ssim']:.3f}"
    counts = [f"{cell[key]} of {cell['count']} {key}" for key in _counted(cell)]
    if "seed_error" in cell:
        counts.append(f"standard error over {len(cell['seeds'])} seeds: {cell['seed_error']:.2f}")
    return f"{text} ({', '.join(counts)})" if counts else text


def _counted(cell: Record) -> list[str]:
    return ["refused"] * bool(cell["refused"]) + ["identical"] * ("identical" in cell)


def _difference_text(difference: Record | None) -> str:
    if difference is None:
        return NOTHING
    error = "" if difference["error"] is None else f" ± {difference['error']:.2f}"
    return f"{difference['mean']:+.2f}{error}"


def extra_names(table: Record) -> list[str]:
    return list(dict.fromkeys(name for cell in results_of(table) for name in cell.get("extra", ())))


def _extra(cell: Record | None, name: str) -> float | None:
    return (cell or {}).get("extra", {}).get(name)


def _paper(table: Record, row: Record) -> list[str]:
    return row["paper"] or [NOTHING] * len(table["paper_columns"])


def paper_headings(table: Record) -> list[str]:
    return [f"{table.get('source', 'Paper')}: {column}" for column in table["paper_columns"]]


def _steps_text(table: Record, column: int) -> str:
    """The usual number, and the rows that differ from it."""
    cells = {row["label"]: row["cells"][column] or {} for row in table["rows"]}
    if not (steps := {label: cell["steps"] for label, cell in cells.items() if cell.get("steps")}):
        return NOTHING
    usual = mode(steps.values())
    others = ", ".join(f"{label}: {count}" for label, count in steps.items() if count != usual)
    return f"{usual} ({others})" if others else str(usual)


def grid(table: Record) -> list[list[str]]:
    """The heading, each row, and the steps of each column's networks."""
    versus = [f"dB over {table['versus']}"] if table["versus"] else []
    names = extra_names(table)
    extras = [f"{column}: {name}" for name in names for column in table["columns"]]
    lines = [["Method", *table["columns"], *versus, *extras, *paper_headings(table)]]
    for row in table["rows"]:
        difference = [_difference_text(row.get("difference"))] if versus else []
        figures = [_extra(cell, name) for name in names for cell in row["cells"]]
        more = [NOTHING if figure is None else f"{figure:.4g}" for figure in figures]
        cells = map(cell_text, row["cells"])
        lines.append([row["label"], *cells, *difference, *more, *_paper(table, row)])
    steps = [_steps_text(table, column) for column in range(len(table["columns"]))]
    return [*lines, ["Training steps", *steps, *[""] * (len(lines[0]) - len(steps) - 1)]]


def notes(table: Record) -> list[str]:
    failures = [
        f"{row['label']} failed: {cell['error'].splitlines()[0]}"
        for row in table["rows"]
        for cell in row["cells"]
        if cell and cell["state"] == FAILED
    ]
    missed = dict.fromkeys(
        f"{cell['undamaged']} of {cell['count']} at {cell['damage']}"
        for cell in results_of(table)
        if cell.get("undamaged")
    )
    intact = f" Files that the damage missed count too: {', '.join(missed)}." if missed else ""
    return [table["note"] + intact, *table.get("findings", ()), *dict.fromkeys(failures)]


def to_markdown(results: Record) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text.replace("\n", " "))

    parts = ["# Results", escape(" ".join(results["caveats"]))]
    parts.append("\n".join(f"- {k.capitalize()}: {escape(v)}" for k, v in results["facts"].items()))
    parts.append(LEGEND)
    for table in results["tables"]:
        heading, *rows = [[escape(text) for text in line] for line in grid(table)]
        lines = [heading, ["---"] * len(heading), *rows]
        parts += [f"## {escape(table['title'])}", *map(escape, notes(table))]
        parts.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    return "\n\n".join(parts) + "\n"


def to_latex(results: Record) -> str:
    def escape(text: str) -> str:
        return "".join(LATEX.get(character, character) for character in text)

    facts = [f"{k.capitalize()}: {v}." for k, v in results["facts"].items() if k != "command"]
    lines = [r"% Needs \usepackage{booktabs,graphicx}."]
    for table in results["tables"]:
        heading, *rows, steps = [" & ".join(map(escape, line)) + r" \\" for line in grid(table)]
        small_print = " ".join([*notes(table), *results["caveats"], *facts, LEGEND])
        lines += [
            "",
            r"\begin{table*}",
            rf"\caption{{{escape(table['title'])}}}",
            r"\resizebox{\linewidth}{!}{%",
            rf"\begin{{tabular}}{{l{'c' * (len(grid(table)[0]) - 1)}}}",
            *(r"\toprule", heading, r"\midrule", *rows, r"\midrule", steps, r"\bottomrule"),
            r"\end{tabular}}",
            rf"\par\smallskip{{\footnotesize {escape(small_print)}\par}}",
            r"\end{table*}",
        ]
    return "\n".join(lines) + "\n"


def to_csv(results: Record, table: Record) -> str:
    """One line for each measured cell."""

    def plain(value: object) -> object:
        if isinstance(value, float):
            return round(value, 4)
        formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if formula else value  # so that a spreadsheet keeps it as text

    facts = {key: results["facts"][key] for key in ("profile", "data", "test data", "seed")}
    writer = csv.writer(stream := io.StringIO(), lineterminator="\n")
    names = extra_names(table)
    heading = ["method", "column", *CSV_FIELDS, *paper_headings(table), *facts, "commit", *names]
    writer.writerow(map(plain, heading))
    for row in table["rows"]:
        paper = row["paper"] or [""] * len(table["paper_columns"])
        for column, cell in zip(table["columns"], row["cells"], strict=True):
            if cell:
                values = [row["label"], column, *map(cell.get, CSV_FIELDS), *paper, *facts.values()]
                values += [" ".join(cell.get("commits", ())), *(_extra(cell, n) for n in names)]
                writer.writerow(map(plain, values))
    return stream.getvalue()
