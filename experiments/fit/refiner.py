"""Train the weights behind `jpegmend restore --refine` on a folder of photographs.

`jpegmend-train model=refine` trains the same network on one kind of file. A user's files vary, so
this mixes sizes, qualities, kinds of damage and thumbnails. It resumes from WORK if interrupted.
"""

import argparse
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from hydra import compose, initialize_config_module
from hydra.utils import instantiate
from PIL import Image
from pytorch_lightning import Trainer

import jpegmend
from jpegmend.data_prep.pictures import camera_thumbnail, encode, read_source
from jpegmend.files import write_atomically
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.report import decode_block_map
from jpegmend.storage.ciphers import DEFAULT_CIPHER, SectorCipher
from jpegmend.training.callbacks import Checkpoints
from jpegmend.training.data import RestorationData
from jpegmend.training.samples import Arrays, Sample, resize

SUFFIXES = (".jpg", ".jpeg", ".png")
LONGEST_SIDES = (640, 1280)
QUALITIES = (60, 75, 75, 75, 85, 92, 95)
THUMBNAIL_SCALES = (3.5, 28)  # 160 pixels for a picture of 560 to 4,480
THUMBNAIL_KINDS = {"exact": 0.5, "camera": 0.3, "none": 0.2}
FLIPS = 25
BATCH_SIZE, CROP = 8, 48


def log_uniform(bounds: tuple[float, float], rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(*np.log(bounds))))


def make_intact(photo: Image.Image, rng: np.random.Generator) -> bytes:
    zoom = min(log_uniform(LONGEST_SIDES, rng) / max(photo.size), 1)
    photo = photo.resize((round(photo.width * zoom), round(photo.height * zoom)))
    turned = Image.fromarray(np.rot90(np.asarray(photo), int(rng.integers(4))))
    subsampling = int(rng.choice([0, 1, 2, 2, 2]))
    return encode(turned, quality=int(rng.choice(QUALITIES)), subsampling=subsampling)


def make_thumbnail(truth: Picture, rng: np.random.Generator) -> Picture | None:
    kind = rng.choice(list(THUMBNAIL_KINDS), p=list(THUMBNAIL_KINDS.values()))
    scale = log_uniform(THUMBNAIL_SCALES, rng)
    height, width = (max(round(side / scale), 1) for side in truth.shape[:2])
    if kind != "camera":
        return resize(truth, (height, width)) if kind == "exact" else None
    return camera_thumbnail(truth, (width, height), rng)


def damage(intact: bytes, rng: np.random.Generator) -> bytes:
    seed = int(rng.integers(2**31))
    if rng.random() < 0.1:
        return corrupt(intact, "zero-run", seed=seed, length=int(rng.choice([512, 4096]))).data
    cipher = SectorCipher(DEFAULT_CIPHER, bytes(16))
    return corrupt(intact, seed=seed, ber=FLIPS / (8 * len(intact)), cipher=cipher).data


def make_example(photo: Image.Image, rng: np.random.Generator) -> dict[str, np.ndarray]:
    intact = make_intact(photo, rng)
    truth = decode_intact(intact)
    thumbnail = make_thumbnail(truth, rng)
    given: Picture | Literal[False] = False if thumbnail is None else thumbnail
    repaired = jpegmend.restore(damage(intact, rng), method="guided", thumbnail=given)
    comparable = repaired.pixels.shape == truth.shape
    blocks = repaired.report.get("estimated_blocks") if comparable else None
    return {
        "truth": truth,
        "image": repaired.pixels,
        # As its own thumbnail the picture corrects nothing, which is how having none looks.
        "thumbnail": repaired.pixels if thumbnail is None else thumbnail,
        "lost": decode_block_map(blocks) if blocks else np.zeros((1, 1), np.bool_),  # is skipped
    }


def make_samples(photos: list[Path], copies: int, folder: Path) -> Iterator[Sample]:
    for number, path in enumerate(photos):
        photo = None
        for copy in range(copies):
            name = f"{path.name}-{copy}"
            files = {kind: folder / f"{name}-{kind}.npy" for kind in Arrays._fields}
            if not all(file.is_file() for file in files.values()):
                photo = photo or read_source(path)
                example = make_example(photo, np.random.default_rng([number, copy]))
                for kind, array in example.items():
                    np.save(stream := io.BytesIO(), array)
                    write_atomically(files[kind], stream.getvalue())
            yield Sample(name, files["truth"], files["thumbnail"], files["image"], files["lost"])


def train(samples: list[Sample], steps: int, folder: Path) -> Path:
    with initialize_config_module("jpegmend.conf", version_base="1.3"):
        config = compose("train", ["model=refine", "model.size=paper"])
    torch.manual_seed(0)
    module = instantiate(config.model.module)
    data = RestorationData(train=samples, batch_size=BATCH_SIZE, crop=CROP)
    saving, last = Checkpoints(folder), folder / "last.ckpt"
    trainer = Trainer(
        max_steps=steps, devices=1, callbacks=[saving], logger=False, enable_checkpointing=False
    )
    trainer.fit(module, data, ckpt_path=last if last.is_file() else None, weights_only=True)
    return folder / "model.ckpt"


def main() -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("photos", type=Path, metavar="PHOTOS")
    parser.add_argument("work", type=Path, metavar="WORK", help="for examples and checkpoints")
    parser.add_argument("--copies", type=int, default=8, help="damaged files for each photograph")
    parser.add_argument("--steps", type=int, default=10000)
    arguments = parser.parse_args()
    photos = sorted(p for p in arguments.photos.rglob("*") if p.suffix.lower() in SUFFIXES)
    if not photos:
        parser.error(f"{arguments.photos} holds no JPEG or PNG file")
    if min(arguments.copies, arguments.steps) < 1:
        parser.error("--copies and --steps must be at least 1")
    samples = list(make_samples(photos, arguments.copies, arguments.work / "examples"))
    run = arguments.work / f"{len(samples)}-examples-{arguments.steps}-steps"
    print(train(samples, arguments.steps, run))


if __name__ == "__main__":
    main()
