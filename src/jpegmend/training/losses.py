"""The paper's losses (section 3.3 and the supplement), all computed in float32."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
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


def charbonnier(outputs: list[Tensor], target: Target, as_released: bool = False) -> Tensor:
    """The mean over the pyramid's levels.

    The authors' release halves the truth without antialiasing, and divides by one level less.
    """
    truths = pyramid(target.picture, len(outputs), antialias=not as_released)
    pairs = zip(outputs, truths, strict=True)
    levels = [
        ((ours - true).square() + CHARBONNIER_EPSILON**2).sqrt().mean() for ours, true in pairs
    ]
    return _total(levels) / max(len(levels) - as_released, 1)


def log_l2(picture: Tensor, target: Target) -> Tensor:
    errors = (picture - target.picture).square().mean(dim=(1, 2, 3))
    return (errors / NEGLIGIBLE_ERROR).log1p().mean()


def _total(terms: list[Tensor]) -> Tensor:
    return torch.stack(terms).sum()


class Losses(nn.Module):
    """The weight of each loss. One of weight zero is not computed.

    `features` are the arguments of `load_features`, and `vgg_weights` is its file. The last three
    arguments are the ways in which the authors' release departs from the paper.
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
        perceptual_on_coarse: bool = False,
        one_update: bool = False,
        charbonnier_as_released: bool = False,
    ) -> None:
        super().__init__()
        self.perceptual_on_coarse, self.one_update = perceptual_on_coarse, one_update
        self.charbonnier_as_released = charbonnier_as_released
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
        on_result = (perceptual and not perceptual_on_coarse, edge, charbonnier, l2, l1, log_l2)
        if not any(on_result):
            raise ValueError("no loss compares the result with the truth: give one a weight")
        self.features = (
            load_features(vgg_weights, **(features or PAPER_FEATURES)) if perceptual else None
        )

    @property
    def needs_discriminator(self) -> bool:
        return bool(self.weights["adversarial"] or self.weights["feature_matching"])

    @property
    def looks_at_coarse(self) -> bool:
        by_features = self.perceptual_on_coarse and self.weights["perceptual"]
        return bool(self.needs_discriminator or self.weights["edge"] or by_features)

    def on_coarse(
        self,
        coarse: Tensor,
        target: Target,
        fake: Judgement,
        real: Judgement,
        autocast: torch.autocast,
    ) -> dict[str, Tensor]:
        """The weighted terms of the coarse image. Features are found under `autocast`."""
        perceptual = partial(self._perceptual, coarse, target, autocast)
        return self._weighted(
            perceptual=perceptual if self.perceptual_on_coarse else None,
            adversarial=lambda: least_squares(fake, 1),
            feature_matching=lambda: feature_matching(fake, real),
            edge=lambda: edge(coarse, target),
        )

    def on_result(
        self, outputs: list[Tensor], target: Target, autocast: torch.autocast
    ) -> dict[str, Tensor]:
        """The weighted terms of the result. Features are found under `autocast`."""
        result = outputs[-1]
        perceptual = partial(self._perceptual, result, target, autocast)
        return self._weighted(
            perceptual=None if self.perceptual_on_coarse else perceptual,
            edge=lambda: edge(result, target),
            charbonnier=lambda: charbonnier(outputs, target, self.charbonnier_as_released),
            l2=lambda: F.mse_loss(result, target.picture),
            l1=lambda: F.l1_loss(result, target.picture),
            log_l2=lambda: log_l2(result, target),
        )

    def _weighted(self, **terms: Callable[[], Tensor] | None) -> dict[str, Tensor]:
        weights = self.weights
        return {
            name: weights[name] * term() for name, term in terms.items() if term and weights[name]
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
