"""The paper's second stage, and the baseline that shares its generator."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from jpegmend.nets.enhancer import PoolingEnhancer
from jpegmend.nets.fusion import DetailBlock, LaplacianFusion
from jpegmend.nets.generator import Generator, start_from_guide_and_detail
from jpegmend.nets.network import Inputs, Network
from jpegmend.nets.wiring import RGB, start_from


class CoarseToFine(Network):
    """A generator makes a coarse image, and `refiner(coarse, inputs)` the result."""

    def __init__(
        self, refiner: nn.Module, width: int, halvings: int, instance_norm: bool, init: str
    ) -> None:
        super().__init__()
        self.generator = Generator(2 * RGB, width, halvings, instance_norm)
        self.refiner = refiner
        if not instance_norm:
            start_from_guide_and_detail(self.generator)
        start_from(self, "paper" if init == "mirrored" else init)
        if init == "mirrored":
            for part in self.modules():
                if isinstance(part, Generator | DetailBlock):
                    part.start_mirrored()

    @staticmethod
    def condition(inputs: Inputs) -> Tensor:
        """The generator's input, (N, 6, H, W)."""
        return torch.cat([inputs.image[:, :RGB], inputs.guide], dim=1)

    def forward(self, inputs: Inputs) -> list[Tensor]:
        return self.refiner(self.generator(self.condition(inputs)), inputs)

    def drop_refiner(self) -> None:
        """From now on, the coarse image is the result."""
        self.refiner = _Unrefined()


class _Unrefined(nn.Module):
    def forward(self, coarse: Tensor, inputs: Inputs) -> list[Tensor]:
        return [coarse]


class Gca(CoarseToFine):
    """Guided compensation and alignment."""

    def __init__(
        self,
        *,
        width: int = 16,
        halvings: int = 4,
        instance_norm: bool = True,
        fusion_width: int = 64,
        levels: int = 2,
        init: str = "wired",
    ) -> None:
        super().__init__(
            LaplacianFusion(fusion_width, levels), width, halvings, instance_norm, init
        )


class Epdn(CoarseToFine):
    """The enhanced pix2pix dehazing network.

    `bounded` ends each of the enhancer's blocks with tanh, as EPDN does. By default a wired start
    goes without, since tanh would flatten the picture that it passes on.
    """

    former_arguments: ClassVar[dict[str, Any]] = {"bounded": True}

    def __init__(
        self,
        *,
        width: int = 16,
        halvings: int = 4,
        instance_norm: bool = True,
        enhancer_width: int = 20,
        init: str = "wired",
        bounded: bool | None = None,
    ) -> None:
        enhancer = PoolingEnhancer(enhancer_width, init != "wired" if bounded is None else bounded)
        super().__init__(enhancer, width, halvings, instance_norm, init)
