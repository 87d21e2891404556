"""Runs that are stopped, by a signal, a full disk or a dying worker, and runs that go on."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import pytest
from cli_actions import CompiledOnce, Fragile, Meeting

from jpegmend.batch import manifest
from jpegmend.batch.plan import Task
from jpegmend.batch.workers import run_tasks

COMMAND = Path(sys.executable).with_name("jpegmend")


def test_a_worker_that_dies_or_raises_fails_only_its_file(tmp_path):
    names = ["a", "die", "b", "raise", "c"]
    for name in names:
        (tmp_path / name).write_text(name)
    outcomes = run_tasks(Fragile(), [Task(tmp_path / name) for name in names], 1, print)
    reports = {task.input.name: outcome.report for task, outcome in outcomes}
    assert [name for name in names if reports[name]["status"] == "intact"] == ["a", "b", "c"]
    assert "ended (Killed" in reports["die"]["message"]
    assert reports["raise"]["message"] == "unexpected RuntimeError: two lines"


def test_two_jobs_work_at_the_same_time(tmp_path):
    (tmp_path / "a").write_text("b")
    (tmp_path / "b").write_text("a")
    outcomes = run_tasks(Meeting(), [Task(tmp_path / "a"), Task(tmp_path / "b")], 2, print)
    assert [outcome.report["status"] for _, outcome in outcomes] == ["intact", "intact"]


def test_one_worker_compiles_for_all(tmp_path):
    tasks, modules = [Task(tmp_path / name) for name in "abc"], []
    for task in tasks:
        task.input.touch()
    outcomes = run_tasks(CompiledOnce(), tasks, 3, modules.append)
    assert [outcome.report["status"] for _, outcome in outcomes] == ["intact"] * 3
    assert (len((tmp_path / "compiled").read_text().split()), modules[-1]) == (1, "cli_actions")


def test_a_full_disk_leaves_no_half_file_and_a_rerun_goes_on(jpegmend, card, monkeypatch):
    def fill_up_after_one_file(_):
        if Path("out/good.JPG").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up_after_one_file)
        status, _, err = jpegmend("restore card/DCIM -o out --jobs 1")
    assert (status, "disk is full" in err) == (1, True)
    assert sorted(path.name for path in Path("out").iterdir()) == [manifest.NAME, "good.JPG"]

    status, out, _ = jpegmend("restore card/DCIM -o out")
    assert (status, "2 files: 1 repaired, 1 done earlier" in out) == (0, True)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_after_a_signal_a_rerun_finishes_with_a_whole_report(jpegmend, intact, stop):
    Path("in").mkdir()
    for number in range(150):
        Path(f"in/{number}.jpg").write_bytes(intact)
    arguments = "restore in -o out --report r.json --jobs 1"
    command = [COMMAND, *arguments.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as process:
        while process.poll() is None and not any(Path("out").glob("*.jpg")):
            time.sleep(0.002)
        os.killpg(process.pid, stop)  # as a terminal does: to the workers too
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert not json.loads(Path("r.json").read_text())["complete"]
    early = {path: path.stat().st_ino for path in Path("out").glob("[!.]*")}
    assert all(path.read_bytes() == intact for path in early)

    for number in range(2, 150):  # keeps the rerun short
        Path(f"in/{number}.jpg").unlink()
    assert jpegmend(arguments).status == 0
    report = json.loads(Path("r.json").read_text())
    assert report["complete"]
    assert [entry["output"] for entry in report["files"]] == ["out/0.jpg", "out/1.jpg"]
    assert all(path.stat().st_ino == inode for path, inode in early.items())


def test_ctrl_c_while_the_libraries_load_prints_nothing():
    script = (
        "import signal, sys; from jpegmend.cli.main import main;"
        "sys.addaudithook(lambda event, details: event == 'import' and details[0] == 'numpy'"
        " and signal.raise_signal(signal.SIGINT)); main()"
    )
    finished = subprocess.run([sys.executable, "-c", script, "--help"], capture_output=True)
    assert (finished.returncode, finished.stderr) == (130, b"")


def test_the_version_is_the_packages(jpegmend):
    assert jpegmend("--version") == (0, f"jpegmend {version('jpegmend')}\n", "")


def test_a_closed_pipe_stops_no_work(jpegmend, intact):
    Path("in").mkdir()
    for name in ("a.jpg", "b.jpg", "c.jpg"):
        Path("in", name).write_bytes(intact)
    command = [COMMAND, "corrupt", "in", "-o", "out", "--kind", "cut"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert (process.returncode, len(list(Path("out").iterdir()))) == (0, 3)


def test_only_the_first_run_says_that_it_is_compiling(tmp_path):
    package = tmp_path / "site" / "kernels"
    package.mkdir(parents=True)
    shutil.copy(Path(__file__).parents[1] / "cli_actions.py", package / "actions.py")
    script = (
        "from pathlib import Path; from kernels.actions import Compiled;"
        "from jpegmend.batch import plan, terminal, workers;"
        "task = plan.Task(Path('kernels/actions.py'));"
        "outcome = workers.run_here(Compiled(), task, terminal.Progress().show_compiling);"
        "assert outcome.report['message'] == '4', outcome"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", script],
            cwd=package.parent,
            env=environment,
            capture_output=True,
            check=True,
        ).stderr
        for _ in range(2)
    )
    assert (first.count(b"compiling"), second) == (1, b"")
