import pytest
from experiment_cases import run
from omegaconf import OmegaConf

HEADER = "# @package _global_\n"


def with_overlay(tmp_path, text, *arguments, encoding="utf-8", status=0):
    (tmp_path / "conf/experiment").mkdir(parents=True, exist_ok=True)
    (tmp_path / "conf/experiment/mine.yaml").write_text(text, encoding)
    options = ("--config-dir", tmp_path / "conf", *arguments, "experiment=mine", "profile=smoke")
    return run("prepare", tmp_path, *options, "prepare.stages=[standard]", status=status)


def test_a_byte_order_mark_changes_nothing(tmp_path):
    shown = with_overlay(tmp_path, f"{HEADER}seed: 7\n", "--cfg", "job", encoding="utf-8-sig")
    assert OmegaConf.create(shown).seed == 7


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("train: {batchsize: 8}", "train.batchsize is not a key: the nearest is train.batch_size"),
        ("trainer: {max_step: 8}", "the nearest is trainer.max_steps"),
        ("trainer: {batch_size: 8}", "the nearest is train.batch_size"),
        ("trainer: {max_tme: 8}", "the nearest is trainer.max_time"),
        ("modle: {size: tiny}", "the nearest is model"),
        ("loss: {egde: 1}", "the nearest is loss.edge"),
        ("model: {module: {learning_rat: 1}}", "the nearest is model.module.learning_rate"),
        ("model: {presets: {tiny: {widht: 1}}}", "the nearest is model.presets.tiny.width"),
        ("callbacks: {a: {_target_: pytorch_lightning.callbacks.Timer, duraton: 1}}", "a.duration"),
    ],
)
def test_a_mistyped_key_is_refused_with_the_nearest(tmp_path, text, message):
    assert message in with_overlay(tmp_path, HEADER + text, status=2)
    assert not (tmp_path / "cache").exists()


def test_an_overlay_without_its_header_is_refused(tmp_path):
    assert "# @package _global_" in with_overlay(tmp_path, "seed: 7\n", status=2)


def test_real_arguments_callbacks_and_values_for_interpolation_pass(tmp_path):
    text = """
seeds: {first: 3}
seed: ${seeds.first}
train: {half: 2, batch_size: "${.half}"}
trainer: {gradient_clip_algorithm: norm}
loss: {log_l2: 1}
optimizer: {weight_decay: 0.1}
model:
  presets: {mine: {width: 7}}
  module: {network: {levels: 1}}
by_model: {gca: {ber: 1.0e-3}}
callbacks:
  timer: {_target_: pytorch_lightning.callbacks.Timer, verbose: false}
"""
    assert "examples are listed" in with_overlay(tmp_path, HEADER + text, "+train.note=mine")
