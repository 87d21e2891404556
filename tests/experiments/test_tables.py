import csv
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from experiment_cases import (
    CALLBACKS,
    SMOKE,
    metrics_under,
    modification_times,
    run,
    wandb_runs,
    write_pictures,
)
from PIL import Image

from jpegmend.experiments.benchmarks.speed.training_memory import write_stand_in
from jpegmend.experiments.tables import sheets
from jpegmend.experiments.tables.results import paired_difference

ROOT = Path(__file__).resolve().parents[2]
NAME = "=<b>é, 5% a_b|c"
NAMES = ["methods", "ablations", "super_resolution", "ber", "blur", "ber_curve"]
FEW = ("profile.downscales=[2,1]", "profile.curve_bers=[1e-5,1e-4]", "trainer.max_steps=2")


def tables(root, profile="smoke"):
    results = json.loads((root / "tables" / profile / "tables.json").read_bytes())
    return {table["name"]: table for table in results["tables"]}


def cells(table):
    return {row["label"]: row["cells"] for row in table["rows"]}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    folder = write_pictures(root / NAME, 4, size=(160, 128))
    arguments = (*SMOKE, *FEW, f"data.folder={folder}")
    return root, arguments, run("tables", root, *arguments, "logger=csv")


def test_every_cell_is_the_result_of_its_run(built):
    root, _, output = built
    assert list(tables(root)) == NAMES
    measured = {record["run"]: record for record in metrics_under(root / "eval")}
    for table in tables(root).values():
        assert table["title"] in output
        for cell in filter(None, (cell for row in table["rows"] for cell in row["cells"])):
            assert cell["psnr"] == measured[cell["run"]]["test"]["psnr"]
    methods = cells(tables(root)["methods"])
    assert methods["Guided repair + refiner"][0] is None
    assert methods["Exact recovery (with the key)"][1]["identical"] == 1
    assert methods["Guided repair"][1]["psnr"] > methods["Robust decoder"][1]["psnr"]
    sharp, blurred, blurrier, *_ = cells(tables(root)["blur"])["Bicubic thumbnail"]
    assert sharp["psnr"] > blurred["psnr"] > blurrier["psnr"]


def test_the_papers_figures_show_each_result_beside_the_original(built):
    folder = built[0] / "tables/smoke/figures"
    sizes = {path.stem: Image.open(path).size for path in folder.iterdir()}
    columns = {
        name: width // (sheets.PANEL_WIDTH + sheets.GAP) for name, (width, _) in sizes.items()
    }
    assert columns == {
        "stages": 4,
        "fusion": 3,
        "alignment": 5,
        "super_resolution": 5,
        "ber": 3,
        "blur": 5,
    }
    [coarse] = built[0].glob("eval/gca-*/coarse/*.png")
    refined = coarse.parents[1] / "figure" / coarse.name
    assert coarse.read_bytes() != refined.read_bytes()


def test_the_enlarged_crop_is_where_the_detail_is():
    picture = np.full((120, 160, 3), 90, np.uint8)
    picture[80:100, 20:50] = np.random.default_rng(0).integers(256, size=(20, 30, 3))
    left, top, right, bottom = sheets.busiest_box(picture)
    assert left <= 20 < 50 <= right and top <= 80 < 100 <= bottom and right - left == 40


def test_a_run_that_tables_share_is_trained_once(built):
    root, _, output = built
    trained = re.findall(r"Training (\S+) for", output)
    two_stage, ablations, super_resolution, ours = 2 * 2, 4, 2 * 2, 2
    assert len(trained) == len(set(trained)) == two_stage + ablations + super_resolution + ours
    shared = {cells(tables(root)[name])["SCA + GCA"][-1]["run"] for name in NAMES[:2]}
    assert len(shared) == 1


def test_a_second_command_redoes_nothing(built):
    root, arguments, _ = built
    before = modification_times(root, "cache", "train", "eval", "tables")
    output = run("tables", root, *arguments)
    assert "jobs" not in output and "Trainings: 14 done, 0 to do" in output
    assert modification_times(root, "cache", "train", "eval", "tables") == before
    assert wandb_runs(root) == []


def test_every_format_names_its_settings_and_marks_the_papers_figures(built):
    folder = built[0] / "tables/smoke"
    measured = cells(tables(built[0])["methods"])["SCA + GCA"][1]
    for name in ("tables.md", "tables.tex", "tables.html"):
        text = (folder / name).read_text("utf-8")
        expected = ["smoke", "Seed", "Training steps", "perceptual loss is switched off"]
        expected += ["Paper: 2048", "38.92 / 0.97", f"{measured['psnr']:.2f}", *measured["commits"]]
        assert [part for part in expected if part not in text] == []
    with (folder / "methods.csv").open(encoding="utf-8") as stream:
        line = [row for row in csv.DictReader(stream) if row["method"] == "SCA + GCA"][1]
    assert float(line["psnr"]) == pytest.approx(measured["psnr"], abs=1e-4)
    assert (line["steps"], line["Paper: 2048×1024"]) == ("2", "38.92 / 0.97")
    assert line["data"].startswith(f"'{NAME}")


def test_a_folders_name_stays_text(built):
    folder = built[0] / "tables/smoke"
    assert r"=\<b\>é, 5% a\_b\|c" in (folder / "tables.md").read_text("utf-8")
    assert r"5\% a\_b\textbar{}c" in (folder / "tables.tex").read_text("utf-8")
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((folder / "tables.html").read_text("utf-8"))
    assert any(NAME in text for text in texts)
    assert not {"b", "script", "link"} & {tag for tag, _ in tags}
    kinds = [attributes["src"].partition(";")[0] for tag, attributes in tags if tag == "img"]
    assert kinds.count("data:image/svg+xml") == 3  # the rates, and two of learning
    assert kinds.count("data:image/jpeg") == len(kinds) - 3 == 6  # the figures


def test_the_final_tables_go_to_wandb(built, tmp_path):
    root, arguments, _ = built
    for folder in ("cache", "train", "eval"):
        shutil.copytree(root / folder, tmp_path / folder)
    run("tables", tmp_path, *arguments, "tables.only=[blur,ablations]")
    [records] = wandb_runs(tmp_path)
    assert records["run"][0].run_group == "tables-smoke"
    [path] = records["folder"].glob("files/media/table/tables/blur*")
    [curves] = records["folder"].glob("files/media/table/learning/ablations*")
    assert len(json.loads(curves.read_bytes())["data"]) == 5
    psnr = cells(tables(root)["blur"])["SCA + GCA"][0]["psnr"]
    assert json.loads(path.read_bytes())["data"][1][1].startswith(f"{psnr:.2f}")


def test_missing_and_failed_runs_show_as_that(tmp_path):
    arguments = (*SMOKE, "logger=csv", "tables.only=[blur]", f"{CALLBACKS}StopOnce")

    def states():
        return [row["cells"][0]["state"] for row in tables(tmp_path)["blur"]["rows"]]

    assert "missing" in run("tables", tmp_path, *arguments, "tables.train=false")
    assert states() == ["done", "missing"]
    assert "5 cells have no result" in run("tables", tmp_path, *arguments, status=1)
    assert states() == ["done", "failed"]
    assert "&lt;b&gt;broken" in (tmp_path / "tables/smoke/tables.html").read_text("utf-8")
    run("tables", tmp_path, *arguments)
    assert states() == ["done", "done"]


def test_differences_are_paired_by_picture():
    ours, theirs = {"images": {"a": 31, "b": 43, "c": 9}}, {"images": {"a": 30, "b": 40}}
    assert paired_difference(ours, theirs) == pytest.approx({"mean": 2, "error": 1})
    assert paired_difference(ours, {"state": "missing"}) is None


def test_make_hands_any_folder_name_on(tmp_path):
    (tmp_path / "jpegmend-tables").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "jpegmend-tables").chmod(0o755)
    folder = "my phötos, it's (1)"
    command = ["make", "-s", "-o", "setup", "reproduce-tables", f"BIN={tmp_path}", f"DATA={folder}"]
    given = subprocess.run(command, cwd=ROOT, capture_output=True, check=True, text=True).stdout
    assert {"profile=quick", f"data.folder={folder}"} <= set(given.splitlines())


def test_the_paper_profile_names_every_missing_download_at_once(tmp_path):
    arguments = ("profile=paper", f"data.folder={tmp_path}", "tables.only=[blur,ber]")
    output = run("tables", tmp_path, *arguments, status=2)
    downloads = ("leftImg8bit_trainvaltest.zip", "afhq.zip", "celeba_hq.zip")
    lines = output.splitlines()
    assert all(name in line for name, line in zip(downloads, lines, strict=True))
    assert all(str(tmp_path) in line for line in lines)


def test_the_paper_profile_runs_on_the_official_layouts(tmp_path):
    folders = [f"leftImg8bit/{split}/bonn" for split in ("train", "val", "test")]
    folders += ["afhq/train/cat", "afhq/val/cat", "celeba_hq/train/male", "celeba_hq/val/male"]
    for number, folder in enumerate(folders):
        write_pictures(tmp_path / "data" / folder, 2, size=(64, 64), first=2 * number)
    write_stand_in(tmp_path / "vgg.pth")
    arguments = ["profile=paper", f"data.folder={tmp_path / 'data'}", "logger=csv"]
    arguments += [
        f"loss.vgg_weights={tmp_path / 'vgg.pth'}",
        "train.batch_size=1",
    ]
    arguments += ["train.loader_workers=0", "trainer.log_every_n_steps=1", "model.precision=fp32"]

    run("train", tmp_path, *arguments, "train.epochs=2")
    [cityscapes] = metrics_under(tmp_path)
    assert (cityscapes["data"], cityscapes["steps"]) == ("Cityscapes", 4)
    assert "loss/perceptual" in next(tmp_path.glob("train/*/csv/*/metrics.csv")).read_text()
    run(
        "tables",
        tmp_path,
        *arguments,
        "train.epochs=1",
        "tables.only=[ber]",
        "tables.without=[sca]",
    )
    assert tables(tmp_path, "paper")["ber"]["columns"] == ["AFHQ", "CelebA-HQ"]
    trained = {record["data"] for record in metrics_under(tmp_path / "train")}
    assert trained == {"Cityscapes", "AFHQ", "CelebA-HQ"}
