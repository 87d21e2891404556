"""Each package imports only those below it, and the lowest work on bytes and arrays alone."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

LIBRARY = Path(__file__).resolve().parents[1] / "src" / "jpegmend"
HELPERS = ["compiled", "files", "installation", "methods", "report"]
PURE = ["storage", "jpeg", "sca", "repair"]
DISKS = ["volumes", "carving"]
INTERFACE = ["paper_methods", "pipeline", "restoring", "recovery"]
LAYERS = [*HELPERS, *PURE, *DISKS, "nets", "training", *INTERFACE, "batch", "review", "cli"]
TORCH = {"torch", "pytorch_lightning", "torchmetrics", "kornia"}
FILE_CALLS = {"open", "read_bytes", "read_text", "write_bytes", "write_text", "write_atomically"}


def nodes(layer):
    paths = [*LIBRARY.glob(f"{layer}.py"), *LIBRARY.glob(f"{layer}/**/*.py")]
    assert paths
    return [(path, node) for path in paths for node in ast.walk(ast.parse(path.read_bytes()))]


def imported(node):
    if isinstance(node, ast.Import):
        return [alias.name.split(".") for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, "imports are absolute"
        return [[*node.module.split("."), alias.name] for alias in node.names]
    return []


def test_every_module_has_a_layer():
    names = {path.relative_to(LIBRARY).parts[0] for path in LIBRARY.rglob("*.py")}
    assert {name.removesuffix(".py") for name in names} == {"__init__", *LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    upward = [
        (path.name, ".".join(name))
        for path, node in nodes(layer)
        for name in imported(node)
        if name[0] == "jpegmend" and (name[1] if name[1:] else "pipeline") not in allowed
    ]
    assert upward == []


@pytest.mark.parametrize("layer", ["batch", "review", "cli"])
def test_no_files_import_each_other_in_a_circle(layer):
    needs = {}
    for path, node in nodes(layer):
        own = [name[2] for name in imported(node) if name[:2] == ["jpegmend", layer]]
        needs.setdefault(path.stem, set()).update(own)
    assert set(TopologicalSorter(needs).static_order()) == set(needs)


@pytest.mark.parametrize("layer", PURE)
def test_the_lowest_layers_open_no_files_and_import_no_torch(layer):
    for path, node in nodes(layer):
        assert not TORCH & {name[0] for name in imported(node)}, path
        # Image.open is given bytes in memory, and the package's own data is no user's file.
        called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
        if called != "Image.open" and "files(__package__)" not in called:
            assert called.rpartition(".")[2] not in FILE_CALLS, f"{path}:{node.lineno}"


@pytest.mark.parametrize(
    ("modules", "absent"),
    [
        ("jpegmend.pipeline, jpegmend.sca.stage", "torch"),
        ("jpegmend.cli.commands", "torch numba rich.progress fastapi"),
        ("jpegmend.review.server", "torch"),
    ],
)
def test_heavy_libraries_load_only_when_needed(modules, absent):
    script = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert not set(absent.split()) & set(loaded.stdout.decode().split())
