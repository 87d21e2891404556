"""Sweeps under the basic launcher, joblib, submitit and Optuna."""

from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import experiment_cases
import pytest
import torch
from experiment_cases import (
    CALLBACKS,
    SMOKE,
    finish,
    metrics_under,
    run,
    start,
    steps_taken,
    wandb_runs,
)
from hydra import compose, initialize_config_module
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from joblib.externals.loky import get_reusable_executor
from omegaconf import OmegaConf

from jpegmend.batch.processes import available_cores
from jpegmend.experiments.runs import devices

JOBLIB = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2")


@pytest.fixture
def joblib_workers():
    yield
    get_reusable_executor(reuse=True).shutdown()


def test_a_failed_jobs_activations_are_gone_before_the_next_job(tmp_path, monkeypatch):
    monkeypatch.setattr(experiment_cases.RunOutOfMemory, "activations", None)
    arguments = ("-m", "seed=0,1", *SMOKE, "logger=csv", f"{CALLBACKS}RunOutOfMemory")
    output = run("train", tmp_path, *arguments, status=1)
    assert [record["seed"] for record in metrics_under(tmp_path)] == [1]
    assert "on purpose" in output and "generator.py" in output


def test_joblib_runs_a_tables_sweeps(tmp_path, joblib_workers):
    run("tables", tmp_path, *JOBLIB, *SMOKE, "tables.only=[blur]", "tables.without=[gca]")
    assert len(metrics_under(tmp_path)) == len(wandb_runs(tmp_path)) - 1 == 5


def test_joblibs_jobs_have_loader_workers_and_share_the_cores(tmp_path):
    arguments = ("-m", "seed=0,1", *JOBLIB, *SMOKE, "logger=csv", "train.loader_workers=2")
    cores = available_cores()
    finish(
        start("train", tmp_path, *arguments, f"{CALLBACKS}NoteThreads", OMP_NUM_THREADS=str(cores))
    )
    threads = [int(path.read_text()) for path in tmp_path.glob("train/*/threads")]
    assert len(metrics_under(tmp_path)) == 2 and max(threads) <= max(cores // 2, 1)


def test_joblibs_jobs_each_get_gpus_that_are_free(tmp_path, monkeypatch):
    hydra = {"mode": RunMode.MULTIRUN, "launcher": {"n_jobs": 3}, "sweep": {"dir": str(tmp_path)}}
    monkeypatch.setattr(HydraConfig, "initialized", lambda: True)
    monkeypatch.setattr(HydraConfig, "get", lambda: OmegaConf.create(hydra))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(devices.time, "sleep", mock.Mock(side_effect=TimeoutError))
    settings = {"trainer": {"accelerator": "cuda", "devices": 2}, "workers": None}

    def job(stack):
        return stack.enter_context(devices.share_of_machine(settings, True))["trainer"]["devices"]

    with ExitStack() as first, ExitStack() as later:
        assert (job(first), job(later)) == ([0, 1], [2, 3])
        with pytest.raises(TimeoutError):  # the third has to wait
            job(later)
        first.close()
        assert job(later) == [0, 1]


def test_the_slurm_launcher_asks_for_the_trainers_devices():
    overrides = ["hydra/launcher=slurm", "trainer=ddp", "trainer.devices=4", "trainer.num_nodes=2"]
    with initialize_config_module("jpegmend.conf", version_base="1.3"):
        launcher = compose("train", overrides, return_hydra_config=True).hydra.launcher
    assert (launcher.nodes, launcher.tasks_per_node, launcher.gpus_per_node) == (2, 1, 4)
    assert launcher.max_num_timeout > 0 and launcher.cpus_per_task == 4 * 8


@pytest.mark.parametrize(("batch_size", "warns"), [(2, True), (1, False)])
def test_a_batch_that_the_ranks_make_larger_than_the_profiles_is_named(tmp_path, batch_size, warns):
    arguments = (*SMOKE, "trainer=ddp", f"train.batch_size={batch_size}", "tables.only=[ber]")
    output = run("tables", tmp_path, *arguments, "tables.dry_run=true")
    assert output.count("a step sees 4 examples") == output.count("batch_size=1 keeps it") == warns


@pytest.fixture
def submitted(monkeypatch):
    """What each sweep asks of a cluster that never runs a job."""
    sweeps = []

    def executor(**_):
        asked = {}

        def map_array(function, overrides, *_):
            sweeps.append(asked | {"jobs": overrides})
            return []

        return mock.Mock(update_parameters=asked.update, map_array=map_array)

    monkeypatch.setattr("submitit.AutoExecutor", executor)
    return sweeps


def test_slurm_gets_each_run_once_with_memory_and_gpus_only_for_networks(tmp_path, submitted):
    cluster = ("hydra/launcher=slurm", "trainer=ddp", "trainer.devices=4", *SMOKE, "logger=csv")
    run("tables", tmp_path, *cluster, "tables.only=[ber,blur]", status=1)
    run("eval", tmp_path, "-m", "method=sca,guided", *cluster)
    asked = [(len(sweep["jobs"]), sweep["gpus_per_node"]) for sweep in submitted]
    assert asked == [(1, 4), (8, None), (2, None)]
    assert all(sweep["mem_gb"] for sweep in submitted)


@pytest.mark.skipif(not list(Path("/proc/self/task").glob("*/children")), reason="needs Linux")
@pytest.mark.parametrize("how", [[], ["trainer=ddp", "trainer.accelerator=cpu", "logger=csv"]])
def test_a_preempted_job_outlives_sigterm_is_requeued_and_goes_on(tmp_path, how):
    arguments = (
        *SMOKE,
        *how,
        "train.loader_workers=1",
        f"{CALLBACKS}Preempt",
        "trainer.max_steps=6",
        "train.checkpoint_every=3",
    )
    run("train", tmp_path, "-m", "hydra/launcher=submitit_local", *arguments)
    [folder] = tmp_path.glob("train/*")
    assert steps_taken(folder) == [0, 1, 2, 3, 3, 4, 5]
    assert len(metrics_under(tmp_path)) == 1
    ids = {path.name for path in tmp_path.glob("wandb/offline-run-*/*.wandb")}
    assert len(ids) == (0 if how else 1)


def test_optuna_finds_the_best_validation_figure(tmp_path):
    pytest.importorskip("optuna")
    search = (
        "hydra/sweeper=optuna",
        "hydra.sweeper.direction=maximize",
        "hydra.sweeper.n_trials=2",
    )
    rates = "model.module.learning_rate=tag(log,interval(1e-4,1e-2))"
    run("train", tmp_path, "-m", *search, rates, *SMOKE, "logger=csv")
    figures = {record["validation"][-1]["psnr"] for record in metrics_under(tmp_path)}
    [result] = tmp_path.glob("logs/*/*/optimization_results.yaml")
    assert len(figures) == 2 and OmegaConf.load(result).best_value == max(figures)
