"""Keeps the names that released modules had before they moved, for `import` and `python -m`."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import InspectLoader, Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import CodeType, ModuleType

_QUALITIES = ("exact", "gca", "guided", "progressive", "recover", "refine", "salvage", "tiling")
MOVED = {
    **{name: f"apps.{name}" for name in ("application", "prepare", "train", "evaluate")},
    "build_tables": "apps.tables",
    **{name: f"runs.{name}" for name in ("fitting", "plans", "ranks", "settings")},
    "demo": "tables.demo",
    **{f"train_{name}": f"fit.{name}" for name in ("bands", "prior", "refiner")},
    **{f"benchmarks.{name}_quality": f"benchmarks.quality.{name}" for name in _QUALITIES},
    "benchmarks.harm": "benchmarks.quality.harm",
    "benchmarks.check_speed": "benchmarks.speed.check",
    **{
        f"benchmarks.{name}": f"benchmarks.speed.{name}"
        for name in ("operators", "training", "training_memory")
    },
}


class FormerNames(MetaPathFinder):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, former = fullname.partition(f"{__package__}.")
        if package or former not in MOVED:
            return None
        return ModuleSpec(fullname, _Alias(f"{__package__}.{MOVED[former]}"))


class _Alias(Loader):
    def __init__(self, name: str) -> None:
        self.name = name

    def exec_module(self, module: ModuleType) -> None:
        """`import` gives whatever stands in `sys.modules` afterwards."""
        sys.modules[module.__name__] = import_module(self.name)

    def get_code(self, fullname: str) -> CodeType | None:
        """What `python -m` runs."""
        spec = find_spec(self.name)
        assert spec is not None and isinstance(spec.loader, InspectLoader)
        return spec.loader.get_code(self.name)
