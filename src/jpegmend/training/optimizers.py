"""An optimiser for short runs, which `model.module.optimizer` can name."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from jpegmend.nets.wiring import RGB

QUINTIC = (3.4445, -4.775, 2.0315)  # pushes every singular value towards one
ITERATIONS = 4
FAINTEST = 1e-15  # a dead layer's momentum fades until its norm underflows, and must stay faint
ADAM_STEP_SIZE = 0.2  # the usual root mean square of Adam's update, so that rates carry over
BIAS_STEP = 0.2  # at the full rate, biases switch off whole layers


class Muon(Optimizer):
    """Momentum with each kernel's update made orthogonal (Jordan et al., 2024); Adam for biases.

    torch's own Muon refuses convolutions. Deep plain stacks, such as the fusion's, learn in far
    fewer steps with it, since weak directions move as fast as strong ones. Updates never shrink
    by themselves, so `weight_decay` is what bounds the weights.

    A kernel from picture to picture, such as the pyramid's deconvolution, has few and large
    weights, and all else waits for it. It moves `picture_pace` times as fast.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float = 1e-3,
        betas: Sequence[float] = (0.9, 0.99),
        weight_decay: float = 0.0,
        picture_pace: float = 1.0,
    ) -> None:
        self.picture_pace = picture_pace
        super().__init__(params, {"lr": lr, "betas": tuple(betas), "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            alike = defaultdict(list)  # kernels of one shape share their products
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                if weight.ndim < 2:
                    weight.sub_(
                        self._as_adam(weight, *group["betas"]), alpha=BIAS_STEP * group["lr"]
                    )
                else:
                    alike[weight.shape].append(weight)
            for weights in alike.values():
                ahead = torch.stack([self._ahead(weight, group["betas"][0]) for weight in weights])
                matrices = orthogonalised(ahead.flatten(2))
                size = ADAM_STEP_SIZE * max(matrices.shape[1:]) ** 0.5
                if weights[0].shape[:2] == (RGB, RGB):
                    size *= self.picture_pace
                for weight, update in zip(weights, matrices.reshape(ahead.shape), strict=True):
                    weight.mul_(1 - group["lr"] * group["weight_decay"])
                    weight.sub_(update.movedim(-1, 1), alpha=size * group["lr"])
        return loss

    def _average(self, weight: Tensor, name: str, value: Any, decay: float) -> Tensor:
        if name not in self.state[weight]:
            self.state[weight][name] = torch.zeros_like(weight)
        return self.state[weight][name].lerp_(value, 1 - decay)

    def _ahead(self, weight: Tensor, decay: float) -> Tensor:
        """Nesterov's momentum, with the axes in the order of channels-last memory."""
        assert weight.grad is not None
        momentum = self._average(weight, "momentum", weight.grad, decay)
        return weight.grad.lerp(momentum, decay).movedim(1, -1)

    def _as_adam(self, weight: Tensor, first: float, second: float) -> Tensor:
        assert weight.grad is not None
        step = self.state[weight]["step"] = self.state[weight].get("step", 0) + 1
        mean = self._average(weight, "momentum", weight.grad, first) / (1 - first**step)
        square = self._average(weight, "square", weight.grad.square(), second) / (1 - second**step)
        return mean / (square.sqrt() + 1e-8)


def orthogonalised(matrices: Tensor) -> Tensor:
    """(N, rows, columns) with singular values near one, by Newton and Schulz's iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    a, b, c = QUINTIC
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + FAINTEST)
    # Iterating on the small square Gram matrix leaves two products with the wide one.
    gram = matrices @ matrices.mT
    identity = total = torch.eye(gram.shape[1], device=gram.device)
    for _ in range(ITERATIONS):
        factor = torch.baddbmm(a * identity + b * gram, gram, gram, alpha=c)
        total, gram = factor @ total, factor @ gram @ factor
    return total @ matrices
