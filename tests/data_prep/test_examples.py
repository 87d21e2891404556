"""The compact cache, and examples that change from pass to pass."""

import shutil

import numpy as np
import pytest
from experiment_cases import (
    SMOKE,
    metrics_under,
    modification_times,
    run,
    same_weights,
    weights,
    write_pictures,
)
from hydra import compose, initialize_config_module

from jpegmend.data_prep.examples import OtherThumbnails, Remade
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.runs.settings import resolve
from jpegmend.training.samples import Sample


@pytest.fixture
def arguments(tmp_path):
    folder = write_pictures(tmp_path / "pictures", 4, size=(160, 128))
    return (*SMOKE, "logger=csv", f"data.folder={folder}")


@pytest.mark.parametrize("model", ["gca", "refine"])
def test_a_compact_cache_gives_the_same_run_from_one_file_an_entry(tmp_path, arguments, model):
    for cache in ("full", "compact"):
        run("train", tmp_path / cache, *arguments, f"model={model}", f"data.cache={cache}")
    [full], [compact] = (tmp_path.glob(f"{cache}/train/*") for cache in ("full", "compact"))
    assert full.name == compact.name
    assert same_weights(weights(full / "model.ckpt"), weights(compact / "model.ckpt"))
    assert metrics_under(full)[0]["test"] == metrics_under(compact)[0]["test"]
    kept = sorted(path.parts[-3] for path in tmp_path.glob("compact/cache/*/*/*"))
    assert kept == 4 * ["guided"] * (model == "refine") + 4 * ["original"]


def test_a_compact_cache_reads_a_full_ones_entries_and_mends_its_own(tmp_path, arguments):
    run("prepare", tmp_path, *arguments, "prepare.stages=[sca]")
    run("eval", tmp_path, *arguments, "data.cache=compact", "method=sca")
    assert not list(tmp_path.rglob("*.npz"))
    run("eval", tmp_path, *arguments, "data.cache=compact", "method=guided")
    [packed] = tmp_path.rglob("*.npz")
    packed.write_bytes(packed.read_bytes()[:100])
    run("eval", tmp_path, *arguments, "data.cache=compact", "method=guided", "test.shrink=2")
    assert packed.stat().st_size > 100


def test_each_pass_brings_other_damage_and_thumbnails_and_writes_nothing(tmp_path, arguments):
    with initialize_config_module("jpegmend.conf", version_base="1.3"):
        overrides = [
            *arguments,
            f"paths.root={tmp_path}",
            "train.fresh_damage=true",
            "damage.ber=1e-3",
        ]
        plan = Plan(resolve(compose("train", overrides)))
    plan.prepare(plan.cached_cases)
    before, case = modification_times(tmp_path, "cache"), plan.training_cases["train"][0]
    example = OtherThumbnails(
        Remade(case.name, case.mcu, plan.cache, case, fresh=True), [2, 8], 0.5
    )
    first, again, second = (example.open(visit) for visit in (0, 0, 1))
    assert all(map(np.array_equal, first, again)) and np.array_equal(first.truth, second.truth)
    assert not np.array_equal(first.image, second.image)
    assert first.thumbnail.shape != second.thumbnail.shape
    assert modification_times(tmp_path, "cache") == before
    assert len(list(tmp_path.glob("cache/sca/*/*.npy"))) == 2  # validation and test


def test_a_compact_cache_keeps_scaled_examples_as_files_to_map(tmp_path, arguments):
    scaled = (*arguments, "data.cache=compact", "data.downscale=2", f"paths.root={tmp_path}")
    with initialize_config_module("jpegmend.conf", version_base="1.3"):
        settings = resolve(compose("train", list(scaled)))
    for _ in range(2):  # the second time, after they were deleted
        plan = Plan(settings)
        examples = [case.sample() for case in plan.prepare(plan.cached_cases)["train"]]
        assert [example.open(0).image.shape for example in examples] == 2 * [(64, 80, 3)]
        assert all(isinstance(example, Sample) for example in examples)
        assert not list(tmp_path.glob("cache/sca/*/*"))
        shutil.rmtree(tmp_path / "cache/scaled")
