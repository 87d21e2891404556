import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from training_cases import MODELS, disturb, model_config, tiny_module

from jpegmend.nets import operators
from jpegmend.nets.discriminator import TwoScaleDiscriminator
from jpegmend.nets.gca import Epdn, Gca
from jpegmend.nets.network import Inputs
from jpegmend.nets.norm import InstanceNorm, shared_statistics
from jpegmend.nets.resampling import halve_by_mean, repeat_edges
from jpegmend.training.inference import run_network


def random_inputs(height, width):
    image, guide = torch.rand(2, 1, 3, height, width) * 2 - 1
    return Inputs(image, guide, torch.ones(1, 1, height, width))


def layers(module, kind):
    return [layer for layer in module.modules() if isinstance(layer, kind)]


@pytest.mark.parametrize("model", MODELS)
@torch.no_grad()
def test_every_model_takes_any_size(model):
    network = disturb(tiny_module(model).network)
    scale = network.scale or 1
    for height, width in [(1, 1), (5, 70), (33, 17)]:
        result = network(random_inputs(height, width))[-1]
        assert result.shape == (1, 3, height * scale, width * scale)
        assert result.isfinite().all()


@pytest.mark.parametrize("model", MODELS)
def test_every_preset_sets_the_same_keys(model):
    presets = model_config(model).model.presets
    extra = {"medium"} if model in ("epdn", "gca", "gca_pooling", "gca_release") else set()
    assert set(presets) == {"paper", "narrow", "tiny"} | extra
    assert all(set(preset) == set(presets.paper) for preset in presets.values())


@torch.no_grad()
def test_the_paper_preset_has_the_published_layers():
    module = tiny_module("gca", "model.size=paper", "model.levels=3")
    generator, fusion = module.network.generator, module.network.refiner
    assert generator.stem.convolution.weight.shape == (16, 6, 7, 7)
    assert generator.global_stem.convolution.weight.shape == (32, 6, 7, 7)
    assert max(layer.out_channels for layer in layers(generator, nn.Conv2d)) == 32 * 2**4
    assert layers(generator, InstanceNorm)
    assert [len(layers(block, nn.Conv2d)) for block in fusion.blocks] == [12, 12, 12]
    assert len(layers(fusion, nn.ConvTranspose2d)) == 2
    widths = [layer.out_channels for layer in layers(module.discriminator, nn.Conv2d)]
    assert widths == 2 * [64, 128, 256, 512, 1]
    adam = module.configure_optimizers()[0].defaults
    assert (adam["lr"], adam["betas"]) == (2e-4, (0.6, 0.999))
    sizes = [picture.shape[-2:] for picture in module.network(random_inputs(21, 40))]
    assert sizes == [(6, 10), (11, 20), (21, 40)]


@pytest.mark.parametrize("model", ["gca", "epdn", "srmd", "usrnet"])
def test_the_papers_start_draws_every_convolution_from_one_normal_distribution(model):
    def kernels(*overrides):
        network = tiny_module(model, *overrides).network
        return [layer.weight.flatten() for layer in layers(network, nn.Conv2d | nn.ConvTranspose2d)]

    drawn = torch.cat(kernels("model.init=paper"))
    assert drawn.std().item() == pytest.approx(0.02, rel=0.05)
    assert drawn.abs().max() < 0.12 and drawn.count_nonzero() == len(drawn)
    assert torch.cat(kernels()).abs().max() > 0.5


@torch.no_grad()
def test_a_mirrored_start_is_linear_and_random():
    def block(seed):
        torch.manual_seed(seed)
        network = Gca(width=8, halvings=1, instance_norm=False, fusion_width=8, init="mirrored")
        return network.refiner.blocks[0]

    first, other, (x, y) = block(0), block(1), torch.randn(2, 1, 3, 16, 16)
    assert torch.allclose(first(x - y), first(x) - first(y), atol=1e-5)
    assert 0.05 < first(x).std() < 0.2  # the release's start leaves nothing after twelve layers
    assert (first(x) - other(x)).std() > first(x).std() / 2


def test_the_wired_enhancer_starts_without_flattening_the_picture():
    ramp = np.broadcast_to(np.arange(8, 248, dtype=np.uint8)[:, None], (32, 240, 3))
    network = Epdn(width=8, halvings=2, instance_norm=False, enhancer_width=8)
    assert np.abs(run_network(network, ramp, ramp).astype(int) - ramp)[:-1, :-1].max() <= 1


@torch.no_grad()
def test_fusion_adds_to_the_thumbnail_and_not_to_the_coarse_image():
    fusion = Gca(width=6, halvings=1, fusion_width=6, levels=3).refiner
    for block in fusion.blocks:
        block.last.weight.zero_()
    inputs = random_inputs(24, 24)._replace(guide=torch.full((1, 3, 24, 24), 0.3))
    torch.testing.assert_close(fusion(inputs.image, inputs)[-1], inputs.guide)


@torch.no_grad()
def test_the_second_discriminator_sees_half_the_size():
    inputs = random_inputs(64, 64)
    full, half = TwoScaleDiscriminator(width=2)(Gca.condition(inputs), inputs.image)
    assert (full[0].shape[-1], half[0].shape[-1]) == (33, 17)
    assert len(full) == len(half) == 5


@torch.no_grad()
def test_the_refiner_changes_lost_blocks_only():
    network = tiny_module("refine").network
    inputs = random_inputs(32, 32)
    inputs.lost[..., 8:] = 0
    changed = disturb(network)(inputs)[-1] != inputs.image
    assert changed[..., :8].all()
    assert not changed[..., 8:].any()


def test_padding_is_the_same_when_compiling(monkeypatch):
    x = torch.randn(2, 3, 4, 5)
    expected = F.pad(x, (1, 2, 0, 3), mode="replicate")
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    assert torch.equal(repeat_edges(x, (1, 2, 0, 3)), expected)


@pytest.mark.parametrize("size", [(8, 10), (7, 9), (1, 2)])
def test_halving_by_the_mean_is_torchs_padded_pool_forwards_and_backwards(size):
    x = torch.randn(2, 3, *size).to(memory_format=torch.channels_last).requires_grad_()
    pooled = F.avg_pool2d(x, 3, stride=2, padding=1, count_include_pad=False)
    torch.testing.assert_close(halved := halve_by_mean(x), pooled)
    upstream = torch.randn_like(pooled)
    torch.testing.assert_close(*(torch.autograd.grad(y, x, upstream) for y in (halved, pooled)))


def test_a_gpus_operators_which_are_kornias_give_a_cpus_values(monkeypatch):
    def filtered():
        blurs = (operators.blurred(x, *widths) for widths in ((0.7, 1.3), (0, 2), (1, 0)))
        return [*operators.sobel_slopes(x), *blurs]

    x = torch.rand(2, 3, 9, 14)
    ours = filtered()
    monkeypatch.setattr(operators, "uses_kornia", lambda _: True)
    torch.testing.assert_close(filtered(), ours)


def test_instance_norm_is_torchs():
    x = torch.randn(2, 5, 7, 9) * 3 + 1
    torch.testing.assert_close(InstanceNorm()(x), F.instance_norm(x))


def test_shared_statistics_normalise_a_part_as_the_whole_and_are_then_forgotten():
    norm, x = InstanceNorm(), torch.randn(1, 2, 8, 8) + torch.arange(8.0)
    with shared_statistics(norm, lambda: norm(x)):
        torch.testing.assert_close(norm(x[..., :3]), F.instance_norm(x)[..., :3])
    torch.testing.assert_close(norm(x[..., :3]), F.instance_norm(x[..., :3]))


@pytest.mark.parametrize("setting", [{"width": 0}, {"halvings": 99}, {"enhancer_width": 2.5}])
def test_an_impossible_size_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Epdn(**setting)
