"""Running the Hydra applications on small pictures, and reading what they leave."""

import json
import logging
import os
import signal
import struct
import subprocess
import sys
import time
import weakref
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from io import StringIO
from pathlib import Path
from unittest import mock

import skimage.data
import torch
from PIL import Image
from pytorch_lightning import Callback

from jpegmend.files import write_atomically
from jpegmend.jpeg.corrupt import corrupt

MODULES = {"prepare": "prepare", "train": "train", "eval": "evaluate", "tables": "tables"}
# The smoke profile's files are so small that the usual BER would miss most of them.
SMOKE = ("profile=smoke", "damage.ber=3e-4", "workers=1", "model.precision=fp32")
CALLBACKS = "+callbacks.test._target_=experiment_cases."


def run(application, root, *arguments, status=0, **environment):
    """In this process, which saves loading torch again."""
    main = import_module(f"jpegmend.experiments.apps.{MODULES[application]}").main
    argv = [f"jpegmend-{application}", *map(str, arguments), f"paths.root={root}"]
    stream, code, logger = StringIO(), 0, logging.getLogger()
    with (
        mock.patch.object(sys, "argv", argv),
        mock.patch.dict(os.environ, _environment(environment)),
        mock.patch.object(logger, "handlers", []),
        redirect_stdout(stream),
        redirect_stderr(stream),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code
    assert code == status, stream.getvalue()
    return stream.getvalue()


def start(application, root, *arguments, **environment):
    """As the installed command, in a process of its own."""
    command = Path(sys.executable).with_name(f"jpegmend-{application}")
    return subprocess.Popen(
        [command, *map(str, arguments), f"paths.root={root}"],
        env=os.environ | _environment(environment),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def _environment(variables):
    """Lets other processes find this module's callbacks."""
    search_path = [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, search_path)), **variables}


def finish(process, status=0):
    try:
        output, _ = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def write_pictures(folder, count, size=(96, 64), first=0):
    """Different parts of a photograph."""
    folder.mkdir(parents=True, exist_ok=True)
    photograph = Image.fromarray(skimage.data.astronaut())
    for number in range(first, first + count):
        corner = 20 + 13 * number
        part = photograph.crop((corner, corner, corner + size[0], corner + size[1]))
        part.save(folder / f"{number}.png")
    return folder


def metrics_under(folder):
    return [json.loads(path.read_bytes()) for path in sorted(folder.rglob("metrics.json"))]


def modification_times(root, *folders):
    paths = (path for folder in folders for path in (root / folder).rglob("*"))
    return {p: p.stat().st_mtime_ns for p in paths if p.is_file() and "lock" not in str(p)}


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


def same_weights(ours, theirs):
    return ours.keys() == theirs.keys() and all(ours[name].equal(theirs[name]) for name in ours)


def wandb_runs(root):
    """Each offline run's records, by their kind, in the order in which the runs started."""
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    wandb.teardown()  # its service may still be writing a finished run's file
    runs = []
    for path in sorted(root.glob("wandb/offline-run-*/*.wandb"), key=os.path.getmtime):
        records = {"folder": path.parent}
        for record in map(Record.FromString, _log_entries(path.read_bytes())):
            kind = record.WhichOneof("record_type")
            records.setdefault(kind, []).append(getattr(record, kind))
        runs.append(records)
    return runs


def logged(run):
    """All that a wandb run's history holds, as lists by key."""
    values = {}
    for item in (item for row in run["history"] for item in row.item):
        key = item.key or ".".join(item.nested_key)
        values.setdefault(key, []).append(json.loads(item.value_json))
    return values


def _log_entries(data):
    """LevelDB's log format, after a file header as long as a fragment's."""
    block, header, whole, last = 2**15, 7, 1, 4
    place, entry = header, b""
    while place + header <= len(data):
        if (left := block - place % block) < header:
            place += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, place)
        entry += data[place + header : place + header + length]
        place += header + length
        if kind in (whole, last):
            yield entry
            entry = b""


class Witness(Callback):
    """Notes each step, and each rank's first batch and last weights, in the run's folder."""

    def on_train_batch_start(self, trainer, module, batch, index):
        folder = Path(trainer.default_root_dir)
        with (folder / f"steps-{trainer.global_rank}").open("a") as steps:
            print(trainer.global_step, file=steps)
        if trainer.global_step == 0:
            torch.save(batch.truth, folder / f"batch-{trainer.global_rank}.pt")

    def on_train_end(self, trainer, module):
        path = Path(trainer.default_root_dir, f"rank-{trainer.global_rank}.pt")
        torch.save({"state_dict": module.state_dict()}, path)


class StopOnce(Witness):
    """Before the last step of the first attempt, the last rank raises or signals itself."""

    def __init__(self, signal_name=None):
        self.signal_name = signal_name

    def on_train_batch_start(self, trainer, module, batch, index):
        mark = Path(trainer.default_root_dir, "stopped")
        last = (trainer.max_steps - 1, trainer.world_size - 1)
        if (trainer.global_step, trainer.global_rank) == last and not mark.exists():
            mark.touch()
            if self.signal_name is None:
                raise RuntimeError("<b>broken</b> on purpose")
            signal.raise_signal(signal.Signals[self.signal_name])
        super().on_train_batch_start(trainer, module, batch, index)


class Preempt(Witness):
    """Preempts the first attempt as SLURM does: SIGTERM to all of the job, and later SIGUSR2."""

    def on_train_batch_start(self, trainer, module, batch, index):
        mark = Path(trainer.default_root_dir, "stopped")
        if trainer.global_step == 2 and trainer.is_global_zero and not mark.exists():
            mark.touch()
            job = os.getppid() if trainer.world_size > 1 else os.getpid()
            subprocess.run(
                ["sh", "-c", f"kill -TERM {' '.join(map(str, family(job)))}"], check=True
            )
        elif trainer.global_step == 3 and trainer.is_global_zero and not mark.read_text():
            mark.write_text("requeued")
            time.sleep(1)  # for any process that means to end
            self.requeue = True
        super().on_train_batch_start(trainer, module, batch, index)

    def on_train_batch_end(self, trainer, *_):
        if getattr(self, "requeue", False):
            os.kill(os.getppid() if trainer.world_size > 1 else os.getpid(), signal.SIGUSR2)
            time.sleep(60)


def family(process):
    """A process and all that it started."""
    lists = Path(f"/proc/{process}/task").glob("*/children")
    children = [child for path in lists for child in path.read_text().split()]
    return [process, *(member for child in children for member in family(child))]


class RunOutOfMemory(Callback):
    """The first job fails in the middle of a pass. The next sees whether its tensors are gone."""

    activations = None

    def on_train_start(self, trainer, module):
        def fail(layer, inputs, output):
            RunOutOfMemory.activations = weakref.ref(output)
            raise torch.OutOfMemoryError("on purpose")

        if RunOutOfMemory.activations is None:
            module.network.generator.head.register_forward_hook(fail)
        elif RunOutOfMemory.activations() is not None:
            raise torch.OutOfMemoryError("the first job's activations are still alive")


class SpoilThirdStep(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 3:
            module.network.refiner.blocks[-1].last.bias.data += 0.5


class NoteThreads(Callback):
    def on_train_start(self, trainer, module):
        Path(trainer.default_root_dir, "threads").write_text(str(torch.get_num_threads()))


def write_pairs(folder, count, **encoding):
    for path in list(write_pictures(folder / "intact", count, size=(160, 128)).iterdir()):
        Image.open(path).save(intact := path.with_suffix(".jpg"), quality=90, **encoding)
        path.unlink()
        damaged = corrupt(intact.read_bytes(), "drop", seed=0, length=40).data
        write_atomically(folder / "damaged" / intact.name, damaged)
    return folder


def steps_taken(folder):
    return [int(step) for step in (folder / "steps-0").read_text().split()]
