"""The manual's examples of a new model, data set and row, as they are printed."""

import json
import re
import subprocess
import sys
from pathlib import Path

from experiment_cases import metrics_under, run, write_pictures
from PIL import Image

from jpegmend.files import write_atomically
from jpegmend.jpeg.corrupt import corrupt

DOCS = Path(__file__).resolve().parents[2] / "docs"
NAMED_BLOCK = re.compile(r"```(?:python|yaml)\n# (\S+)\n(.*?)```", re.DOTALL)


def test_a_model_and_a_data_set_each_take_one_module_and_one_config(tmp_path, monkeypatch):
    for page in ("comparing.md", "data.md"):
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

    run("prepare", "runs", "--config-dir", "my_conf", "data=div2k", "export=set")
    Path("set/sca").rename("theirs")
    few = ("tables.only=[methods]", "profile.downscales=[1]")
    few += ("tables.without=[standard,robust,epdn,gca,gca_aligned,guided,refine,exact]",)
    output = run("tables", "runs", "--config-dir", "my_conf", *choices[1:], *few)
    [table] = json.loads(Path("runs/tables/quick/tables.json").read_bytes())["tables"]
    psnrs = {row["label"]: row["cells"][0]["psnr"] for row in table["rows"]}
    assert psnrs["One residual layer"] == trained["test"]["psnr"] and "1 done, 0 to do" in output
    assert psnrs["Another lab's method"] == psnrs["SCA"]

    # A new process has not imported the network, and neither have its workers.
    [checkpoint], [thumbnail, *_] = (
        Path("runs").glob("train/*/model.ckpt"),
        Path("set").glob("th*/*/*"),
    )
    command = [Path(sys.executable).with_name("jpegmend"), "restore", "card", "-o", "out"]
    command += ["--method", "gca", "--checkpoint", checkpoint, "--thumbnail", thumbnail]
    intact = next(Path("set/intact").rglob("*.jpg")).read_bytes()
    write_atomically(Path("card/bad.jpg"), corrupt(intact, "cut", seed=0, position=0.5).data)
    refused = subprocess.run(command, capture_output=True, text=True)
    assert refused.returncode == 1 and "--import" in refused.stdout + refused.stderr
    subprocess.run([*command, "--import", "residual"], check=True)
    assert Image.open("out/bad.jpg").size == (96, 64)
