"""DDP on two CPU processes, and the launchers."""

from functools import partial

import pytest
import torch
from experiment_cases import (
    CALLBACKS,
    SMOKE,
    finish,
    metrics_under,
    run,
    same_weights,
    start,
    steps_taken,
    wandb_runs,
    weights,
)
from pytorch_lightning.plugins.environments import LightningEnvironment

from jpegmend.experiments.runs import ranks

DDP = (*SMOKE, "trainer=ddp", "trainer.accelerator=cpu")
WITNESS = f"{CALLBACKS}Witness"


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    arguments = ("-m", "model=gca,epdn", *DDP, "trainer.devices=2", WITNESS)
    return root, run("train", root, *arguments)


def test_a_sweep_under_ddp_runs_each_job_once_and_prepares_once(sweep):
    root, output = sweep
    assert [record["ranks"] for record in metrics_under(root)] == [2, 2]
    assert [steps_taken(folder) for folder in root.glob("train/*")] == [[0, 1, 2, 3]] * 2
    assert len(wandb_runs(root)) == 2
    assert output.count("examples from") == 1


def test_ranks_see_other_batches_and_keep_equal_weights(sweep):
    folders = list(sweep[0].glob("train/*"))
    assert len(folders) == 2
    for folder in folders:
        assert not torch.equal(*(torch.load(folder / f"batch-{rank}.pt") for rank in (0, 1)))
        first, second = (weights(folder / f"rank-{rank}.pt") for rank in (0, 1))
        assert any(name.startswith("discriminator.") for name in first)
        assert same_weights(first, second)


def test_two_ranks_measure_three_pictures_as_one_process_does(sweep, tmp_path):
    [folder] = sweep[0].glob("train/gca-*")
    run("eval", tmp_path, *SMOKE, "logger=csv", f"checkpoint={folder / 'model.ckpt'}")
    alone, together = metrics_under(tmp_path)[0]["test"], metrics_under(folder)[0]["test"]
    assert together["count"] == 3
    assert together["images"] == pytest.approx(alone["images"], abs=1e-4)
    assert [together["psnr"], together["ssim"]] == pytest.approx([alone["psnr"], alone["ssim"]])


def test_two_nodes_give_the_weights_of_two_devices(sweep, tmp_path):
    arguments = (*DDP, "trainer.devices=1", "trainer.num_nodes=2", "logger=csv")
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(LightningEnvironment().main_port)}
    second = start("train", tmp_path, *arguments, **place, NODE_RANK="1")
    try:
        run("train", tmp_path, *arguments, **place, NODE_RANK="0")
        finish(second)
    finally:
        second.kill()
    [ours], [theirs] = (root.glob("train/gca-*/model.ckpt") for root in (tmp_path, sweep[0]))
    assert same_weights(weights(ours), weights(theirs))
    assert len(metrics_under(tmp_path)) == 1


def test_ranks_that_accumulate_end_like_one_process_with_their_whole_batch(tmp_path):
    (tmp_path / "conf/optimizer").mkdir(parents=True)  # Adam would hide a wrong scale
    (tmp_path / "conf/optimizer/sgd.yaml").write_text("_target_: torch.optim.SGD\nlr: 1.0e-5\n")
    shared = ("--config-dir", tmp_path / "conf", "optimizer=sgd", "logger=csv", WITNESS)
    for name, arguments in {
        "ranks": (*DDP, "train.batch_size=1", "train.accumulate=2"),
        "one": (*SMOKE, "train.batch_size=4"),
        "start": (*SMOKE, "optimizer.lr=0"),
    }.items():
        run("train", tmp_path / name, *shared, *arguments)
    together, one, first = (
        torch.cat(
            [
                w.flatten()
                for w in weights(next(tmp_path.glob(f"{name}/train/*/rank-0.pt"))).values()
            ]
        )
        for name in ("ranks", "one", "start")
    )
    assert (together - one).norm() < 0.01 * (one - first).norm()


def test_a_failing_rank_stops_the_others(monkeypatch):
    monkeypatch.setattr(ranks, "SECONDS_TO_REPORT", 0)
    script = "import os, time; os._exit(3) if os.environ['LOCAL_RANK'] == '1' else time.sleep(900)"
    with pytest.raises(RuntimeError, match="local rank 1 ended with status 3"):
        ranks.on_every_rank(partial(exec, script), {"trainer": {"devices": 2, "num_nodes": 1}})


def test_under_slurm_each_node_finds_the_first(monkeypatch):
    slurm = {"NODELIST": "gpu[07-08]", "JOB_ID": "1234", "NODEID": "1", "LOCALID": "0"}
    slurm |= {"STEP_NUM_TASKS": "2", "STEP_NUM_NODES": "2"}
    monkeypatch.setattr("os.environ", {f"SLURM_{name}": value for name, value in slurm.items()})
    settings = {"trainer": {"devices": 4, "num_nodes": 2}}
    assert not ranks.launched_from_outside() and not ranks.leads(settings)
    place = ranks._rendezvous(settings)
    assert (place["MASTER_ADDR"], place["NODE_RANK"], place["WORLD_SIZE"]) == ("gpu07", "1", "8")
