import contextlib

import numpy as np
import pytest
import torch
from training_cases import disturb, photograph, tiny_module

from jpegmend.nets.gca import Gca
from jpegmend.training import inference, tiles
from jpegmend.training.checkpoint import save_network
from jpegmend.training.inference import refine_lost_blocks, run_network
from jpegmend.training.metrics import score
from jpegmend.training.samples import block_pixels, resize
from jpegmend.training.tiles import Scene, Tiling, run_tiled, run_whole

TILING = Tiling(side=128, margin=64)


def scene_of(height, width):
    image = photograph(height, width)
    return Scene(image, resize(photograph(height // 8, width // 8), image.shape))


@torch.no_grad()
def tiling_error(network, scene):
    return np.abs(run_tiled(network, scene, TILING).astype(int) - run_whole(network, scene))


@pytest.mark.parametrize("model", ["gca", "epdn"])
def test_tiles_leave_no_seams(model):
    network = disturb(tiny_module(model).network)
    assert tiling_error(network, scene_of(203, 301)).max() <= 1


def test_tiles_share_the_statistics_of_instance_norm(monkeypatch):
    torch.manual_seed(0)
    network, scene = Gca(width=6, halvings=1, fusion_width=6), scene_of(200, 300)
    shared = tiling_error(network, scene).mean()
    monkeypatch.setattr(tiles, "shared_statistics", lambda *_: contextlib.nullcontext())
    assert shared < 0.01 < 0.5 < tiling_error(network, scene).mean()


def test_a_large_picture_never_reaches_the_network_whole(monkeypatch):
    monkeypatch.setattr(inference, "WHOLE_PIXELS", 128 * 128)
    monkeypatch.setattr(inference, "LARGE_TILES", TILING)
    network, widths = tiny_module("gca").network, []
    network.register_forward_pre_hook(lambda _, given: widths.append(given[0].image.shape[-1]))
    assert run_network(network, photograph(40, 600), photograph(4, 60)).shape == (40, 600, 3)
    assert max(widths) == TILING.side + 2 * TILING.margin


@pytest.mark.parametrize("thumbnail", [photograph(10, 60), None], ids=["thumbnail", "none"])
def test_refining_changes_lost_blocks_only(tmp_path, thumbnail):
    save_network(path := tmp_path / "refine.ckpt", disturb(tiny_module("refine").network), "guided")
    image, lost = photograph(45, 603), np.zeros((6, 76), bool)
    assert np.array_equal(refine_lost_blocks(image, lost, thumbnail, path), image)
    lost[2, 30:34] = lost[-1, -1] = True
    changed = (refine_lost_blocks(image, lost, thumbnail, path) != image).any(axis=2)
    inside = block_pixels(lost, image.shape)[..., 0]
    assert changed[inside].mean() > 0.9
    assert not changed[~inside].any()


def test_the_shipped_weights_are_small_and_improve_blurred_holes():
    truth, lost = photograph(192, 192), np.zeros((24, 24), bool)
    lost[4:6, 8:12] = lost[14:16, 6:10] = True
    blurred = resize(resize(truth, (12, 12)), truth.shape)
    image = np.where(block_pixels(lost, truth.shape), blurred, truth)
    refined = refine_lost_blocks(image, lost, resize(truth, (40, 40)))
    assert score(refined, truth).psnr > score(image, truth).psnr + 0.5
    assert inference.REFINE_WEIGHTS.stat().st_size < 3_000_000


def test_wrong_arguments_are_named(tmp_path):
    gca, image, lost = tiny_module("gca").network, photograph(16, 16), np.ones((2, 2), bool)
    with pytest.raises(ValueError, match="needs a thumbnail"):
        run_network(gca, image, None)
    with pytest.raises(ValueError, match="image must be a uint8 array"):
        run_network(gca, image / 255, image)
    with pytest.raises(ValueError, match="one entry for each"):
        run_network(tiny_module("refine").network, image, None, lost[:1])
    save_network(path := tmp_path / "gca.ckpt", gca, "sca")
    with pytest.raises(ValueError, match="not trained to refine"):
        refine_lost_blocks(image, lost, None, path)
