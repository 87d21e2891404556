"""Small models, samples and trainers for the tests of nets/ and training/."""

from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.utils import instantiate
from omegaconf import OmegaConf
from pytorch_lightning import Trainer

import jpegmend.conf
from jpegmend.nets.features import fetch_weights
from jpegmend.training.samples import Sample, resize

CONF = Path(jpegmend.conf.__file__).parent
MODELS = sorted(path.stem for path in (CONF / "model").glob("*.yaml"))

ConfigStore.instance().store("model_and_loss", {"defaults": [{"loss": "paper"}, {"model": "gca"}]})


def model_config(model, *overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("model_and_loss", [f"model={model}", *overrides])


def tiny_module(model, *overrides, seed=0):
    tiny = ("model.size=tiny", "loss.perceptual=0", "model.precision=fp32")
    config = model_config(model, *tiny, *overrides)
    torch.manual_seed(seed)
    return instantiate(config.model.module)


def resnet_features():
    """The config of the one network that tests download. They skip if it cannot be had."""
    config = OmegaConf.to_container(OmegaConf.load(CONF / "features" / "resnet18.yaml"))
    try:
        fetch_weights(None, config["network"], config["repository"])
    except FileNotFoundError:
        pytest.skip(f"needs a network to download {config['repository']}")
    return config


def quiet_trainer(steps=1, **settings):
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    return Trainer(max_steps=steps, **(quiet | settings))


def photograph(height, width):
    return resize(skimage.data.astronaut(), (height, width))


def write_samples(folder, count=3, size=(48, 64), scale=4, lost=False):
    """Parts of a photograph; the inputs have a colour cast in their lower half."""
    whole = photograph(size[0] + 16 * count, size[1] + 16 * count)
    samples = []
    for i in range(count):
        truth = whole[16 * i : 16 * i + size[0], 16 * i : 16 * i + size[1]]
        image = truth.copy()
        image[size[0] // 2 :, :, i % 3] //= 2
        arrays = {
            "truth": truth,
            "image": image,
            "thumbnail": resize(truth, (size[0] // scale, size[1] // scale)),
        }
        if lost:
            arrays["lost"] = np.zeros((-(-size[0] // 8), -(-size[1] // 8)), bool)
            arrays["lost"][-2, 1:3] = True
        paths = {kind: folder / f"{kind}-{i}.npy" for kind in arrays}
        for kind, array in arrays.items():
            np.save(paths[kind], array)
        samples.append(Sample(f"picture {i}", **paths))
    return samples


def disturb(network, size=0.02):
    """Move every weight off its wired starting value."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for weight in network.parameters():
            weight += size * torch.randn(weight.shape, generator=generator)
    return network
