"""What a table is made of."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jpegmend.experiments.settings import NETWORK


class Method(NamedTuple):
    name: str  # for tables.without
    label: str
    setup: tuple[str, ...] = ()  # the overrides that choose its network, if it has one
    full_size_only: bool = False

    def cell(self, *setup: str, downscale: int = 1, **test: Any) -> "Cell | None":
        if self.full_size_only and downscale != 1:
            return None
        overrides = (*self.setup, *setup, f"data.downscale={downscale}")
        return Cell(NETWORK if self.setup else self.name, overrides, test)


class Cell(NamedTuple):
    """One job of jpegmend-eval. A network's `setup` is also its job of jpegmend-train."""

    method: str
    setup: tuple[str, ...]
    test: dict[str, Any]

    @property
    def overrides(self) -> list[str]:
        tests = [f"test.{key}={value!r}" for key, value in self.test.items()]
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
    versus: Method | None = None  # each row's last cell is compared with this one's
    bers: list[float] | None = None  # of the columns, if the table is also a plot
