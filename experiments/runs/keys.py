"""The key of a training run: all that its weights depend on, and nothing else."""

from functools import lru_cache
from pathlib import Path

from jpegmend.data_prep.records import Record, file_digest, fingerprint
from jpegmend.data_prep.revisions import REVISIONS
from jpegmend.experiments.runs.building import building, named_checkpoint
from jpegmend.experiments.runs.settings import Settings, world_size

# The trainer's arguments that leave the weights as they are, or that the key holds in another form.
NEUTRAL_IN_FIRST_RELEASE = (
    "accelerator strategy devices num_nodes max_steps val_check_interval log_every_n_steps "
    "enable_progress_bar max_time"
)
NEUTRAL = (
    f"{NEUTRAL_IN_FIRST_RELEASE} profiler benchmark enable_model_summary detect_anomaly "
    "num_sanity_val_steps limit_val_batches inference_mode default_root_dir"
)
# Callbacks only watch, but for these of Lightning's.
STEERING_CALLBACKS = ("EarlyStopping", "WeightAveraging", "Pruning", "Finetuning")
# With the values that the first release had built in.
LATER_KEYS_OF_TRAIN = {
    "crop_width": None,
    "crops_per_picture": 1,
    "fresh_damage": False,
    "thumbnail_zoom": None,
    "camera_thumbnails": 0,
}


def training_key(settings: Settings, steps: int, cases: str, precision: str) -> str:
    module, train = settings["model"]["module"], settings["train"]
    callbacks = settings["callbacks"].values()
    return fingerprint(
        REVISIONS["training"],
        module | {"losses": _losses(module["losses"]), "precision": precision, "compile": None},
        [settings["optimizer"], settings["schedule"]],
        _without(settings["trainer"], NEUTRAL),
        [train["batch_size"] * train["accumulate"], train["crop"], settings["seed"]],
        {key: train[key] for key in LATER_KEYS_OF_TRAIN},
        [steps, world_size(settings)],
        [c for c in callbacks if c["_target_"].endswith(STEERING_CALLBACKS)],
        cases,
        *starting_weights(settings),
    )


def starting_weights(settings: Settings) -> list[object]:
    """The file of `train.init_from` counts by its content, wherever it lies."""
    if not (named := settings["train"]["init_from"]):
        return []
    checkpoint = named_checkpoint(settings, named)
    return [file_digest(checkpoint.path), checkpoint.arguments]


def first_release_key(settings: Settings, steps: int, cases: str) -> str | None:
    """What version 0.1 called this run, if it could have made it."""
    module, train = settings["model"]["module"], settings["train"]
    adam = {"lr": module.get("learning_rate"), "betas": module.get("betas"), "fused": True}
    losses = _losses(module["losses"])
    if (
        REVISIONS["training"] != 2
        or any(train[key] != value for key, value in LATER_KEYS_OF_TRAIN.items())
        or train["accumulate"] != 1
        or train["init_from"]
        or module["network"].get("init", "wired") != "wired"
        or settings["optimizer"] != {"_target_": "torch.optim.Adam", **adam}
        or not settings["schedule"]["_target_"].endswith(".hold_then_fall")
        or any(settings["schedule"][key] != module.get(key) for key in ("hold", "warmup_steps"))
        or (losses["perceptual"] and not losses["vgg_weights"])
    ):
        return None
    parts = {"losses": _without(losses, "features"), "network": _without(module["network"], "init")}
    return fingerprint(
        1,
        module | parts,
        _without(settings["trainer"], NEUTRAL_IN_FIRST_RELEASE),
        [train["batch_size"], train["crop"], settings["seed"]],
        [steps, world_size(settings), settings["callbacks"]],
        cases,
    )


def precision_here(settings: Settings) -> str:
    """What `model.precision` means on this machine."""
    if (asked := settings["model"]["module"].get("precision", "auto")) != "auto":
        return asked
    import torch

    from jpegmend.experiments.runs.devices import accelerator_of
    from jpegmend.training.precision import has_fast_bfloat16

    return "bf16" if has_fast_bfloat16(torch.device(accelerator_of(settings))) else "fp32"


def _without(values: Record, keys: str) -> Record:
    return {key: value for key, value in values.items() if key not in keys.split()}


def _losses(losses: Record) -> Record:
    """A file of weights counts by its content, wherever it lies; a download by its name."""
    if not losses.get("perceptual"):
        return losses | {
            "perceptual": losses.get("perceptual"),
            "vgg_weights": None,
            "features": None,
        }
    from jpegmend.nets.features import PAPER_FEATURES, own_weights

    with building("loss"):
        network = (losses.get("features") or PAPER_FEATURES)["network"]
        path = own_weights(losses.get("vgg_weights"), network)
    return losses | {"vgg_weights": path and _digest_of_version(path, path.stat().st_mtime_ns)}


@lru_cache
def _digest_of_version(path: Path, modified: int) -> str:
    return file_digest(path)
