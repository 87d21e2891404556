"""Starting one job's ranks on this node.

Lightning's own launcher replays the command line, which in a sweep would run every job again.
Each rank here is a new process that gets one function call on its standard input.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from jpegmend.batch.processes import available_cores
from jpegmend.data_prep.records import SetupError
from jpegmend.experiments.runs.settings import Settings, devices_per_node, world_size

OUR_MARK = "JPEGMEND_RANK"
POLL_SECONDS = 0.1
SECONDS_TO_REPORT = 3  # for the other ranks to close their logs after one has failed


def launched_from_outside() -> bool:
    """By torchrun, or by srun with a task for each device: this process is one rank."""
    tasks, nodes = (int(os.environ.get(f"SLURM_STEP_NUM_{n}", 1)) for n in ("TASKS", "NODES"))
    return "LOCAL_RANK" in os.environ or tasks > nodes


def started_by_us() -> bool:
    return OUR_MARK in os.environ


def node_rank() -> int:
    names = ("NODE_RANK", "GROUP_RANK", "SLURM_NODEID")
    return next((int(os.environ[name]) for name in names if name in os.environ), 0)


def leads(settings: Settings) -> bool:
    """Whether this process is rank 0, or starts it."""
    if world_size(settings) == 1:
        return True
    local = int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", 0)))
    return local == 0 and (settings["trainer"]["num_nodes"] == 1 or node_rank() == 0)


def on_every_rank(work: Callable[[], None], settings: Settings) -> None:
    """`work` must pickle. If one rank fails, the others are stopped."""
    if world_size(settings) == 1 or launched_from_outside():
        work()
        return
    from jpegmend.training.signals import shielding_children

    devices, cores = devices_per_node(settings), settings.get("cores") or available_cores()
    shared = {"OMP_NUM_THREADS": str(max(cores // devices, 1)), **os.environ}
    if "cores" in settings:  # a share of the machine, which the environment cannot enlarge
        shared["OMP_NUM_THREADS"] = shared["MKL_NUM_THREADS"] = str(max(cores // devices, 1))
    shared |= _rendezvous(settings) | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command, call = [sys.executable, "-m", "jpegmend.experiments.runs.ranks"], pickle.dumps(work)
    ranks = []
    try:
        for number in range(devices):
            environment = shared | {"LOCAL_RANK": str(number), OUR_MARK: "1"}
            with shielding_children():
                ranks.append(subprocess.Popen(command, stdin=subprocess.PIPE, env=environment))
        for rank in ranks:
            assert rank.stdin is not None
            with suppress(BrokenPipeError):  # its exit status tells
                rank.stdin.write(call)
                rank.stdin.flush()
        _wait(ranks)
    finally:
        for rank in ranks:
            rank.kill()
            rank.communicate()


def _wait(ranks: list[subprocess.Popen[bytes]]) -> None:
    while (codes := [rank.poll() for rank in ranks]) != [0] * len(ranks):
        if failed := [number for number, code in enumerate(codes) if code]:
            with suppress(subprocess.TimeoutExpired):
                ranks[0].wait(SECONDS_TO_REPORT)
            raise RuntimeError(f"local rank {failed[0]} ended with status {codes[failed[0]]}")
        time.sleep(POLL_SECONDS)


def _rendezvous(settings: Settings) -> dict[str, str]:
    from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment

    place: LightningEnvironment | SLURMEnvironment = LightningEnvironment()
    several = settings["trainer"]["num_nodes"] > 1
    if several and "SLURM_NODELIST" in os.environ:
        place = SLURMEnvironment(auto_requeue=False)
    elif several and not {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= set(os.environ):
        raise SetupError("several nodes need SLURM, or MASTER_ADDR, MASTER_PORT and NODE_RANK")
    return {
        "MASTER_ADDR": place.main_address,
        "MASTER_PORT": str(place.main_port),
        "NODE_RANK": str(node_rank() if several else 0),
        "WORLD_SIZE": str(world_size(settings)),
    }


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when the pipe closes, however the parent ended
    os._exit(1)


def main() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    work = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        work()
    except (SetupError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
