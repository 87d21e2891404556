"""The authors' files in the applications, fine-tuning, kept pictures and extra columns."""

import csv
import json
import shutil

import numpy as np
import pytest
import torch
from experiment_cases import SMOKE, metrics_under, run, weights, write_pictures
from PIL import Image
from release_cases import write_their_clone, write_their_folder, write_their_weights
from torchmetrics import MeanAbsoluteError
from training_cases import photograph

from jpegmend.data_prep.cache import PICTURE, Entry
from jpegmend.data_prep.pictures import make_thumbnail
from jpegmend.training.metrics import Scoring, score

QUIET = (*SMOKE, "logger=csv")


def pixels(path):
    return np.asarray(Image.open(path))


def tables(root):
    results = json.loads((root / "tables/smoke/tables.json").read_bytes())
    return {
        t["name"]: {row["method"]: row["cells"] for row in t["rows"]} for t in results["tables"]
    }


def test_their_test_folder_gives_their_sca_and_nothing_that_needs_a_jpeg(tmp_path):
    folder = write_their_folder(tmp_path / "test512", count=3)
    (folder / "Input_S/2.png").unlink()
    data = (*QUIET, "data=release", f"data.folder={folder}")
    assert "no partner in Input_S" in run("eval", tmp_path, "-m", "method=sca,sca_unaligned", *data)
    for record, name in zip(metrics_under(tmp_path), ("Input_S", "Input"), strict=True):
        expected = score(pixels(folder / name / "1.png"), pixels(folder / "GT/1.png"))
        assert record["test"]["files"]["1.png"]["psnr"] == pytest.approx(expected.psnr)
    assert "needs a damaged file" in run("eval", tmp_path, *data, "method=guided", status=1)
    aligned = ("model=gca_aligned", "checkpoint=shipped")
    assert "needs the damaged files" in run("eval", tmp_path, *data, *aligned, status=1)


def test_their_weights_are_another_run_for_each_number_of_levels(tmp_path):
    checkpoint = write_their_weights(tmp_path / "200_net_G.pth")
    data = ("data=release", f"data.folder={write_their_folder(tmp_path / 'test512')}")
    arguments = (*QUIET, *data, "model=gca_release", f"checkpoint={checkpoint}")
    assert "assumed" not in run("eval", tmp_path, "-m", *arguments, "model.levels=2,3")
    assert "2 were assumed" in run("eval", tmp_path, *arguments)
    assert len({record["test"]["psnr"] for record in metrics_under(tmp_path)}) == 2


def test_a_clone_puts_their_weights_and_outputs_into_the_tables_as_theirs(tmp_path):
    clone = write_their_clone(tmp_path / "Two-ACIR, {é}")
    chosen = ("tables.only=[methods,release]", "rows=[paper,authors]", "profile.downscales=[1]")
    without = "tables.without=[standard,robust,epdn]"
    output = run("tables", tmp_path, *QUIET, f"tables.release={clone}", *chosen, without)
    methods, release = tables(tmp_path).values()
    assert list(release) == ["bicubic", "sca", "gca", "authors_weights", "authors_outputs"]
    assert [cell["count"] for [cell] in release.values()] == 5 * [2]
    assert 49 < release["authors_outputs"][0]["psnr"] < 52  # one level darker
    assert methods["authors_weights"][0]["state"] == "done"
    for words in ("the authors' weights", "stand-in weights only", "lacks Datasets/test1K"):
        assert words in " ".join(output.split())


def test_fine_tuning_starts_from_the_file_whose_content_names_the_run(tmp_path):
    first = write_their_weights(tmp_path / "a/200_net_G.pth", scen=2)
    moved = shutil.copytree(first.parent, tmp_path / "b") / first.name
    other = write_their_weights(tmp_path / "c/200_net_G.pth", scen=2, seed=1)
    arguments = (*QUIET, "model=gca_release", "trainer.max_steps=1")
    run("train", tmp_path, *arguments, f"train.init_from={first}")
    [trained] = tmp_path.glob("train/*/model.ckpt")
    head = weights(trained)["network.generator.head.weight"]
    assert 0 < (head - torch.load(first)["model1_2.7.weight"]).abs().max() < 1e-3
    assert "already trained" in run("train", tmp_path, *arguments, f"train.init_from={moved}")
    assert "already trained" not in run("train", tmp_path, *arguments, f"train.init_from={other}")
    wrong = run("train", tmp_path, *QUIET, f"train.init_from={first}", status=2)
    assert "holds a GcaRelease, and model=gca is a Gca" in wrong


@pytest.mark.parametrize("subject", ["checkpoint=untrained", "method=sca"])
def test_saved_pictures_are_those_that_were_scored(tmp_path, subject):
    folder = write_pictures(tmp_path / "pictures", 3, size=(160, 128))
    arguments = (*QUIET, f"data.test_folder={folder}")
    run("eval", tmp_path / "all", *arguments, subject, "test.save=all")
    [pictures] = tmp_path.glob("all/eval/*/pictures")
    run("eval", tmp_path / "again", *arguments, "method=folder", f"test.outputs={pictures}")
    [scored], [again] = (metrics_under(tmp_path / name) for name in ("all", "again"))
    psnrs = scored["test"]["images"]
    assert again["test"]["images"] == pytest.approx(psnrs)

    shutil.rmtree(pictures)  # a finished run makes them again
    run("eval", tmp_path / "all", *arguments, subject, "test.save=worst:1")
    assert [path.name for path in pictures.iterdir()] == [min(psnrs, key=psnrs.get)]


def test_an_extra_metric_becomes_a_column(tmp_path):
    extra = "+metrics.extra.mae._target_=torchmetrics.MeanAbsoluteError"
    output = run("tables", tmp_path, *QUIET, extra, "tables.only=[ber]", "tables.without=[gca]")
    mae = tables(tmp_path)["ber"]["sca"][0]["extra"]["mae"]
    assert "Full size: mae" in output and f"{mae:.4g}" in output
    with (tmp_path / "tables/smoke/ber.csv").open(encoding="utf-8") as stream:
        assert float([*csv.DictReader(stream)][-1]["mae"]) == pytest.approx(mae, abs=1e-4)


def test_an_extra_metric_and_its_pictures_go_to_the_models_device(monkeypatch):
    class Where(MeanAbsoluteError):
        def forward(self, restored, truth):
            return self.device.type == restored.device.type == truth.device.type == "meta"

    monkeypatch.setattr("jpegmend.training.metrics.CONVENTIONS", {"ours": lambda *_: ()})
    picture = photograph(16, 16)
    assert Scoring(extra={"a": Where()}).figures(picture, picture, torch.device("meta")) == [1]


def test_a_subsampled_thumbnail_is_scipys_blur_at_every_third_pixel_and_aliases():
    from scipy.ndimage import gaussian_filter

    picture = photograph(240, 240)

    def thumbnail(blur, scale=3, **options):
        truth = Entry(None, [], {}, None, {PICTURE: picture})
        return make_thumbnail(truth, side=None, scale=scale, blur=blur, **options).files[PICTURE]

    expected = gaussian_filter(picture.astype(float), (1.2, 1.2, 0))[1::3, 1::3]
    assert np.abs(thumbnail(1.2, subsample=True) - expected)[2:-2, 2:-2].max() < 0.6
    plain, blurred = thumbnail(0, scale=8), thumbnail(0.7, scale=8)
    assert (
        score(blurred, plain).psnr > 45 > 30 > score(thumbnail(0.7, 8, subsample=True), plain).psnr
    )
