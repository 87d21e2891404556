import itertools

import numpy as np
import pytest
import torch
from training_cases import photograph, write_samples

from jpegmend.training.crops import cut
from jpegmend.training.data import BatchStream, RestorationData
from jpegmend.training.samples import Arrays, back_project, block_pixels, resize


def stream(samples, first_step=0, rank=0, ranks=1, batch_size=2):
    data = RestorationData(train=samples, batch_size=batch_size, crop=16)
    return BatchStream(data, first_step, rank, ranks)


def crops(arrays, side, scale=None):
    return [cut(arrays, side, scale, np.random.default_rng(seed)) for seed in range(20)]


def test_a_crops_guide_is_that_part_of_the_enlarged_thumbnail():
    thumbnail = photograph(13, 19)
    enlarged = resize(thumbnail, (61, 93))
    for crop in crops(Arrays(enlarged, thumbnail, enlarged, None), 32):
        assert crop.guide.shape == (32, 32, 3)
        assert np.array_equal(crop.image, crop.truth)
        assert np.abs(crop.guide.astype(int) - crop.truth).max() <= 1


def test_crops_are_cut_around_lost_blocks():
    truth, lost = photograph(100, 140), np.zeros((13, 18), bool)
    lost[9, 3] = True
    image = np.where(block_pixels(lost, truth.shape), ~truth, truth)
    for crop in crops(Arrays(truth, photograph(10, 14), image, lost), 32):
        assert crop.lost.sum() == 64
        assert np.array_equal(crop.lost[..., 0], (crop.image != crop.truth).any(axis=2))


def test_super_resolution_crops_show_the_same_place():
    truth = photograph(96, 120)
    for crop in crops(Arrays(truth, resize(truth, (32, 40)), None, None), 36, scale=3):
        difference = resize(crop.truth, (12, 12)).astype(int) - crop.image
        assert np.abs(difference[2:-2, 2:-2]).max() <= 3


def test_a_picture_smaller_than_the_crop_is_mirrored():
    small = photograph(12, 20)
    assert crops(Arrays(small, small, small, None), 32)[0].truth.shape == (32, 32, 3)


def test_batches_depend_on_their_step_alone(tmp_path):
    samples = write_samples(tmp_path)
    batches = list(itertools.islice(stream(samples), 4))
    assert torch.equal(next(iter(stream(samples, first_step=3))).image, batches[3].image)
    assert not torch.equal(batches[0].image, batches[3].image)


def test_two_ranks_share_out_the_batch_of_one(tmp_path):
    samples = write_samples(tmp_path)
    halves = [stream(samples, rank=rank, ranks=2).batch(5).image for rank in range(2)]
    assert torch.equal(torch.cat(halves), stream(samples, batch_size=4).batch(5).image)


def test_unusable_data_is_explained(tmp_path):
    samples = write_samples(tmp_path, count=1)
    with pytest.raises(ValueError, match="nothing to train on"):
        RestorationData().train_dataloader()
    with pytest.raises(ValueError, match="same name"):
        RestorationData(test=2 * samples)
    (other := tmp_path / "other").mkdir()
    mixed = RestorationData(train=samples + write_samples(other, 1, (32, 32)), batch_size=2)
    with pytest.raises(ValueError, match="set a crop"):
        next(iter(mixed.train_dataloader()))


@pytest.mark.parametrize("small", [(13, 19), (61, 93), (1, 1), (70, 100)])
def test_back_projection_of_a_window_is_that_part_of_the_whole(small):
    truth = photograph(61, 93)
    image, thumbnail = truth // 2 + 60, resize(truth, small)
    whole = back_project(image, thumbnail).astype(int)
    assert np.abs(whole - truth).mean() < np.abs(image.astype(int) - truth).mean()
    for window in (np.s_[:16, :16], np.s_[24:40, 40:56], np.s_[56:, 88:]):
        assert np.abs(back_project(image, thumbnail, window) - whole[window]).max() <= 1
    assert np.array_equal(back_project(truth, thumbnail), truth)
