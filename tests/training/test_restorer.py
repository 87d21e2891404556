import copy
from functools import partial
from pathlib import Path

import pytest
import torch
from PIL import Image
from pytorch_lightning import Callback
from training_cases import disturb, quiet_trainer, tiny_module, write_samples

from jpegmend.training import losses
from jpegmend.training.callbacks import Checkpoints, SamplePictures
from jpegmend.training.data import RestorationData
from jpegmend.training.inference import load_network, run_network
from jpegmend.training.metrics import score
from jpegmend.training.optimizers import Muon, orthogonalised
from jpegmend.training.precision import has_fast_bfloat16
from jpegmend.training.samples import open_sample, resize
from jpegmend.training.schedules import factor, scheduler_at
from jpegmend.training.tensors import to_floats, to_inputs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def weights(module):
    return torch.cat([weight.detach().flatten() for weight in module.parameters()])


def crops_of(folder):
    return RestorationData(train=write_samples(folder), batch_size=1, crop=16)


@pytest.mark.parametrize("model", ["gca", "epdn"])
def test_one_batch_is_overfitted(tmp_path, model):
    samples = write_samples(tmp_path, count=1, size=(16, 16))
    module = tiny_module(
        model,
        "model.module.network.instance_norm=true",
        "model.module.network.width=12",
        "model.module.learning_rate=2e-3",
    )
    data = RestorationData(train=samples, batch_size=1)
    batch = next(iter(data.train_dataloader()))
    image, guide, truth = (part[0].numpy() for part in batch[:3])
    assert score(run_network(module.network, image, guide), truth).psnr < 20
    quiet_trainer(80).fit(module, torch.utils.data.DataLoader(80 * [batch], batch_size=None))
    assert score(run_network(module.network, image, guide), truth).psnr > 30


@pytest.mark.parametrize("model", ["gca", "srmd", "usrnet", "refine"])
def test_wired_starting_weights_can_be_improved(tmp_path, model):
    samples = write_samples(tmp_path, count=1, size=(24, 24), scale=3, lost=model == "refine")
    module = tiny_module(model, "model.module.learning_rate=1e-3")
    data = RestorationData(train=samples, batch_size=2, scale=module.network.scale)
    truth, thumbnail, image, lost = open_sample(samples[0])
    before = score(run_network(module.network, image, thumbnail, lost), truth).psnr
    quiet_trainer(30).fit(module, data)
    after = score(run_network(module.network, image, thumbnail, lost), truth).psnr
    assert after > before + 0.3


def test_a_step_updates_the_generator_twice_and_counts_once(tmp_path):
    module, trainer = tiny_module("gca"), quiet_trainer(3)
    trainer.fit(module, crops_of(tmp_path))
    state = {key: value for each in trainer.optimizers for key, value in each.state.items()}
    parts = (module.network.generator, module.network.refiner, module.discriminator)
    updates = [{int(state[weight]["step"]) for weight in part.parameters()} for part in parts]
    assert updates == [{6}, {3}, {3}]
    assert trainer.global_step == 3


def test_shared_passes_give_the_gradients_of_separate_ones(tmp_path, monkeypatch):
    module, data = disturb(tiny_module("gca")), crops_of(tmp_path)
    network, judge = copy.deepcopy(module.network), copy.deepcopy(module.discriminator)
    batch = next(iter(data.train_dataloader()))
    condition = network.condition(to_inputs(batch.image, batch.guide, None))
    target = losses.Target(to_floats(batch.truth))
    coarse = network.generator(condition)
    fake, real = judge(condition, coarse), judge(condition, target.picture)
    own = sum(module.losses.on_coarse(coarse, target, fake, real, module.autocast()).values())
    expected = torch.autograd.grad(own, list(network.generator.parameters()))
    real, fake = judge(condition, target.picture), judge(condition, coarse.detach())
    expected += torch.autograd.grad(losses.discriminator_loss(real, fake), list(judge.parameters()))

    found = []

    def record(optimizer, closure=None):
        found.extend(p.grad for p in optimizer.param_groups[0]["params"] if p.grad is not None)

    monkeypatch.setattr(torch.optim.Adam, "step", record)
    quiet_trainer(1).fit(module, data)
    torch.testing.assert_close(found[: len(expected)], list(expected))


@pytest.mark.parametrize("at_once", [1, 2])
def test_pieces_give_the_updates_of_the_whole_batch(tmp_path, at_once):
    data = RestorationData(train=write_samples(tmp_path), batch_size=3, crop=16)
    modules = [tiny_module("gca", "model.module.network.instance_norm=true") for _ in range(2)]
    start, modules[1].at_once = weights(modules[0]), at_once
    for module in modules:
        module.new_optimizer = partial(torch.optim.SGD, lr=1e-5)  # Adam would hide a wrong scale
        quiet_trainer(2).fit(module, data)
    whole, pieces = (weights(module) - start for module in modules)
    assert (pieces - whole).norm() < 0.01 * whole.norm()


def test_any_schedule_goes_on_where_it_was():
    cosine = partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max="all_steps")
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=2)
    for step, rate in ((50, 1), (0, 2), (100, 0)):
        scheduler_at(cosine, optimizer, step, 100)
        assert optimizer.param_groups[0]["lr"] == pytest.approx(rate)
    with pytest.raises(ValueError, match="step alone"):
        scheduler_at(torch.optim.lr_scheduler.ReduceLROnPlateau, optimizer, 0, 100)


@pytest.mark.parametrize("shape", [(2, 8, 72), (1, 27, 3)])
def test_muon_keeps_an_updates_directions_and_evens_out_their_sizes(shape):
    torch.manual_seed(0)
    left, sizes, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    uneven = torch.diag_embed(torch.logspace(0, -1.5, sizes.shape[1]))
    evened = left.mT @ orthogonalised(left @ uneven @ right) @ right.mT
    assert (evened - torch.eye(sizes.shape[1])).abs().max() < 0.35


@pytest.mark.parametrize("size", [0, 1e-40, 1e-28, 1e-24, 1e-20, 1e-15, 1e-9])
def test_the_faded_momentum_of_a_dead_layer_gives_no_large_update(size):
    assert orthogonalised(torch.full((1, 8, 72), float(size))).norm() < 2


def test_gca_learns_from_the_papers_random_start_with_muon(tmp_path):
    samples = write_samples(tmp_path, count=1, size=(16, 16))
    module = tiny_module("gca", "model.init=paper", "loss.adversarial=0", "loss.feature_matching=0")
    module.new_optimizer = partial(Muon, lr=3e-2)
    truth, thumbnail, image, _ = open_sample(samples[0])
    before = score(run_network(module.network, image, thumbnail), truth).psnr
    quiet_trainer(70).fit(module, RestorationData(train=samples, batch_size=1))
    assert score(run_network(module.network, image, thumbnail), truth).psnr > before + 2


@pytest.mark.skipif(not Path("/proc/cpuinfo").is_file(), reason="needs Linux's list of features")
def test_bfloat16_is_used_where_the_processor_has_it():
    listed = "avx512_bf16" in Path("/proc/cpuinfo").read_text()
    assert has_fast_bfloat16(torch.device("cpu")) == listed


def test_the_learning_rate_holds_for_half_the_run_and_falls_to_zero():
    assert [factor(step, 200, 0.5, 0) for step in (0, 100, 150, 200)] == [1, 1, 0.5, 0]
    assert factor(0, 200, 0.5, 9) == 0.1


def test_a_diverged_run_stops_at_its_next_checkpoint_and_saves_nothing(tmp_path):
    module, trainer = (
        tiny_module("gca"),
        quiet_trainer(9, callbacks=[Checkpoints(tmp_path / "run", 2)]),
    )
    module.network.generator.head.bias.data[0] = torch.nan
    with pytest.raises(RuntimeError, match="diverged"):
        trainer.fit(module, crops_of(tmp_path))
    assert trainer.global_step == 2 and not (tmp_path / "run").exists()


def test_muons_weight_decay_shrinks_kernels_and_not_biases():
    kernel, bias = (torch.ones(shape, requires_grad=True) for shape in ((2, 2, 3, 3), (2,)))
    (0 * (kernel.sum() + bias.sum())).backward()
    Muon([kernel, bias], lr=0.1, weight_decay=0.5).step()
    assert (kernel == 0.95).all() and (bias == 1).all()


def test_a_resumed_run_ends_with_the_same_weights(tmp_path):
    class Interrupt(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 3:
                raise InterruptedError

    data, whole, resumed = crops_of(tmp_path), tiny_module("gca"), tiny_module("gca", seed=1)
    quiet_trainer(5).fit(whole, data)
    saving = Checkpoints(tmp_path / "run", every_n_steps=2)
    with pytest.raises(InterruptedError):
        quiet_trainer(5, callbacks=[saving, Interrupt()]).fit(tiny_module("gca"), data)
    last = tmp_path / "run" / "last.ckpt"
    quiet_trainer(5, callbacks=[saving]).fit(resumed, data, ckpt_path=last, weights_only=True)
    assert torch.equal(weights(resumed), weights(whole))
    for name in ("last.ckpt", "model.ckpt"):
        assert torch.equal(weights(load_network(tmp_path / "run" / name)), weights(whole.network))


@pytest.mark.parametrize("model", ["gca", "epdn", "srmd", "usrnet", "refine"])
def test_bfloat16_gives_nearly_the_float32_result(model):
    module = tiny_module(model, "model.precision=bf16")
    network = disturb(module.network, 0.005)
    inputs = to_inputs(*torch.randint(256, (2, 1, 16, 16, 3)), torch.ones(1, 16, 16, 1))
    with module.autocast():
        result = network(inputs)[-1]
    assert result.dtype == torch.float32
    assert 0 < (result - network(inputs)[-1]).abs().mean() < 2 / 255


def test_compiling_changes_neither_weights_nor_their_names(tmp_path):
    data = RestorationData(train=write_samples(tmp_path), batch_size=1, crop=12, scale=3)
    plain, compiled = tiny_module("srmd"), tiny_module("srmd", "model.compile=eager")
    for module in (plain, compiled):
        quiet_trainer(2).fit(module, data)
    torch.testing.assert_close(compiled.state_dict(), plain.state_dict())


def test_validation_scores_each_picture_by_name_and_shows_it(tmp_path):
    samples, module = write_samples(tmp_path), tiny_module("gca")
    trainer = quiet_trainer(callbacks=[SamplePictures(tmp_path / "pictures", count=1)])
    trainer.validate(module, RestorationData(val=samples), verbose=False)
    truth, thumbnail, image, _ = open_sample(samples[2])
    assert list(module.scores) == [sample.name for sample in samples]
    expected = score(run_network(module.network, image, thumbnail), truth)
    assert module.scores["picture 2"] == pytest.approx(expected)
    assert expected.psnr > score(resize(thumbnail, truth.shape), truth).psnr
    assert Image.open(tmp_path / "pictures" / "sample-0.png").size == (4 * 64, 48)


def test_settings_that_cannot_work_are_explained(tmp_path):
    data = crops_of(tmp_path)
    with pytest.raises(ValueError, match="max_steps"):
        quiet_trainer(-1, max_epochs=1).fit(tiny_module("gca"), data)
    with pytest.raises(ValueError, match=r"model\.precision"):
        quiet_trainer(precision="bf16-mixed").fit(tiny_module("gca"), data)
    with pytest.raises(ValueError, match="no discriminator"):
        quiet_trainer().fit(tiny_module("srmd", "loss.adversarial=1"), data)
