"""The LightningModule for any network that learns from one update a step."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from jpegmend.nets.network import Inputs, Network
from jpegmend.training import checkpoint as checkpoint_format
from jpegmend.training.data import Batch, Numbered
from jpegmend.training.inference import run_network
from jpegmend.training.losses import Losses, Target
from jpegmend.training.metrics import ImageScores, Score, mean_score
from jpegmend.training.samples import Picture, open_sample
from jpegmend.training.tensors import to_floats, to_inputs

PRECISIONS = ("auto", "bf16", "fp32")


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def schedule(step: int, steps: int, hold: float, warmup_steps: int) -> float:
    """The learning rate's factor: up to one, held for a share of the run, then linearly to zero."""
    falling = (steps - step) / max(steps * (1 - hold), 1)
    return max(min((step + 1) / (warmup_steps + 1), 1.0, falling), 0.0)


class Restorer(LightningModule):
    """Train with `Trainer(max_steps=...)` at its default precision: this module autocasts itself.

    `compile` is False, True, or the name of a `torch.compile` backend. After validation or a
    test, `scores` holds each image's PSNR and SSIM by name, on every rank.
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
    ) -> None:
        super().__init__()
        if precision not in PRECISIONS:
            raise ValueError(f"precision must be one of {', '.join(PRECISIONS)}, not {precision!r}")
        self.automatic_optimization = False
        self.network, self.losses, self.input_stage = network, losses, input_stage
        self.learning_rate, self.betas = float(learning_rate), (float(betas[0]), float(betas[1]))
        self.hold, self.warmup_steps = hold, warmup_steps
        self.precision = precision
        self.compile_backend = "inductor" if compile is True else compile
        self.image_scores = ImageScores()
        self.scores: dict[str, Score] = {}
        self.to(memory_format=torch.channels_last)

    # Training

    def configure_optimizers(self) -> list[Optimizer]:
        if self.losses.needs_discriminator:
            raise ValueError("this model has no discriminator: choose a loss that needs none")
        return [self.adam(self.network)]

    def adam(self, module: nn.Module) -> Optimizer:
        return Adam(module.parameters(), self.learning_rate, self.betas, fused=True)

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

    def autocast(self) -> torch.autocast:
        """Enter it for one forward pass only: it caches weights, which an update makes stale."""
        automatic = self.precision == "auto" and has_fast_bfloat16(self.device)
        return torch.autocast(
            self.device.type, torch.bfloat16, automatic or self.precision == "bf16"
        )

    def training_step(self, batch: Batch, batch_index: int) -> None:
        factor = schedule(self.global_step, self.trainer.max_steps, self.hold, self.warmup_steps)
        for optimizer in self.trainer.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = self.learning_rate * factor

        inputs = to_inputs(batch.image, batch.guide, batch.lost)
        terms = self.learn(inputs, Target(to_floats(batch.truth)))
        logged = {f"loss/{name}": term.detach() for name, term in terms.items()}
        self.log_dict({**logged, "learning_rate": self.learning_rate * factor})

    def learn(self, inputs: Inputs, target: Target) -> dict[str, Tensor]:
        """Update the network from one batch, and give the losses to log."""
        with self.autocast():
            outputs = self.network(inputs)
        terms = self.losses.on_result(outputs, target, self.autocast())
        self.find_gradients(terms, self.network.parameters())
        # Lightning counts the steps of its own wrappers only. This is the one call to one in a
        # batch, so `global_step` counts batches however many updates there are.
        wrappers = self.optimizers()
        optimizer = wrappers[0] if isinstance(wrappers, list) else wrappers
        optimizer.step()
        optimizer.zero_grad()
        return terms

    def find_gradients(
        self, terms: Mapping[str, Tensor], parameters: Iterable[Tensor], *, keep_graph: bool = False
    ) -> None:
        """Give `parameters`, and no others, the gradient of the terms' sum, averaged over ranks.

        DDP's own reduction expects one backward pass that reaches every parameter. Averaging here
        allows several passes over one graph, with no search for unused parameters.
        """
        parameters = [parameter for parameter in parameters if parameter.requires_grad]
        torch.stack(list(terms.values())).sum().backward(inputs=parameters, retain_graph=keep_graph)
        if self.trainer.world_size > 1:
            gradients = [p.grad for p in parameters if p.grad is not None]
            mean = self.trainer.strategy.reduce(torch.cat([g.flatten() for g in gradients]))
            parts = mean.split([gradient.numel() for gradient in gradients])
            for gradient, part in zip(gradients, parts, strict=True):
                gradient.copy_(part.view(gradient.shape))

    # Measuring

    def validation_step(self, batch: Numbered, batch_index: int) -> dict[str, Picture]:
        truth, thumbnail, image, lost = open_sample(batch.sample)
        arguments = (self.network, image, thumbnail, lost, truth.shape[:2])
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
        scores = self.image_scores.by_number()
        self.image_scores.reset()
        self.scores = {loader.dataset[number].sample.name: s for number, s in scores.items()}
        mean = mean_score(self.scores.values())
        # Every rank has the same means. Syncing them only quiets Lightning's warning.
        self.log_dict({f"{split}/psnr": mean.psnr, f"{split}/ssim": mean.ssim}, sync_dist=True)

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        description = checkpoint_format.describe(self.network, self.input_stage)
        checkpoint[checkpoint_format.KEY] = description

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint_format.require_known_format(checkpoint, "the file to resume from")
