"""The cache of kernels is tested in a small package that has a copy of the real decorators."""

import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from jpegmend import compiled

KERNEL = """
from jpegmend.compiled import kernel
{imports}

@kernel
def {name}(values):
    return {result}
"""
SCRIPT = """
import numpy
from jpegmend.outer import outer
try:
    print(outer(numpy.arange(9)[:{length}]), "compiled" if outer.stats.cache_misses else "cached")
except IndexError:
    print("checked")
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "jpegmend"
    (folder / "deep").mkdir(parents=True)
    (folder / "__init__.py").touch()
    shutil.copy(compiled.__file__, folder)
    (folder / "deep" / "constants.py").write_text("INDEX = 1\n")
    for name, imports, result in [
        ("inner", "from jpegmend.deep.constants import INDEX", "values[INDEX]"),
        ("outer", "from jpegmend.inner import inner", "10 * inner(values)"),
    ]:
        (folder / f"{name}.py").write_text(KERNEL.format(name=name, imports=imports, result=result))
    return folder


def run(package, length=9, **settings):
    inherited = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    home = {"HOME": str(package.parent), "XDG_CACHE_HOME": str(package.parent / "cache")}
    command = [sys.executable, "-B", "-c", SCRIPT.format(length=length)]
    environment = inherited | home | settings
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).strip()


def test_a_kernel_is_compiled_again_when_anything_that_it_was_built_from_changes(package):
    assert run(package) == "10 compiled"
    (package / "unrelated.py").write_text("OTHER = 1\n")
    os.utime(package / "outer.py", (0, 0))  # as a new checkout does
    assert run(package) == "10 cached"
    (package / "deep" / "constants.py").write_text("INDEX = 2\n")
    assert run(package) == "20 compiled"
    assert run(package, length=1, NUMBA_BOUNDSCHECK="1") == "checked"


def test_a_read_only_install_keeps_its_kernels_in_the_users_cache(package):
    (package / "__pycache__").touch()  # a file, which stops even root from making the folder
    assert [run(package), run(package)] == ["10 compiled", "10 cached"]


def test_kernels_run_where_no_folder_is_writable(package):
    for name in ("jpegmend/__pycache__", "cache", "Library"):
        (package.parent / name).touch()
    assert run(package) == "10 compiled"


def test_a_scaled_block_is_added_to_its_own_row_alone():
    @numba.njit
    def add_to_middle(rows, block):
        compiled.add_scaled(rows[1], 3, block)

    rows, block = np.ones((3, 64), np.float32), np.arange(65, dtype=np.float32)[1:]  # unaligned
    add_to_middle(rows, block)
    assert np.array_equal(rows, [np.ones(64), 1 + 3 * block, np.ones(64)])
