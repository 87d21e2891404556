import numpy as np
import pytest
import torch
from PIL import Image
from training_cases import photograph, tiny_module

from jpegmend.nets.srmd import Srmd, gaussian_kernels
from jpegmend.nets.usrnet import bicubic_transfer, data_step
from jpegmend.training.inference import run_network
from jpegmend.training.metrics import score
from jpegmend.training.samples import resize

CPU = torch.device("cpu")


def reduce(x, transfer, scale):
    return torch.fft.ifft2(transfer * torch.fft.fft2(x)).real[..., ::scale, ::scale]


@pytest.mark.parametrize("scale", [2, 3, 6])
def test_usrnets_blur_is_pillows_bicubic_reduction(scale):
    large = np.random.default_rng(0).random((10 * scale, 12 * scale), np.float32)
    pillow = np.array(Image.fromarray(large).resize((12, 10), Image.Resampling.BICUBIC))
    ours = reduce(torch.from_numpy(large), bicubic_transfer(*large.shape, scale, CPU), scale)
    np.testing.assert_allclose(ours[2:-2, 2:-2], pillow[2:-2, 2:-2], atol=1e-5)


def test_usrnets_data_step_solves_its_least_squares_problem():
    torch.manual_seed(0)
    x, small, alpha = torch.rand(1, 1, 12, 15), torch.rand(1, 1, 4, 5), torch.tensor(0.03)
    transfer = bicubic_transfer(12, 15, 3, CPU)
    matrix = reduce(torch.eye(180).view(180, 12, 15), transfer, 3).flatten(1).T
    expected = torch.linalg.solve(
        matrix.T @ matrix + alpha * torch.eye(180), matrix.T @ small.flatten() + alpha * x.flatten()
    )
    ours = data_step(x, torch.fft.fft2(small), transfer, alpha)
    torch.testing.assert_close(ours.flatten(), expected, atol=1e-4, rtol=0)


def test_srmds_basis_holds_a_blur_that_it_was_not_made_from():
    basis = Srmd(scale=3, width=6, depth=2).basis
    kernel = gaussian_kernels(*torch.tensor([[1.3], [1.9], [0.4]])).flatten()
    assert (kernel - basis.T @ (basis @ kernel)).norm() < 0.1 * kernel.norm()


@pytest.mark.parametrize(("model", "slack"), [("srmd", 0.5), ("usrnet", 1.5)])
@pytest.mark.parametrize("scale", [3, 6])
def test_an_untrained_network_starts_near_bicubic(model, slack, scale):
    truth = photograph(96, 96)
    small = resize(truth, (96 // scale, 96 // scale))
    enlarged = run_network(tiny_module(model, f"model.scale={scale}").network, None, small)
    assert score(enlarged, truth).psnr > score(resize(small, truth.shape), truth).psnr - slack
