"""A measured figure, and the table of them."""

from collections.abc import Iterable
from typing import NamedTuple

from rich import box
from rich.table import Table
from rich.text import Text


class Figure(NamedTuple):
    name: str
    value: float
    unit: str
    note: str = ""


def percentage(name: str, part: int, whole: int, note: str = "") -> Figure:
    return Figure(name, 100 * part / max(whole, 1), "%", f"{part} of {whole}{note}")


def share(name: str, cases: list[tuple[str, bool]], named: bool = False) -> Figure:
    """Of the named `cases`, those that hold."""
    holding = [case for case, holds in cases if holds]
    names = f": {', '.join(holding)}" if named and holding else ""
    return percentage(name, len(holding), len(cases), names)


def tabulate(figures: Iterable[Figure]) -> Table:
    table = Table("", "Measured", "Note", box=box.MARKDOWN)
    for figure in figures:
        table.add_row(*map(Text, (figure.name, f"{figure.value:.2f} {figure.unit}", figure.note)))
    return table
