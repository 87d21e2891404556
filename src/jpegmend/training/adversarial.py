"""The paper's alternating updates, for GCA and EPDN."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from jpegmend.nets.gca import CoarseToFine
from jpegmend.nets.network import Inputs
from jpegmend.training.losses import Judgement, Target, discriminator_loss
from jpegmend.training.restorer import Restorer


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
        return [self.adam(self.network), self.adam(self.discriminator)]

    def parts_to_compile(self) -> list[nn.Module]:
        # Not the discriminators: a compiled graph cannot be walked backwards twice.
        return [self.network.generator, self.network.refiner]

    def learn(self, inputs: Inputs, target: Target) -> dict[str, Tensor]:
        coarse_terms = self.learn_coarse(self.network.condition(inputs), target)
        result_terms = super().learn(inputs, target)
        return {f"coarse_{name}": term for name, term in coarse_terms.items()} | result_terms

    def learn_coarse(self, condition: Tensor, target: Target) -> dict[str, Tensor]:
        judged = self.losses.needs_discriminator
        if not judged and not self.losses.weights["edge"]:
            return {}
        fake: Judgement = []
        real: Judgement = []
        with self.autocast():
            coarse = self.network.generator(condition)
            if judged:
                # One pass over each picture serves the generator's losses and the discriminators'.
                fake = self.discriminator(condition, coarse)
                real = self.discriminator(condition, target.picture)

        terms = self.losses.on_coarse(coarse, target, fake, real)
        self.find_gradients(terms, self.network.generator.parameters(), keep_graph=judged)
        if judged:
            own = {"discriminator": discriminator_loss(real, fake)}
            self.find_gradients(own, self.discriminator.parameters())
            terms |= own
        for optimizer in self.trainer.optimizers:  # the bare ones, which Lightning does not count
            optimizer.step()
            optimizer.zero_grad()
        return {name: term.detach() for name, term in terms.items()}
