from fractions import Fraction

import numpy as np
import pytest
import torch
from training_cases import MODELS, disturb, photograph, tiny_module

from jpegmend.training.checkpoint import read_checkpoint, save_network
from jpegmend.training.inference import load_network, run_network


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "model.ckpt"
    save_network(path, tiny_module("gca").network, "sca")
    return path


@pytest.mark.parametrize("model", MODELS)
def test_a_checkpoint_holds_all_that_restoring_needs(tmp_path, model):
    module, path = disturb(tiny_module(model)), tmp_path / "model.ckpt"
    save_network(path, module.network, module.input_stage)
    inputs = (photograph(24, 24), photograph(8, 8), np.eye(3, dtype=bool))
    expected = run_network(module.network, *inputs)
    assert np.array_equal(run_network(load_network(path), *inputs), expected)
    assert read_checkpoint(path).input_stage == module.input_stage


def test_format_1_stays_as_documented(good):
    stored = torch.load(good, weights_only=True)
    assert stored["jpegmend"] == {
        "format": 1,
        "network": "jpegmend.nets.gca.Gca",
        "arguments": {
            "width": 6,
            "halvings": 1,
            "instance_norm": False,
            "fusion_width": 6,
            "levels": 2,
            "init": "wired",
        },
        "input_stage": "sca",
        "sca_revision": 2,
    }
    assert all(name.startswith("network.") for name in stored["state_dict"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda stored: stored.pop("jpegmend"), "not a jpegmend checkpoint"),
        (lambda stored: stored.update(extra=Fraction(1, 2)), "more than plain data"),
        (lambda stored: stored.pop("state_dict"), "incomplete"),
        (lambda stored: stored["jpegmend"].update(format=2), "upgrade jpegmend"),
        (lambda stored: stored["jpegmend"].update(network="torch.nn.Linear"), "unknown network"),
        (lambda stored: stored["jpegmend"]["arguments"].update(depth=1), "depth"),
        (lambda stored: stored["jpegmend"]["arguments"].update(width=256), "weights are not"),
        (lambda stored: next(iter(stored["state_dict"].values())).fill_(torch.nan), "diverged"),
    ],
)
def test_a_wrong_checkpoint_gets_one_line_with_the_cause(good, tmp_path, change, cause):
    stored = torch.load(good, weights_only=True)
    change(stored)
    torch.save(stored, tmp_path / "changed.ckpt")
    with pytest.raises(ValueError, match=cause) as error:
        load_network(tmp_path / "changed.ckpt")
    assert "\n" not in str(error.value)


def test_a_missing_empty_or_cut_file_is_refused(good, tmp_path):
    with pytest.raises(ValueError, match="cannot read"):
        load_network(path := tmp_path / "other.ckpt")
    for length in (0, 5000):
        path.write_bytes(good.read_bytes()[:length])
        with pytest.raises(ValueError, match="damaged"):
            load_network(path)
