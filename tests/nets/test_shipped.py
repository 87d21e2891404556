"""The weights behind `restore --method gca`."""

import io

import numpy as np
import pytest
from PIL import Image
from training_cases import photograph

import jpegmend
from jpegmend.data_prep.pictures import camera_thumbnail, encode
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.pictures import decode_intact
from jpegmend.training import inference
from jpegmend.training.metrics import score
from jpegmend.training.samples import resize
from jpegmend.training.tiles import Tiling


def damaged_and_truth(size, ber, mode="RGB", **encoding):
    intact = encode(Image.fromarray(photograph(*size)).convert(mode), quality=75, **encoding)
    truth = np.asarray(Image.open(io.BytesIO(intact)).convert("RGB"))
    hole = corrupt(intact, "drop", seed=1, length=40).data
    return corrupt(hole, seed=1, ber=ber).data, truth


def gain(damaged, truth, thumbnail):
    restored = jpegmend.restore(damaged, method="gca", thumbnail=thumbnail).pixels
    return score(restored, truth).psnr - score(resize(thumbnail, truth.shape), truth).psnr


def test_the_weights_are_small():
    assert inference.GCA_WEIGHTS.stat().st_size < 5e6


@pytest.mark.parametrize(
    "encoding",
    [{"subsampling": "4:2:0"}, {"subsampling": "4:2:2"}, {"subsampling": "4:4:4"}, {"mode": "L"}],
)
def test_every_sampling_gets_its_detail_back_with_either_kind_of_thumbnail(encoding):
    damaged, truth = damaged_and_truth((301, 339), 1e-5, **encoding)
    assert gain(damaged, truth, resize(truth, (50, 56))) > 8
    assert gain(damaged, truth, camera_thumbnail(truth, (56, 50), np.random.default_rng(1))) > 3


def test_an_aliased_thumbnail_that_lies_aside_is_registered():
    damaged, truth = damaged_and_truth((301, 339), 1e-5, subsampling="4:2:2")
    sampled = Image.fromarray(truth).resize((56, 50), Image.Resampling.NEAREST, (0, 0, 333, 293))
    assert gain(damaged, truth, decode_intact(encode(sampled, quality=70))) > 8


@pytest.mark.parametrize("ber", [1e-3, 1e-2])
def test_heavy_damage_is_no_worse_than_the_thumbnail(ber):
    damaged, truth = damaged_and_truth((256, 256), ber)
    assert gain(damaged, truth, resize(truth, (52, 52))) >= 0


def test_tiles_give_the_whole_pictures_result(monkeypatch):
    damaged, truth = damaged_and_truth((200, 264), 1e-5)
    options = {"method": "gca", "thumbnail": resize(truth, (40, 53))}
    whole = jpegmend.restore(damaged, **options).pixels
    monkeypatch.setattr(inference, "WHOLE_PIXELS", 0)
    monkeypatch.setattr(inference, "ALIGNED_TILES", Tiling(128, inference.ALIGNED_TILES.margin))
    assert score(jpegmend.restore(damaged, **options).pixels, whole).psnr > 55


def test_it_beats_the_authors_outputs_on_their_files(shared_data):
    psnrs = []
    for path in sorted((shared_data / "cityscapes/damaged").iterdir()):
        truth = np.asarray(Image.open(shared_data / "cityscapes/intact" / path.name))
        ours = jpegmend.restore(path.read_bytes(), method="gca", thumbnail=resize(truth, (80, 160)))
        sizes = ((256, 512), (512, 1024), (1024, 2048))
        psnrs.append([score(resize(ours.pixels, s), resize(truth, s)).psnr for s in sizes])
    assert (np.mean(psnrs, axis=0) > [39.55, 37.4, 36]).all()
