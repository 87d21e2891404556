"""Instance norm that can use one picture's statistics for all of its tiles."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
import torch.nn.functional as F
from torch import Tensor, nn

EPSILON = 1e-5


class InstanceNorm(nn.Module):
    """`nn.InstanceNorm2d` without its copy out of channels-last memory."""

    def __init__(self) -> None:
        super().__init__()
        self.shared = False
        self.statistics: tuple[Tensor, Tensor] | None = None

    def forward(self, x: Tensor) -> Tensor:
        if not self.shared:
            # Group norm keeps the layout too, but its backward pass is far slower on a CPU.
            pictures = [
                F.batch_norm(one, None, None, training=True, eps=EPSILON) for one in x.split(1)
            ]
            return torch.cat(pictures) if len(pictures) > 1 else pictures[0]
        if self.statistics is None:
            self.statistics = torch.var_mean(x, dim=(0, 2, 3), correction=0, keepdim=True)
        variance, mean = self.statistics
        return (x - mean).mul_(torch.rsqrt(variance + EPSILON))


@contextmanager
def shared_statistics(network: nn.Module, calibrate: Callable[[], object]) -> Iterator[None]:
    """Fix every instance norm to the statistics of the one batch that `calibrate` runs."""
    norms = [module for module in network.modules() if isinstance(module, InstanceNorm)]
    try:
        for norm in norms:
            norm.shared = True
        if norms:
            calibrate()
        yield
    finally:
        for norm in norms:
            norm.shared, norm.statistics = False, None
