"""The LightningModule for any network that learns from one update a step."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from jpegmend import sca
from jpegmend.jpeg.pictures import Picture
from jpegmend.nets.network import Inputs, Network
from jpegmend.training import checkpoint as checkpoint_format
from jpegmend.training.data import Batch, Numbered
from jpegmend.training.inference import run_network
from jpegmend.training.losses import Losses, Target
from jpegmend.training.metrics import ImageScores, Score, Scoring, mean_score
from jpegmend.training.precision import has_fast_bfloat16
from jpegmend.training.schedules import ALL_STEPS, Schedule, hold_then_fall, scheduler_at
from jpegmend.training.tensors import to_floats, to_inputs

PRECISIONS = ("auto", "bf16", "fp32")
Terms = dict[str, Tensor]


class Piece(NamedTuple):
    """As much of a batch as goes through the network at once."""

    inputs: Inputs
    target: Target
    share: float


GradientPass = Callable[[Piece], Terms]  # adds a piece's gradients, and gives its losses


class Restorer(LightningModule):
    """Train with `Trainer(max_steps=...)` at its default precision: this module autocasts itself.

    `compile` is False, True, or the name of a `torch.compile` backend. Three attributes may be set
    before training: `new_optimizer`, called with the parameters; `schedule`, called with the
    optimiser; and `at_once`, the size of the pieces whose gradients add up to a batch's.
    `sca_revision` goes into checkpoints, and says which SCA made the examples.
    After validation or a test, `figures` holds each image's by name, on every rank.
    """

    def __init__(
        self,
        *,
        network: Network,
        losses: Losses,
        input_stage: str,
        learning_rate: float = 2e-4,
        betas: Sequence[float] = (0.6, 0.999),
        hold: float = 0.5,
        warmup_steps: int = 0,
        precision: str = "auto",
        compile: bool | str = False,
        scoring: Scoring | None = None,
    ) -> None:
        super().__init__()
        if precision not in PRECISIONS:
            raise ValueError(f"precision must be one of {', '.join(PRECISIONS)}, not {precision!r}")
        self.automatic_optimization = False
        self.network, self.losses, self.input_stage = network, losses, input_stage
        decays = (float(betas[0]), float(betas[1]))
        self.new_optimizer: Callable[..., Optimizer] = partial(
            Adam, lr=learning_rate, betas=decays, fused=True
        )
        shape: dict[str, Any] = {"steps": ALL_STEPS, "hold": hold, "warmup_steps": warmup_steps}
        self.schedule: Schedule = partial(hold_then_fall, **shape)
        self.precision = precision
        self.at_once: int | None = None
        self.sca_revision = sca.REVISION
        self.compile_backend = "inductor" if compile is True else compile
        self.image_scores = ImageScores(scoring)
        self.figures: dict[str, list[float]] = {}
        self.to(memory_format=torch.channels_last)

    @property
    def scores(self) -> dict[str, Score]:
        return {name: Score(*figures[:2]) for name, figures in self.figures.items()}

    # Training

    def configure_optimizers(self) -> list[Optimizer]:
        if self.losses.needs_discriminator:
            raise ValueError("this model has no discriminator: choose a loss that needs none")
        if self.losses.perceptual_on_coarse and self.losses.weights["perceptual"]:
            raise ValueError("this model has no coarse image for the perceptual loss")
        return [self.new_optimizer(self.network.parameters())]

    def parts_to_compile(self) -> list[nn.Module]:
        return [self.network]

    def on_fit_start(self) -> None:
        if self.trainer.max_steps < 0:
            raise ValueError("training batches never run out: give the trainer max_steps")
        if self.trainer.precision != "32-true":
            raise ValueError("leave trainer.precision at 32-true and set model.precision")
        if self.compile_backend:
            for part in self.parts_to_compile():
                part.compile(backend=self.compile_backend)  # in place: weights keep their names

    def on_train_start(self) -> None:
        place = (self.global_step, self.trainer.max_steps)
        self.schedulers = [scheduler_at(self.schedule, o, *place) for o in self.trainer.optimizers]

    def autocast(self) -> torch.autocast:
        """Enter it for one forward pass only: it caches weights, which an update makes stale."""
        automatic = self.precision == "auto" and has_fast_bfloat16(self.device)
        return torch.autocast(
            self.device.type, torch.bfloat16, automatic or self.precision == "bf16"
        )

    def training_step(self, batch: Batch, batch_index: int) -> None:
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        terms = self.learn(self.pieces(batch))
        self.log_dict({**{f"loss/{name}": t for name, t in terms.items()}, "learning_rate": rate})
        if self.global_step < self.trainer.max_steps:
            with warnings.catch_warnings(action="ignore"):  # of a discriminator that never steps
                for scheduler in self.schedulers:
                    scheduler.step()

    def pieces(self, batch: Batch) -> list[Piece]:
        count = len(batch.truth)
        size, pieces = self.at_once or count, []
        for start in range(0, count, size):
            image, guide, truth, lost = (p if p is None else p[start : start + size] for p in batch)
            assert image is not None and guide is not None and truth is not None
            inputs, target = to_inputs(image, guide, lost), Target(to_floats(truth))
            pieces.append(Piece(inputs, target, len(truth) / count))
        return pieces

    def gradient_passes(self) -> list[GradientPass]:
        """One for each update of a step."""
        return [self.result_gradients]

    def learn(self, pieces: Sequence[Piece]) -> Terms:
        """Update the network from one batch, and give the losses to log."""
        terms = self.accumulate(self.gradient_passes()[-1], pieces)
        # Lightning counts the steps of its own wrappers only. This is the one call to one in a
        # batch, so `global_step` counts batches however many updates there are.
        wrappers = self.optimizers()
        optimizer = wrappers[0] if isinstance(wrappers, list) else wrappers
        optimizer.step()
        optimizer.zero_grad()
        return terms

    def result_gradients(self, piece: Piece) -> Terms:
        with self.autocast():
            outputs = self.network(piece.inputs)
        terms = self.losses.on_result(outputs, piece.target, self.autocast())
        add_gradients(terms, piece.share, self.network.parameters())
        return terms

    def accumulate(self, gradients_of: GradientPass, pieces: Sequence[Piece]) -> Terms:
        """Leave the gradients of all pieces, averaged over ranks, and give the mean losses.

        DDP's own reduction expects one backward pass that reaches every parameter. Averaging here
        allows several passes over one graph, with no search for unused parameters.
        """
        totals: dict[str, Any] = defaultdict(int)
        for piece in pieces:
            # No name may hold on to the terms: their graph would outlive the piece.
            for name, term in [(n, t.detach()) for n, t in gradients_of(piece).items()]:
                totals[name] += piece.share * term
        if self.trainer.world_size > 1:
            gradients = [p.grad for p in self.parameters() if p.grad is not None]
            mean = self.trainer.strategy.reduce(torch.cat([g.flatten() for g in gradients]))
            parts = mean.split([gradient.numel() for gradient in gradients])
            for gradient, part in zip(gradients, parts, strict=True):
                gradient.copy_(part.view(gradient.shape))
        return dict(totals)

    # Measuring

    def validation_step(self, batch: Numbered, batch_index: int) -> dict[str, Picture]:
        truth, thumbnail, image, lost = batch.arrays
        arguments = (self.network, image, thumbnail, lost, truth.shape[:2], batch.mcu)
        if self.compile_backend:  # or else each new size would be compiled
            with torch.compiler.set_stance("force_eager"):
                restored = run_network(*arguments)
        else:
            restored = run_network(*arguments)
        self.image_scores.update(batch.number, restored, truth)
        return {"restored": restored}

    def test_step(self, batch: Numbered, batch_index: int) -> dict[str, Picture]:
        return self.validation_step(batch, batch_index)

    def on_validation_epoch_end(self) -> None:
        self._gather_scores("val", self.trainer.val_dataloaders)

    def on_test_epoch_end(self) -> None:
        self._gather_scores("test", self.trainer.test_dataloaders)

    def _gather_scores(self, split: str, loader: Any) -> None:
        by_number = self.image_scores.by_number()
        self.image_scores.reset()
        self.figures = {loader.dataset.samples[n].name: row for n, row in by_number.items()}
        means = mean_score(self.scores.values())._asdict()
        for column, name in enumerate(self.image_scores.scoring.extra, len(Score._fields)):
            means[name] = fmean(row[column] for row in self.figures.values())
        # Every rank has the same means. Syncing them only quiets Lightning's warning.
        self.log_dict({f"{split}/{name}": mean for name, mean in means.items()}, sync_dist=True)

    # Checkpoints

    def save_network(self, path: Path) -> None:
        checkpoint_format.save_network(path, self.network, self.input_stage, self.sca_revision)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        description = checkpoint_format.describe(self.network, self.input_stage, self.sca_revision)
        checkpoint[checkpoint_format.KEY] = description

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint_format.require_known_format(checkpoint, "the file to resume from")
        checkpoint.get("callbacks", {}).pop("Timer", None)  # each attempt gets max_time anew


def add_gradients(
    terms: Mapping[str, Tensor],
    share: float,
    parameters: Iterable[Tensor],
    keep_graph: bool = False,
) -> None:
    """Add `share` of the gradient of the terms' sum to `parameters`, and to no others."""
    total = share * torch.stack(list(terms.values())).sum()
    total.backward(inputs=[p for p in parameters if p.requires_grad], retain_graph=keep_graph)
