"""Mutated manifests and notes of a folder of results. A case is its number."""

import io
import json
import shutil
import tempfile
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import cache
from pathlib import Path

import numpy as np
from decoder_cases import encode
from experiment_fuzzing import ODD_VALUES, flipped, places
from review_cases import restore_card, run
from salvage_cases import scene

from jpegmend.batch import manifest
from jpegmend.batch.errors import UsageError
from jpegmend.batch.log import Log
from jpegmend.review.results import Results


@cache
def template():
    """Deleted when the process ends."""
    folder, data = tempfile.TemporaryDirectory(), encode(scene(size=(96, 64)))
    restore_card(Path(folder.name), {"a.jpg": data, "b.jpg": data[:-400], "c.jpg": b""})
    results = Results(Path(folder.name, "out"))
    results.mark(results.manifest.owner_of("b.jpg"), "accepted")
    return folder


def mutate(path, rng, keeps_checksum):
    if not keeps_checksum:
        path.write_bytes(flipped(path.read_text(), rng))
        return
    (log := Log(path, manifest.FORMAT)).refresh()
    found = [(name, *place) for name, value in log.values.items() for place in places(value)]
    name, node, key = found[rng.integers(len(found))]
    node[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
    log.put(name, log.values[name])


def run_case(number):
    """Raises unless the folder is refused, or is listed and run into without losing a photo."""
    rng, quiet = np.random.default_rng(number), io.StringIO()
    with tempfile.TemporaryDirectory() as name, redirect_stdout(quiet), redirect_stderr(quiet):
        source = Path(template().name)
        out = shutil.copytree(source / "out", Path(name, "out"))
        photos = {path.read_bytes() for path in out.glob("*.jpg")}
        mutate(out / (manifest.NAME if number % 5 else manifest.NOTES_NAME), rng, number % 3)
        with suppress(UsageError):
            json.dumps(Results(out).overview(), allow_nan=False)
            report = Path(name, "r.json" if number % 3 else "r.html")
            options = "--jobs", 1, "--report", report, *["--sort"] * (number % 2)
            assert run("restore", source / "card", "-o", out, *options) == 1
        assert photos <= {path.read_bytes() for path in out.rglob("*.jpg")}
