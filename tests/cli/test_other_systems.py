"""The commands without the calls that only POSIX has, and with workers that are not forked."""

import os
import re
import subprocess
import sys
from pathlib import Path

from image_cases import album, fat, needs_tools, sh

from jpegmend.batch.plan import identities

# As sitecustomize, it reaches the workers too. numba and multiprocessing know their own system.
WITHOUT_POSIX = """
import builtins, os, signal, sys, multiprocessing.connection, multiprocessing.resource_tracker

for name in "pread preadv pwrite SEEK_DATA SEEK_HOLE sched_getaffinity fork killpg".split():
    delattr(os, name)
real_import = builtins.__import__

def guarded(name, globals=None, *rest, **options):
    importer = (globals or {}).get("__name__", "")
    if name in ("fcntl", "resource", "termios", "pwd") and importer.startswith("jpegmend"):
        raise ImportError(name)
    return real_import(name, globals, *rest, **options)

builtins.__import__ = guarded
"""


@needs_tools
def test_all_four_commands(jpegmend, card, tmp_path, intact):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(WITHOUT_POSIX)
    fat(tmp_path)
    sh(tmp_path, "ewfacquire -u -q -t card card.img && cp -r card/DCIM copy")
    script = "import sys; from jpegmend.cli.main import main; main()"
    environment = os.environ | {"PYTHONPATH": "site", "PYTHONWARNDEFAULTENCODING": "1"}
    for command, status in (
        ("check card/DCIM --report r.json", 1),
        ("restore card/DCIM -o restored --report r.html", 0),
        ("merge card/DCIM copy -o merged", 0),
        ("recover card.E01 card.img -o recovered --report disk.html", 0),
    ):
        arguments = [sys.executable, "-c", script, *command.split(), "--jobs", "1"]
        finished = subprocess.run(arguments, env=environment, capture_output=True, text=True)
        assert finished.returncode == status, finished.stderr
        # Without one, Windows reads and writes text in another encoding.
        assert not re.search(r"jpegmend/[\w/]+\.py:\d+: EncodingWarning", finished.stderr)
    assert Path("restored/good.JPG").read_bytes() == Path("merged/good.JPG").read_bytes() == intact
    assert {name: Path("recovered", name).read_bytes() for name in album()} == album()


def test_files_stay_distinct_on_a_drive_that_numbers_none(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "stat", lambda _, **__: os.stat_result([0] * 10))
    assert len(identities([tmp_path / "a", tmp_path / "b", tmp_path / "x/../a"])) == 2
