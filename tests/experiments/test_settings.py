from pathlib import Path

import pytest
from experiment_cases import run, write_pictures
from hydra import compose, initialize_config_module
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.utils import instantiate

import jpegmend.conf
from jpegmend.experiments.runs.overrides import quote_path
from jpegmend.experiments.runs.settings import resolve

CONF = Path(jpegmend.conf.__file__).parent
GROUPS = (
    "data",
    "model",
    "loss",
    "optimizer",
    "schedule",
    "features",
    "trainer",
    "logger",
    "profile",
    "experiment",
)


def settings(*overrides):
    with initialize_config_module("jpegmend.conf", version_base="1.3"):
        return resolve(compose("train", list(overrides)))


@pytest.mark.parametrize(
    "choice", [f"{g}={path.stem}" for g in GROUPS for path in sorted(CONF.glob(f"{g}/*.yaml"))]
)
def test_every_config_builds_its_model(choice):
    model = settings(choice, "model.size=tiny", "loss.perceptual=0")["model"]
    assert instantiate(model["module"]).input_stage == model["input_stage"]


def test_the_paper_profile_has_the_papers_sizes_and_schedule():
    for downscale, levels, width in ((4, 2, 64), (2, 3, 64), (1, 4, 32)):
        paper = settings("profile=paper", f"data.downscale={downscale}")
        module = paper["model"]["module"]
        assert (module["network"]["levels"], module["network"]["fusion_width"]) == (levels, width)
    assert (module["learning_rate"], module["betas"], module["hold"]) == (2e-4, [0.6, 0.999], 0.5)
    assert [paper["loss"][k] for k in ("perceptual", "edge", "charbonnier")] == [10, 15, 150]
    assert [paper["train"][k] for k in ("epochs", "batch_size", "crop")] == [200, 4, None]
    assert (paper["damage"]["ber"], paper["data"]["max_side"]) == (1e-5, None)
    assert (module["network"]["init"], paper["features"]["repository"]) == (
        "paper",
        "timm/vgg19.tv_in1k",
    )


def test_the_paper_profile_keeps_its_batch_and_splits_the_jobs_that_would_not_fit():
    def pieces(*overrides):
        train = settings("profile=paper", *overrides)["train"]
        return train["batch_size"] * train["accumulate"], train["at_once"]

    assert pieces("model=gca") == pieces("model=epdn") == (4, 1)
    assert pieces("model=usrnet", "data.downscale=2") == (4, 1)
    assert pieces("model=gca", "data.downscale=4") == (4, 4)


def test_each_ablation_changes_what_it_names():
    def module(*overrides):
        return settings(*overrides)["model"]["module"]

    whole = module()
    for experiment, key in {
        "without_sca": "input_stage",
        "without_alignment": "input_stage",
        "without_fusion": "network",
        "without_edge_and_charbonnier": "losses",
    }.items():
        assert [k for k, v in module(f"experiment={experiment}").items() if whole[k] != v] == [key]


@pytest.mark.parametrize(
    ("application", "arguments", "message"),
    [
        ("train", "trainer.max_step=3", "Could not override 'trainer.max_step'"),
        ("train", "+trainer.max_step=3", "trainer.max_step is not an argument"),
        ("train", "-m model=gca,gcaa", "Could not find 'model/gcaa'"),
        ("train", "-m damage.ber=1e-5,2", "damage.ber must lie between 0 and 1, not 2"),
        ("prepare", "damage.ber=[1e-5,-1]", "damage.ber must lie between 0 and 1, not -1"),
        ("prepare", "damage.ber=nan", "damage.ber must lie between 0 and 1"),
        ("prepare", "damage.ber=null", "damage.ber must lie between 0 and 1"),
        ("prepare", "damage.ber=[]", "must not be an empty list"),
        ("prepare", "prepare.stages=[gca]", "prepare.stages must be one of"),
        ("train", "model.size=huge", "model.size must be one of paper, medium, narrow, tiny"),
        ("train", "model=srmd model.scale=1", "scale must be a whole number from 2"),
        ("train", "model=refine data.downscale=2", "needs data.downscale=1"),
        ("train", "trainer.devices=auto", "trainer.devices must be a count"),
        ("train", "train.batch_size=0", "train.batch_size must be a whole number from 1"),
        ("train", "model=gca_aligned data.downscale=2", "needs data.downscale=1"),
        ("train", "model.init=magic", "model.init must be one of"),
        ("train", "train.accumulate=0", "train.accumulate must be a whole number from 1"),
        ("train", "train.thumbnail_zoom=4", "must be two numbers"),
        ("train", "+optimizer.momentum=1", "optimizer: "),
        ("train", "+metrics.extra.a._target_=torchmetrics.Magic", "metrics: "),
        ("eval", "data=pairs data.folder=.", "intact does not exist"),
        ("tables", "tables.only=[pairs]", "needs tables.pairs=FOLDER"),
        ("train", "profile=cpu", "name a folder of pictures"),
        ("train", "data.folder=.", "holds no pictures"),
        ("eval", "data.test_folder=nowhere", "nowhere does not exist"),
        ("eval", "method=magic", "method must be one of"),
        ("tables", "data.folder=.", "holds no pictures"),
        ("tables", "tables.only=[method]", "tables.only takes methods, ablations"),
        ("train", "+checkpoint=anything", "train.init_from=FILE fine-tunes"),
        ("tables", "+checkpoint=anything", "train.init_from=FILE fine-tunes"),
        ("train", "train.init_from=nothing", "cannot read the checkpoint nothing"),
        ("eval", "method=folder", "needs test.outputs"),
        ("eval", "method=folder test.outputs=nowhere/*.png", "nowhere does not exist"),
        ("eval", "test.outputs=.", "no effect without method=folder"),
        ("eval", "test.save=worst", "test.save must be all or worst:N"),
        ("eval", "data=release data.folder=.", "GT does not exist"),
        ("prepare", "data.shape=[512]", "data.shape must be a width and a height"),
        ("tables", "tables.release=.", "lacks Datasets/test512"),
        ("tables", "+rows.mine.label=Mine", "rows.mine needs overrides"),
        ("tables", "+rows.gca.tabels=[blur]", "rows.gca.tabels is not a key"),
        ("tables", "+rows.mine.outputs=. +rows.mine.tables=[ber]", "takes methods, pairs"),
        ("tables", "rows.gca.overrides=['test.ber=0']", "cannot set test.ber"),
        ("tables", "model=epdn", "the tables choose model themselves"),
    ],
)
def test_a_mistake_gets_a_short_message_before_any_work(
    tmp_path, monkeypatch, application, arguments, message
):
    monkeypatch.chdir(tmp_path)
    from_hydra = message.startswith("Could not")
    output = run(application, "runs", *arguments.split(), status=1 if from_hydra else 2)
    assert message in output and "Traceback" not in output
    assert from_hydra or len(output.splitlines()) == 1
    assert {path.name for path in tmp_path.glob("runs/*")} <= {"logs"}


def test_one_picture_is_too_few_to_train_on(tmp_path):
    folder = write_pictures(tmp_path / "pictures", 1)
    output = run("train", tmp_path, f"data.folder={folder}", status=1)
    assert "no picture left to train on" in output and "Traceback" not in output


def test_a_root_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot make the folder" in run("prepare", tmp_path / "file/runs", status=2)


@pytest.mark.parametrize("path", ["a b", "a,b", "föö/写真", "it's (1) [2]", "a=b", "2024", "a\\"])
def test_any_path_passes_hydras_grammar(path):
    override = OverridesParser.create().parse_override(quote_path(f"data.folder={path}"))
    assert override.value() == path


def test_commas_sweep_over_paths_unless_they_are_part_of_one(tmp_path):
    (tmp_path / "a,b").mkdir()
    assert quote_path("checkpoint=ä,b", sweeping=True) == "checkpoint='ä','b'"
    assert quote_path(f"data.folder={tmp_path}/a,b", True) == f"data.folder='{tmp_path}/a,b'"
    assert quote_path("paths.root=a,b", sweeping=True) == "paths.root='a,b'"
    assert quote_path("data.folder='a b'") == "data.folder='a b'"
