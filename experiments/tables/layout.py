"""What a table is made of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jpegmend.experiments.runs.overrides import quote
from jpegmend.experiments.runs.settings import FOLDER, NETWORK


class Method(NamedTuple):
    name: str  # for tables.without
    label: str
    setup: tuple[str, ...] = ()  # the overrides that choose its network, if it has one
    full_size_only: bool = False
    shrinks: bool = False  # restores at full size, and has its result scaled down
    checkpoint: str | None = None
    outputs: str | None = None  # a folder or pattern of pictures that were restored elsewhere
    enlarges: bool = False  # sees the thumbnail alone, and is trained for each factor
    tables: tuple[str, ...] = ("methods",)
    paper: Mapping[str, Any] = {}  # the paper's figures, by table

    @property
    def is_network(self) -> bool:
        return bool(self.setup or self.checkpoint)

    @property
    def trains(self) -> bool:
        return bool(self.setup) and not self.checkpoint

    def cell(self, *setup: str, downscale: int = 1, **test: Any) -> "Cell | None":
        if self.full_size_only and downscale != 1:
            return None
        if self.shrinks and downscale != 1:
            if "thumbnail_scale" in test:
                test["thumbnail_scale"] *= downscale
            test["shrink"], downscale = downscale * test.get("shrink", 1), 1
        overrides = (*self.setup, *setup, f"data.downscale={downscale}")
        if self.outputs:
            return Cell(FOLDER, overrides, test | {"outputs": self.outputs})
        return Cell(NETWORK if self.is_network else self.name, overrides, test, self.checkpoint)


class Cell(NamedTuple):
    """One job of jpegmend-eval. A network's `setup` is also its job of jpegmend-train."""

    method: str
    setup: tuple[str, ...]
    test: dict[str, Any]
    checkpoint: str | None = None  # in place of a training
    more_seeds: tuple[int, ...] = ()  # the cell is then the mean of several jobs

    @property
    def trains(self) -> bool:
        return self.method == NETWORK and self.checkpoint is None

    @property
    def jobs(self) -> list["Cell"]:
        first = self._replace(more_seeds=())
        return [first, *(first._replace(setup=(*self.setup, f"seed={s}")) for s in self.more_seeds)]

    @property
    def overrides(self) -> list[str]:
        tests = [f"test.{k}={quote(v) if isinstance(v, str) else v}" for k, v in self.test.items()]
        tests += [f"checkpoint={quote(self.checkpoint)}"] if self.checkpoint else []
        return [*self.setup, f"method={self.method}", *tests]


class Row(NamedTuple):
    method: Method
    cells: Sequence[Cell | None]
    paper: Sequence[str] = ()  # PSNR / SSIM as the paper prints them
    detail: str = ""

    @property
    def label(self) -> str:
        return f"{self.method.label}, {self.detail}" if self.detail else self.method.label


@dataclass
class Table:
    title: str
    note: str
    columns: list[str]
    rows: list[Row]
    paper_columns: list[str] = field(default_factory=list)
    versus: str | None = None  # each row's last cell is compared with that of the row so named
    bers: list[float] | None = None  # of the columns, if the table is also a plot
    source: str = "Paper"  # of the figures that were not measured here
    curves: bool = False  # whether the last column's trainings are plotted
