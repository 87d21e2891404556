import sys
from pathlib import Path

import pytest

from jpegmend import files


@pytest.mark.parametrize(
    ("name", "portable"),
    [
        ("CON", "CON_"),
        ("nul.tar.jpg", "nul_.tar.jpg"),
        ("Com1 .JPG", "Com1 _.JPG"),
        ("Trip.", "Trip_"),
        ("Trip ", "Trip_"),
        ("console.jpg", "console.jpg"),
        ("COM10.jpg", "COM10.jpg"),
    ],
)
def test_names_that_windows_reserves(name, portable):
    assert files.portable_name(name) == portable


LONG = "\\".join(["folder"] * 40)


@pytest.mark.parametrize(
    ("given", "reached"),
    [
        ("out\\a.jpg", "out\\a.jpg"),
        ("..\\a.jpg", "..\\a.jpg"),
        ("out\\aux.jpg", "\\\\?\\C:\\work\\out\\aux.jpg"),
        (f"..\\{LONG}", f"\\\\?\\C:\\{LONG}"),
        (f"\\\\host\\share\\{LONG}", f"\\\\?\\UNC\\host\\share\\{LONG}"),
        (f"\\\\?\\C:\\{LONG}", f"\\\\?\\C:\\{LONG}"),
        ("\\\\.\\E:", "\\\\.\\E:"),
    ],
)
def test_long_and_reserved_paths_are_made_reachable_on_windows_alone(monkeypatch, given, reached):
    assert files.reachable(Path(given)) == Path(given)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(Path, "cwd", lambda: "C:\\work")
        result = files.reachable(Path(given))
    assert str(result) == reached


@pytest.mark.parametrize(("system", "renamed"), [("linux", 0), ("darwin", 2), ("win32", 2)])
def test_names_that_a_system_takes_for_one_are_told_apart(monkeypatch, system, renamed):
    monkeypatch.setattr(sys, "platform", system)
    names = files.distinct_paths(list(map(Path, ["é.jpg", "É.JPG", "e\u0301.jpg"])))
    assert sum("-" in name.stem for name in names) == renamed


def test_a_long_name_is_cut_between_characters():
    assert files.jpeg_name(Path("a" + "é" * 125)) == Path("a" + "é" * 119 + ".jpg")
