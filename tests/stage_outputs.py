"""What each stage of the cache gives for a few files. Running this file records that.

Processors round differently, so a picture is recorded by the sums of its 4 × 4 squares, and a few
of those may differ.
"""

import sys
import tempfile
from collections import defaultdict
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image

from jpegmend import sca
from jpegmend.data_prep.cache import JPEG, Cache
from jpegmend.data_prep.cases import Recipe, given_output, plan_cases
from jpegmend.data_prep.revisions import revisions_of
from jpegmend.data_prep.sources import Source
from jpegmend.data_prep.stages import STAGES

RECORD = Path(__file__).with_suffix(".npz")
ENCODING = {"max_side": 192, "quality": 90, "subsampling": "4:2:0", "optimize": False}
DISK = {"cipher": "aes-cbc-essiv:sha256", "sector_size": 512, "region": "scan"}
DAMAGE = [
    ({"kind": "flips"}, 1e-4),
    ({"kind": "flips"}, 1e-3),
    ({"kind": "zero-run", "length": 1024, "position": 0.4}, None),
    ({"kind": "drop", "length": 100, "position": 0.6}, None),
]
ROUNDING = 8  # of a square's sum
ROUNDED_SHARE = 0.002  # of the squares, which may differ by more


def items_of_every_stage(path):
    sources, encoding = [Source(path.name, path, "a fixed digest")], ENCODING | {"preview": False}
    for damage, ber in DAMAGE:
        for stage in STAGES:
            recipe = Recipe(encoding, damage | DISK, (ber,), 0, 1, stage, 1, 40, sca.REVISION)
            [case] = plan_cases(sources, recipe)
            yield case.image
        yield case.damaged
    yield from (*case.damaged.inputs, case.truth, case.thumbnail)
    for subsample in (False, True):
        [small] = plan_cases(sources, replace(recipe, downscale=2, blur=1, subsample=subsample))
        yield small.thumbnail
    yield small.truth
    Image.open(path).resize((192, 128)).save(output := path.with_name("output.png"))
    yield given_output(Source("", output, ""), small.truth)


def outputs_now(folder):
    """By stage, one array of numbers."""
    Image.fromarray(skimage.data.coffee()).save(folder / "coffee.png")
    cache, made, outputs = Cache(folder), {}, defaultdict(list)
    for item in items_of_every_stage(folder / "coffee.png"):
        entry = cache.recall(item, made)
        if entry.refusal:
            outputs[item.stage].append(np.array([-1]))
        elif JPEG in entry.held:
            outputs[item.stage].append(100 * np.array([*sha256(entry.jpeg()).digest()]))
        else:
            picture = entry.array()
            height, width = (side // 4 for side in picture.shape[:2])
            squares = picture[: 4 * height, : 4 * width].reshape(height, 4, width, 4, 3)
            outputs[item.stage].append(squares.sum(axis=(1, 3)).ravel())
    return {stage: np.concatenate(parts).astype(np.int16) for stage, parts in outputs.items()}


def record_name(stage):
    """It changes with the stage's revision, and with those of the stages that it runs."""
    return "-".join(map(str, [stage, *revisions_of(stage, {})]))


def differs(ours, recorded):
    if ours.shape != recorded.shape:
        return True
    return np.mean(np.abs(ours.astype(int) - recorded) > ROUNDING) > ROUNDED_SHARE


def record():
    with tempfile.TemporaryDirectory() as folder:
        now = {record_name(stage): sums for stage, sums in outputs_now(Path(folder)).items()}
    before = dict(np.load(RECORD)) if RECORD.exists() else {}
    if changed := [name for name in now if name in before and differs(now[name], before[name])]:
        sys.exit(f"First raise the numbers of {', '.join(changed)} in data_prep/revisions.py")
    np.savez_compressed(RECORD, **{name: before.get(name, sums) for name, sums in now.items()})


if __name__ == "__main__":
    record()
