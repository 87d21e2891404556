"""Mutated manifests of an export, and options of the authors' weights. A case is its number."""

import json
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from jpegmend.data_prep.datasets import EXPORT_KIND, pairs
from jpegmend.data_prep.records import SetupError
from jpegmend.training.release_weights import stated_levels

ODD_VALUES = (
    None,
    True,
    -1,
    2**70,
    0.5,
    "",
    "../a",
    "/a",
    "a\0",
    "\udcff",
    [],
    [[]],
    {},
    {"a": []},
)


def manifest():
    disk = {"cipher": "aes-xts-plain64", "sector_size": 512, "seed": 1}
    case = {"name": "a", "files": {"intact/a.jpg": "0" * 64}, "disk": disk}
    return {"format": 1, "kind": EXPORT_KIND, "cases": [case, {"name": "b", "files": {}}]}


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def flipped(text, rng):
    data = bytearray(text.encode())
    for at in rng.integers(len(data), size=rng.integers(3)):
        data[at] ^= 1 << rng.integers(8)
    return bytes(data)


def run_case(number):
    """Raises if anything but a listing of the folder's own files or a SetupError comes out."""
    rng, content = np.random.default_rng(number), manifest()
    node, key = (found := list(places(content)))[rng.integers(len(found))]
    node[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for side in ("intact", "damaged"):
            (folder / side).mkdir()
            (folder / side / "a.jpg").touch()
        (folder / "manifest.json").write_bytes(flipped(json.dumps(content), rng))
        (folder / "opt.txt").write_bytes(flipped("name: a\nscen: 1\n", rng))
        assert stated_levels(folder / "200_net_G.pth") in (None, *range(1, 11))
        with suppress(SetupError):
            listing = pairs(name)
            assert set(listing.train) <= {folder / "intact/a.jpg"}
            assert all(own["thumbnail"].is_relative_to(folder) for own in listing.given.values())
