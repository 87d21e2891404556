"""The groups, keys and examples of the release's Hydra applications."""

import shlex
import shutil
from pathlib import Path

import pytest
from omegaconf import OmegaConf
from released.commands import only, read_json, run
from released.write_stored import SETTINGS

pytestmark = pytest.mark.usefixtures("in_stored_copy")

GROUPS = {
    "data": "embedded folder cityscapes afhq celeba_hq",
    "experiment": "without_sca without_alignment without_fusion without_edge_and_charbonnier",
    "logger": "wandb csv",
    "loss": "paper l1 l2 mse log_mse",
    "model": "gca gca_pooling epdn srmd usrnet refine",
    "profile": "smoke quick cpu paper",
    "trainer": "single ddp",
}
# With the keys that each kind has beside kind, cipher, sector_size and region.
DAMAGE = {
    "ber": "flips",
    "": "no-end-marker no-huffman-tables preview-only text-mode",
    "position": "cut zero-tail",
    "length": "junk-in-front lost-header overwritten-header",
    "length position": "zero-run ff-run foreign-run drop insert broken-metadata",
}
SHARED_KEYS = """
    seed=3 sweep=name workers=3 paths.root=root paths.cache=cache
    data.folder=a data.test_folder=b data.val_share=0.2 data.test_share=0.3 data.max_side=300
    data.side=512 data.quality=80 data.subsampling=4:4:4 data.optimize=true data.seed=3
    data.copies.train=3 data.copies.val=3 data.copies.test=3 data.downscale=2
    data.thumbnail_side=64
    damage.ber=[1e-6,1e-5] damage.cipher=none damage.sector_size=4096 damage.region=file
    loss.adversarial=2 loss.feature_matching=2 loss.perceptual=2 loss.edge=2 loss.charbonnier=2
    loss.l1=2 loss.l2=2 loss.vgg_weights=vgg.pth
    model.name=mine model.input_stage=robust model.size=paper model.levels=3 model.scale=2
    model.precision=bf16 model.compile=true
    train.ber=1e-4 train.epochs=3 train.batch_size=3 train.crop=null train.loader_workers=3
    train.checkpoint_every=3
    trainer.accelerator=cpu trainer.strategy=ddp trainer.devices=[0,1] trainer.num_nodes=2
    trainer.max_steps=5000 trainer.val_check_interval=3 trainer.log_every_n_steps=3
    +trainer.deterministic=true +callbacks.timer._target_=pytorch_lightning.callbacks.Timer
    logger.wandb.project=mine logger.wandb.entity=us logger.wandb.offline=true
"""
OWN_KEYS = {
    "prepare": "prepare.stages=[guided] prepare.downscales=[4,2] prepare.shards=32 prepare.shard=5",
    "train": "",
    "eval": "method=exact checkpoint=model.ckpt test.ber=1e-4 test.downscale=4 "
    "test.thumbnail_scale=3 test.blur=0.7",
    "tables": "tables.only=[methods,blur] tables.without=[usrnet,exact] tables.train=false "
    "tables.evaluate=false tables.source=tables.json tables.output=folder",
}
# Too costly to run, so they are composed; a sweep stands here as one of its jobs.
EXAMPLES = [
    "prepare data.folder=photos 'damage.ber=[1e-6,1e-5,1e-4]' data.copies.train=4 "
    "'prepare.stages=[robust,sca,guided]' 'prepare.downscales=[1,2]'",
    "prepare profile=paper 'prepare.downscales=[4,2,1]' prepare.shards=32 prepare.shard=0",
    "train experiment=without_fusion hydra/launcher=joblib hydra.launcher.n_jobs=2",
    "train model=epdn profile=smoke trainer=ddp trainer.devices=2",
    "eval checkpoint=model.ckpt data.test_folder=kodak",
    "tables profile=paper trainer=ddp trainer.devices=4 train.batch_size=1 "
    "hydra/launcher=slurm hydra.launcher.partition=gpu",
]
EXTENSIONS = {
    "released_residual.py": """
import torch

from jpegmend.nets.network import Network


class Residual(Network):
    def __init__(self, *, kernel: int):
        super().__init__()
        self.layer = torch.nn.Conv2d(6, 3, kernel, padding="same")

    def forward(self, inputs):
        return [inputs.guide + self.layer(torch.cat([inputs.image, inputs.guide], dim=1))]
""",
    "my_conf/model/residual.yaml": """
defaults:
  - shared/base@_here_
  - _self_
  - override /loss@_global_.loss: l1

name: residual
input_stage: sca
presets:
  narrow: {learning_rate: 1.0e-3, warmup_steps: 0}
module:
  network:
    _target_: released_residual.Residual
    kernel: 5
""",
    "released_div2k.py": """
from pathlib import Path

from jpegmend.data_prep.datasets import Listing, find_pictures


def listing(folder):
    root = Path(folder)
    train, test = (find_pictures(root / f"DIV2K_{split}_HR") for split in ("train", "valid"))
    return Listing("DIV2K", root, train, [], test)
""",
    "my_conf/data/div2k.yaml": """
defaults:
  - shared/base@_here_
  - _self_

listing:
  _target_: released_div2k.listing
folder: data
""",
}


def compose(application, *overrides):
    return OmegaConf.create(run(f"jpegmend-{application} --cfg job --resolve", *overrides))


def assert_set(config, overrides):
    for override in overrides:
        key = override.partition("=")[0].lstrip("+")
        wanted = OmegaConf.from_dotlist([override.lstrip("+").replace("4:4:4", "'4:4:4'")])
        assert OmegaConf.select(config, key, default="absent") == OmegaConf.select(wanted, key)


@pytest.mark.parametrize("application", OWN_KEYS)
def test_every_key_takes_a_value(application):
    overrides = [*SHARED_KEYS.split(), *OWN_KEYS[application].split()]
    assert_set(compose(application, *overrides), overrides)


@pytest.mark.parametrize("number", range(6))
def test_every_group_keeps_its_options(number):
    """Each composition takes the next option of every group."""
    chosen = {group: (names.split() * 6)[number] for group, names in GROUPS.items()}
    size = ("paper", "narrow", "tiny")[number % 3]
    config = compose("train", *map("=".join, chosen.items()), f"model.size={size}")
    assert config.profile.name == chosen["profile"]
    assert config.trainer.strategy == {"single": "auto", "ddp": "ddp"}[chosen["trainer"]]


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_examples_compose(example):
    application, *overrides = shlex.split(example)
    keys = [o for o in overrides if "." in o.partition("=")[0] and not o.startswith("hydra")]
    assert_set(compose(application, *overrides), keys)


def test_help_lists_the_groups_and_keys():
    listed = run("jpegmend-train --help")
    assert all(word in listed for word in (*GROUPS, *" ".join(GROUPS.values()).split(), "seed:"))


@pytest.mark.parametrize("keys", DAMAGE)
def test_every_kind_of_damage_keeps_its_keys(keys):
    for kind in DAMAGE[keys].split():
        damage = compose("prepare", f"damage={kind}").damage
        assert damage.kind == kind
        assert {"cipher", "sector_size", "region", *keys.split()} <= set(damage)


def test_every_method_is_evaluated():
    methods = ["bicubic", "standard", "robust", "sca", "sca_unaligned", "guided", "exact"]
    shutil.move("runs/eval", "earlier")
    run(f"jpegmend-eval -m method={','.join(methods)} data.sca_revision=1", *SETTINGS)
    for method in methods:
        test = read_json(only(f"runs/eval/{method}-*/metrics.json"))["test"]
        assert {"psnr", "ssim", "images", "spread", "count", "refused", "undamaged"} < set(test)
        assert ("identical" in test) == (method in ("guided", "exact"))
        for path in Path("earlier").glob(f"{method}-*/metrics.json"):
            if "identical" not in test:
                assert test["psnr"] == pytest.approx(read_json(path)["test"]["psnr"], abs=0.01)


def test_a_model_and_a_data_set_written_for_the_release_still_train(monkeypatch):
    for name, text in EXTENSIONS.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    Path("data/DIV2K_valid_HR").mkdir(parents=True)
    shutil.move("pictures/3.png", "data/DIV2K_valid_HR")
    shutil.move("pictures", "data/DIV2K_train_HR")
    monkeypatch.syspath_prepend(Path.cwd())
    choices = "--config-dir my_conf model=residual data=div2k trainer.max_steps=2 train.crop=32"
    for application in ("train", "eval"):
        run(f"jpegmend-{application} {choices} data.quality=95 damage.ber=3e-4 logger=csv")
    trained, evaluated = (only(f"runs/{job}/residual-*") for job in ("train", "eval"))
    for name in ("last.ckpt", "model.ckpt", "metrics.json", "csv", "samples"):
        assert (trained / name).exists()
    for name in ("metrics.json", "csv", "example.jpg"):
        assert (evaluated / name).exists()
    scores = [read_json(run / "metrics.json")["test"]["psnr"] for run in (trained, evaluated)]
    assert scores[0] == scores[1] > 0
