"""Gathering the runs' metrics into the record that tables.json holds."""

import math
import shlex
from collections.abc import Iterable, Iterator
from statistics import fmean, stdev

from jpegmend import sca
from jpegmend.data_prep.records import Record
from jpegmend.data_prep.sources import Dataset
from jpegmend.experiments.runs.overrides import override_key
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.runs.run import EARLIER_SCA, FIRST_RELEASE, by_first_release
from jpegmend.experiments.runs.settings import UNTRAINED, Settings
from jpegmend.experiments.tables import release
from jpegmend.experiments.tables.definitions import ber_names
from jpegmend.experiments.tables.findings import seed_findings
from jpegmend.experiments.tables.layout import Cell, Table
from jpegmend.experiments.tables.sweeps import Sweeps

DONE, FAILED, MISSING = "done", "failed", "missing"
KEYS_WITHOUT_EFFECT = ("paths.", "logger", "workers", "sweep")


def collect(settings: Settings, tables: dict[str, Table], sweeps: Sweeps) -> Record:
    records = [_table(name, table, sweeps) for name, table in tables.items()]
    plans = [sweeps.plan(cell) for table in tables.values() for cell in cells_of(table)]
    results = [cell for table in records for cell in results_of(table)]
    damage, data = settings["damage"], settings["data"]
    given = [o for o in sweeps.inherited if not override_key(o).startswith(KEYS_WITHOUT_EFFECT)]
    facts = {
        "profile": settings["profile"]["name"],
        "data": _joined(_pictures(p.dataset.name, p.dataset, "train") for p in plans),
        "test data": _joined(
            _pictures(p.test_dataset.test_name, p.test_dataset, "test") for p in plans
        ),
        "files": f"quality {data['quality']}, {data['subsampling']}, "
        + ("cut to {}×{}, ".format(*data["shape"]) if data.get("shape") else "")
        + (f"at most {data['max_side']} pixels a side, " if data["max_side"] else "")
        + f"thumbnails of {data['thumbnail_side']} pixels, "
        + f"{data['copies']['test']} damaged for each test picture",
        "damage": _damage_name(settings, damage.get("ber"))
        + (f" under {damage['cipher']}" if "ber" in damage else ""),
        "seed": f"{settings['seed']} for training, {data['seed']} for the damage",
        "commit": _joined(c for result in results for c in result.get("commits", ())) or "none",
        "command": " ".join(["jpegmend-tables", *map(_for_shell, given)]),
    }
    return {"facts": facts, "caveats": list(_caveats(settings, plans)), "tables": records}


def cells_of(table: Table) -> list[Cell]:
    return [job for row in table.rows for cell in row.cells if cell for job in cell.jobs]


def results_of(table: Record) -> list[Record]:
    return [cell for row in table["rows"] for cell in row["cells"] if cell]


def _caveats(settings: Settings, plans: list[Plan]) -> Iterator[str]:
    yield settings["profile"]["note"]
    if not settings["loss"]["perceptual"]:
        yield "The perceptual loss is switched off."
    if not settings["loss"]["adversarial"]:
        yield "There is no adversarial loss."
    if not settings["loss"]["edge"]:
        yield "There is no edge loss, so the ablation of the losses only replaces Charbonnier's."
    if settings["metrics"]["convention"] == "release":
        yield "PSNR and SSIM follow the authors' release: rounded Y, and a plain 7×7 window."
    built = [p for p in plans if p.needs_training or p.settings["checkpoint"] == UNTRAINED]
    starts = {
        p.settings["model"]["name"]: p.settings["model"]["module"]["network"].get("init")
        for p in built
    }
    if wired := [name for name, init in starts.items() if init == "wired"]:
        yield (
            "These models start from hand-wired weights that already copy or interpolate their "
            f"input, so not all of their gain is learnt: {', '.join(wired)}."
        )
    if random := [name for name, init in starts.items() if init not in ("wired", None)]:
        yield f"These start from random weights: {', '.join(random)}."
    if "gca_aligned" in starts:
        yield "Most of aligned GCA's gain is its alignment step, which learns nothing."
    runs = {plan.training for plan in plans if plan.needs_training}
    if any((metrics := run.metrics()) and by_first_release(metrics) for run in runs):
        yield f"At least one network {FIRST_RELEASE}"
    if not settings["data"].get("sca_revision") and any(
        plan.subject.sca_revision != sca.REVISION and plan.subject.stage in sca.STAGES
        for plan in plans
    ):
        yield f"At least one network {EARLIER_SCA}"
    if settings["tables"]["release"]:
        yield release.CAVEAT


def _table(name: str, table: Table, sweeps: Sweeps) -> Record:
    rows: list[Record] = [
        {
            "method": row.method.name,
            "label": row.label,
            "cells": [
                cell and _over_seeds([_result(sweeps.plan(job)) for job in cell.jobs])
                for cell in row.cells
            ],
            "paper": list(row.paper),
        }
        for row in table.rows
    ]
    versus = next((r for r in rows if r["method"] == table.versus), None)
    for row in rows:
        if versus and row is not versus:
            row["difference"] = paired_difference(row["cells"][-1], versus["cells"][-1])
    return {
        "name": name,
        "title": table.title,
        "note": table.note,
        "columns": table.columns,
        "paper_columns": table.paper_columns,
        "versus": versus["label"] if versus else None,
        "bers": table.bers,
        "rows": rows,
        "source": table.source,
        "findings": seed_findings(rows, versus) if versus else [],
        "curves": list(_curves(table, sweeps)) if table.curves else [],
    }


def _curves(table: Table, sweeps: Sweeps) -> Iterator[Record]:
    for row in table.rows:
        for job in cell.jobs if (cell := row.cells[-1]) and cell.trains else ():
            metrics = sweeps.plan(job).training.metrics()
            if metrics and (points := metrics.get("validation")):
                steps, psnrs = ([point[key] for point in points] for key in ("step", "psnr"))
                yield {"label": row.label, "seed": metrics["seed"], "steps": steps, "psnr": psnrs}


def _over_seeds(results: list[Record]) -> Record:
    """The means of several trainings, and the standard error of their PSNR."""
    first = results[0]
    if lacking := [result for result in results if result["state"] != DONE]:
        return lacking[0]
    if len(results) == 1 or first["psnr"] is None:
        return first
    psnrs = [result["psnr"] for result in results]
    images = {image: fmean(r["images"][image] for r in results) for image in first["images"]}
    extras = {name: [r["extra"][name] for r in results] for name in first.get("extra", ())}
    if means := {name: None if None in seeds else fmean(seeds) for name, seeds in extras.items()}:
        first = first | {"extra": means}
    return first | {
        "psnr": fmean(psnrs),
        "ssim": fmean(result["ssim"] for result in results),
        "images": images,
        "spread": stdev(images.values()) if len(images) > 1 else None,
        "seeds": {result["run"]: result["psnr"] for result in results},
        "seed_error": stdev(psnrs) / math.sqrt(len(psnrs)),
        "commits": list(dict.fromkeys(c for result in results for c in result["commits"])),
    }


def _result(plan: Plan) -> Record:
    training = plan.training if plan.needs_training else None
    metrics = plan.evaluation.metrics()
    if metrics is None:
        error = plan.evaluation.failure() or (training and training.failure())
        return {"state": FAILED, "error": error} if error else {"state": MISSING}
    trained = training.metrics() if training else None
    return {
        "state": DONE,
        **{key: value for key, value in metrics["test"].items() if key != "files"},
        "damage": "their own damage"
        if plan.test_cases[0].source.is_taken_as_is
        else _damage_name(plan.settings, plan.settings["test"]["ber"]),
        "steps": plan.steps if training else None,
        "run": metrics["run"],
        "commits": list(dict.fromkeys(run["commit"] for run in (trained, metrics) if run)),
    }


def paired_difference(ours: Record | None, theirs: Record | None) -> Record | None:
    """Of PSNR, over the source images that both have: the mean and its standard error."""
    mine, other = ((cell or {}).get("images", {}) for cell in (ours, theirs))
    if not (gains := [psnr - other[image] for image, psnr in mine.items() if image in other]):
        return None
    error = stdev(gains) / math.sqrt(len(gains)) if len(gains) > 1 else None
    return {"mean": fmean(gains), "error": error}


def _damage_name(settings: Settings, ber: float | list[float] | None) -> str:
    kind = settings["damage"]["kind"]
    return f"BER {ber_names(ber)}" if kind == "flips" and ber is not None else kind


def _pictures(name: str, dataset: Dataset, split: str) -> str:
    return f"{name} ({len(dataset.splits[split])} pictures)"


def _joined(values: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(values))


def _for_shell(override: str) -> str:
    key, _, value = override.partition("=")
    bare = value.removeprefix("'").removesuffix("'")
    return shlex.quote(f"{key}={bare}" if shlex.quote(bare) == bare else override)
