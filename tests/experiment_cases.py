"""Running the Hydra applications on small pictures, and reading what they leave."""

import json
import logging
import os
import signal
import struct
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from io import StringIO
from pathlib import Path
from unittest import mock

import skimage.data
import torch
from PIL import Image
from pytorch_lightning import Callback

MODULES = {"prepare": "prepare", "train": "train", "eval": "evaluate", "tables": "build_tables"}
# The smoke profile's files are so small that the usual BER would miss most of them.
SMOKE = ("profile=smoke", "damage.ber=3e-4", "workers=1", "model.precision=fp32")
CALLBACKS = "+callbacks.test._target_=experiment_cases."


def run(application, root, *arguments, status=0, **environment):
    """In this process, which saves loading torch again."""
    main = import_module(f"jpegmend.experiments.{MODULES[application]}").main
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
    from wandb.proto.wandb_internal_pb2 import Record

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


def steps_taken(folder):
    return [int(step) for step in (folder / "steps-0").read_text().split()]
