"""The manual's examples of a new model and a new data set, as they are printed."""

import re
from pathlib import Path

from experiment_cases import metrics_under, run, write_pictures

DOCS = Path(__file__).resolve().parents[2] / "docs"
NAMED_BLOCK = re.compile(r"```(?:python|yaml)\n# (\S+)\n(.*?)```", re.DOTALL)


def test_a_model_and_a_data_set_each_take_one_module_and_one_config(tmp_path, monkeypatch):
    for page in ("experiments.md", "data.md"):
        for name, text in NAMED_BLOCK.findall((DOCS / page).read_text("utf-8")):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
    write_pictures(tmp_path / "data/DIV2K_train_HR", 2)
    write_pictures(tmp_path / "data/DIV2K_valid_HR", 1, first=2)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    choices = ("model=residual", "data=div2k", "trainer.max_steps=2", "logger=csv")
    for application in ("train", "eval"):
        run(application, "runs", "--config-dir", "my_conf", *choices)
    evaluated, trained = metrics_under(tmp_path)
    assert (evaluated["method"], evaluated["data"]) == ("residual", "DIV2K")
    assert evaluated["test"]["psnr"] == trained["test"]["psnr"] > 0
