"""The authors' `200_net_G.pth`, a plain state dict, under the names of `GcaRelease`."""

import re
from pathlib import Path
from typing import Any

from torch import Tensor

from jpegmend.nets.fusion import ACTIVATED_LAYERS
from jpegmend.nets.generator import RESIDUAL_BLOCKS

OPTIONS = "opt.txt"

_FUSION = "enhance_ment"
_HALVINGS = 4
_LAYER = 3  # modules to a layer in their lists: convolution, norm and ReLU
_SCENARIO = re.compile(rb"^scen: *(\d)\s*$", re.MULTILINE)


def is_release(stored: object) -> bool:
    return isinstance(stored, dict) and f"{_FUSION}.conv_first.weight" in stored


def stated_levels(path: Path) -> int | None:
    """Their files hold layers for three levels, also if fewer were trained. `opt.txt` knows."""
    try:
        scenario = _SCENARIO.search(path.with_name(OPTIONS).read_bytes())
    except OSError:
        return None
    return int(scenario[1]) + 1 if scenario else None


def convert(stored: dict[str, Any], levels: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The network's arguments and its weights. Raises ValueError if a layer is missing."""
    weights = {}
    for ours, theirs in (_generator_layers() | _fusion_layers(levels)).items():
        if not isinstance(stored.get(f"{theirs}.weight"), Tensor):
            raise ValueError(f"it lacks {theirs}, which a network of {levels} levels has")
        for kind in ("weight", "bias"):
            if isinstance(value := stored.get(f"{theirs}.{kind}"), Tensor):
                weights[f"{ours}.{kind}"] = value
    arguments = {
        "width": len(weights["generator.stem.convolution.weight"]),
        "halvings": _HALVINGS,
        "fusion_width": len(weights["refiner.blocks.0.layers.0.weight"]),
        "levels": levels,
    }
    return arguments, weights


def _generator_layers() -> dict[str, str]:
    """`model` is their global branch, `model1_1` the local stem, and `model1_2` the rest."""
    first_block = 1 + _LAYER * (1 + _HALVINGS)
    first_up = first_block + RESIDUAL_BLOCKS
    layers = {
        "global_stem": "model.1",
        **{f"global_body.{n}": f"model.{1 + _LAYER * (n + 1)}" for n in range(_HALVINGS)},
        **{
            f"global_body.{_HALVINGS + RESIDUAL_BLOCKS + n}": f"model.{first_up + _LAYER * n}"
            for n in range(_HALVINGS - 1)
        },
        "global_up": f"model.{first_up + _LAYER * (_HALVINGS - 1)}",
        "stem": "model1_1.1",
        "down": "model1_1.4",
        "up": "model1_2.3",
    }
    names = {f"{ours}.convolution": theirs for ours, theirs in layers.items()}
    for n in range(RESIDUAL_BLOCKS):
        for ours, theirs in (
            (f"global_body.{_HALVINGS + n}", f"model.{first_block + n}"),
            (f"body.{n}", f"model1_2.{n}"),
        ):
            names[f"{ours}.first.convolution"] = f"{theirs}.conv_block.1"
            names[f"{ours}.second"] = f"{theirs}.conv_block.5"
    names["head"] = "model1_2.7"
    return {f"generator.{ours}": theirs for ours, theirs in names.items()}


def _fusion_layers(levels: int) -> dict[str, str]:
    names = {}
    for level in range(levels):
        names[f"carriers.{level}"] = f"conv_I{level}.conv" if level else "conv_first"
        for n in range(ACTIVATED_LAYERS + 1):
            names[f"blocks.{level}.layers.{n}"] = f"conv_F{level + 1}.0.block.{2 * n}"
    return {f"refiner.{ours}": f"{_FUSION}.{theirs}" for ours, theirs in names.items()}
