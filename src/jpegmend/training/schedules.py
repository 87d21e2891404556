"""Learning rates by step."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

ALL_STEPS = "all_steps"  # as a schedule's argument, stands for the length of the run
Schedule = Callable[..., LRScheduler]  # called with the optimiser


def factor(step: int, steps: int, hold: float, warmup_steps: int) -> float:
    """Up to one, held for a share of the run, then linearly to zero."""
    falling = (steps - step) / max(steps * (1 - hold), 1)
    return max(min((step + 1) / (warmup_steps + 1), 1.0, falling), 0.0)


def hold_then_fall(optimizer: Optimizer, steps: int, hold: float, warmup_steps: int) -> LambdaLR:
    return LambdaLR(optimizer, partial(factor, steps=steps, hold=hold, warmup_steps=warmup_steps))


def scheduler_at(schedule: Schedule, optimizer: Optimizer, step: int, steps: int) -> LRScheduler:
    """Replayed up to `step`, so that a checkpoint needs no state of it."""
    for group in optimizer.param_groups:
        group["lr"] = optimizer.defaults["lr"]
        group.pop("initial_lr", None)
    given = getattr(schedule, "keywords", {})
    scheduler = schedule(
        optimizer, **{k: steps for k, value in given.items() if value == ALL_STEPS}
    )
    if "metrics" in inspect.signature(scheduler.step).parameters:
        raise ValueError("a schedule must depend on the step alone, not on a metric")
    with warnings.catch_warnings(action="ignore"):  # of steps without the optimiser's
        for _ in range(step):
            scheduler.step()
    return scheduler
