"""Writes stored-2942be1.tar.xz. It must run under the Python of that release: see README.md."""

import json
import os
import shutil
import subprocess
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image
from released.write_stored import SETTINGS, TRAIN_HALFWAY, draw, run, without_owner

RELEASE = "2942be1"
ARCHIVE = Path(__file__).resolve().with_name(f"stored-{RELEASE}.tar.xz")
COMPACT = ["data.cache=compact", "paths.cache=compact", "prepare.stages=[robust,sca,guided]"]
# Lightning's state of another optimiser, and the keys that the first release lacked.
UNFINISHED = ["optimizer=muon", "model.init=mirrored", "train.fresh_damage=true"]
TABLES = [
    "tables.only=[methods,ablations,blur]",
    "tables.without=[epdn,refine,without_fusion,without_edge_and_charbonnier]",
    "profile.ablation_seeds=2",
]
PHOTOS = [f"IMG_{number}.JPG" for number in range(4)]
# Stops like Ctrl-C, when `function` of `owner` gets its `nth` call.
RECOVER_PARTLY = """
import itertools
from jpegmend.batch import disk_run
from jpegmend.cli import main
owner, calls = disk_run.{owner}, itertools.count(1)
function = owner.{function}
def stopping(*arguments):
    if next(calls) == {nth}:
        raise KeyboardInterrupt
    return function(*arguments)
owner.{function} = stopping
main.main()
"""
STOPS = {
    "stopped-reading": RECOVER_PARTLY.format(owner="Journal", function="save_now_and_then", nth=5),
    "stopped-writing": RECOVER_PARTLY.format(owner="_JournalledOutputs", function="save", nth=3),
}


def write_card():
    """Three live photos and a deleted one."""
    Path("photos").mkdir()
    for seed, name in enumerate(PHOTOS):
        draw(seed, 160, 128).save(f"photos/{name}", quality=85)
    subprocess.run(["mkfs.vfat", "-C", "card.img", "2048"], check=True)
    subprocess.run(["mcopy", "-i", "card.img", *(f"photos/{n}" for n in PHOTOS), "::"], check=True)
    subprocess.run(["mdel", "-i", "card.img", f"::{PHOTOS[-1]}"], check=True)
    os.utime("card.img", (0, 0))  # as the archive has it: a journal is named by its image's time
    for folder, script in STOPS.items():
        run("python -c", script, *f"recover card.img -o {folder} --jobs 1".split(), status=130)
    for report in ("recover.json", "recover.html"):
        run(f"jpegmend recover card.img -o recovered --jobs 1 --report reports/{report}")


def write_results():
    corrupt = f"jpegmend corrupt photos/{PHOTOS[0]} --kind zero-run --length 256"
    run(f"{corrupt} -o damaged/early.jpg --position 0.3")
    run(f"{corrupt} -o damaged/late.jpg --position 0.7")
    for path in Path("damaged").iterdir():
        os.utime(path, (0, 0))
    run("jpegmend restore damaged -o restored --jobs 1")
    run("jpegmend merge damaged/early.jpg damaged/late.jpg -o m.jpg --report reports/merge.json")
    Path("m.jpg").unlink()
    with Image.open(f"photos/{PHOTOS[0]}") as photo:
        photo.resize((40, 32), Image.Resampling.BICUBIC).save("thumbnail.png")


def write_runs():
    Path("pictures").mkdir()
    for seed in (1, 2, 3):
        draw(seed, 64, 48).save(f"pictures/{seed}.png")
    run("jpegmend-prepare", *COMPACT, *SETTINGS)
    run("python -c", TRAIN_HALFWAY, *UNFINISHED, *SETTINGS)
    [unfinished] = Path("runs/train").iterdir()
    run("jpegmend-tables", *TABLES, *SETTINGS)
    [aligned] = Path("runs/train").glob("gca_aligned-*")
    assert json.loads((aligned / "metrics.json").read_bytes())["commit"] == RELEASE
    restore = "jpegmend restore damaged/early.jpg --method gca --thumbnail thumbnail.png"
    run(f"{restore} --checkpoint {aligned}/best.ckpt -o by-aligned.png")

    for pattern in ("runs/logs", "*/locks", "*/sources", "runs/cache", "runs/train/*/samples"):
        for folder in list(Path().glob(pattern)):
            shutil.rmtree(folder)
    kept = {unfinished / "last.ckpt", aligned / "best.ckpt"}
    for pattern in ("train/*/last.ckpt", "train/*/best.ckpt"):
        for path in set(Path("runs").glob(pattern)) - kept:
            path.unlink()


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_card()
        write_results()
        write_runs()
        with tarfile.open(ARCHIVE, "w:xz") as archive:
            archive.add(".", filter=without_owner)
