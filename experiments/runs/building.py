"""Networks, Lightning modules and metrics from a job's settings. torch loads on first use."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from jpegmend.data_prep.records import SetupError
from jpegmend.experiments.runs.settings import SHIPPED, UNTRAINED, Settings

if TYPE_CHECKING:
    from jpegmend.nets.network import Network
    from jpegmend.training.checkpoint import Checkpoint
    from jpegmend.training.metrics import Scoring
    from jpegmend.training.restorer import Restorer


@contextmanager
def building(group: str) -> Iterator[None]:
    """Shortens the errors of building something from its config."""
    try:
        yield
    except (SetupError, FileNotFoundError) as error:
        raise SetupError(str(error)) from None
    except (InstantiationException, ImportError, TypeError, ValueError) as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) else None
        raise SetupError(" ".join(f"{group}: {cause or error}".split())) from None


def partly_built(config: Settings) -> Any:
    return instantiate(config, _partial_=True, _convert_="all")


def network_class(settings: Settings) -> Any:
    with building("model"):
        return get_object(settings["model"]["module"]["network"]["_target_"])


def checkpoint_path(settings: Settings, named: str) -> Path:
    if named != SHIPPED:
        return Path(named).expanduser()
    from jpegmend.training.inference import SHIPPED_WEIGHTS

    if settings["model"]["name"] not in SHIPPED_WEIGHTS:
        raise SetupError(f"weights are shipped for model={' and '.join(SHIPPED_WEIGHTS)} only")
    return SHIPPED_WEIGHTS[settings["model"]["name"]]


def named_checkpoint(settings: Settings, named: str) -> "Checkpoint":
    """The config's network is imported first, so a checkpoint may hold one of the user's own."""
    from jpegmend.nets.gca_release import GcaRelease
    from jpegmend.training.checkpoint import read_checkpoint

    is_release = network_class(settings) is GcaRelease
    levels = settings["model"]["module"]["network"]["levels"] if is_release else None
    with building("checkpoint"):
        return read_checkpoint(checkpoint_path(settings, named), levels)


def starting_network(settings: Settings) -> "Network":
    """With `train.init_from`, that file's network, whose sizes replace those of the config."""
    if not (named := settings["train"]["init_from"]):
        with building("model"):
            return instantiate(settings["model"]["module"]["network"], _convert_="all")
    from jpegmend.training.checkpoint import build_network

    with building("train.init_from"):
        network = build_network(named_checkpoint(settings, named))
    wanted, model = network_class(settings), settings["model"]
    if type(network) is not wanted:
        raise SetupError(
            f"train.init_from holds a {type(network).__name__}, and model={model['name']} is a "
            f"{wanted.__name__}: choose the model that it was trained as"
        )
    if network.scale != model["scale"]:
        raise SetupError(f"train.init_from needs model.scale={network.scale}")
    return network


def tested_network(settings: Settings, checkpoint: Path | None) -> "Network":
    """Without a checkpoint, the network as a training with these settings would start it."""
    import torch
    from pytorch_lightning import seed_everything

    from jpegmend.training.inference import load_network

    seed_everything(settings["seed"], verbose=False)
    if checkpoint:
        with building("checkpoint"):
            return load_network(named_checkpoint(settings, str(checkpoint)))
    return starting_network(settings).eval().to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def new_module(settings: Settings, network: "Network", **replaced: Any) -> "Restorer":
    """Around `network`. `replaced` are further arguments that are built already."""
    parts = {"network": network, **replaced}
    config = {key: value for key, value in settings["model"]["module"].items() if key not in parts}
    with building("model"):
        return partly_built(config)(**parts)


def measuring_module(settings: Settings, network: "Network") -> "Restorer":
    from jpegmend.training.losses import Losses
    from jpegmend.training.restorer import Restorer

    scoring = scoring_of(settings)
    return Restorer(network=network, losses=Losses(l2=1), input_stage="", scoring=scoring)


def named_network(settings: Settings) -> "Network":
    """That of `checkpoint=`, or else the one that training starts from."""
    named = settings.get("checkpoint")
    is_file = named not in (None, UNTRAINED)
    return tested_network(settings, checkpoint_path(settings, str(named)) if is_file else None)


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
        network = starting_network(settings)
    with building("optimizer"):
        optimizer = partly_built(settings["optimizer"])(network.parameters())
    with building("schedule"):
        scheduler_at(partly_built(settings["schedule"]), optimizer, 0, 100)
    scoring_of(settings)
    if network.needs_lost_blocks and settings["data"]["downscale"] != 1:
        raise SetupError("a network that refines lost blocks needs data.downscale=1")
    if network.aligns_mcus and settings["data"]["downscale"] != 1:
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
