from unittest import mock

import huggingface_hub
import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from safetensors.torch import load_file, save_file
from scipy import ndimage
from torch import nn
from training_cases import model_config, resnet_features

from jpegmend.nets.features import TORCHVISION_FILE, fetch_weights
from jpegmend.nets.resampling import pyramid
from jpegmend.training import losses
from jpegmend.training.losses import Losses, Target

NO_AUTOCAST = torch.autocast("cpu", enabled=False)


@pytest.fixture(scope="module")
def vgg(tmp_path_factory):
    """VGG19's layers in torchvision's order, and a file of that format. The weights are random."""
    torch.manual_seed(0)
    features, inputs = nn.Sequential(), 3
    for width, count in [(64, 2), (128, 2), (256, 4), (512, 4), (512, 1)]:
        for _ in range(count):
            features.extend([nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU()])
            inputs = width
        features.append(nn.MaxPool2d(2))
    path = tmp_path_factory.mktemp("hub") / "checkpoints" / TORCHVISION_FILE
    path.parent.mkdir()
    torch.save(features.state_dict(prefix="features."), path)
    return features, path


def test_the_edge_loss_is_on_the_releases_scale():
    def slopes(picture):
        grey = np.tensordot([65.738, 129.057, 25.064], picture[0].numpy(), 1) / 256
        return np.hypot(*(ndimage.sobel(grey, axis, mode="constant") for axis in (0, 1)))

    ours, truth = torch.rand(2, 1, 3, 9, 14) * 2 - 1
    expected = np.mean((slopes(ours) - slopes(truth)) ** 2)
    assert losses.edge(ours, Target(truth)) == pytest.approx(expected, rel=1e-4)
    step = torch.ones(1, 3, 5, 6)
    step[..., :3] = -1
    assert losses.sobel(step)[0, 0, 2, 2] == pytest.approx(2 * 4 * 219.859 / 256)


def test_charbonnier_is_the_mean_over_the_pyramids_levels():
    truth = torch.rand(1, 3, 16, 16)
    small, large = pyramid(truth, 2)
    assert losses.charbonnier([small, large], Target(truth)) == pytest.approx(1e-3)
    assert losses.charbonnier([small + 0.5, large], Target(truth)) == pytest.approx(0.2505, 1e-4)


def test_the_adversarial_terms_sum_over_the_discriminators_and_feature_matching_averages():
    fake = 2 * [[torch.full((4,), 0.5), torch.full((4,), 0.25)]]
    real = 2 * [[torch.full((4,), 2.0), torch.full((4,), 0.5)]]
    weighted = Losses(adversarial=1, feature_matching=10, l2=1)
    terms = weighted.on_coarse(torch.zeros(0), Target(torch.zeros(0)), fake, real, None)
    assert terms == {"adversarial": 2 * 0.75**2, "feature_matching": 10 * 1.5}
    assert losses.discriminator_loss(real, fake) == 0.5**2 + 0.25**2


def test_the_perceptual_loss_compares_relu1_1_to_relu5_1_of_the_unnormalised_picture(vgg):
    features, path = vgg
    ours, truth = torch.rand(2, 1, 3, 16, 16)
    expected = sum(
        weight * (features[:end](2 * ours - 1) - features[:end](2 * truth - 1)).abs().mean()
        for end, weight in [(2, 1 / 32), (7, 1 / 16), (12, 1 / 8), (21, 1 / 4), (30, 1)]
    )
    loss = Losses(perceptual=10, vgg_weights=str(path))
    terms = loss.on_result([2 * ours - 1], Target(2 * truth - 1), NO_AUTOCAST)
    torch.testing.assert_close(terms["perceptual"], 10 * expected)
    assert not loss.state_dict()


def test_the_papers_loss_finds_vgg_in_the_hub_cache(vgg, monkeypatch):
    monkeypatch.setattr(torch.hub, "get_dir", lambda: vgg[1].parents[1])
    loss = instantiate(model_config("gca").loss)
    assert {name: weight for name, weight in loss.weights.items() if weight} == {
        "adversarial": 1,
        "feature_matching": 10,
        "perceptual": 10,
        "edge": 15,
        "charbonnier": 150,
    }
    assert torch.equal(loss.features.weight0, vgg[0][0].weight)


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Stands in for Hugging Face, with an empty cache."""
    monkeypatch.setattr(torch.hub, "get_dir", lambda: tmp_path)
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_: None)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download := mock.Mock())
    return download


def test_vgg19_is_downloaded_by_name_as_safetensors(vgg, hub, tmp_path):
    save_file(vgg[0].state_dict(prefix="features."), tmp_path / "blob")
    hub.return_value = str(tmp_path / "blob")
    assert torch.equal(Losses(perceptual=1).features.weight28, vgg[0][28].weight)
    hub.assert_called_once_with("timm/vgg19.tv_in1k", "model.safetensors")


def test_missing_or_wrong_weights_are_never_replaced(hub, tmp_path):
    hub.side_effect = ConnectionError
    with pytest.raises(FileNotFoundError, match=r"timm/vgg19\.tv_in1k.*loss\.vgg_weights=FILE"):
        Losses(perceptual=1)
    with pytest.raises(FileNotFoundError, match="are missing"):
        Losses(perceptual=1, vgg_weights=(path := tmp_path / "other.pth"))
    path.write_text("<html>")
    with pytest.raises(ValueError, match="not a PyTorch weight file"):
        Losses(perceptual=1, vgg_weights=path)
    torch.save({"features.0.weight": torch.zeros(1)}, path)
    with pytest.raises(ValueError, match="does not hold VGG19"):
        Losses(perceptual=1, vgg_weights=path)
    assert hub.call_count == 1


def test_resnet18_is_downloaded_once_and_gives_the_features_of_its_layers(monkeypatch):
    config = resnet_features()
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", None)
    stored = load_file(fetch_weights(None, config["network"], config["repository"]))

    def layer(x, convolution, norm, stride=1):
        weight = stored[f"{convolution}.weight"]
        x = nn.functional.conv2d(x, weight, None, stride, weight.shape[-1] // 2)
        parts = ("running_mean", "running_var", "weight", "bias")
        return nn.functional.batch_norm(x, *(stored[f"{norm}.{part}"] for part in parts))

    picture = torch.rand(1, 3, 64, 40)
    mean, std = (torch.tensor(config[key]).view(3, 1, 1) for key in ("mean", "std"))
    x = nn.MaxPool2d(3, 2, 1)(layer((picture - mean) / std, "conv1", "bn1", 2).relu())
    for at in (f"layer{stage}.{block}" for stage in (1, 2, 3, 4) for block in (0, 1)):
        halves = f"{at}.downsample.0.weight" in stored
        skip = layer(x, f"{at}.downsample.0", f"{at}.downsample.1", 2) if halves else x
        x = layer(x, f"{at}.conv1", f"{at}.bn1", 1 + halves).relu()
        x = (layer(x, f"{at}.conv2", f"{at}.bn2") + skip).relu()
    maps = Losses(perceptual=1, features=config).features(2 * picture - 1)
    assert [len(m[0]) for m in maps] == [64, 64, 128, 256, 512]
    torch.testing.assert_close(maps[-1], x, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("weights", "cause"), [({"l1": -1}, "negative"), ({"adversarial": 1}, "no loss compares")]
)
def test_senseless_weights_are_refused(weights, cause):
    with pytest.raises(ValueError, match=cause):
        Losses(**weights)
