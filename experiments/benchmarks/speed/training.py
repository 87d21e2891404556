"""GCA's training step at the paper's widths, against the same model in plain eager float32.

Every variant starts from the same weights and gets the same batches, on one thread. The perceptual
loss is off, as it needs a download.
"""

import argparse
import logging
import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import skimage.data
import torch
from pytorch_lightning import Callback, Trainer
from rich.console import Console
from torch import Tensor, nn

import jpegmend
from jpegmend.experiments.benchmarks.figures import Figure, tabulate
from jpegmend.experiments.benchmarks.speed.subjects import mirrored_photograph
from jpegmend.jpeg.pictures import decode_intact
from jpegmend.nets.discriminator import TwoScaleDiscriminator
from jpegmend.nets.gca import Gca
from jpegmend.nets.network import Inputs
from jpegmend.nets.norm import InstanceNorm
from jpegmend.training.adversarial import AdversarialRestorer
from jpegmend.training.data import Batch, RestorationData
from jpegmend.training.inference import run_network
from jpegmend.training.losses import Losses, Target, discriminator_loss
from jpegmend.training.metrics import score
from jpegmend.training.precision import has_fast_bfloat16
from jpegmend.training.restorer import Piece, Terms, add_gradients
from jpegmend.training.samples import Sample, resize

WARM_UP_STEPS = 2


class PlainNorm(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.instance_norm(x)


class PlainRestorer(AdversarialRestorer):
    """The same updates as they are usually written.

    Channels come first, instance norm is torch's own, Adam is not fused, and the discriminators
    see the coarse image once for their own loss and once more for the generator's.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.to(memory_format=torch.contiguous_format)
        self.new_optimizer = partial(torch.optim.Adam, lr=2e-4, betas=(0.6, 0.999))
        for module in list(self.modules()):
            for name, child in list(module.named_children()):
                if isinstance(child, InstanceNorm):
                    setattr(module, name, PlainNorm())

    def pieces(self, batch: Batch) -> list[Piece]:
        [(inputs, target, share)] = super().pieces(batch)
        inputs = Inputs(inputs.image.contiguous(), inputs.guide.contiguous())
        return [Piece(inputs, Target(target.picture.contiguous()), share)]

    def coarse_gradients(self, piece: Piece) -> Terms:
        condition, target = self.network.condition(piece.inputs), piece.target
        judge, coarse = self.discriminator, self.network.generator(condition)
        real = judge(condition, target.picture)
        fake = judge(condition, coarse)
        terms = self.losses.on_coarse(coarse, target, fake, real, self.autocast())
        add_gradients(terms, 1, self.network.generator.parameters())
        own = {"discriminator": discriminator_loss(real, judge(condition, coarse.detach()))}
        add_gradients(own, 1, judge.parameters())
        return {f"coarse_{name}": term for name, term in (terms | own).items()}


class Stopwatch(Callback):
    """Processor time. All that passes between two steps is charged to the loader."""

    def __init__(self) -> None:
        self.marks: list[float] = []

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self.marks.append(time.process_time())

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.marks.append(time.process_time())


class Run(NamedTuple):
    step_seconds: float
    loader_seconds: float
    untrained_psnr: float
    psnr: float


def write_sample(folder: Path) -> Sample:
    subject = mirrored_photograph("training", 1024, 512)
    truth = decode_intact(subject.intact)
    arrays = {
        "truth": truth,
        "thumbnail": resize(truth, (80, 160)),
        "image": jpegmend.restore(subject.damaged(), method="sca").pixels,
    }
    for kind, array in arrays.items():
        np.save(folder / kind, array)
    return Sample(
        subject.name, folder / "truth.npy", folder / "thumbnail.npy", folder / "image.npy"
    )


def train(kind: type[AdversarialRestorer], data: RestorationData, steps: int, **how: Any) -> Run:
    torch.manual_seed(0)
    module = kind(
        network=Gca(),
        discriminator=TwoScaleDiscriminator(),
        losses=Losses(adversarial=1, feature_matching=10, edge=15, charbonnier=150),
        input_stage="sca",
        **how,
    )
    unseen = resize(skimage.data.astronaut(), (256, 256))

    def psnr() -> float:
        return score(run_network(module.network, unseen, resize(unseen, (40, 40))), unseen).psnr

    untrained, stopwatch = psnr(), Stopwatch()
    Trainer(
        accelerator="cpu",
        max_steps=steps,
        callbacks=[stopwatch],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(module, data)
    spans = np.diff(stopwatch.marks[2 * WARM_UP_STEPS - 1 :])
    loader, step = statistics.median(spans[::2]), statistics.median(spans[1::2])
    return Run(loader + step, loader, untrained, psnr())


def measure(data: RestorationData, steps: int, compiled: bool) -> Iterator[Figure]:
    plain = train(PlainRestorer, data, steps, precision="fp32")
    tuned = train(AdversarialRestorer, data, steps, compile=compiled)
    precision = "bf16" if has_fast_bfloat16(torch.device("cpu")) else "fp32: no fast bf16 here"
    rates = [data.batch_size / run.step_seconds for run in (tuned, plain)]
    note = f"{rates[0]:.2f} against {rates[1]:.2f}; {precision}"
    ratio = rates[0] / rates[1]
    yield Figure("Samples per second", ratio, "× plain", note=note)
    yield Figure("Loader", 100 * tuned.loader_seconds / tuned.step_seconds, "% of a step")
    note = f"{tuned.psnr:.2f} against {plain.psnr:.2f}; untrained {plain.untrained_psnr:.2f}"
    yield Figure(f"PSNR after {steps} steps", tuned.psnr - plain.psnr, "dB over plain", note=note)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--crop", type=int, default=128, help="side of the 4 crops of a batch")
    parser.add_argument("--compile", action="store_true", help="needs a C++ compiler")
    arguments = parser.parse_args()
    if arguments.steps <= WARM_UP_STEPS or arguments.crop < 1:
        parser.error(f"--steps must be over {WARM_UP_STEPS}, and --crop at least 1")
    torch.set_num_threads(1)
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    with tempfile.TemporaryDirectory() as folder:
        data = RestorationData(train=[write_sample(Path(folder))], crop=arguments.crop)
        figures = list(measure(data, arguments.steps, arguments.compile))
    Console(width=140).print(tabulate(figures))


if __name__ == "__main__":
    main()
