"""The network, the checkpoints and the losses of the authors' release."""

import runpy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from release_cases import their_shapes, write_their_weights
from training_cases import photograph, quiet_trainer, tiny_module, write_samples

from jpegmend.nets.gca_release import GcaRelease
from jpegmend.training import losses
from jpegmend.training.checkpoint import read_checkpoint
from jpegmend.training.data import RestorationData
from jpegmend.training.inference import load_network, run_network, survey
from jpegmend.training.metrics import score
from jpegmend.training.samples import resize
from jpegmend.training.trial_step import made_up_piece

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def pixels(path):
    return np.asarray(Image.open(path).convert("RGB"))


def test_with_stand_in_weights_the_pictures_are_those_of_the_authors_code(shared_data, tmp_path):
    stand_in = runpy.run_path(shared_data.parent / "stand_in_weights.py")["stand_in"]()
    kernels = {n.removesuffix(".weight"): w.shape for n, w in stand_in.items() if n.endswith("ht")}
    assert kernels == their_shapes(width=16, fusion_width=64)  # which the other tests rely on
    torch.save(stand_in, path := tmp_path / "200_net_G.pth")
    folder = shared_data / "release"
    truth, image = (pixels(min((folder / "test512" / n).iterdir())) for n in ("GT", "Input_S"))
    for name, levels in (("levels-2", 2), ("levels-3", 3), ("coarse", 2)):
        network = load_network(read_checkpoint(path, levels))
        if name == "coarse":
            network.drop_refiner()
        ours = run_network(network, image, resize(truth, (80, 160)))
        assert np.abs(ours.astype(int) - pixels(folder / f"stand-in/{name}.png")).max() <= 1


@pytest.mark.parametrize(
    ("scen", "asked", "levels", "caveat"),
    [
        (1, None, 2, None),
        (2, None, 3, None),
        (None, 3, 3, None),
        (None, None, 2, "2 were assumed"),
        (1, 3, 3, "its opt.txt says 2"),
    ],
)
def test_the_levels_are_those_of_opt_txt_and_a_guess_is_named(
    tmp_path, scen, asked, levels, caveat
):
    checkpoint = read_checkpoint(write_their_weights(tmp_path / "200_net_G.pth", scen), asked)
    assert len(load_network(checkpoint).refiner.blocks) == levels
    assert caveat in checkpoint.caveat if caveat else checkpoint.caveat is None


def test_a_level_that_their_file_lacks_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"lacks enhance_ment\.conv_I3"):
        read_checkpoint(write_their_weights(tmp_path / "200_net_G.pth", scen=3))


@pytest.mark.parametrize(("size", "small"), [((64, 128), (20, 40)), ((96, 160), (50, 83))])
def test_the_pyramid_starts_from_pillows_nearest_filter(size, small):
    image, thumbnail = photograph(*size), photograph(*small)
    network = GcaRelease(width=6, halvings=1, fusion_width=1, levels=3)
    maps = survey(network, image, thumbnail, (16, 16))
    lowest = Image.fromarray(thumbnail).resize((size[1] // 4, size[0] // 4), Image.NEAREST)
    assert np.array_equal(maps[..., :3], image) and np.array_equal(maps[::4, ::4, 3:], lowest)


@pytest.mark.parametrize(("levels", "ratio"), [(2, 2), (3, 1.5), (4, 4 / 3)])
def test_their_charbonnier_loss_is_divided_by_one_level_less(levels, ratio):
    target = losses.Target(torch.zeros(1, 3, 16, 16))
    outputs = [torch.ones(1, 3, 16 >> n, 16 >> n) for n in reversed(range(levels))]
    theirs, ours = (losses.charbonnier(outputs, target, switch) for switch in (True, False))
    assert theirs / ours == pytest.approx(ratio)


def test_their_targets_are_halved_without_antialiasing():
    truth = torch.rand(1, 3, 16, 16)
    outputs = [F.interpolate(truth, scale_factor=0.5, mode="bicubic"), truth]
    perfect = losses.charbonnier(outputs, losses.Target(truth), as_released=True)
    assert perfect == pytest.approx(2 * losses.CHARBONNIER_EPSILON, rel=1e-3)


def test_their_perceptual_loss_sees_the_coarse_image_alone():
    module = tiny_module("gca_release")
    module.losses.weights["perceptual"], module.losses.features = 10, torch.nn.Identity()
    module.losses.features.forward = lambda picture: 5 * [picture]
    [joint] = module.gradient_passes()
    terms = joint(made_up_piece(module.network))
    assert {"coarse_perceptual", "coarse_edge", "edge", "charbonnier"} <= set(terms)
    assert "perceptual" not in terms


def test_their_step_updates_every_weight_once_and_learns(tmp_path):
    samples = write_samples(tmp_path, count=1, size=(24, 24), scale=3)
    module, trainer = (
        tiny_module("gca_release", "model.module.learning_rate=1e-3"),
        quiet_trainer(40),
    )
    truth, thumbnail, image, _ = samples[0].open(0)
    before = score(run_network(module.network, image, thumbnail), truth).psnr
    trainer.fit(
        module, RestorationData(train=samples, survey=lambda *a: survey(module.network, *a))
    )
    state = {key: value for each in trainer.optimizers for key, value in each.state.items()}
    assert {int(state[weight]["step"]) for weight in module.parameters()} == {40}
    assert score(run_network(module.network, image, thumbnail), truth).psnr > before + 0.3
