import copy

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
from jpegmend.training.restorer import schedule
from jpegmend.training.samples import open_sample, resize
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
    own = sum(module.losses.on_coarse(coarse, target, fake, real).values())
    expected = torch.autograd.grad(own, list(network.generator.parameters()))
    real, fake = judge(condition, target.picture), judge(condition, coarse.detach())
    expected += torch.autograd.grad(losses.discriminator_loss(real, fake), list(judge.parameters()))

    found = []

    def record(optimizer, closure=None):
        found.extend(p.grad for p in optimizer.param_groups[0]["params"] if p.grad is not None)

    monkeypatch.setattr(torch.optim.Adam, "step", record)
    quiet_trainer(1).fit(module, data)
    torch.testing.assert_close(found[: len(expected)], list(expected))


def test_the_learning_rate_holds_for_half_the_run_and_falls_to_zero():
    assert [schedule(step, 200, 0.5, 0) for step in (0, 100, 150, 200)] == [1, 1, 0.5, 0]
    assert schedule(0, 200, 0.5, 9) == 0.1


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
