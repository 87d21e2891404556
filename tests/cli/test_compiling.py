import os
import subprocess
import sys

import pytest

STEPS = '''
import os, time
from pathlib import Path
from numba.core import event
from jpegmend.compiled import kernel

class Log(event.Listener):
    """Each of the last two kernels waits until the other is being compiled."""

    def on_start(self, _):
        pass

    def on_end(self, ended):
        dispatcher = ended.data["dispatcher"]
        name = dispatcher.py_func.__name__
        if dispatcher.signatures and name in ("shared", "left", "right"):
            with open("log", "a") as log:
                print(name, file=log)
            deadline = time.monotonic() + 60
            while name != "shared" and len(Path("log").read_text().split()) < 3:
                assert time.monotonic() < deadline
                time.sleep(0.01)

event.register("numba:compile", Log())

@kernel
def shared():
    return 1

@kernel
def left():
    return 2

@kernel
def right():
    return 3

STEPS = {"left": lambda: shared() + left(), "right": lambda: shared() + right()}
if os.path.exists("broken"):
    STEPS = {"broken": lambda: 1 / 0}
'''
SCRIPT = """
from jpegmend.batch import compiling
compiling.WARM_UP, compiling.available_cores = "steps", lambda: 2
compiling.compile_at_first_use()
"""


@pytest.fixture
def first_use(tmp_path):
    (tmp_path / "steps.py").write_text(STEPS)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-c", SCRIPT]
    return lambda: (
        subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        ).stderr
    )


def test_the_first_use_compiles_side_by_side_and_each_kernel_once(first_use, tmp_path):
    assert "2 of 2 parts are done" in first_use()
    assert sorted((tmp_path / "log").read_text().split()) == ["left", "right", "shared"]
    (tmp_path / "steps.py").unlink()  # a second use would miss it
    assert first_use() == ""


def test_a_failing_step_does_not_stop_the_command(first_use, tmp_path):
    (tmp_path / "broken").touch()
    assert "each part is compiled when it is needed" in first_use()
