"""From a built wheel, the commands work outside the checkout."""

import configparser
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PACKAGE_FOLDERS = {
    "src/jpegmend": "jpegmend",
    "conf": "jpegmend/conf",
    "data_prep": "jpegmend/data_prep",
    "experiments": "jpegmend/experiments",
}
NOT_SHIPPED = shutil.ignore_patterns("__pycache__", "results")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, so that the build leaves nothing in the checkout."""
    folder = tmp_path_factory.mktemp("source")
    for name in PACKAGE_FOLDERS:
        shutil.copytree(ROOT / name, folder / name, ignore=NOT_SHIPPED)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def site(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(build, check=True, capture_output=True)
    [wheel] = (source / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture
def run(site, tmp_path):
    """Runs a command of the wheel. Without `site`, Python doesn't see the editable install."""
    entry_points = configparser.ConfigParser()
    entry_points.read(site.glob("*.dist-info/entry_points.txt"))
    search_path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    # The kernels run as plain Python: a new location would have to compile them all again.
    environment = os.environ | {"PYTHONPATH": search_path, "NUMBA_DISABLE_JIT": "1"}

    def run(command):
        name, *arguments = command.split()
        module, function = entry_points["console_scripts"][name].split(":")
        script = f"import sys, {module} as entry; sys.exit(entry.{function}())"
        finished = subprocess.run(
            [sys.executable, "-S", "-c", script, *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert finished.returncode == 0, finished.stderr
        return finished.stdout

    return run


def test_the_wheel_holds_every_module_and_data_file(source, site):
    missing = [
        path
        for folder, package in PACKAGE_FOLDERS.items()
        for path in (source / folder).rglob("*")
        if path.is_file() and not (site / package / path.relative_to(source / folder)).is_file()
    ]
    assert missing == []


def test_the_wheel_damages_and_restores(run, tmp_path):
    Image.radial_gradient("L").resize((32, 32)).save(tmp_path / "in.jpg")
    run("jpegmend corrupt in.jpg -o bad.jpg --kind drop --length 3")
    run("jpegmend restore bad.jpg -o out.png --method sca --report report.html")
    with Image.open(tmp_path / "out.png") as restored:
        assert restored.size == (32, 32)
    assert "<style>:root" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["prepare", "train", "eval", "tables"])
def test_the_hydra_applications_find_their_configs(run, name):
    assert "paths:" in run(f"jpegmend-{name} --cfg job")
