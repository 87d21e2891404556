import kornia
import pytest
import torch
from hydra.utils import instantiate
from torch import nn
from training_cases import model_config

from jpegmend.nets.resampling import pyramid
from jpegmend.nets.vgg import FILE_NAME, VggFeatures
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
    path = tmp_path_factory.mktemp("hub") / "checkpoints" / FILE_NAME
    path.parent.mkdir()
    torch.save(features.state_dict(prefix="features."), path)
    return features, path


def test_sobel_is_kornias():
    picture = torch.rand(2, 3, 9, 14)
    torch.testing.assert_close(losses.sobel(picture), kornia.filters.sobel(picture))


def test_charbonnier_is_the_mean_over_the_pyramids_levels():
    truth = torch.rand(1, 3, 16, 16)
    small, large = pyramid(truth, 2)
    assert losses.charbonnier([small, large], Target(truth)) == pytest.approx(1e-3)
    assert losses.charbonnier([small + 0.5, large], Target(truth)) == pytest.approx(0.2505, 1e-4)


def test_the_adversarial_terms_sum_over_both_discriminators():
    fake = 2 * [[torch.full((4,), 0.5), torch.full((4,), 0.25)]]
    real = 2 * [[torch.full((4,), 2.0), torch.full((4,), 0.5)]]
    weighted = Losses(adversarial=1, feature_matching=10, l2=1)
    terms = weighted.on_coarse(torch.zeros(0), Target(torch.zeros(0)), fake, real)
    assert terms == {"adversarial": 2 * 0.75**2, "feature_matching": 10 * 2 * 1.5}
    assert losses.discriminator_loss(real, fake) == 0.5**2 + 0.25**2


def test_the_perceptual_loss_compares_relu1_1_to_relu5_1(vgg):
    features, path = vgg
    ours, truth = torch.rand(2, 1, 3, 16, 16)
    normalise = kornia.enhance.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    expected = sum(
        weight * (features[:end](normalise(ours)) - features[:end](normalise(truth))).abs().mean()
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
    assert torch.equal(loss.vgg.weight0, vgg[0][0].weight)


def test_missing_or_wrong_vgg_weights_are_never_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.hub, "get_dir", lambda: tmp_path)
    with pytest.raises(FileNotFoundError, match=f"download .*{FILE_NAME}"):
        Losses(perceptual=1)
    (path := tmp_path / "other.pth").write_text("<html>")
    with pytest.raises(ValueError, match="not a PyTorch weight file"):
        VggFeatures(path)
    torch.save({"features.0.weight": torch.zeros(1)}, path)
    with pytest.raises(ValueError, match="not torchvision's VGG19"):
        VggFeatures(path)


@pytest.mark.parametrize(
    ("weights", "cause"), [({"l1": -1}, "negative"), ({"adversarial": 1}, "no loss compares")]
)
def test_senseless_weights_are_refused(weights, cause):
    with pytest.raises(ValueError, match=cause):
        Losses(**weights)
