import numpy as np
import pytest
from PIL import Image

from jpegmend.repair.conceal.backdrop import Backdrop
from jpegmend.repair.conceal.rays import fill_holes

FLAT = Backdrop(np.zeros((1, 1), np.float32), (0, 0), (0.01, 0.01))


def as_blocks(plane):
    return plane.reshape(len(plane) // 8, 8, -1, 8).swapaxes(1, 2).reshape(len(plane) // 8, -1, 64)


def test_a_backdrop_is_enlarged_as_pillow_does_it():
    values = np.random.default_rng(0).uniform(-100, 100, (12, 16)).astype(np.float32)
    expected = np.asarray(Image.fromarray(values).resize((64, 48), Image.Resampling.BICUBIC))
    inner = np.pad(np.ones((4, 6), bool), 1)
    enlarged = Backdrop(values, (-3 / 8, -3 / 8), (1 / 4, 1 / 4)).enlarged(inner)
    assert np.allclose(enlarged, as_blocks(expected)[inner], atol=0.01)


@pytest.mark.parametrize("slope", [0, 1, -1, 0.5])
def test_stripes_are_carried_across_a_lost_row(slope):
    y, x = np.indices((56, 160))
    blocks = as_blocks((60 * np.sin((x - slope * y) / 2.5)).astype(np.float32))
    holes = np.zeros(blocks.shape[:2], bool)
    holes[3, 4:16] = True
    filled = fill_holes(holes, holes, FLAT, blocks.__getitem__)
    assert (filled - blocks[holes]).std() < blocks[holes].std() / 3


def test_far_from_any_border_a_hole_is_its_backdrop():
    blocks = np.full((12, 4, 64), 50, np.float32)
    holes = np.indices(blocks.shape[:2])[0] > 0
    rows = fill_holes(holes, holes, FLAT, blocks.__getitem__).reshape(11, -1)
    assert rows[0, :8].min() > 35 and not rows[5:].any()
