"""A run's learning curve, and its best network."""

import math
from pathlib import Path

from pytorch_lightning import Callback, LightningModule, Trainer

from jpegmend.data_prep.records import Record, read_record, write_record
from jpegmend.training.callbacks import is_complete
from jpegmend.training.metrics import mean_score
from jpegmend.training.restorer import Restorer

CURVE, BEST = "validation.json", "best.ckpt"


class KeepBest(Callback):
    """The curve has a file of its own, since a validation may follow the last checkpoint."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.curve: list[Record] = (read_record(folder / CURVE) or {"curve": []})["curve"]

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, Restorer)
        step, mean = trainer.global_step, mean_score(pl_module.scores.values())
        # Lightning also validates when a run is paused. That must not change which is the best.
        due = step % int(trainer.val_check_interval or 1) == 0 or is_complete(trainer)
        if trainer.sanity_checking or not due or not math.isfinite(mean.psnr):
            return
        others = [point for point in self.curve if point["step"] != step]
        self.curve = sorted([*others, {"step": step, **mean._asdict()}], key=lambda p: p["step"])
        if trainer.is_global_zero:
            if all(mean.psnr > point["psnr"] for point in others):
                pl_module.save_network(self.folder / BEST)
            write_record(self.folder / CURVE, {"curve": self.curve})
