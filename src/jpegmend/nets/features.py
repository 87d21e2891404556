"""Pretrained classifiers whose features the perceptual loss compares, and finding their weights."""

from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

HUB_FILE = "model.safetensors"
TORCHVISION_FILE = "vgg19-dcbb9e9d.pth"
Shape = tuple[int, ...]
Take = Callable[[str, Shape], Tensor]  # a stored tensor, by its name and expected shape


class Features(nn.Module):
    """RGB in [-1, 1] to five maps, each half the size of the one before.

    The weights are fixed and stay out of checkpoints. `mean` and `std` apply to RGB in [0, 1].
    """

    title: ClassVar[str]

    def __init__(self, file: Path | None, mean: Sequence[float], std: Sequence[float]) -> None:
        """Without a file all weights are zero, which is enough for counting the work."""
        super().__init__()
        stored = file and _read_tensors(file)

        def take(name: str, shape: Shape) -> Tensor:
            if file is None:
                return torch.zeros(shape)
            value = stored.get(name) if isinstance(stored, dict) else None
            if not isinstance(value, Tensor) or value.shape != shape:
                raise ValueError(f"{file} does not hold {self.title}: no {name} of {shape}")
            return value.float()

        for name, weight, bias in self.convolutions(take):
            self.register_buffer(f"weight{name}", weight, persistent=False)
            self.register_buffer(f"bias{name}", bias, persistent=False)
        for name, values in (("mean", mean), ("std", std)):
            self.register_buffer(name, torch.tensor([*values]).view(1, 3, 1, 1), persistent=False)

    def convolutions(self, take: Take) -> Iterator[tuple[str, Tensor, Tensor]]:
        """Each one's name, kernel and bias."""
        raise NotImplementedError

    def maps(self, x: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def convolve(self, name: str, x: Tensor, stride: int = 1) -> Tensor:
        weight, bias = self.get_buffer(f"weight{name}"), self.get_buffer(f"bias{name}")
        return F.conv2d(x, weight, bias, stride, padding=weight.shape[-1] // 2)

    def forward(self, picture: Tensor) -> list[Tensor]:
        return self.maps(((picture + 1) / 2 - self.get_buffer("mean")) / self.get_buffer("std"))


class Vgg19(Features):
    """relu1_1 to relu5_1."""

    title = "VGG19"
    # Each stage's convolutions by their index in the file's `features`, and the stage's width.
    stages = (
        ((0, 2), 64),
        ((5, 7), 128),
        ((10, 12, 14, 16), 256),
        ((19, 21, 23, 25), 512),
        ((28,), 512),
    )

    def convolutions(self, take: Take) -> Iterator[tuple[str, Tensor, Tensor]]:
        inputs = 3
        for indices, width in self.stages:
            for index in indices:
                weight = take(f"features.{index}.weight", (width, inputs, 3, 3))
                yield str(index), weight, take(f"features.{index}.bias", (width,))
                inputs = width

    def maps(self, x: Tensor) -> list[Tensor]:
        maps = []
        for stage, (indices, _) in enumerate(self.stages):
            if stage:
                x = F.max_pool2d(x, 2, ceil_mode=True)
            for index in indices:
                x = F.relu(self.convolve(str(index), x), inplace=True)
                if index == indices[0]:
                    maps.append(x)
        return maps


class Resnet18(Features):
    """The stem and the four stages, with each batch norm folded into its convolution."""

    title = "ResNet-18"

    def convolutions(self, take: Take) -> Iterator[tuple[str, Tensor, Tensor]]:
        def folded(convolution: str, norm: str, *shape: int) -> tuple[Tensor, Tensor]:
            parts = ("weight", "bias", "running_mean", "running_var")
            gain, shift, mean, variance = (take(f"{norm}.{part}", shape[:1]) for part in parts)
            gain = gain / (variance + 1e-5).sqrt()
            weight = take(f"{convolution}.weight", shape) * gain.view(-1, 1, 1, 1)
            return weight, shift - gain * mean

        yield "_stem", *folded("conv1", "bn1", 64, 3, 7, 7)
        inputs = 64
        for stage, width in enumerate((64, 128, 256, 512), 1):
            for block in (0, 1):
                name, at = f"{stage}_{block}", f"layer{stage}.{block}"
                yield f"{name}_first", *folded(f"{at}.conv1", f"{at}.bn1", width, inputs, 3, 3)
                yield f"{name}_second", *folded(f"{at}.conv2", f"{at}.bn2", width, width, 3, 3)
                if inputs != width:
                    skip = f"{at}.downsample"
                    yield f"{name}_skip", *folded(f"{skip}.0", f"{skip}.1", width, inputs, 1, 1)
                inputs = width

    def maps(self, x: Tensor) -> list[Tensor]:
        maps = [F.relu(self.convolve("_stem", x, stride=2))]
        x = F.max_pool2d(maps[0], 3, stride=2, padding=1)
        for stage in (1, 2, 3, 4):
            for block in (0, 1):
                name, stride = f"{stage}_{block}", 2 if stage > 1 and block == 0 else 1
                skip = self.convolve(f"{name}_skip", x, stride) if stride == 2 else x
                x = F.relu(self.convolve(f"{name}_first", x, stride))
                x = F.relu(self.convolve(f"{name}_second", x) + skip)
            maps.append(x)
        return maps


NETWORKS = {"vgg19": Vgg19, "resnet18": Resnet18}
# As in the authors' release, which hands VGG19 the picture in [-1, 1].
PAPER_FEATURES: dict[str, Any] = {
    "network": "vgg19",
    "repository": "timm/vgg19.tv_in1k",
    "mean": [0.5, 0.5, 0.5],
    "std": [0.5, 0.5, 0.5],
}


def load_features(
    file: str | PathLike[str] | None,
    *,
    network: str,
    repository: str,
    mean: Sequence[float],
    std: Sequence[float],
) -> Features:
    return NETWORKS[network](fetch_weights(file, network, repository), mean, std)


def own_weights(file: str | PathLike[str] | None, network: str) -> Path | None:
    """The file that the user named, or torchvision's VGG19 if torch's hub cache has it."""
    if network not in NETWORKS:
        raise ValueError(f"features.network must be one of {', '.join(NETWORKS)}, not {network!r}")
    if not file:
        cached = Path(torch.hub.get_dir(), "checkpoints", TORCHVISION_FILE)
        return cached if network == "vgg19" and cached.is_file() else None
    if not (path := Path(file).expanduser()).is_file():
        raise FileNotFoundError(
            f"the perceptual loss's weights {path} (loss.vgg_weights) are missing"
        )
    return path


def fetch_weights(file: str | PathLike[str] | None, network: str, repository: str) -> Path:
    """The user's own file, or else the repository's. Hugging Face is asked only the first time."""
    if path := own_weights(file, network):
        return path
    import huggingface_hub

    if isinstance(cached := huggingface_hub.try_to_load_from_cache(repository, HUB_FILE), str):
        return Path(cached)
    try:
        return Path(huggingface_hub.hf_hub_download(repository, HUB_FILE))
    except Exception as error:  # the client's errors have no common base
        raise FileNotFoundError(
            f"cannot download the perceptual loss's weights ({type(error).__name__}): fetch "
            f"https://huggingface.co/{repository}/resolve/main/{HUB_FILE} and name it with "
            "loss.vgg_weights=FILE, or train without it with loss.perceptual=0"
        ) from error


def _read_tensors(file: Path) -> object:
    from safetensors.torch import load_file

    with file.open("rb") as stream:
        is_safetensors = stream.read(9)[8:] == b"{"  # a length, then a JSON header
    try:
        if is_safetensors:
            return load_file(file)
        return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise ValueError(f"{file} is not a PyTorch weight file, nor a safetensors file") from error
