import csv
import io
import json
import signal

import numpy as np
import pytest
import torch
from experiment_cases import (
    CALLBACKS,
    SMOKE,
    finish,
    logged,
    metrics_under,
    modification_times,
    run,
    same_weights,
    start,
    steps_taken,
    wandb_runs,
    weights,
    write_pictures,
)
from hydra import compose, initialize_config_module
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import jpegmend
from jpegmend.data_prep.revisions import REVISIONS
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.runs.settings import resolve
from jpegmend.jpeg.corrupt import corrupt

WITNESS = f"{CALLBACKS}Witness"


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs") / "ü, x"
    run("train", root, "-m", "model=gca,epdn", *SMOKE, WITNESS)
    return root


def gca(root):
    [folder] = root.glob("train/gca-*")
    return folder


def test_each_job_leaves_metrics_and_a_csv_log(sweep):
    records = metrics_under(sweep)
    assert [record["config"]["model"]["name"] for record in records] == ["epdn", "gca"]
    assert all(r["format"] == 1 and len(r["test"]["files"]) == 3 for r in records)
    with (gca(sweep) / "csv/version_0/metrics.csv").open() as log:
        assert sum(bool(row["loss/charbonnier"]) for row in csv.DictReader(log)) == 4


def test_steps_count_batches_although_each_has_three_updates(sweep):
    assert steps_taken(gca(sweep)) == [0, 1, 2, 3]


def test_checkpoints_hold_plain_values_and_all_that_restore_needs(sweep):
    Image.effect_mandelbrot((96, 64), (-2, -1, 1, 1), 50).save(stream := io.BytesIO(), "JPEG")
    damaged = corrupt(stream.getvalue(), "drop", seed=0, length=40).data
    thumbnail, pictures = np.full((8, 12, 3), 128, np.uint8), []
    for name in ("last.ckpt", "model.ckpt"):
        path = gca(sweep) / name
        assert torch.load(path, weights_only=True)["jpegmend"]["format"] == 1
        restored = jpegmend.restore(damaged, method="gca", checkpoint=path, thumbnail=thumbnail)
        pictures.append(restored.pixels)
    assert np.array_equal(*pictures)
    assert not np.array_equal(pictures[0], jpegmend.restore(damaged, method="sca").pixels)


def test_wandb_gets_one_run_for_each_job(sweep):
    runs = wandb_runs(sweep)
    headers = [records["run"][0] for records in runs]
    assert [h.display_name for h in headers] == [r["run"] for r in metrics_under(sweep)][::-1]
    assert len({h.run_id for h in headers}) == 2
    assert headers[0].run_group == headers[1].run_group != ""
    for records, metrics in zip(runs, metrics_under(sweep)[::-1], strict=True):
        config = {item.key: json.loads(item.value_json) for item in records["run"][0].config.update}
        history = logged(records)
        assert config["model"] == metrics["config"]["model"]
        assert len(history["loss/coarse_discriminator"]) == 4
        assert history["test/psnr"] == [pytest.approx(metrics["test"]["psnr"])]
        assert list(records["folder"].glob("files/media/images/**/*.png"))
        assert records["exit"][-1].exit_code == 0


def test_a_finished_run_is_not_repeated(sweep):
    before = modification_times(sweep, "train", "cache")
    assert "already trained" in run("train", sweep, *SMOKE, WITNESS)
    assert modification_times(sweep, "train", "cache") == before
    assert len(wandb_runs(sweep)) == 2


def test_a_run_is_named_by_all_that_changes_its_weights_and_nothing_else(tmp_path, monkeypatch):
    def key(*overrides):
        with initialize_config_module("jpegmend.conf", version_base="1.3"):
            config = compose("train", [*SMOKE, f"paths.root='{tmp_path}'", *overrides])
        return Plan(resolve(config)).training.key

    changes = [
        "seed=1",
        "data.seed=1",
        "damage.ber=1e-3",
        "damage.cipher=none",
        "data.quality=90",
        "data.downscale=2",
        "loss.edge=1",
        "model.levels=3",
        "train.crop=16",
        "trainer.max_steps=5",
        "trainer.devices=2",
        "data.thumbnail_side=20",
        "experiment=without_sca",
        "model.init=paper",
        "model.precision=bf16",
        "optimizer=muon",
        "schedule=cosine",
        "train.accumulate=2",
        "train.fresh_damage=true",
        "+callbacks.a._target_=pytorch_lightning.callbacks.EarlyStopping",
    ]
    first = key()
    assert len({first, *map(key, changes)}) == len(changes) + 1
    assert first == key("workers=3", "logger=csv", "train.checkpoint_every=1", "data.copies.test=2")
    assert first == key(
        "+trainer.profiler=simple", WITNESS, "model.compile=true", "train.at_once=1"
    )
    assert first == key("train.batch_size=1", "train.accumulate=2", "+trainer.max_time=00:00:01:00")
    for fast, precision in ((True, "bf16"), (False, "fp32")):
        monkeypatch.setattr("jpegmend.training.precision.has_fast_bfloat16", lambda _, f=fast: f)
        assert key("model.precision=auto") == key(f"model.precision={precision}")
    monkeypatch.setitem(REVISIONS, "guided", 0)
    assert key() == first
    monkeypatch.setitem(REVISIONS, "robust", 0)
    assert key() != first


def test_a_failed_job_goes_on_as_the_same_run_and_ends_with_the_same_weights(sweep, tmp_path):
    arguments = (*SMOKE, f"{CALLBACKS}StopOnce")
    assert "on purpose" in run("train", tmp_path, *arguments, status=1)
    assert metrics_under(tmp_path) == []
    run("train", tmp_path, *arguments)
    assert steps_taken(gca(tmp_path)) == [0, 1, 2, 2, 3]
    assert same_weights(weights(gca(tmp_path) / "last.ckpt"), weights(gca(sweep) / "last.ckpt"))
    assert not (gca(tmp_path) / "failure.json").exists()
    failed, resumed = wandb_runs(tmp_path)
    assert failed["run"][0].run_id == resumed["run"][0].run_id
    assert (failed["exit"][-1].exit_code, resumed["exit"][-1].exit_code) == (1, 0)


def test_a_terminated_job_does_not_report_success_and_goes_on(tmp_path):
    arguments = (*SMOKE, f"{CALLBACKS}StopOnce", "+callbacks.test.signal_name=SIGTERM")
    finish(start("train", tmp_path, *arguments, "logger=csv"), status=-signal.SIGTERM)
    (gca(tmp_path) / "last.ckpt.partial").write_bytes(b"as a kill while saving leaves it")
    run("train", tmp_path, *arguments, "logger=csv")
    assert steps_taken(gca(tmp_path)) == [0, 1, 2, 2, 3]
    assert not (tmp_path / "wandb").exists()


def test_ctrl_c_says_how_to_go_on(tmp_path):
    arguments = (*SMOKE, f"{CALLBACKS}StopOnce", "+callbacks.test.signal_name=SIGINT", "logger=csv")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert "The same command goes on" in run("train", tmp_path, *arguments, status=130)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not (gca(tmp_path) / "failure.json").exists()


def test_other_test_pictures_are_measured_without_training_again(tmp_path):
    arguments = (*SMOKE, WITNESS, "logger=csv")
    run("train", tmp_path, *arguments)
    run("train", tmp_path, *arguments, f"data.test_folder={write_pictures(tmp_path / 't', 2)}")
    assert steps_taken(gca(tmp_path)) == [0, 1, 2, 3]
    assert list(metrics_under(tmp_path)[0]["test"]["images"]) == ["0.png", "1.png"]


def test_eval_measures_the_trained_run_or_any_checkpoint(sweep, tmp_path):
    options = (*SMOKE, "logger=csv")
    assert "run jpegmend-train" in run("eval", tmp_path, *options, status=1)
    assert "not a jpegmend checkpoint" in run("eval", tmp_path, f"checkpoint={__file__}", status=1)
    run("eval", tmp_path, *options, f"checkpoint={gca(sweep) / 'model.ckpt'}")
    assert metrics_under(tmp_path)[0]["test"] == metrics_under(gca(sweep))[0]["test"]


def test_the_bicubic_row_agrees_with_pillow_and_scikit_image(tmp_path):
    folder = write_pictures(tmp_path / "pictures", 1)
    run("eval", tmp_path, *SMOKE, "logger=csv", "method=bicubic", f"data.folder={folder}")
    Image.open(folder / "0.png").save(stream := io.BytesIO(), "JPEG", quality=75)
    truth = Image.open(stream)
    enlarged = truth.resize((32, 21), Image.BICUBIC).resize(truth.size, Image.BICUBIC)
    lumas = (np.asarray(p) @ [65.481, 128.553, 24.966] / 255 for p in (truth, enlarged))
    expected = peak_signal_noise_ratio(*lumas, data_range=255)
    assert metrics_under(tmp_path)[0]["test"]["psnr"] == pytest.approx(expected, abs=1e-3)


def test_refused_files_are_counted_and_not_scored(tmp_path):
    run("eval", tmp_path, "profile=smoke", "logger=csv", "method=standard", "damage=cut")
    test = metrics_under(tmp_path)[0]["test"]
    assert (test["count"], test["refused"], test["psnr"]) == (3, 3, None)
