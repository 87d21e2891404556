"""Writes stored.tar.xz. It must run under the Python of release 8775d6e: see README.md."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

RELEASE = "8775d6e"
ARCHIVE = Path(__file__).resolve().with_name("stored.tar.xz")
SETTINGS = [
    "profile=smoke",
    "data.folder=pictures",
    "data.quality=95",  # a scan must hold a whole sector to get any flip
    "damage.ber=3e-4",
    "profile.downscales=[1]",
    "profile.curve_bers=[3e-4]",
    "model.precision=fp32",
    "logger=csv",
    "workers=1",
]
# The runs that keep their model.ckpt, beside the refiner's: one of each network.
TRAINED = {
    "gca": ["model=gca"],
    "epdn": ["model=epdn", "model.presets.tiny.instance_norm=true"],
    "srmd": ["model=srmd"],
    "usrnet": ["model=usrnet", "model.presets.tiny.width=3"],
}
STAGES = [
    "prepare.stages=[standard,robust,sca,sca_unaligned,guided,exact]",
    "prepare.downscales=[1,2]",
]
# Stops like a killed job: last.ckpt holds step 2 of 4, and nothing else is finished.
TRAIN_HALFWAY = """
import os
from pytorch_lightning import Trainer
from jpegmend.experiments.train import main
save = Trainer.save_checkpoint
Trainer.save_checkpoint = lambda t, *a, **k: os._exit(0) if t.global_step > 2 else save(t, *a, **k)
main()
"""


def run(line, *arguments, status=0):
    name, *words = line.split()
    command = [Path(sys.executable).with_name(name), *words, *arguments]
    assert subprocess.run(command).returncode == status, line


def draw(seed, width, height):
    """Soft discs on a gradient, with grain."""
    random = np.random.default_rng(seed)
    corners = Image.fromarray(random.integers(60, 200, (2, 2, 3), np.uint8))
    picture = corners.resize((width, height), Image.Resampling.BICUBIC)
    for _ in range(14):
        centre, radius = random.random(2) * (width, height), random.uniform(0.04, 0.2) * height
        colour = tuple(random.integers(40, 220, 3).tolist())
        ImageDraw.Draw(picture).circle(tuple(centre), radius, colour)
    soft = np.asarray(picture.filter(ImageFilter.GaussianBlur(1.2)))
    return Image.fromarray((soft + random.normal(0, 4, (height, width, 1))).astype(np.uint8))


def write_reports():
    Path("card").mkdir()
    Path("volume.key").write_text(bytes(range(32)).hex() + "\n")
    Path("card/empty.jpg").touch()
    photo = draw(0, 256, 192)
    photo.save("card/intact.jpg", quality=85)
    photo.resize((64, 48), Image.Resampling.BICUBIC).save("thumbnail.png")
    corrupt = "jpegmend corrupt card/intact.jpg -o"
    run(f"{corrupt} card/cut.jpg --kind cut --position 0.5")
    run(f"{corrupt} card/hole.jpg --kind zero-run --length 256 --position 0.5")
    run(f"{corrupt} card/no-end.jpg --kind no-end-marker")
    run(f"{corrupt} flips.jpg --ber 1e-4 --seed 1 --key-file volume.key")
    for report in ("restore.json", "restore.html"):
        restore = "jpegmend restore card -o out --jobs 1 --thumbnail thumbnail.png"
        run(f"{restore} --report reports/{report}", status=1)
    run("jpegmend check card --jobs 1 --report reports/check.json", status=1)
    run("jpegmend restore flips.jpg -o out --key-file volume.key --report reports/exact.json")
    shutil.rmtree("out")


def write_runs():
    Path("pictures").mkdir()
    for seed in (1, 2, 3):
        draw(seed, 64, 48).save(f"pictures/{seed}.png")
    run("jpegmend-prepare", *STAGES, *SETTINGS)
    [manifest] = Path("runs/cache/manifests").iterdir()

    run("python -c", TRAIN_HALFWAY, *SETTINGS)
    [gca] = Path("runs/train").iterdir()
    shutil.copytree(gca, Path("unfinished", gca.name))
    for overrides in TRAINED.values():
        run("jpegmend-train", *overrides, *SETTINGS)
    kept = {manifest, *Path("runs").glob("train/*/model.ckpt")}
    run("jpegmend-tables tables.only=[methods,ablations]", *SETTINGS)
    run("jpegmend-tables tables.train=false tables.evaluate=false", *SETTINGS)
    kept |= {*Path("runs").glob("train/refine-*/model.ckpt")}
    assert json.loads((gca / "metrics.json").read_bytes())["commit"] == RELEASE

    restore = "jpegmend restore card/hole.jpg --method gca --thumbnail thumbnail.png --checkpoint"
    run(f"{restore} {gca}/model.ckpt -o by-model.png")
    run(f"{restore} unfinished/{gca.name}/last.ckpt -o by-last.png")

    for pattern in ("logs", "cache/locks", "cache/sources", "train/*/samples"):
        for folder in list(Path("runs").glob(pattern)):
            shutil.rmtree(folder)
    for pattern in ("train/*/*.ckpt", "cache/manifests/*"):
        for path in set(Path("runs").glob(pattern)) - kept:
            path.unlink()


def without_owner(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_reports()
        write_runs()
        with tarfile.open(ARCHIVE, "w:xz") as archive:
            archive.add(".", filter=without_owner)
