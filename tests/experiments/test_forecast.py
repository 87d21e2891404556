"""The plan that jpegmend-tables prints, and the tables of several seeds and of pairs."""

import json
import re
import shutil
from statistics import fmean, stdev
from types import SimpleNamespace

import pytest
from experiment_cases import SMOKE, metrics_under, run, write_pairs, write_pictures
from torch.utils.flop_counter import FlopCounterMode

from jpegmend.data_prep.records import file_digest
from jpegmend.data_prep.revisions import REVISIONS
from jpegmend.experiments.tables import definitions, forecast
from jpegmend.experiments.tables.findings import seed_findings

BLUR = (*SMOKE, "logger=csv", "tables.only=[blur]")


def only_table(root):
    [table] = json.loads((root / "tables/smoke/tables.json").read_bytes())["tables"]
    return table


@pytest.mark.parametrize("cache", ["full", "compact"])
def test_a_dry_run_only_prints_a_plan_that_comes_true(tmp_path, monkeypatch, cache):
    folder = write_pictures(tmp_path / "pictures", 4, size=(160, 128))
    arguments = (*BLUR, f"data.folder={folder}", f"data.cache={cache}")
    monkeypatch.setattr(forecast, "GB", 1)
    trainings, evaluations, _, writes, disk = run(
        "tables", tmp_path, *arguments, "tables.dry_run=true"
    ).splitlines()
    assert trainings == "Trainings: 0 done, 1 to do, of 4 steps"
    assert evaluations == "Evaluations: 0 done, 10 to do" and "free" in disk
    assert {path.name for path in tmp_path.iterdir()} == {"pictures", "cache", "logs"}

    assert trainings in run("tables", tmp_path, *arguments)
    stages = [*REVISIONS, "manifests", "summaries"]
    written = [p for s in stages for p in (tmp_path / "cache" / s).rglob("*") if p.is_file()]
    size, files = float(writes.split()[3]), int(writes.split()[8])
    on_disk = sum(-(-path.stat().st_size // 4096) * 4096 for path in written)
    assert len(written) <= files <= 1.3 * len(written) and 0.8 * on_disk < size < 2 * on_disk


def test_the_plan_counts_the_flops_that_a_run_then_takes(tmp_path):
    folder = write_pictures(tmp_path / "pictures", 4, size=(160, 128))
    arguments = (*SMOKE, "logger=csv", f"data.folder={folder}", "trainer.max_steps=8")
    only = (
        "tables.only=[methods]",
        "profile.downscales=[1]",
        "rows=[paper]",
        "profile.tflops=1e-7",
    )
    plan = run(
        "tables", tmp_path, *arguments, *only, "tables.without=[epdn]", "tables.dry_run=true"
    )
    flops, hours = map(float, re.search(r"(\S+) FLOPs, about (\S+) hours", plan).groups())
    with FlopCounterMode(display=False) as counter:
        run("train", tmp_path, *arguments)
    assert flops == pytest.approx(counter.get_total_flops(), rel=0.15)
    assert hours == pytest.approx(flops / 1e5 / 3600, rel=0.06)


def test_the_gpu_profile_trains_six_of_the_papers_networks_in_about_eight_hours(tmp_path):
    folder = write_pictures(tmp_path / "pictures", 8)
    plan = run("tables", tmp_path, "profile=gpu", f"data.folder={folder}", "tables.dry_run=true")
    assert "Trainings: 0 done, 6 to do" in plan
    assert 7.5 < float(re.search(r"about (\S+) hours of one device at 35 TFLOP/s", plan)[1]) < 8.5


def test_a_disk_that_is_too_small_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    assert "is too small" in run("tables", tmp_path, *BLUR, status=2)
    assert not (tmp_path / "train").exists()


def test_ablations_have_an_untrained_column_and_the_mean_of_their_seeds(tmp_path):
    others = "without_sca,without_fusion,without_edge_and_charbonnier"
    options = ("tables.only=[ablations]", f"tables.without=[{others}]", "profile.ablation_seeds=2")
    output = run(
        "tables", tmp_path, *SMOKE, "logger=csv", "seed=5", "trainer.max_steps=1", *options
    )
    runs = [r for r in metrics_under(tmp_path / "train") if r["config"]["model"]["name"] == "gca"]
    psnrs, table = [r["test"]["psnr"] for r in runs], only_table(tmp_path)
    untrained, trained = table["rows"][-1]["cells"]
    assert sorted(r["seed"] for r in runs) == [5, 6] and len(table["curves"]) == 4
    assert (trained["psnr"], trained["seed_error"]) == pytest.approx(
        (fmean(psnrs), stdev(psnrs) / 2**0.5)
    )
    assert untrained["steps"] is None and untrained["psnr"] not in psnrs
    assert "standard error over 2 seeds" in output and "exceed their standard error" in output


def test_findings_name_clear_differences_and_departures_from_the_papers_order():
    rows = [
        {
            "label": label,
            "cells": [{"psnr": psnr, "seed_error": error}],
            "paper": [f"{paper} / 0.9"],
        }
        for label, psnr, error, paper in [
            ("A", 29.6, 0.3, 33),
            ("B", 28, 0.3, 36),
            ("All", 30, 0.4, 42),
        ]
    ]
    differences, order = seed_findings(rows, rows[-1])
    assert differences.endswith("seeds: B (-2.00 ± 0.50). Within it: A (-0.40 ± 0.50).")
    assert order == "Here, unlike in the paper: A is above B."


def test_the_authors_figures_stand_beside_their_own_files_alone(tmp_path, monkeypatch):
    folder = write_pairs(tmp_path / "my pairs, é", 2)
    options = (
        "tables.only=[pairs]",
        f"tables.pairs={folder}",
        "tables.without=[epdn,gca_aligned,guided]",
        "tables.train=false",
    )
    assert "39.55" not in run("tables", tmp_path, *SMOKE, "logger=csv", *options)
    assert [cell["count"] for cell in only_table(tmp_path)["rows"][-2]["cells"]] == [2, 2, 2]
    monkeypatch.setattr(
        definitions, "AUTHORS_FILES", set(map(file_digest, folder.glob("damaged/*")))
    )
    output = run("tables", tmp_path, *SMOKE, "logger=csv", *options)
    assert "Authors: 512×256" in output and "39.55" in output
