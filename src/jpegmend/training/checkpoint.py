"""The checkpoint format. docs/networks.md describes it.

A checkpoint may come from anybody. It is read with `weights_only=True`, and the network that it
names must be one of this package's, or a `Network` that the program has itself imported.
"""

import importlib
import io
import json
import pkgutil
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import jpegmend.nets
from jpegmend import sca
from jpegmend.files import write_atomically
from jpegmend.nets.gca_release import USUAL_LEVELS, GcaRelease
from jpegmend.nets.network import Network
from jpegmend.training import release_weights

FORMAT = 1
KEY = "jpegmend"
PREFIX = "network."  # of the network's weights, as in the LightningModule's state


class Checkpoint(NamedTuple):
    path: Path
    network: str
    arguments: dict[str, Any]
    input_stage: str
    weights: dict[str, Tensor]
    sca_revision: int = sca.REVISION
    caveat: str | None = None  # what had to be assumed
    is_authors: bool = False


def describe(
    network: Network, input_stage: str, sca_revision: int = sca.REVISION
) -> dict[str, Any]:
    """What a checkpoint holds under `KEY`: plain values only."""
    return {
        "format": FORMAT,
        "network": _name_of(type(network)),
        "arguments": json.loads(json.dumps(network.arguments, default=_plain)),
        "input_stage": str(input_stage),
        "sca_revision": sca_revision,
    }


def save_network(
    path: Path, network: Network, input_stage: str, sca_revision: int = sca.REVISION
) -> None:
    """Write a checkpoint without the state that only training needs."""
    weights = {PREFIX + name: w.cpu().contiguous() for name, w in network.state_dict().items()}
    stream = io.BytesIO()
    torch.save({KEY: describe(network, input_stage, sca_revision), "state_dict": weights}, stream)
    write_atomically(path, stream.getvalue())


def require_known_format(stored: object, source: object) -> dict[str, Any]:
    """The description in a loaded checkpoint, if this version can read it."""
    description = stored.get(KEY) if isinstance(stored, dict) else None
    if not isinstance(description, dict) or not isinstance(description.get("format"), int):
        raise ValueError(f"{source} is not a jpegmend checkpoint")
    if description["format"] > FORMAT:
        raise ValueError(
            f"{source} has checkpoint format {description['format']}, and this version reads "
            f"up to {FORMAT}: upgrade jpegmend"
        )
    return description


def read_checkpoint(path: str | PathLike[str], release_levels: int | None = None) -> Checkpoint:
    """One of ours, or the authors', whose number of levels is by default that in `opt.txt`."""
    path = Path(path)
    try:
        stream = path.open("rb")
    except OSError as error:
        raise ValueError(f"cannot read the checkpoint {path}: {error.strerror}") from error
    try:
        with stream:
            stored = torch.load(stream, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise ValueError(
            f"{path} is not a jpegmend checkpoint: it is damaged, or holds more than plain data"
        ) from error

    if release_weights.is_release(stored):
        return _of_release(path, stored, release_levels)
    description = require_known_format(stored, path)
    sca_revision = description.get("sca_revision", sca.FIRST_REVISION)
    if sca_revision not in range(sca.FIRST_REVISION, sca.REVISION + 1):
        raise ValueError(f"{path} was trained on a later SCA than this one: upgrade jpegmend")
    match description, stored.get("state_dict"):
        case {"network": str(name), "arguments": dict(args), "input_stage": str(stage)}, dict(
            state
        ):
            weights = {
                key.removeprefix(PREFIX): value
                for key, value in state.items()
                if isinstance(key, str) and key.startswith(PREFIX) and isinstance(value, Tensor)
            }
            return Checkpoint(path, name, args, stage, weights, sca_revision)
    raise ValueError(f"{path} is an incomplete jpegmend checkpoint")


def _of_release(path: Path, stored: dict[str, Any], asked: int | None) -> Checkpoint:
    stated, options = release_weights.stated_levels(path), release_weights.OPTIONS
    levels, caveat = asked or stated or USUAL_LEVELS, None
    if not (asked or stated):  # the only layers that all of their files have trained
        caveat = f"no {options} beside {path.name} gives its levels, so {levels} were assumed"
    elif stated and levels != stated:
        caveat = f"{path.name} runs with {levels} levels, but its {options} says {stated}"
    try:
        arguments, weights = release_weights.convert(stored, levels)
    except ValueError as error:
        raise ValueError(f"cannot use the authors' weights {path}: {error}") from None
    name = _name_of(GcaRelease)
    return Checkpoint(path, name, arguments, "sca", weights, caveat=caveat, is_authors=True)


def build_network(checkpoint: Checkpoint) -> Network:
    kind = _find_network(checkpoint)
    arguments = kind.former_arguments | checkpoint.arguments
    try:
        with torch.device("meta"):  # sizes are checked before any memory is spent on them
            shapes = {k: w.shape for k, w in kind(**arguments).state_dict().items()}
        if shapes != {name: weight.shape for name, weight in checkpoint.weights.items()}:
            raise ValueError("its weights are not those of the network that it describes")
        with torch.random.fork_rng(devices=[]):
            network = kind(**arguments)
        network.load_state_dict(checkpoint.weights)
    except (TypeError, ValueError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"cannot use the checkpoint {checkpoint.path}: {reason}") from error
    if not all(weight.isfinite().all() for weight in network.state_dict().values()):
        raise ValueError(f"{checkpoint.path} holds weights that are not finite: training diverged")
    return network


def _find_network(checkpoint: Checkpoint) -> type[Network]:
    module = checkpoint.network.rpartition(".")[0]
    if module in {m.name for m in pkgutil.iter_modules(jpegmend.nets.__path__, "jpegmend.nets.")}:
        importlib.import_module(module)
    for kind in _subclasses(Network):
        if _name_of(kind) == checkpoint.network:
            return kind
    raise ValueError(
        f"{checkpoint.path} names an unknown network, {checkpoint.network[:100]!r}: if you trust "
        "its module, load that with --import, or with model= in jpegmend-eval"
    )


def _subclasses(kind: type[Network]) -> Iterator[type[Network]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _name_of(kind: type[Network]) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _plain(container: Any) -> object:
    """OmegaConf's containers, which `weights_only=True` would refuse."""
    return dict(container) if hasattr(container, "keys") else list(container)
