"""The comparison of a device with the CPU. The device is a CPU on which one operator is wrong."""

from contextlib import nullcontext
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from experiment_cases import SMOKE, metrics_under, run
from torch.overrides import TorchFunctionMode
from training_cases import MODELS, tiny_module

from jpegmend.experiments.runs import checks
from jpegmend.nets import discriminator
from jpegmend.training import trial_step

GPU = torch.device("cuda", 0)


class ShiftedPoolGradient(TorchFunctionMode):
    """As in pytorch/pytorch#188344: the gradient of a padded pool ignores the padding's offset."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        if function is F.avg_pool2d and keywords.get("padding") and arguments[0].requires_grad:
            own = arguments[0].clone()
            own.register_hook(lambda gradient: F.pad(gradient, (-1, 1, -1, 1)).roll((2, 2), (2, 3)))
            return function(own, *arguments[1:], **keywords)
        return function(*arguments, **keywords)


@pytest.fixture
def faulty_gpu(monkeypatch):
    gradients_on = trial_step.gradients_on

    def emulated(device, *arguments):
        with ShiftedPoolGradient() if device == GPU else nullcontext():
            return gradients_on(trial_step.CPU, *arguments)

    monkeypatch.setattr(trial_step, "gradients_on", emulated)
    monkeypatch.setattr(checks, "first_device", lambda _: GPU)
    monkeypatch.setattr(checks, "_agreeing", set())


@pytest.fixture
def padded_pool(monkeypatch):
    """The discriminator as it was."""

    def pool(x):
        return F.avg_pool2d(x, 3, stride=2, padding=1, count_include_pad=False)

    monkeypatch.setattr(discriminator, "halve_by_mean", pool)


@pytest.mark.parametrize("model", MODELS)
def test_no_model_differentiates_through_the_faulty_operator(faulty_gpu, model):
    module = tiny_module(model)
    before = [weight.clone() for weight in module.parameters()]
    assert trial_step.check_device(module, GPU) == 0
    assert all(map(torch.equal, before, module.parameters()))


def test_a_wrong_gradient_is_found_and_its_weight_named(faulty_gpu, padded_pool):
    with pytest.raises(trial_step.DeviceError, match=r"network\.generator\S+ in update 1 differs"):
        trial_step.check_device(tiny_module("gca", "loss.edge=0"), GPU)


@pytest.mark.parametrize("model", ["gca", "epdn", "gca_release"])
def test_rounding_alone_stays_far_under_the_tolerance(monkeypatch, model):
    gradients_on = trial_step.gradients_on

    def with_other_kernels(device, *arguments):
        torch.backends.mkldnn.enabled = device != GPU
        try:
            return gradients_on(trial_step.CPU, *arguments)
        finally:
            torch.backends.mkldnn.enabled = True

    monkeypatch.setattr(trial_step, "gradients_on", with_other_kernels)
    module = tiny_module(model, "model.module.network.instance_norm=true", "model.init=paper")
    assert 0 < trial_step.check_device(module, GPU) < trial_step.TOLERANCE / 5


def test_a_network_that_draws_random_numbers_is_not_compared():
    module = tiny_module("srmd")
    module.network.register_forward_hook(lambda *_: torch.rand(1) * 0 or None)
    assert trial_step.check_device(module, GPU) is None


@pytest.mark.parametrize("command", ["train -m seed=0,1", "tables tables.only=[ber]"])
def test_a_command_stops_before_its_first_job(tmp_path, faulty_gpu, padded_pool, command):
    application, *arguments = command.split()
    options = (*SMOKE, "logger=csv", "loss.edge=0")
    output = run(application, tmp_path, *arguments, *options, status=2)
    assert "other gradients than on the CPU" in output and "Traceback" not in output
    assert not (tmp_path / "train").exists()


def test_a_sound_device_is_tried_once_for_a_sweep(tmp_path, faulty_gpu):
    with mock.patch.object(trial_step, "check_device", wraps=trial_step.check_device) as tried:
        run("train", tmp_path, "-m", "seed=0,1", *SMOKE, "logger=csv", "trainer.max_steps=1")
    assert tried.call_count == 1 and len(metrics_under(tmp_path)) == 2
