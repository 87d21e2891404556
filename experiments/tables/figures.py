"""The paper's figures: the first test file under the methods of each table."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image

from jpegmend.data_prep.pictures import read_picture
from jpegmend.experiments.runs.building import scoring_of
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.tables.layout import Cell, Table
from jpegmend.experiments.tables.sheets import Panel, draw_sheet
from jpegmend.experiments.tables.sweeps import Sweeps
from jpegmend.jpeg.pictures import Picture
from jpegmend.training.samples import resize

log = logging.getLogger(__name__)

MOST_COLUMNS = 5


class Shown(NamedTuple):
    label: str
    cell: Cell
    coarse: bool = False  # the generator's picture, before the fusion
    line: str = ""  # what the pictures of one line share, in a figure of several tests


class Figure(NamedTuple):
    name: str
    table: str
    title: str
    sheet: Image.Image


def _last_column(table: Table) -> list[Shown]:
    return [Shown(row.label, cell) for row in table.rows if (cell := row.cells[-1])]


def _last_cell(table: Table, method: str) -> Cell | None:
    return next((row.cells[-1] for row in table.rows if row.method.name == method), None)


def _alignment(ablations: Table) -> Iterator[Shown]:
    for method, stage, words in (
        ("without_alignment", "sca_unaligned", "without block alignment"),
        ("gca", "sca", "with block alignment"),
    ):
        if cell := _last_cell(ablations, method):
            yield Shown(f"SCA {words}", cell._replace(method=stage))
            yield Shown(f"SCA + GCA {words}", cell)


def _fusion(methods: Table) -> Iterator[Shown]:
    for row in methods.rows:
        if row.method.name in ("gca", "authors_weights") and (cell := row.cells[-1]):
            yield Shown(f"{row.label}: coarse", cell, coarse=True)
            yield Shown(f"{row.label}: refined", cell)


def _rates(ber: Table) -> Iterator[Shown]:
    """A line for each rate, which starts with what a standard decoder shows."""
    for rate in dict.fromkeys(row.detail for row in ber.rows):
        rows = (row for row in ber.rows if row.detail == rate)
        if own := [Shown(row.label, cell, line=rate) for row in rows if (cell := row.cells[-1])]:
            standard = own[0].cell._replace(method="standard", checkpoint=None)
            yield from [Shown(f"Standard decoder, {rate}", standard, line=rate), *own]


def _blurs(blur: Table) -> Iterator[Shown]:
    for row in blur.rows:
        for column, cell in zip(blur.columns, row.cells, strict=True):
            if cell:
                yield Shown(f"{row.label}: {column.lower()}", cell, line=row.label)


# By name: the table that it is drawn from, its title, and what it shows.
FIGURES: dict[str, tuple[str, str, Callable[[Table], Iterable[Shown]]]] = {
    "stages": ("methods", "Stage by stage", _last_column),
    "fusion": ("methods", "Coarse against refined", _fusion),
    "alignment": ("ablations", "With and without block alignment", _alignment),
    "super_resolution": ("super_resolution", "Super-resolution", _last_column),
    "ber": ("ber", "Bit error rates", _rates),
    "blur": ("blur", "Blurred thumbnails", _blurs),
}


def draw_figures(tables: dict[str, Table], sweeps: Sweeps, restores: bool) -> list[Figure]:
    """A picture is restored once, and kept with its run. Without `restores`, none is made."""
    figures = []
    for name, (table, title, contents) in FIGURES.items():
        if not (shown := list(contents(tables[table])) if table in tables else []):
            continue
        first = sweeps.plan(shown[0].cell)
        case = first.test_cases[0]
        if (entry := first.cache.recall(case.truth, {})).refusal:
            continue
        truth = _shrunk(entry.array(), first)
        panels = [_panel(one, sweeps.plan(one.cell), truth, restores) for one in shown]
        if any(panel.picture is not None for panel in panels):
            panels.append(Panel("Original", case.source.name, truth))
            figures.append(Figure(name, table, title, draw_sheet(panels, truth, _columns(shown))))
    return figures


def _columns(shown: list[Shown]) -> int:
    if in_first_line := sum(one.line == shown[0].line for one in shown if one.line):
        return in_first_line
    panels = len(shown) + 1
    return math.ceil(panels / math.ceil(panels / MOST_COLUMNS))


def _panel(shown: Shown, plan: Plan, truth: Picture, restores: bool) -> Panel:
    from jpegmend.experiments.runs.pictures import Restorations, picture_path  # loads torch

    case, checkpoint = plan.test_cases[0], plan.subject.checkpoint
    folder = plan.evaluation.folder / ("coarse" if shown.coarse else "figure")
    if not picture_path(folder, case).is_file():
        if not restores or plan.evaluation.failure() or (checkpoint and not checkpoint.is_file()):
            return Panel(shown.label, "no result", None)
        if case.image and plan.cache.get(case.image).refusal:
            return Panel(shown.label, "refuses the file", None)
        try:
            Restorations(plan, shown.coarse).keep([case], folder)
        except Exception as error:  # such as too little memory here: the tables still count
            log.error("No picture of %s: %r", shown.label, error)
            return Panel(shown.label, "failed", None)
    picture = resize(np.asarray(read_picture(picture_path(folder, case))), truth.shape)
    psnr, ssim = scoring_of(plan.settings)._replace(shrink=1, extra={}).figures(picture, truth)
    verdict = f"{psnr:.2f} dB, SSIM {ssim:.3f}" if math.isfinite(psnr) else "equal to the original"
    return Panel(shown.label, verdict, picture)


def _shrunk(picture: Picture, plan: Plan) -> Picture:
    shrink = plan.settings["test"]["shrink"]
    return resize(picture, tuple(side // shrink for side in picture.shape[:2]))
