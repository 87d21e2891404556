"""The release's cache, checkpoints, metrics and tables are used, not made again."""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from released.commands import only, read_json, read_pixels, run
from released.write_stored import SETTINGS, STAGES, TRAINED

import jpegmend

pytestmark = pytest.mark.usefixtures("in_stored_copy")

MAY_IMPROVE = ("guided", "exact", "refine")
# SCA was corrected since. Networks keep the one that they learnt from; for SCA alone, one asks.
THEIR_SCA = "data.sca_revision=1"
GCA, UNFINISHED = "runs/train/gca-*", "unfinished/gca-*"


def versions(*patterns):
    paths = (path for pattern in patterns for path in Path().glob(pattern))
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}


def assert_holds(ours, released, where="", **tolerance):
    """Everything in `released` is in `ours`, which may have more fields."""
    if isinstance(released, dict):
        for field, value in released.items():
            if field != "format":
                assert field in ours, f"{where}/{field}"
                assert_holds(ours[field], value, f"{where}/{field}", **tolerance)
    elif isinstance(released, list):
        assert len(ours) == len(released), where
        for number, pair in enumerate(zip(ours, released, strict=True)):
            assert_holds(*pair, f"{where}/{number}", **tolerance)
    else:
        assert ours == (pytest.approx(released, **tolerance) if tolerance else released), where


def lasting_examples(manifest):
    splits = {
        split: [example for example in examples if example["stage"] not in MAY_IMPROVE]
        for split, examples in manifest["splits"].items()
    }
    return manifest | {"splits": splits}


def cached_files(manifest):
    examples = (example for split in manifest["splits"].values() for example in split)
    names = (name for example in examples for role in example["files"].values() for name in role)
    return {f"runs/cache/{name}" for name in names}


def prepare():
    output = run("jpegmend-prepare", *STAGES, *SETTINGS, THEIR_SCA)
    return read_json(output.split()[-1])


def test_the_cache_is_reused_and_its_manifest_keeps_every_field():
    released = read_json(only("runs/cache/manifests/*.json"))
    lasting = lasting_examples(released)
    files = (*cached_files(lasting), "runs/cache/original/*/*", "runs/cache/sca/*/*")
    before = versions(*files)
    manifest = prepare()
    assert versions(*files) == before
    assert_holds(lasting_examples(manifest), lasting)
    assert len(manifest["splits"]["test"]) == len(released["splits"]["test"])
    assert all(Path(name).is_file() for name in cached_files(manifest))


def test_a_deleted_part_of_the_cache_is_made_from_the_rest():
    before = {path: np.load(path) for path in Path("runs/cache/sca").glob("*/*.npy")}
    shutil.rmtree("runs/cache/sca")
    prepare()
    assert len(before) == 3
    for path, picture in before.items():
        assert np.abs(np.load(path).astype(int) - picture).max() <= 1


@pytest.mark.parametrize(
    ("checkpoint", "picture"),
    [(f"{GCA}/model.ckpt", "by-model.png"), (f"{UNFINISHED}/last.ckpt", "by-last.png")],
)
def test_a_checkpoint_restores_to_the_same_pixels(checkpoint, picture):
    restored = jpegmend.restore(
        Path("card/hole.jpg").read_bytes(),
        method="gca",
        thumbnail=Path("thumbnail.png").read_bytes(),
        checkpoint=only(checkpoint),
    )
    difference = np.abs(restored.pixels.astype(int) - read_pixels(picture))
    assert difference.max() <= 1 and difference.mean() < 0.02  # processors round differently


@pytest.mark.parametrize("model", TRAINED)
def test_each_network_scores_what_it_scored(model):
    checkpoint = only(f"runs/train/{model}-*/model.ckpt")
    shutil.rmtree("runs/eval")
    run("jpegmend-eval", f"checkpoint={checkpoint}", *SETTINGS)
    ours = read_json(only("runs/eval/*/metrics.json"))
    assert {"format", "job", "commit", "config"} <= set(ours)
    assert_holds(ours["test"], read_json(checkpoint.with_name("metrics.json"))["test"], abs=0.003)


def test_a_refiner_redraws_the_estimated_blocks():
    command = "jpegmend restore card/hole.jpg --thumbnail thumbnail.png -o"
    run(f"{command} guided.png")
    run(f"{command} shipped.png --refine")
    run(f"{command} stored.png --refine --checkpoint", only("runs/train/refine-*/model.ckpt"))
    pixels = read_pixels("stored.png")
    for other in ("guided.png", "shipped.png"):
        assert 0 < (pixels != read_pixels(other)).any(axis=2).mean() < 0.25
    assert np.abs(pixels.astype(int) - read_pixels("card/intact.jpg")).mean() < 2


def test_an_unfinished_run_goes_on_from_its_last_checkpoint():
    shutil.rmtree("runs/train")
    Path("unfinished").rename("runs/train")
    # Training anew would end near the same weights, but without this mark.
    last = torch.load(only(f"{GCA}/last.ckpt"), weights_only=True)
    last["state_dict"]["network.generator.head.weight"][0, 0, 0, 0] = 0.75
    torch.save(last, only(f"{GCA}/last.ckpt"))
    logs = set(Path().glob(f"{GCA}/csv/*/metrics.csv"))

    run("jpegmend-train", *SETTINGS)

    folder = only(f"{GCA}/metrics.json").parent
    weights = torch.load(folder / "model.ckpt", weights_only=True)["state_dict"]
    assert 0 < abs(weights["network.generator.head.weight"][0, 0, 0, 0] - 0.75) < 0.01
    [log] = set(folder.glob("csv/*/metrics.csv")) - logs
    assert min(int(row["step"]) for row in csv.DictReader(log.read_text().splitlines())) == 2
    ended = torch.load(folder / "last.ckpt", weights_only=True)
    assert ended["global_step"] == 4
    assert updates(ended) == {2 * count for count in updates(last)}


def updates(checkpoint):
    optimisers = checkpoint["optimizer_states"]
    return {int(state["step"]) for one in optimisers for state in one["state"].values()}


@pytest.mark.parametrize("model", TRAINED)
def test_a_finished_run_is_not_trained_again(model):
    before = versions("runs/train/*/*.ckpt", "runs/train/*/csv/*/*")
    output = run("jpegmend-train", *TRAINED[model], *SETTINGS)
    assert versions("runs/train/*/*.ckpt", "runs/train/*/csv/*/*") == before
    assert str(only(f"runs/train/{model}-*/model.ckpt")) in output


def test_evaluation_finds_the_run_that_the_same_settings_trained():
    shutil.rmtree("runs/eval")
    run("jpegmend-eval model=gca", *SETTINGS)
    ours, released = (read_json(only(f"{run}/metrics.json")) for run in ("runs/eval/*", GCA))
    assert_holds(ours["test"], released["test"], abs=0.003)


def finished_cells(path):
    return {
        (table["name"], row["label"], column): cell
        for table in read_json(path)["tables"]
        for row in table["rows"]
        for column, cell in zip(table["columns"], row["cells"], strict=True)
        if cell and cell["state"] == "done" and row["method"] not in MAY_IMPROVE
    }


def test_finished_runs_feed_the_tables():
    released = finished_cells("runs/tables/smoke/tables.json")
    shutil.rmtree("runs/tables")
    command = "jpegmend-tables tables.train=false tables.evaluate=false"
    run(command, *SETTINGS, THEIR_SCA)
    assert len(released) == 16
    assert_holds(finished_cells("runs/tables/smoke/tables.json"), released)

    assert "learnt from an earlier SCA" in run(command, *SETTINGS)
    networks = {place: cell for place, cell in released.items() if place[1] != "SCA"}
    assert_holds(finished_cells("runs/tables/smoke/tables.json"), networks)


def test_a_run_on_the_earlier_sca_says_so_and_can_be_trained_anew():
    assert "data.sca_revision=2 trains it anew" in run("jpegmend-train", *SETTINGS)
    run("jpegmend-train data.sca_revision=2", *SETTINGS)
    assert len(list(Path().glob(GCA))) == 2
    assert "earlier SCA" not in run("jpegmend-train", *SETTINGS)


def test_tables_json_is_rendered_again():
    source = Path("runs/tables/smoke")
    run(f"jpegmend-tables tables.source={source}/tables.json tables.output=again logger=csv")
    assert {path.name for path in source.iterdir()} <= {p.name for p in Path("again").iterdir()}
    assert_holds(read_json("again/tables.json"), read_json(source / "tables.json"))
    for name in ("tables.md", "tables.tex", "tables.html", "methods.csv"):
        text = Path("again", name).read_text("utf-8")
        figures = re.findall(r"\b\d\d\.\d\d\b", (source / name).read_text("utf-8"))
        assert figures and all(figure in text for figure in figures), name
