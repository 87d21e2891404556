"""From a built wheel, the commands work outside the checkout."""

import configparser
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PACKAGE_FOLDERS = {
    "src/jpegmend": "jpegmend",
    "conf": "jpegmend/conf",
    "data_prep": "jpegmend/data_prep",
    "experiments": "jpegmend/experiments",
}
LIBRARIES = metadata.distribution("torch").locate_file("")
NOT_SHIPPED = shutil.ignore_patterns("__pycache__", "results")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, so that the build leaves nothing in the checkout."""
    folder = tmp_path_factory.mktemp("source")
    for name in PACKAGE_FOLDERS:
        shutil.copytree(ROOT / name, folder / name, ignore=NOT_SHIPPED)
    shutil.copytree(ROOT / "light", folder / "light", ignore=shutil.ignore_patterns("build"))
    for name in ("pyproject.toml", "requirements-light.txt", "README.md", "LICENSE"):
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


@pytest.fixture(scope="module")
def light_libraries(tmp_path_factory):
    """Links to what requirements-light.txt installs, and to nothing else."""
    folder, lines = tmp_path_factory.mktemp("light"), (ROOT / "requirements-light.txt").read_text()
    pending = [Requirement(line) for line in lines.splitlines() if not line.startswith("#")]
    while pending:
        wanted = pending.pop()
        if wanted.marker is None or wanted.marker.evaluate({"extra": ""}):
            installed = metadata.distribution(wanted.name)
            pending += map(Requirement, installed.requires or [])
            for name in {file.parts[0] for file in installed.files} - {"..", "__pycache__"}:
                if not (folder / name).is_symlink():
                    (folder / name).symlink_to(installed.locate_file(name))
    return folder


@pytest.fixture
def run(site, tmp_path):
    """Runs a command of the wheel. Without `site`, Python doesn't see the editable install."""
    entry_points = configparser.ConfigParser()
    entry_points.read(site.glob("*.dist-info/entry_points.txt"))

    def run(command, libraries=LIBRARIES, status=0):
        search_path = os.pathsep.join([str(site), str(libraries)])
        # The kernels run as plain Python: a new location would have to compile them all again.
        environment = os.environ | {"PYTHONPATH": search_path, "NUMBA_DISABLE_JIT": "1"}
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
        assert finished.returncode == status, finished.stderr
        return finished.stderr if status else finished.stdout

    return run


def test_the_wheel_holds_every_module_and_data_file(source, site):
    missing = [
        path
        for folder, package in PACKAGE_FOLDERS.items()
        for path in (source / folder).rglob("*")
        if path.is_file() and not (site / package / path.relative_to(source / folder)).is_file()
    ]
    assert missing == []


def test_a_light_install_has_every_command(run, light_libraries, tmp_path):
    Image.radial_gradient("L").resize((32, 32)).save(tmp_path / "in.jpg")
    shutil.copy(tmp_path / "in.jpg", tmp_path / "copy.jpg")
    for command in (
        "corrupt in.jpg -o bad.jpg --kind drop --length 3",
        "restore bad.jpg -o out.png --method sca --report report.html",
        "check in.jpg",
        "merge in.jpg copy.jpg -o merged.jpg",
        "recover in.jpg -o out",
    ):
        run(f"jpegmend {command}", light_libraries)
    assert "no manifest" in run("jpegmend review .", light_libraries, status=2)  # it has loaded
    with Image.open(tmp_path / "out.png") as restored:
        assert restored.size == (32, 32)
    assert "<style>:root" in (tmp_path / "report.html").read_text("utf-8")
    results = [tmp_path / "merged.jpg", *tmp_path.glob("out/*/*.jpg")]
    assert [path.read_bytes() for path in results] == [(tmp_path / "in.jpg").read_bytes()] * 2


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("jpegmend restore in.jpg -o out --refine", 2),
        ("jpegmend recover in.jpg -o out --method gca", 2),
        *((f"jpegmend-{name}", 1) for name in ("prepare", "train", "eval", "tables")),
    ],
)
def test_a_light_install_says_in_one_line_what_a_network_needs(
    run, light_libraries, command, status
):
    [line] = run(command, light_libraries, status).splitlines()
    assert "`pip install .`" in line


def test_the_light_wheel_is_the_same_package_with_fewer_dependencies(source, site, tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, source / "light"], check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    shutil.unpack_archive(wheel, tmp_path / "site", "zip")
    [full_wheel] = (source / "dist").glob("*.whl")
    light_files, full_files = (
        {name for name in zipfile.Path(each).root.namelist() if name.startswith("jpegmend/")}
        for each in (wheel, full_wheel)
    )
    assert light_files == full_files
    [light], [full] = (
        metadata.distributions(path=[str(each)]) for each in (tmp_path / "site", site)
    )
    assert (light.version, set(light.entry_points)) == (full.version, set(full.entry_points))
    _, *wanted = (ROOT / "requirements-light.txt").read_text().splitlines()
    assert set(map(Requirement, light.requires)) == set(map(Requirement, wanted))


def test_a_light_install_asks_for_the_same_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    _, *light = (ROOT / "requirements-light.txt").read_text().splitlines()
    assert set(light) < set(project["dependencies"])


@pytest.mark.parametrize("name", ["prepare", "train", "eval", "tables"])
def test_the_hydra_applications_find_their_configs(run, name):
    assert "paths:" in run(f"jpegmend-{name} --cfg job")
