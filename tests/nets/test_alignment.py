import numpy as np
import pytest
import torch
from PIL import Image
from training_cases import disturb, photograph, tiny_module

from jpegmend.nets.alignment import align
from jpegmend.nets.registration import registered
from jpegmend.training.metrics import score
from jpegmend.training.samples import resize
from jpegmend.training.tensors import to_floats, to_inputs, to_levels

TRUTH = photograph(256, 320)
THUMBNAIL = resize(TRUTH, (51, 64))


def floats(picture):
    return to_floats(torch.tensor(picture)[None])


def aligned(image, mcu=(16, 16)):
    return to_levels(align(floats(image), floats(THUMBNAIL), mcu)[0])[0].round().byte().numpy()


def shifted(mcu, start, count):
    """With less contrast, and from MCU `start` on, `count` MCUs late and brighter."""
    rows, columns = 256 // mcu[0], 320 // mcu[1]
    tiles = (TRUTH * 0.75).reshape(rows, mcu[0], columns, mcu[1], 3).swapaxes(1, 2)
    mcus = tiles.reshape(-1, *mcu, 3)
    mcus[start:] = np.roll(mcus[start:], count, axis=0) + 40
    return mcus.reshape(tiles.shape).swapaxes(1, 2).reshape(TRUTH.shape).round().astype(np.uint8)


@pytest.mark.parametrize("mcu", [(16, 16), (8, 16), (16, 8), (8, 8), (8, 32)])
@pytest.mark.parametrize("count", [-3, 7])
def test_a_shift_from_the_middle_of_a_row_is_undone_with_its_level_and_gain(mcu, count):
    image = shifted(mcu, start=5 * (320 // mcu[1]) + 4, count=count)
    inner = np.s_[96:224]  # below the lost MCUs, and above those that fell off the end
    assert score(image[inner], TRUTH[inner]).psnr < 15
    assert score(aligned(image, mcu)[inner], TRUTH[inner]).psnr > 38


def test_noise_gives_way_to_the_thumbnail():
    noise = np.random.default_rng(0).integers(256, size=TRUTH.shape, dtype=np.uint8)
    bare = score(resize(THUMBNAIL, TRUTH.shape), TRUTH).psnr
    assert score(aligned(noise), TRUTH).psnr > bare - 0.5


def test_a_displaced_thumbnail_is_moved_back_and_a_true_one_stays():
    def error(thumbnail):
        return (thumbnail - ours)[..., 2:-2, 2:-2].abs().mean()

    ours = floats(THUMBNAIL)
    aside = Image.fromarray(TRUTH).resize((64, 51), Image.Resampling.BICUBIC, (4, 0, 320, 250))
    aside, everywhere = floats(np.asarray(aside)), torch.ones_like(ours[:, :1])
    assert error(registered(ours, aside, everywhere)) < error(aside) / 3
    assert error(registered(ours, ours, everywhere)) < 1e-4


def test_gradients_pass_through_the_alignment():
    network = disturb(tiny_module("gca_aligned").network)
    pictures = (shifted((16, 16), 30, 1)[:64], resize(THUMBNAIL, TRUTH.shape)[:64])
    inputs = to_inputs(*(torch.tensor(picture)[None] for picture in pictures), None)
    inputs.image.requires_grad_()
    network(inputs)[-1].square().mean().backward()
    assert inputs.image.grad.isfinite().all() and inputs.image.grad.abs().sum() > 0
