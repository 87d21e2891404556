"""Checkpoints and sample pictures."""

import io
import os
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks.early_stopping import EarlyStoppingReason

from jpegmend.files import write_atomically
from jpegmend.training.data import Numbered
from jpegmend.training.restorer import Restorer
from jpegmend.training.samples import resize

PANEL_SIDE = 512


class Checkpoints(Callback):
    """Keeps `last.ckpt` to resume from, and writes the smaller `model.ckpt` once it is complete.

    Either file is whole or absent, whenever the process is killed.
    """

    def __init__(self, folder: str | PathLike[str], every_n_steps: int = 500) -> None:
        if every_n_steps < 1:
            raise ValueError("every_n_steps must be at least 1")
        self.folder, self.every_n_steps = Path(folder), every_n_steps

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        step = trainer.global_step
        if step % self.every_n_steps == 0 or step == trainer.max_steps:
            self._save_last(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Not `on_train_end`, which a run resumed at its last step never reaches.
        assert isinstance(pl_module, Restorer)
        if trainer.global_step < trainer.max_steps:
            self._save_last(trainer)
        if trainer.is_global_zero and is_complete(trainer):
            pl_module.save_network(self.folder / "model.ckpt")

    def _save_last(self, trainer: Trainer) -> None:
        if not all(weight.isfinite().all() for weight in trainer.lightning_module.parameters()):
            raise RuntimeError("training diverged: the weights are not finite")
        # Lightning's own save may move its file across file systems, which is not atomic.
        partial = self.folder / "last.ckpt.partial"
        trainer.save_checkpoint(partial, weights_only=False)  # every rank must call this
        if trainer.is_global_zero:
            with partial.open("rb+") as stream:
                os.fsync(stream.fileno())
            partial.replace(self.folder / "last.ckpt")


def is_complete(trainer: Trainer) -> bool:
    """By its steps, or by `EarlyStopping`'s verdict. Any other stop is a pause."""
    return trainer.global_step >= trainer.max_steps or any(
        stopping.stopping_reason is not EarlyStoppingReason.NOT_STOPPED
        for stopping in trainer.early_stopping_callbacks
    )


class SamplePictures(Callback):
    """At each validation, shows input, thumbnail, result and truth for the first few images.

    The strips replace the previous ones in `folder`, and go to every logger that takes pictures.
    """

    def __init__(self, folder: str | PathLike[str], count: int = 4) -> None:
        self.folder, self.count = Path(folder), count
        self._strips: list[tuple[str, Image.Image]] = []

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Numbered,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx >= self.count or not trainer.is_global_zero or trainer.sanity_checking:
            return
        truth, thumbnail, image, _ = batch.arrays
        factor = min(PANEL_SIDE / max(truth.shape), 1)
        size = tuple(max(round(side * factor), 1) for side in truth.shape[:2])
        panels = (image, thumbnail, outputs["restored"], truth)
        strip = np.hstack([resize(panel, size) for panel in panels if panel is not None])
        self._strips.append((batch.name, Image.fromarray(strip)))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        strips, self._strips = self._strips, []
        for number, (name, strip) in enumerate(strips):
            stream = io.BytesIO()
            strip.save(stream, "PNG", compress_level=1)
            write_atomically(self.folder / f"sample-{number}.png", stream.getvalue())
            for logger in trainer.loggers:
                if hasattr(logger, "log_image"):
                    key = f"val/sample-{number}"
                    logger.log_image(key, [strip], step=trainer.global_step, caption=[name])
