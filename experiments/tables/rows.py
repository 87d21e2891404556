"""The tables' rows, from the config group `rows`. docs/comparing.md explains their keys."""

from typing import Any

from jpegmend.data_prep.records import SetupError
from jpegmend.data_prep.stages import STAGES
from jpegmend.experiments.runs.overrides import override_key, quote_path
from jpegmend.experiments.runs.settings import BICUBIC, SHIPPED, Settings, as_list
from jpegmend.experiments.tables.layout import Method

TABLE_NAMES = (
    *("methods", "ablations", "super_resolution", "ber", "blur", "ber_curve"),
    *("bursts", "pairs", "release"),
)
# One folder holds the outputs for one test set, so it can fill no table that varies the damage.
TABLES_FOR_OUTPUTS = ("methods", "pairs", "release")
KEYS = {
    **dict.fromkeys(("label", "checkpoint", "outputs"), str),
    **dict.fromkeys(("shrinks", "full_size_only", "enlarges"), bool),
    **dict.fromkeys(("overrides", "tables"), list),
    "paper": dict,
}
CHOSEN_BY_THE_TABLES = ("method", "checkpoint", "test", "data")


def read_rows(settings: Settings) -> list[Method]:
    return [_method(str(name), row) for name, row in settings["rows"].items()]


def _method(name: str, row: Any) -> Method:
    if not isinstance(row, dict):
        raise SetupError(f"rows.{name} must hold a row's keys: {', '.join(KEYS)}")
    row = {key: value for key, value in row.items() if value is not None}
    for key, value in row.items():
        if key not in KEYS:
            raise SetupError(f"rows.{name}.{key} is not a key: a row has {', '.join(KEYS)}")
        if not isinstance(as_list(value) if KEYS[key] is list else value, KEYS[key]):
            raise SetupError(f"rows.{name}.{key} must be a {KEYS[key].__name__}, not {value!r}")
    overrides = [quote_path(str(override)) for override in as_list(row.pop("overrides", []))]
    tables = tuple(as_list(row.pop("tables", "methods")))
    method = Method(name, row.pop("label", name), tuple(overrides), tables=tables, **row)
    _check(method)
    return method


def _check(method: Method) -> None:
    row = f"rows.{method.name}"
    if not (method.is_network or method.outputs or method.name in (BICUBIC, *STAGES)):
        raise SetupError(f"{row} needs overrides such as [model=NAME], a checkpoint, or outputs")
    if method.outputs and (method.setup or method.checkpoint):
        raise SetupError(f"{row} has outputs, so it runs no network")
    allowed = TABLES_FOR_OUTPUTS if method.outputs else TABLE_NAMES
    if others := [table for table in method.tables if table not in allowed]:
        raise SetupError(f"{row}.tables takes {', '.join(allowed)}, not {others[0]!r}")
    if "ablations" in method.tables and not method.trains:
        raise SetupError(f"{row} trains no network, so it is no ablation")
    for key in map(override_key, method.setup):
        if key.partition(".")[0] in CHOSEN_BY_THE_TABLES:
            raise SetupError(f"{row}.overrides cannot set {key}: all rows of a table share a test")


def in_profile(method: Method, settings: Settings) -> Method:
    """The method as this profile runs it."""
    profile = settings["profile"]
    if method.name in profile["shipped"]:
        return method._replace(label=f"{method.label}, shipped weights", checkpoint=SHIPPED)
    if profile["restore_at_full_size"] and method.trains and not method.enlarges:
        return method._replace(shrinks=True)
    return method
