"""That the benchmarks measure rightly. No test here depends on speed."""

import sys

import pytest

from jpegmend.experiments.benchmarks import __main__ as benchmarks
from jpegmend.experiments.benchmarks.speed import command, methods
from jpegmend.experiments.benchmarks.speed.subjects import Subject, of_megapixels


def test_each_method_is_measured_on_a_users_file(tmp_path, monkeypatch, capsys):
    (path := tmp_path / "[b]mine.jpg").write_bytes(of_megapixels(0.2).intact)
    arguments = [*methods.METHODS, "--repeats=1", f"--file={path}"]
    monkeypatch.setattr(sys, "argv", ["benchmarks", *arguments])
    with pytest.raises(SystemExit, match="0"):
        benchmarks.main()
    rows = [line for line in capsys.readouterr().out.splitlines() if "[b]mine.jpg" in line]
    assert ["× Pillow" in row for row in rows] == [True] * 6
    assert "0 of 1 identical" in rows[2]
    assert "1 of 1 identical" in rows[3] and "1 of 1 identical" in rows[5]


def test_the_meter_gives_a_commands_own_peak_memory():
    cost = command._meter([sys.executable, "-c", "b'x' * 200_000_000"])
    assert 0.2 < cost.gigabytes < 0.25


def test_a_command_that_fails_gives_no_figure(tmp_path):
    class Empty(Subject):
        def damaged(self, seed=0):
            return b""

    with pytest.raises(command.CommandError, match="the file is empty"):
        next(command.start_up(Empty("", b""), tmp_path, repeats=1))
