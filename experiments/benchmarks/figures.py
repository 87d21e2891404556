"""A measured figure beside its target, and the table of them."""

from typing import NamedTuple

from rich import box
from rich.table import Table
from rich.text import Text


class Figure(NamedTuple):
    name: str
    value: float
    unit: str
    target: float | None = None
    goal: float | None = None  # what tuning aims for, beyond the target
    higher_is_better: bool = False
    note: str = ""

    def against(self, bound: float | None) -> str:
        if bound is None:
            return ""
        met = self.value >= bound if self.higher_is_better else self.value <= bound
        return f"{'≥' if self.higher_is_better else '≤'} {bound:g}: {'met' if met else 'MISSED'}"


def share(name: str, cases: list[tuple[str, bool]], named: bool = False) -> Figure:
    """Of the named `cases`, those that hold."""
    holding = [case for case, holds in cases if holds]
    note = f"{len(holding)} of {len(cases)}" + f": {', '.join(holding)}" * (named and bool(holding))
    return Figure(name, 100 * len(holding) / max(len(cases), 1), "%", note=note)


def tabulate(figures: list[Figure]) -> Table:
    table = Table("", "Measured", "Target", "Goal", "Note", box=box.MARKDOWN)
    for figure in figures:
        measured = f"{figure.value:.2f} {figure.unit}"
        bounds = figure.against(figure.target), figure.against(figure.goal)
        table.add_row(*map(Text, (figure.name, measured, *bounds, figure.note)))
    return table
