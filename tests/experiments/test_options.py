"""What a researcher can choose for one training or evaluation."""

import csv
import json

import numpy as np
import pytest
from experiment_cases import (
    CALLBACKS,
    SMOKE,
    metrics_under,
    run,
    steps_taken,
    write_pairs,
    write_pictures,
)
from PIL import Image
from training_cases import resnet_features

import jpegmend
from jpegmend.training.metrics import release_score, score

QUIET = (*SMOKE, "logger=csv")


def logged_column(root, name):
    with next(root.glob("train/*/csv/*/metrics.csv")).open() as log:
        return [float(row[name]) for row in csv.DictReader(log) if row[name]]


def test_a_run_stopped_by_its_time_limit_is_not_finished_and_goes_on(tmp_path):
    arguments = (*QUIET, f"{CALLBACKS}Witness", "train.checkpoint_every=100")
    for _ in range(2):
        assert "stopped early" in run(
            "train",
            tmp_path,
            *arguments,
            "+trainer.max_time={microseconds:2e4}",
            "trainer.max_steps=12",
        )
    [folder] = tmp_path.glob("train/*")
    assert {p.name for p in folder.glob("*.ckpt")} == {"last.ckpt"} and not metrics_under(folder)
    assert len(steps_taken(folder)) >= 2
    run("train", tmp_path, *arguments, "trainer.max_steps=12")
    assert steps_taken(folder) == list(range(12)) and metrics_under(folder)


def test_early_stopping_finishes_a_run(tmp_path):
    rule = "monitor:val/psnr,mode:max,stopping_threshold:1"
    stopping = f"{{_target_:pytorch_lightning.callbacks.EarlyStopping,{rule}}}"
    run("train", tmp_path, *QUIET, f"+callbacks.stop={stopping}", "trainer.val_check_interval=2")
    assert [point["step"] for point in metrics_under(tmp_path)[0]["validation"]] == [2]


def test_the_best_network_is_kept_beside_the_last(tmp_path):
    spoilt = (f"{CALLBACKS}SpoilThirdStep", "trainer.max_steps=3", "trainer.val_check_interval=2")
    run("train", tmp_path, *QUIET, *spoilt)
    [folder] = tmp_path.glob("train/*")
    second, third = metrics_under(folder)[0]["validation"]
    assert (second["step"], third["step"]) == (2, 3) and second["psnr"] > third["psnr"]
    run("eval", tmp_path, *QUIET, f"checkpoint={folder / 'best.ckpt'}")
    best, last = (record["test"]["psnr"] for record in metrics_under(tmp_path))
    assert best > last + 3


def test_optimiser_schedule_and_metrics_come_from_the_config(tmp_path):
    chosen = ("optimizer._target_=torch.optim.AdamW", "optimizer.lr=1e-3", "schedule=cosine")
    extra = "+metrics.extra.mae._target_=torchmetrics.MeanAbsoluteError"
    run("train", tmp_path, *QUIET, *chosen, extra)
    rates = 1e-3 * (1 + np.cos(np.arange(4) * np.pi / 4)) / 2
    assert logged_column(tmp_path, "learning_rate") == pytest.approx(rates)
    run("eval", tmp_path, *QUIET, extra, "method=sca")
    sca, gca = (record["test"] for record in metrics_under(tmp_path))
    assert logged_column(tmp_path, "test/mae") == [pytest.approx(gca["extra"]["mae"])]
    assert 0 < gca["extra"]["mae"] < sca["extra"]["mae"] and logged_column(tmp_path, "val/mae")


def test_exact_recovery_is_measured_under_any_cipher_and_sector_size(tmp_path):
    folder = write_pictures(tmp_path / "pictures", 1, size=(384, 320))
    disk = ("damage.cipher=aes-cbc-eboiv", "damage.sector_size=2048", "damage.ber=5e-5")
    data = (f"data.folder={folder}", "data.max_side=null")
    run("eval", tmp_path, "-m", "method=exact,robust", "profile=smoke", "logger=csv", *data, *disk)
    exact, robust = (record["test"]["psnr"] for record in metrics_under(tmp_path))
    assert exact > 59 > robust


def test_a_training_with_resnet18s_real_features(tmp_path):
    resnet_features()
    run("train", tmp_path, *QUIET, "features=resnet18", "loss.perceptual=10")
    assert min(logged_column(tmp_path, "loss/perceptual")) > 0


def test_a_run_made_on_a_machine_of_another_precision_is_found(tmp_path, monkeypatch):
    arguments = (*QUIET, "model.precision=auto")
    run("train", tmp_path, *arguments)
    fast = "jpegmend.training.precision._processor_has_bfloat16"
    here = jpegmend.training.precision._processor_has_bfloat16()
    monkeypatch.setattr(fast, lambda: not here)
    run("eval", tmp_path, *arguments)
    evaluated, trained = metrics_under(tmp_path)
    assert evaluated["test"] == trained["test"]


@pytest.mark.parametrize(("convention", "measure"), [("ours", score), ("release", release_score)])
def test_pairs_are_measured_as_they_are_and_lone_names_are_listed(tmp_path, convention, measure):
    folder = write_pairs(tmp_path / "pairs", 4)
    (folder / "intact/2.jpg").unlink()
    (folder / "damaged/3.jpg").unlink()
    pairs = ("data=pairs", f"data.folder={folder}", f"metrics.convention={convention}")
    output = run("eval", tmp_path, *QUIET, *pairs, "method=sca", "data.max_side=64")
    assert "'damaged/2.jpg': no partner" in output and "'intact/3.jpg': no partner" in output
    files = metrics_under(tmp_path)[0]["test"]["files"]
    assert list(files) == ["0.jpg", "1.jpg"]
    restored = jpegmend.restore((folder / "damaged/1.jpg").read_bytes(), method="sca").pixels
    expected = measure(restored, np.asarray(Image.open(folder / "intact/1.jpg")))
    assert tuple(files["1.jpg"].values()) == pytest.approx(expected)


def test_a_network_trains_on_pairs_and_is_tested_on_others(tmp_path):
    folder = write_pairs(tmp_path / "pairs", 4, subsampling="4:2:2")
    pairs = ("data=pairs", f"data.folder={folder}", "train.fresh_damage=true")
    run("train", tmp_path, *QUIET, *pairs, "model=gca_aligned")
    [manifest] = tmp_path.glob("cache/manifests/*")
    assert [len(split) for split in json.loads(manifest.read_bytes())["splits"].values()] == [
        2,
        1,
        1,
    ]
    assert json.loads(next(tmp_path.glob("cache/truth/*/*.json")).read_bytes())["facts"]["mcu"] == [
        8,
        16,
    ]
    assert metrics_under(tmp_path)[0]["test"]["psnr"] > 30
