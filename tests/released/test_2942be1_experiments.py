"""What release 2942be1 added for researchers: its keys and options, the compact cache, its runs."""

import csv
import shutil
from importlib import import_module
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import torch
from released.commands import only, read_json, read_pixels, run
from released.test_2942be1_photos import KINDS
from released.test_config import assert_set, compose
from released.test_stored_runs import assert_holds, finished_cells, versions
from released.write_stored import SETTINGS
from released.write_stored_2942be1 import COMPACT, TABLES, UNFINISHED

import jpegmend

pytestmark = pytest.mark.usefixtures("in_copy_of_2942be1")

SHARED_KEYS = """
    data.cache=compact model.init=he features.mean=[0,0,0] features.std=[1,1,1]
    train.accumulate=2 train.at_once=1 train.crop_width=96 train.crops_per_picture=2
    train.fresh_damage=true train.thumbnail_zoom=[3,9] train.camera_thumbnails=0.5
    metrics.convention=release +metrics.extra.mae._target_=torchmetrics.MeanAbsoluteError
    profile.ablation_seeds=2 +profile.ablation_recipe.steps=5 profile.restore_at_full_size=true
    profile.shipped=[refine] +trainer.max_time=00:01:00:00
"""
OWN_KEYS = {
    "eval": "checkpoint=untrained test.shrink=2 test.pairs=mine",
    "tables": "tables.pairs=mine tables.burst_flips=[5] tables.dry_run=true",
}
OPTIONS = [
    "profile=cpu_wired data=pairs model=gca_aligned features=resnet18 schedule=cosine",
    "profile=cpu model=gca model.size=medium optimizer=adam features=vgg19 schedule=hold_then_fall",
    "optimizer=muon optimizer.picture_pace=2 model=epdn model.size=medium",
    "hydra/sweeper=optuna hydra.sweeper.direction=maximize hydra.sweeper.n_trials=20",
    "hydra/launcher=slurm hydra.launcher.mem_gb=32",
]
MODULES = (
    "cli.warm_up experiments.fitting experiments.plans experiments.settings nets.alignment "
    "nets.levelling nets.registration jpeg.byte_damage storage.ciphers pipeline recovery"
)


@pytest.mark.parametrize("application", OWN_KEYS)
def test_every_key_takes_a_value(application):
    overrides = [*SHARED_KEYS.split(), *OWN_KEYS[application].split()]
    config = compose(application, *overrides)
    assert_set(config, [override for override in overrides if "max_time" not in override])


@pytest.mark.parametrize("options", OPTIONS)
def test_every_group_keeps_its_options(options):
    assert compose("train", *options.split()).model.module.network._target_


def test_every_kind_of_damage_has_a_config():
    for kind in KINDS.split():
        assert compose("prepare", f"damage={kind}").damage.kind == kind


def test_modules_and_shipped_weights_keep_their_names():
    assert all(import_module(f"jpegmend.{name}").__doc__ for name in MODULES.split())
    with (files("jpegmend.nets") / "gca_aligned.ckpt").open("rb") as stream:
        assert torch.load(stream, weights_only=True)["jpegmend"]["input_stage"] == "sca"


def test_the_compact_cache_is_reused():
    released = read_json(only("compact/manifests/*.json"))
    before = versions("compact/original/*/*.npz")
    manifest = read_json(run("jpegmend-prepare", *COMPACT, *SETTINGS).split()[-1])
    assert len(before) == 3 and versions("compact/original/*/*.npz") == before
    for split, examples in released["splits"].items():
        for ours, known in zip(manifest["splits"][split], examples, strict=True):
            assert_holds(ours, {field: known[field] for field in set(known) - {"files"}})


def test_finished_runs_feed_the_tables():
    released = finished_cells("runs/tables/smoke/tables.json")
    before = versions("runs/train/*/*.ckpt")
    shutil.rmtree("runs/tables")
    run("jpegmend-tables", *TABLES, *SETTINGS)
    assert versions("runs/train/*/*.ckpt") == before
    ours = finished_cells("runs/tables/smoke/tables.json")
    trained = {place: cell for place, cell in released.items() if cell["steps"]}
    assert len(trained) == 8
    assert_holds(ours, trained)


def test_tables_json_is_rendered_again_with_its_curves():
    source = Path("runs/tables/smoke")
    run(f"jpegmend-tables tables.source={source}/tables.json tables.output=again logger=csv")
    assert {path.name for path in source.iterdir()} <= {p.name for p in Path("again").iterdir()}
    assert_holds(read_json("again/tables.json"), read_json(source / "tables.json"))


def test_an_unfinished_run_goes_on_from_its_last_checkpoint():
    last = only("runs/train/*/last.ckpt")
    began = torch.load(last, weights_only=True)
    run("jpegmend-train", *UNFINISHED, *SETTINGS)
    ended = torch.load(last, weights_only=True)
    assert (began["global_step"], ended["global_step"]) == (2, 4)
    assert last.with_name("metrics.json").is_file()
    logs = last.parent.glob("csv/*/metrics.csv")
    rows = csv.DictReader(max(logs).read_text().splitlines())
    assert min(int(row["step"]) for row in rows) == 2


def test_a_best_checkpoint_restores_to_the_same_pixels():
    restored = jpegmend.restore(
        Path("damaged/early.jpg").read_bytes(),
        method="gca",
        thumbnail=Path("thumbnail.png").read_bytes(),
        checkpoint=only("runs/train/*/best.ckpt"),
    )
    difference = np.abs(restored.pixels.astype(int) - read_pixels("by-aligned.png"))
    assert difference.max() <= 2 and difference.mean() < 0.02  # processors round differently
