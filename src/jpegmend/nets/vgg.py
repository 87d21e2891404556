"""VGG19's features up to relu5_1, from the weight file that torchvision publishes."""

from os import PathLike
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

FILE_NAME = "vgg19-dcbb9e9d.pth"
URL = f"https://download.pytorch.org/models/{FILE_NAME}"

# Each stage's convolutions by their index in the file's `features`, and the stage's width.
STAGES = (
    ((0, 2), 64),
    ((5, 7), 128),
    ((10, 12, 14, 16), 256),
    ((19, 21, 23, 25), 512),
    ((28,), 512),
)
IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)


def find_vgg_weights(path: str | PathLike[str] | None = None) -> Path:
    """The given file, or the one in torch's hub cache. Nothing is downloaded."""
    file = Path(path).expanduser() if path else Path(torch.hub.get_dir(), "checkpoints", FILE_NAME)
    if not file.is_file():
        raise FileNotFoundError(
            f"the perceptual loss needs VGG19's weights: download {URL} to {file}, "
            "name the file with loss.vgg_weights=FILE, or train without it with loss.perceptual=0"
        )
    return file


class VggFeatures(nn.Module):
    """RGB in [-1, 1] to relu1_1 ... relu5_1. The weights are fixed and stay out of checkpoints."""

    def __init__(self, path: str | PathLike[str] | None = None) -> None:
        super().__init__()
        file = find_vgg_weights(path)
        try:
            stored = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged pickle can raise nearly anything
            raise ValueError(f"{file} is not a PyTorch weight file: download {URL}") from error

        inputs = 3
        for indices, width in STAGES:
            for index in indices:
                for kind, shape in (("weight", (width, inputs, 3, 3)), ("bias", (width,))):
                    key = f"features.{index}.{kind}"
                    value = stored.get(key) if isinstance(stored, dict) else None
                    if not isinstance(value, Tensor) or value.shape != shape:
                        raise ValueError(f"{file} is not torchvision's VGG19: no {key} of {shape}")
                    self.register_buffer(f"{kind}{index}", value.float(), persistent=False)
                inputs = width
        for name, values in (("mean", IMAGENET_MEAN), ("std", IMAGENET_STD)):
            self.register_buffer(name, torch.tensor(values).view(1, 3, 1, 1), persistent=False)

    def forward(self, picture: Tensor) -> list[Tensor]:
        x = ((picture + 1) / 2 - self.get_buffer("mean")) / self.get_buffer("std")
        features = []
        for stage, (indices, _) in enumerate(STAGES):
            if stage:
                x = F.max_pool2d(x, 2, ceil_mode=True)
            for index in indices:
                weight, bias = self.get_buffer(f"weight{index}"), self.get_buffer(f"bias{index}")
                x = F.relu(F.conv2d(x, weight, bias, padding=1))
                if index == indices[0]:
                    features.append(x)
        return features
