"""kornia's image operators against ours, forwards and backwards, on one thread or a GPU."""

import argparse
import time
from collections.abc import Callable
from unittest.mock import patch

import torch
from kornia.geometry import rescale
from rich.console import Console
from rich.table import Table
from torch import Tensor

from jpegmend.nets import operators
from jpegmend.nets.resampling import halve

ROUNDS = 20


def seconds(operator: Callable[[Tensor], Tensor], x: Tensor) -> float:
    clock = time.process_time if x.device.type == "cpu" else time.perf_counter
    spans = []
    for _ in range(ROUNDS):
        start = clock()
        torch.autograd.grad(operator(x).sum(), x)[0].sum().item()  # which waits for the device
        spans.append(clock() - start)
    return min(spans)


def kornia_over_ours(operator: Callable[[Tensor], Tensor], x: Tensor) -> float:
    with patch.object(operators, "uses_kornia", lambda _: True):
        theirs = seconds(operator, x)
    with patch.object(operators, "uses_kornia", lambda _: False):
        return theirs / seconds(operator, x)


def main() -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    torch.set_num_threads(1)
    rgb = torch.rand(2, 3, 256, 512, device=device).contiguous(memory_format=torch.channels_last)
    rgb, grey = rgb.requires_grad_(), torch.rand(2, 1, 256, 512, device=device, requires_grad=True)
    ratios = {
        "Sobel": kornia_over_ours(lambda x: torch.hypot(*operators.sobel_slopes(x)), grey),
        "Gaussian blur": kornia_over_ours(lambda x: operators.blurred(x, 1, 1), rgb),
        "Antialiased halving": seconds(lambda x: rescale(x, 0.5, "bicubic", antialias=True), rgb)
        / seconds(halve, rgb),
    }
    table = Table("Operator", "kornia's time over ours")
    for name, ratio in ratios.items():
        table.add_row(name, f"{ratio:.2f}")
    Console().print(table)


if __name__ == "__main__":
    main()
