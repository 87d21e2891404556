"""A job's configuration as plain values, checked before any work starts."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, cast

from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from jpegmend import sca
from jpegmend.data_prep.cases import THUMBNAIL_ONLY
from jpegmend.data_prep.records import SetupError
from jpegmend.data_prep.stages import STAGES
from jpegmend.jpeg.corrupt import KINDS, REGIONS
from jpegmend.storage.ciphers import CIPHER_NAMES, SECTOR_SIZES

Settings = dict[str, Any]

NETWORK, BICUBIC, FOLDER = "network", "bicubic", "folder"
UNTRAINED, SHIPPED = "untrained", "shipped"  # in place of a checkpoint's file
SAVE_ALL, WORST = "all", "worst:"
MIDDLE_SIDE = 1024
LEAST_CPUS_FOR_A_RANK = 8  # they also prepare the data

# Keys that an application lacks are not checked. Those in NULLABLE may also be null.
WHOLE_NUMBERS_FROM = {
    0: "seed data.seed train.loader_workers prepare.shard",
    1: "workers data.downscale data.thumbnail_side data.quality data.side data.copies.train "
    "damage.flips damage.every "
    "data.copies.val data.copies.test damage.length train.epochs train.batch_size train.crop "
    "train.accumulate train.at_once train.crop_width train.crops_per_picture test.shrink "
    "profile.ablation_seeds profile.finest_downscale train.checkpoint_every "
    "trainer.num_nodes trainer.max_steps trainer.val_check_interval "
    "trainer.log_every_n_steps test.downscale test.thumbnail_side "
    "prepare.shards prepare.downscales "
    "profile.downscales profile.ablation_downscales profile.super_resolution_downscales",
    2: "test.thumbnail_scale",
    16: "data.max_side",
}
FRACTIONS = (
    "damage.ber train.ber test.ber profile.curve_bers damage.position data.val_share "
    "data.test_share train.camera_thumbnails"
)
CHOICES: dict[str, Sequence[object]] = {
    "damage.kind": list(KINDS),
    "damage.cipher": CIPHER_NAMES,
    "damage.region": REGIONS,
    "damage.sector_size": SECTOR_SIZES,
    "data.subsampling": ("4:4:4", "4:2:2", "4:2:0"),
    "model.input_stage": (*STAGES, THUMBNAIL_ONLY),
    "model.init": ("paper", "he", "mirrored", "wired"),
    "data.cache": ("full", "compact"),
    "metrics.convention": ("ours", "release"),
    "train.fresh_damage": (False, True),
    "model.precision": ("auto", "bf16", "fp32"),
    "trainer.strategy": ("auto", "ddp"),
    "prepare.stages": STAGES,
    "method": (NETWORK, BICUBIC, FOLDER, *STAGES),
    "data.sca_revision": range(sca.FIRST_REVISION, sca.REVISION + 1),
    "train.check_device": (False, True),
    "test.subsample": (False, True),
}
NULLABLE = (
    "workers train.epochs train.crop trainer.max_steps test.thumbnail_scale data.max_side "
    "damage.position train.ber test.ber train.at_once train.crop_width data.test_share "
    "data.sca_revision"
)
LISTS = ("ber", "bers", "downscales", "stages")  # the endings of keys that take several values


def by_side(side: int, downscale: int, choices: Sequence[Any]) -> Any:
    """Of the choices for pictures 512, 1024 and 2048 pixels wide, the nearest."""
    octaves = round(math.log2(side / downscale / MIDDLE_SIDE))
    return choices[min(max(octaves + 1, 0), 2)]


def count_of(devices: int | Sequence[int]) -> int:
    return len(devices) if isinstance(devices, list | ListConfig) else cast(int, devices)


def cpus_for(devices: int | Sequence[int], loader_workers: int) -> int:
    """Of one node. A rank's loaders for training and for validation are alive at the same time."""
    return count_of(devices) * max(1 + 2 * loader_workers, LEAST_CPUS_FOR_A_RANK)


for resolver in (by_side, count_of, cpus_for):
    OmegaConf.register_new_resolver(resolver.__name__, resolver, replace=True)


def resolve(config: DictConfig) -> Settings:
    """Raises SetupError for a value that cannot be right."""
    if config.model.size not in config.model.presets:
        raise SetupError(f"model.size must be one of {', '.join(config.model.presets)}")
    job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    try:
        settings: Any = OmegaConf.to_container(job, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise SetupError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    check_values(settings)
    return settings


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def check_values(settings: Settings) -> None:
    for lowest, keys in WHOLE_NUMBERS_FROM.items():
        for key, value in _values(settings, keys):
            if type(value) is not int or value < lowest:
                raise SetupError(f"{key} must be a whole number from {lowest} up, not {value!r}")
    for key, value in _values(settings, FRACTIONS):
        if type(value) not in (int, float) or not 0 <= value <= 1:
            raise SetupError(f"{key} must lie between 0 and 1, not {value!r}")
    for key, value in _values(settings, " ".join(CHOICES)):
        if value not in CHOICES[key]:
            choices = ", ".join(map(str, CHOICES[key]))
            raise SetupError(f"{key} must be one of {choices}, not {value!r}")
    for key, value in _values(settings, "test.blur"):
        if type(value) not in (int, float) or not 0 <= value < math.inf:
            raise SetupError(f"{key} must be a width of 0 or more, not {value!r}")
    zooms = settings["train"]["thumbnail_zoom"]
    if zooms is not None and not (
        isinstance(zooms, list)
        and len(zooms) == 2
        and all(type(z) in (int, float) and z > 1 for z in zooms)
    ):
        raise SetupError(f"train.thumbnail_zoom must be two numbers above 1, not {zooms!r}")
    shape = settings["data"].get("shape")
    if shape is not None and not (
        isinstance(shape, list)
        and len(shape) == 2
        and all(type(s) is int and s >= 16 for s in shape)
    ):
        raise SetupError(f"data.shape must be a width and a height from 16 up, not {shape!r}")
    if settings["data"]["quality"] > 100:
        raise SetupError("data.quality must be at most 100")
    if settings["trainer"]["max_steps"] is None and settings["train"]["epochs"] is None:
        raise SetupError("set trainer.max_steps or train.epochs")
    if settings["damage"]["kind"] == "flips":
        tested = settings.get("test") or settings["damage"]
        if None in (settings["train"]["ber"], tested["ber"]):
            raise SetupError("flips need a BER between 0 and 1, not null")
    for key, value in _values(settings, "profile.tflops"):
        if type(value) not in (int, float) or not 0 < value < math.inf:
            raise SetupError(f"{key} must be a number above 0, not {value!r}")
    devices_per_node(settings)
    if "test" in settings:
        _check_test(settings)


def _check_test(settings: Settings) -> None:
    save, method = settings["test"].get("save"), settings.get("method")
    if save is not None and not re.fullmatch(f"{SAVE_ALL}|{WORST}[1-9][0-9]*", str(save)):
        raise SetupError(f"test.save must be {SAVE_ALL} or {WORST}N, not {save!r}")
    if settings["test"].get("outputs") and method != FOLDER:
        raise SetupError(f"test.outputs has no effect without method={FOLDER}")


def _values(settings: Settings, keys: str) -> Iterator[tuple[str, Any]]:
    for key in keys.split():
        *parents, leaf = key.split(".")
        node = settings
        for parent in parents:
            node = node.get(parent, {})
        if leaf not in node or (node[leaf] is None and key in NULLABLE.split()):
            continue
        values = as_list(node[leaf]) if key.endswith(LISTS) else [node[leaf]]
        if not values:
            raise SetupError(f"{key} must not be an empty list")
        yield from ((key, value) for value in values)


def devices_per_node(settings: Settings) -> int:
    """Never "auto": the count names the run, also on a login node that has no GPU."""
    devices = settings["trainer"]["devices"]
    count = count_of(devices)
    if type(count) is not int or count < 1:
        raise SetupError(f"trainer.devices must be a count or a list of devices, not {devices!r}")
    return count


def world_size(settings: Settings) -> int:
    return devices_per_node(settings) * settings["trainer"]["num_nodes"]


def whole_batch(settings: Settings) -> int:
    """The examples of one step, over all ranks."""
    return settings["train"]["batch_size"] * settings["train"]["accumulate"] * world_size(settings)


def crop_of(settings: Settings) -> tuple[int, int] | None:
    """Height and width, or None for whole pictures."""
    train = settings["train"]
    return train["crop"] and (train["crop"], train["crop_width"] or train["crop"])
