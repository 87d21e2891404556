"""The paper's losses (section 3.3 and the supplement), all computed in float32."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from kornia.color import rgb_to_grayscale
from torch import Tensor, nn

from jpegmend.nets.features import PAPER_FEATURES, load_features
from jpegmend.nets.operators import sobel_slopes
from jpegmend.nets.resampling import pyramid

CHARBONNIER_EPSILON = 1e-3
GREY = (65.738 / 256, 129.057 / 256, 25.064 / 256)
NEGLIGIBLE_ERROR = 5e-5  # squared; about one level of 255
PERCEPTUAL_WEIGHTS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1.0)

Judgement = list[list[Tensor]]  # for each discriminator, every layer's output, the verdict last


def sobel(picture: Tensor) -> Tensor:
    """(N, 1, H, W) slopes of the grey picture, as the authors' release scales and pads them."""
    grey = rgb_to_grayscale(picture, picture.new_tensor(GREY))
    across, down = sobel_slopes(F.pad(grey, (1, 1, 1, 1)))
    return (across.square() + down.square() + 1e-6).sqrt()


class Target:
    """A batch's truth. Both of a step's updates need its edges, which are found once."""

    def __init__(self, picture: Tensor) -> None:
        self.picture = picture

    @cached_property
    def edges(self) -> Tensor:
        return sobel(self.picture)


def least_squares(judgement: Judgement, label: float) -> Tensor:
    return _total([(layers[-1].float() - label).square().mean() for layers in judgement])


def discriminator_loss(real: Judgement, fake: Judgement) -> Tensor:
    return (least_squares(real, 1) + least_squares(fake, 0)) / 2


def feature_matching(fake: Judgement, real: Judgement) -> Tensor:
    """Summed over the layers, and averaged over the discriminators."""
    return _total(
        [
            F.l1_loss(ours.float(), theirs.detach().float())
            for fake_layers, real_layers in zip(fake, real, strict=True)
            for ours, theirs in zip(fake_layers[:-1], real_layers[:-1], strict=True)
        ]
    ) / len(fake)


def edge(picture: Tensor, target: Target) -> Tensor:
    return F.mse_loss(sobel(picture), target.edges)


def charbonnier(outputs: list[Tensor], target: Target) -> Tensor:
    pairs = zip(outputs, pyramid(target.picture, len(outputs)), strict=True)
    levels = [
        ((ours - true).square() + CHARBONNIER_EPSILON**2).sqrt().mean() for ours, true in pairs
    ]
    return _total(levels) / len(levels)


def log_l2(picture: Tensor, target: Target) -> Tensor:
    errors = (picture - target.picture).square().mean(dim=(1, 2, 3))
    return (errors / NEGLIGIBLE_ERROR).log1p().mean()


def _total(terms: list[Tensor]) -> Tensor:
    return torch.stack(terms).sum()


class Losses(nn.Module):
    """The weight of each loss. One of weight zero is not computed.

    `features` are the arguments of `load_features`, and `vgg_weights` is its file.
    """

    def __init__(
        self,
        *,
        adversarial: float = 0,
        feature_matching: float = 0,
        perceptual: float = 0,
        edge: float = 0,
        charbonnier: float = 0,
        l2: float = 0,
        l1: float = 0,
        log_l2: float = 0,
        vgg_weights: str | None = None,
        features: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.weights = {
            "adversarial": adversarial,
            "feature_matching": feature_matching,
            "perceptual": perceptual,
            "edge": edge,
            "charbonnier": charbonnier,
            "l2": l2,
            "l1": l1,
            "log_l2": log_l2,
        }
        if min(self.weights.values()) < 0:
            raise ValueError("a loss weight cannot be negative")
        if not (perceptual or edge or charbonnier or l2 or l1 or log_l2):
            raise ValueError("no loss compares the result with the truth: give one a weight")
        self.features = (
            load_features(vgg_weights, **(features or PAPER_FEATURES)) if perceptual else None
        )

    @property
    def needs_discriminator(self) -> bool:
        return bool(self.weights["adversarial"] or self.weights["feature_matching"])

    def on_coarse(
        self, coarse: Tensor, target: Target, fake: Judgement, real: Judgement
    ) -> dict[str, Tensor]:
        """The weighted terms of the generator's own update."""
        return self._weighted(
            adversarial=lambda: least_squares(fake, 1),
            feature_matching=lambda: feature_matching(fake, real),
            edge=lambda: edge(coarse, target),
        )

    def on_result(
        self, outputs: list[Tensor], target: Target, autocast: torch.autocast
    ) -> dict[str, Tensor]:
        """The weighted terms of the whole network's update. Features are found under `autocast`."""
        result = outputs[-1]
        return self._weighted(
            perceptual=lambda: self._perceptual(result, target, autocast),
            edge=lambda: edge(result, target),
            charbonnier=lambda: charbonnier(outputs, target),
            l2=lambda: F.mse_loss(result, target.picture),
            l1=lambda: F.l1_loss(result, target.picture),
            log_l2=lambda: log_l2(result, target),
        )

    def _weighted(self, **terms: Callable[[], Tensor]) -> dict[str, Tensor]:
        return {
            name: self.weights[name] * term() for name, term in terms.items() if self.weights[name]
        }

    def _perceptual(self, result: Tensor, target: Target, autocast: torch.autocast) -> Tensor:
        assert self.features is not None
        with autocast:
            layers = zip(
                self.features(result),
                self.features(target.picture),
                PERCEPTUAL_WEIGHTS,
                strict=True,
            )
        return _total([w * F.l1_loss(ours.float(), true.float()) for ours, true, w in layers])
