"""A job's configuration as plain values, checked before any work starts."""

import inspect
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from jpegmend.data_prep.cases import THUMBNAIL_ONLY
from jpegmend.data_prep.datasets import Listing, pairs, pictures_or_pairs
from jpegmend.data_prep.records import SetupError
from jpegmend.data_prep.stages import STAGES
from jpegmend.jpeg.corrupt import KINDS, REGIONS
from jpegmend.storage.ciphers import CIPHER_NAMES, SECTOR_SIZES

if TYPE_CHECKING:
    from jpegmend.training.metrics import Scoring

Settings = dict[str, Any]

NETWORK, BICUBIC = "network", "bicubic"
UNTRAINED, SHIPPED = "untrained", "shipped"  # in place of a checkpoint's file
MIDDLE_SIDE = 1024

# Keys that an application lacks are not checked. Those in NULLABLE may also be null.
WHOLE_NUMBERS_FROM = {
    0: "seed data.seed train.loader_workers prepare.shard",
    1: "workers data.downscale data.thumbnail_side data.quality data.side data.copies.train "
    "damage.flips damage.every "
    "data.copies.val data.copies.test damage.length train.epochs train.batch_size train.crop "
    "train.accumulate train.at_once train.crop_width train.crops_per_picture test.shrink "
    "profile.ablation_seeds train.checkpoint_every "
    "trainer.num_nodes trainer.max_steps trainer.val_check_interval "
    "trainer.log_every_n_steps test.downscale prepare.shards prepare.downscales "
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
    "method": (NETWORK, BICUBIC, *STAGES),
}
NULLABLE = (
    "workers train.epochs train.crop trainer.max_steps test.thumbnail_scale data.max_side "
    "damage.position train.ber test.ber train.at_once train.crop_width data.test_share"
)
LISTS = ("ber", "bers", "downscales", "stages")  # the endings of keys that take several values


def by_side(side: int, downscale: int, choices: Sequence[Any]) -> Any:
    """Of the choices for pictures 512, 1024 and 2048 pixels wide, the nearest."""
    octaves = round(math.log2(side / downscale / MIDDLE_SIDE))
    return choices[min(max(octaves + 1, 0), 2)]


OmegaConf.register_new_resolver("by_side", by_side, replace=True)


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
    if settings["data"]["quality"] > 100:
        raise SetupError("data.quality must be at most 100")
    if settings["trainer"]["max_steps"] is None and settings["train"]["epochs"] is None:
        raise SetupError("set trainer.max_steps or train.epochs")
    if settings["damage"]["kind"] == "flips":
        tested = settings.get("test") or settings["damage"]
        if None in (settings["train"]["ber"], tested["ber"]):
            raise SetupError("flips need a BER between 0 and 1, not null")
    devices_per_node(settings)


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
    count = len(devices) if isinstance(devices, list) else devices
    if type(count) is not int or count < 1:
        raise SetupError(f"trainer.devices must be a count or a list of devices, not {devices!r}")
    return count


def world_size(settings: Settings) -> int:
    return devices_per_node(settings) * settings["trainer"]["num_nodes"]


def list_pictures(settings: Settings) -> tuple[Listing, Listing | None]:
    """The data set, and the folder that replaces its test split."""
    data = settings["data"]
    with building("data"):
        listing = instantiate(data["listing"], _partial_=True)()
    return listing, pictures_or_pairs(data["test_folder"]) if data["test_folder"] else None


def list_pairs(settings: Settings) -> Listing | None:
    """Those that `test.pairs` names."""
    folder = settings.get("test", {}).get("pairs")
    return pairs(folder) if folder else None


def check_model(settings: Settings) -> None:
    """That all of a training can be built. Nothing is downloaded."""
    import torch
    from pytorch_lightning import Trainer

    from jpegmend.nets.features import own_weights
    from jpegmend.training.schedules import scheduler_at

    if unknown := set(settings["trainer"]) - set(inspect.signature(Trainer).parameters):
        raise SetupError(f"trainer.{min(unknown)} is not an argument of Lightning's Trainer")
    with building("model"):
        if settings["loss"]["perceptual"]:
            own_weights(settings["loss"].get("vgg_weights"), settings["features"]["network"])
        with torch.random.fork_rng(devices=[]):
            network = instantiate(settings["model"]["module"]["network"], _convert_="all")
    with building("optimizer"):
        optimizer = partly_built(settings["optimizer"])(network.parameters())
    with building("schedule"):
        scheduler_at(partly_built(settings["schedule"]), optimizer, 0, 100)
    scoring_of(settings)
    if network.needs_lost_blocks and settings["data"]["downscale"] != 1:
        raise SetupError("a network that refines lost blocks needs data.downscale=1")
    if network.surveys and settings["data"]["downscale"] != 1:
        raise SetupError("a network that aligns MCUs needs data.downscale=1: see test.shrink")


def download_features(settings: Settings) -> None:
    """Before jobs or ranks start, so that they all find the perceptual loss's weights cached."""
    if settings["loss"]["perceptual"]:
        from jpegmend.nets.features import fetch_weights

        features = settings["features"]
        with building("loss"):
            fetch_weights(
                settings["loss"].get("vgg_weights"), features["network"], features["repository"]
            )


def count_weights(settings: Settings) -> int:
    import torch

    module = settings["model"]["module"]
    with torch.device("meta"):
        parts = [
            instantiate(module[p], _convert_="all")
            for p in ("network", "discriminator")
            if p in module
        ]
    return sum(weight.numel() for part in parts for weight in part.parameters())


def partly_built(config: Settings) -> Any:
    return instantiate(config, _partial_=True, _convert_="all")


def scoring_of(settings: Settings) -> "Scoring":
    from jpegmend.training.metrics import Scoring

    metrics, shrink = settings["metrics"], settings.get("test", {}).get("shrink", 1)
    if taken := {"psnr", "ssim"} & set(metrics["extra"]):
        raise SetupError(f"metrics.extra.{min(taken)} needs another name")
    with building("metrics"):
        extra = {
            name: instantiate(metric, sync_on_compute=False, _convert_="all")  # ranks measure apart
            for name, metric in metrics["extra"].items()
        }
    return Scoring(metrics["convention"], shrink, extra)


@contextmanager
def building(group: str) -> Iterator[None]:
    """Shortens the errors of building something from its config."""
    try:
        yield
    except (SetupError, FileNotFoundError) as error:
        raise SetupError(str(error)) from None
    except (InstantiationException, TypeError, ValueError) as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) else None
        raise SetupError(" ".join(f"{group}: {cause or error}".split())) from None
