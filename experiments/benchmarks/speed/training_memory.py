"""The tensors that a training step of the paper profile holds at its peak, counted on a CPU.

Real steps run on two small sizes, and the peak is extended in a line to the job's own size. The
count leaves out what a GPU adds: its context, cuDNN's scratch space and the allocator's slack.
"""

import argparse
import itertools
import json
import logging
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from hydra import compose, initialize_config_module
from hydra.utils import instantiate
from pytorch_lightning import Callback, Trainer
from rich.console import Console
from rich.table import Table
from torch.profiler import ProfilerActivity, profile

from jpegmend.experiments.runs.settings import Settings, resolve
from jpegmend.nets.features import Vgg19
from jpegmend.training.data import RestorationData
from jpegmend.training.samples import Sample

GIB = 2**30
SIZES = ((192, 192), (192, 384))  # small enough to run, and large enough to outweigh the weights


class Job(NamedTuple):
    name: str
    overrides: str
    pixels: int


JOBS = [
    *(
        Job(f"{name}, {2048 // d}×{1024 // d}", f"model={model} data.downscale={d}", 2**21 // d**2)
        for name, model in (("GCA", "gca"), ("EPDN", "epdn"))
        for d in (4, 2, 1)
    ),
    Job("Without fusion, 1024×512", "experiment=without_fusion data.downscale=2", 2**19),
    Job("GCA, CelebA-HQ", "data=celeba_hq", 2**20),
    Job("GCA, AFHQ", "data=afhq", 2**18),
    *(
        Job(
            f"{name} ×{s}, {2048 // d}×{1024 // d}",
            f"model={name.lower()} model.scale={s} data.downscale={d}",
            2**21 // d**2,
        )
        for name in ("SRMD", "USRNet")
        for s, d in ((3, 4), (6, 2))
    ),
    Job("Refiner, 2048×1024", "model=refine", 2**21),
]


class PeakOfStep(Callback):
    """Of what the step allocates. Gradients count; weights and the optimisers' state don't."""

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self.profiler = profile(activities=[ProfilerActivity.CPU], profile_memory=True)
        self.profiler.start()

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.profiler.stop()
        with tempfile.TemporaryDirectory() as folder:
            self.profiler.export_chrome_trace(str(trace := Path(folder, "trace.json")))
            events = json.loads(trace.read_bytes())["traceEvents"]
        changes = sorted(
            (e["ts"], e["args"]["Bytes"]) for e in events if e.get("name") == "[memory]"
        )
        self.peak = max(itertools.accumulate(size for _, size in changes))


def write_stand_in(path: Path) -> None:
    """VGG19's shapes. The values don't matter for memory."""
    stored, inputs = {}, 3
    for indices, width in Vgg19.stages:
        for index in indices:
            stored[f"features.{index}.weight"] = torch.randn(width, inputs, 3, 3) / inputs
            stored[f"features.{index}.bias"], inputs = torch.zeros(width), width
    torch.save(stored, path)


def peak_of_one(settings: Settings, size: tuple[int, int], folder: Path) -> int:
    module = instantiate(settings["model"]["module"])
    scale = module.network.scale
    picture = np.random.default_rng(0).integers(256, size=(*size, 3), dtype=np.uint8)
    np.save(folder / "picture.npy", picture)
    np.save(folder / "small.npy", picture[:: scale or 8, :: scale or 8])
    np.save(folder / "lost.npy", np.ones((size[0] // 8, size[1] // 8), bool))
    lost = folder / "lost.npy" if module.network.needs_lost_blocks else None
    sample = Sample("", folder / "picture.npy", folder / "small.npy", folder / "picture.npy", lost)
    quiet: Any = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = Trainer(accelerator="cpu", max_steps=1, callbacks=[counter := PeakOfStep()], **quiet)
    # The optimiser's first step would allocate its state, and so hide the peak of a small picture.
    module.new_optimizer = partial(torch.optim.SGD, lr=0)
    trainer.fit(module, RestorationData(train=[sample], batch_size=1, scale=scale))
    weights, fixed = (
        sum(t.nbytes for t in part) for part in (module.parameters(), module.buffers())
    )
    return counter.peak + 4 * weights + fixed  # weights, Adam's two moments, earlier gradients


def count(job: Job, folder: Path, overrides: list[str]) -> tuple[int, float, float]:
    """The pictures that go through at once, their GiB, and the whole batch's in one piece."""
    own = ["profile=paper", "model.precision=bf16", f"loss.vgg_weights='{folder / 'vgg.pth'}'"]
    with initialize_config_module("jpegmend.conf", version_base="1.3"):
        settings = resolve(compose("train", [*own, *job.overrides.split(), *overrides]))
    peaks = [peak_of_one(settings, size, folder) for size in SIZES]
    line = np.polynomial.Polynomial.fit([height * width for height, width in SIZES], peaks, 1)
    batch = settings["train"]["batch_size"]
    at_once = min(settings["train"]["at_once"] or batch, batch)
    waiting = (batch - at_once) * job.pixels * 3 * 3 * 5  # three pictures, as bytes and as floats
    return at_once, (line(at_once * job.pixels) + waiting) / GIB, line(batch * job.pixels) / GIB


def main() -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("overrides", nargs="*", help="such as model.precision=fp32")
    overrides = parser.parse_args().overrides
    torch.set_num_threads(1)
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore")
    table = Table("Job", "At once", "GiB", "GiB in one piece")
    with tempfile.TemporaryDirectory() as folder:
        write_stand_in(Path(folder, "vgg.pth"))
        for job in JOBS:
            at_once, *sizes = count(job, Path(folder), overrides)
            table.add_row(job.name, str(at_once), *(f"{size:.1f}" for size in sizes))
    Console().print(table)


if __name__ == "__main__":
    main()
