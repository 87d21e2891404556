"""What a job takes of its machine, and what it asks a cluster for."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from jpegmend.batch.processes import available_cores
from jpegmend.experiments.runs.settings import Settings, devices_per_node

if TYPE_CHECKING:
    import torch

POLL_SECONDS = 0.2


def accelerator_of(settings: Settings) -> str:
    """As a type of `torch.device`."""
    import torch

    asked = settings["trainer"]["accelerator"]
    if asked not in ("auto", "gpu"):
        return asked if asked in ("cuda", "mps") else "cpu"
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def first_device(settings: Settings) -> "torch.device | None":
    """The GPU of this process or of its first rank. None for a CPU job, or if it is not here."""
    import torch

    kind, devices = accelerator_of(settings), settings["trainer"]["devices"]
    if kind == "mps" and torch.backends.mps.is_available():
        return torch.device(kind)
    if kind != "cuda" or not torch.cuda.is_available():
        return None
    rank = int(os.environ.get("LOCAL_RANK", 0))
    return torch.device(kind, devices[rank] if isinstance(devices, list) else rank)


def ask_for_no_gpu(config: DictConfig) -> None:
    """For a sweep that runs no network, before its launcher is made."""
    launcher = config.hydra.launcher
    if "gpus_per_node" in launcher:
        launcher.gpus_per_node, launcher.nodes = None, 1


@contextmanager
def share_of_machine(settings: Settings, needs_device: bool) -> Iterator[Settings]:
    """Under joblib, the settings with this job's own GPUs and its part of the cores."""
    hydra: Any = HydraConfig.get() if HydraConfig.initialized() else None
    if hydra is None or hydra.mode.name != "MULTIRUN" or "n_jobs" not in hydra.launcher:
        yield settings
        return
    import torch
    from joblib import cpu_count

    asked = hydra.launcher.n_jobs or 1
    jobs = asked if asked > 0 else max(cpu_count() + 1 + asked, 1)
    groups = _gpu_groups(settings)[:jobs] if needs_device else []
    cores, threads = max(available_cores() // (len(groups) or jobs), 1), torch.get_num_threads()
    shared = settings | {"workers": settings["workers"] or cores, "cores": cores}
    torch.set_num_threads(min(cores, threads))
    try:
        if not groups:
            yield shared
        else:
            with _free_slot(Path(hydra.sweep.dir), len(groups)) as slot:
                yield shared | {"trainer": settings["trainer"] | {"devices": groups[slot]}}
    finally:
        torch.set_num_threads(threads)


def _gpu_groups(settings: Settings) -> list[list[int]]:
    """The sets of GPUs that jobs can use side by side. Jobs that name their own take turns."""
    import torch

    if accelerator_of(settings) != "cuda":
        return []
    if isinstance(named := settings["trainer"]["devices"], list):
        return [named]
    each = devices_per_node(settings)
    return [list(range(n * each, (n + 1) * each)) for n in range(torch.cuda.device_count() // each)]


@contextmanager
def _free_slot(folder: Path, slots: int) -> Iterator[int]:
    """Not the job's number: jobs end in any order. A lock is freed however its job ends."""
    folder.mkdir(parents=True, exist_ok=True)
    while True:
        for slot in range(slots):
            lock = FileLock(folder / f"device-{slot}.lock")
            try:
                lock.acquire(timeout=0)
            except Timeout:
                continue
            try:
                yield slot
                return
            finally:
                lock.release()
        time.sleep(POLL_SECONDS)
