"""The paper's alternating updates, for GCA and EPDN, and the single one of the authors' release."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from jpegmend.nets.gca import CoarseToFine
from jpegmend.training.losses import Judgement, discriminator_loss
from jpegmend.training.restorer import GradientPass, Piece, Restorer, Terms, add_gradients


class AdversarialRestorer(Restorer):
    """Each step updates the generator and the discriminators, and then the whole network.

    So the generator is updated twice, and runs twice: its second pass sees its new weights. Under
    `Losses(one_update=True)` it runs once, and all losses make one update.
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

    def gradient_passes(self) -> list[GradientPass]:
        if self.losses.one_update:
            return [self.joint_gradients]
        if self.losses.looks_at_coarse:
            return [self.coarse_gradients, self.result_gradients]
        return [self.result_gradients]

    def learn(self, pieces: Sequence[Piece]) -> Terms:
        # These optimisers are bare ones, whose steps Lightning does not count.
        own, discriminators = self.trainer.optimizers
        coarse_terms = {}
        if len(self.gradient_passes()) > 1:
            coarse_terms = self.accumulate(self.coarse_gradients, pieces)
            _update(own, discriminators)
        terms = coarse_terms | super().learn(pieces)
        if self.losses.one_update:
            _update(discriminators)
        return terms

    def coarse_gradients(self, piece: Piece) -> Terms:
        with self.autocast():
            coarse = self.network.generator(self.network.condition(piece.inputs))
        return self._with_coarse_terms({}, coarse, piece, self.network.generator)

    def joint_gradients(self, piece: Piece) -> Terms:
        with self.autocast():
            coarse = self.network.generator(self.network.condition(piece.inputs))
            outputs = self.network.refiner(coarse, piece.inputs)
        terms = self.losses.on_result(outputs, piece.target, self.autocast())
        return self._with_coarse_terms(terms, coarse, piece, self.network)

    def _with_coarse_terms(
        self, others: Terms, coarse: Tensor, piece: Piece, learner: nn.Module
    ) -> Terms:
        """Adds the gradients of all terms to `learner`, and those of their own to the judges."""
        judged, condition = self.losses.needs_discriminator, self.network.condition(piece.inputs)
        fake: Judgement = []
        real: Judgement = []
        if judged:
            # One pass over each picture serves the generator's losses and the discriminators'.
            with self.autocast():
                fake = self.discriminator(condition, coarse)
                real = self.discriminator(condition, piece.target.picture)

        on_coarse = self.losses.on_coarse(coarse, piece.target, fake, real, self.autocast())
        terms = {f"coarse_{name}": term for name, term in on_coarse.items()} | others
        add_gradients(terms, piece.share, learner.parameters(), keep_graph=judged)
        if judged:
            own = {"coarse_discriminator": discriminator_loss(real, fake)}
            add_gradients(own, piece.share, self.discriminator.parameters())
            terms |= own
        return terms


def _update(*optimizers: Optimizer) -> None:
    for optimizer in optimizers:
        optimizer.step()
        optimizer.zero_grad()
