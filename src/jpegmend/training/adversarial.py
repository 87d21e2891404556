"""The paper's alternating updates, for GCA and EPDN."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from jpegmend.nets.gca import CoarseToFine
from jpegmend.training.losses import Judgement, discriminator_loss
from jpegmend.training.restorer import Piece, Restorer, Terms, add_gradients


class AdversarialRestorer(Restorer):
    """Each step updates the generator and the discriminators, and then the whole network.

    So the generator is updated twice, and runs twice: its second pass sees its new weights.
    """

    network: CoarseToFine

    def __init__(self, *, discriminator: nn.Module, **settings: Any) -> None:
        super().__init__(**settings)
        self.discriminator = discriminator
        self.to(memory_format=torch.channels_last)

    def configure_optimizers(self) -> list[Optimizer]:
        # Both of the generator's updates share one Adam. Two would each scale their gradients to
        # the same size, and the weights between the two updates' losses would mean nothing.
        return [
            self.new_optimizer(part.parameters()) for part in (self.network, self.discriminator)
        ]

    def parts_to_compile(self) -> list[nn.Module]:
        # Not the discriminators: a compiled graph cannot be walked backwards twice.
        return [self.network.generator, self.network.refiner]

    def learn(self, pieces: Sequence[Piece]) -> Terms:
        coarse_terms = {}
        if self.losses.needs_discriminator or self.losses.weights["edge"]:
            coarse_terms = self.accumulate(self.coarse_gradients, pieces)
            for optimizer in self.trainer.optimizers:  # bare ones, which Lightning does not count
                optimizer.step()
                optimizer.zero_grad()
        return {f"coarse_{name}": t for name, t in coarse_terms.items()} | super().learn(pieces)

    def coarse_gradients(self, piece: Piece) -> Terms:
        judged, condition = self.losses.needs_discriminator, self.network.condition(piece.inputs)
        fake: Judgement = []
        real: Judgement = []
        with self.autocast():
            coarse = self.network.generator(condition)
            if judged:
                # One pass over each picture serves the generator's losses and the discriminators'.
                fake = self.discriminator(condition, coarse)
                real = self.discriminator(condition, piece.target.picture)

        terms = self.losses.on_coarse(coarse, piece.target, fake, real)
        add_gradients(terms, piece.share, self.network.generator.parameters(), keep_graph=judged)
        if judged:
            own = {"discriminator": discriminator_loss(real, fake)}
            add_gradients(own, piece.share, self.discriminator.parameters())
            terms |= own
        return terms
